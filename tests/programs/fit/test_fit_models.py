"""Each kind of model reaches the optimum of its exact solution, found here by SciPy."""

import numpy as np
import pytest
import yaml
from fit_support import deck, errors, estimates, noise, table, warned
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import DECKS, failed, solved

T = np.linspace(0.25, 6, 24)


def assert_optimum(section, exact, readings, start, rel=1e-5):
    """Estimates, errors and sum of squares are those of fitting the closed form."""
    best = least_squares(
        lambda p: exact(*p) - readings,
        start,
        jac="3-point",
        x_scale="jac",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    variance = 2 * best.cost / (len(readings) - len(start))
    assert list(estimates(section).values()) == approx(best.x, rel=rel)
    assert section.values["ssr"] == approx(2 * best.cost, rel=rel)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert list(errors(section).values()) == approx(expected, rel=1e-3)


def fitted(equations, conditions, parameters, exact, truth, t=T, domain=(0, 6), name="y", **keys):
    readings = exact(*truth) + 0.01 * np.abs(exact(*truth)).max() * noise(len(t))
    data = table(t=t, **{name: readings})
    section = solved(deck(equations, parameters, data, conditions, domain={"t": list(domain)}, **keys))
    assert_optimum(section, exact, readings, truth)
    return section


def test_a_fitted_initial_value_and_a_start_at_zero():
    fitted(["y' = -k*y"], ["y(0) = y0"], {"k": 0, "y0": 0}, lambda k, y0: y0 * np.exp(-k * T), [0.7, 3])


def test_an_unobserved_state_and_a_defined_quantity():
    def exact(k, scale):
        return scale * k / (2 - k) * (np.exp(-k * T) - np.exp(-2 * T))

    equations = ["A' = -k*A", "B' = k*A - 2*B", "y = scale*B"]
    fitted(equations, ["A(0) = 1", "B(0) = 0"], {"k": 0.1, "scale": 1}, exact, [0.5, 40])


def test_a_power_of_time_with_a_fitted_exponent():
    fitted(["y' = a*t^n"], ["y(0) = 0"], {"a": 1, "n": 1}, lambda a, n: a * T ** (n + 1) / (n + 1), [2, 0.6])


def test_a_domain_that_runs_backwards():
    t = T - 0.25
    fitted(["y' = k*y"], ["y(6) = 2"], {"k": 2}, lambda k: 2 * np.exp(k * (t - 6)), [0.4], t, (6, 0))


def test_a_measured_derivative_of_a_second_order_equation():
    conditions = ["x(0) = 1", "x'(0) = 0"]
    fitted(["x'' = -w^2*x"], conditions, {"w": 9}, lambda w: -w * np.sin(w * T), [2], name="x'")


def test_a_boundary_value_model_with_a_singular_centre():
    r = np.linspace(0.05, 1, 20)

    def exact(phi, surface):
        return surface * np.sinh(phi * r) / (r * np.sinh(phi))

    conditions = ["y'(0) = 0", "y(1) = surface"]
    fitted(["y'' + 2*y'/t = phi^2*y"], conditions, {"phi": 30, "surface": 1}, exact, [3, 2], r, (0, 1))


def test_a_boundary_value_model_on_a_half_line():
    def exact(k, a):
        return a / (1 + np.sqrt(k * a / 6) * T) ** 2

    fitted(["y'' = k*y^2"], ["y(0) = a", "y(inf) = 0"], {"k": 0.7, "a": 1.5}, exact, [0.5, 2], T, (0, "inf"))


def test_a_boundary_value_model_with_an_integral_condition():
    def exact(m, total):
        return total * m * np.cosh(m * T) / np.sinh(6 * m)

    fitted(["y'' = m^2*y"], ["y'(0) = 0", "integral(y) = total"], {"m": 1, "total": 1}, exact, [0.4, 3])


def test_layers_with_a_partition_coefficient():
    def exact(D2, K2):
        flux = 1 / (2.9 + 3.1 / (D2 * K2))
        return np.where(T < 2.9, 1 - flux * T, flux * (6 - T) / D2)

    equations = ["(D*K*u')' = 0", "y = K*u", "D = if(t < 2.9, 1, D2)", "K = if(t < 2.9, 1, K2)"]
    fitted(equations, ["y(0) = 1", "y(6) = 0"], {"D2": 1, "K2": 1}, exact, [0.3, 2])


def test_a_nonlinear_initial_condition():
    fitted(["y' = -k*y"], ["y(0)^2 = a"], {"k": 1, "a": 1}, lambda k, a: a**0.5 * np.exp(-k * T), [0.5, 4])


def test_timed_doses_with_a_fitted_size():
    def exact(k, dose):
        return sum(dose * np.exp(-k * (T - at)) * (at <= T) for at in (0, 2, 4))

    events = [{"at": [0, 2, 4], "set": {"y": "y + dose"}}]
    fitted(["y' = -k*y"], ["y(0) = 0"], {"k": 5, "dose": 1}, exact, [0.8, 100], events=events)


def lagged(k, lag):
    return 1 - np.exp(-k * np.maximum(T - lag, 0))


def test_a_switch_whose_time_is_fitted():
    fitted(["y' = if(t > lag, k*(1 - y), 0)"], ["y(0) = 0"], {"k": 1, "lag": 0.5}, lagged, [0.7, 1.37])


def test_an_event_whose_time_is_fitted_from_zero():
    events = [{"at": "lag", "set": {"u": 1}}]
    parameters = {"k": 1, "lag": {"start": 0, "min": 0}}
    fitted(
        ["y' = k*(u - y)", "u' = 0"], ["y(0) = 0", "u(0) = 0"], parameters, lagged, [0.7, 1.37], events=events
    )


def test_a_switch_that_the_state_throws():
    def exact(a, b):
        return np.where(a * T < 1, a * T, 1 + b * (T - 1 / a))

    fitted(["y' = if(y < 1, a, b)"], ["y(0) = 0"], {"a": 1, "b": 1}, exact, [0.42, 1.5])


def test_an_input_table_and_a_short_pulse():
    def exact(gain, pulse):
        return gain * np.where(T < 3, T**2 / 2, 4.5 + 3 * (T - 3)) + 0.01 * pulse * (T > 1.1)

    inputs = {"u": {"columns": ["t", "u"], "rows": [[0, 0], [3, 3], [6, 3]]}}
    equations = ["y' = gain*u(t) + if(1.1 < t and t < 1.11, pulse, 0)"]
    fitted(equations, ["y(0) = 0"], {"gain": 1, "pulse": 1}, exact, [0.2, 300], inputs=inputs)


def test_a_system_too_large_to_collocate():
    from scipy.stats import gamma

    equations = ["x1' = k*(1 - x1)", *(f"x{i}' = k*(x{i - 1} - x{i})" for i in range(2, 21))]
    conditions = [f"x{i}(0) = 0" for i in range(1, 21)]
    fitted(equations, conditions, {"k": 4}, lambda k: gamma.cdf(k * T, 20), [7], name="x20")


def test_a_stiff_system_over_eight_decades():
    t, truth = np.geomspace(1e-3, 1e5, 17), [0.04, 3e7, 1e4]

    def rates(_, y, k1, k2, k3):
        first, second = k1 * y[0] - k3 * y[1] * y[2], k2 * y[1] ** 2
        return [-first, first - second, second]

    a, b, _ = solve_ivp(rates, (0, 1e5), [1, 0, 0], "LSODA", t, args=truth, rtol=1e-11, atol=1e-16).y
    equations = ["A' = -k1*A + k3*B*C", "B' = k1*A - k3*B*C - k2*B^2", "C' = k2*B^2"]
    parameters = {
        name: {"start": start, "scale": "log"} for name, start in [("k1", 1), ("k2", 1e6), ("k3", 1e3)]
    }
    conditions = ["A(0) = 1", "B(0) = 0", "C(0) = 0"]
    sigma = {"A": "0.01*A", "B": "0.01*B"}
    section = solved(
        deck(equations, parameters, table(t=t, A=a, B=b), conditions, domain={"t": [0, 1e5]}, sigma=sigma)
    )
    assert list(estimates(section).values()) == approx(truth, rel=1e-5)


@pytest.mark.parametrize("mu", [10, 25, 100])
def test_an_unstable_system(mu):
    """After Bock: the solution is sin(pi t), and any other p, or any rounding, grows as exp(mu t)."""
    t = np.linspace(0, 1, 21)
    data = table(t=t, x=np.sin(np.pi * t) + 0.03 * noise(21))
    equations = [f"x'' = {mu}^2*x - ({mu}^2 + p^2)*sin(p*t)"]
    section = solved(deck(equations, {"p": 1}, data, ["x(0) = 0", "x'(0) = pi"], domain={"t": [0, 1]}))
    assert estimates(section)["p"] == approx(np.pi, rel=1e-5)
    assert section.tables["solution"]["x"][10] == approx(1, abs=1e-3)
    assert mu < 100 or warned(section, "unstable")


def test_experiments_share_parameters_and_inherit_conditions():
    def exact(k, n):
        return np.concatenate(
            [(y0 ** (1 - n) + (n - 1) * k * c * T) ** (1 / (1 - n)) for y0, c in [(1, 1), (3, 2)]]
        )

    readings = exact(0.5, 2) + 0.01 * noise(48)
    experiments = [
        {"data": table(t=T, y=readings[:24])},
        {
            "name": "hot",
            "constants": {"c": 2},
            "conditions": ["y(0) = 3"],
            "data": table(t=T, y=readings[24:]),
        },
    ]
    keys = {"domain": {"t": [0, 6]}, "constants": {"c": 1}, "experiments": experiments}
    section = solved(
        deck(["y' = -k*c*y^n", "z' = y"], {"k": 1, "n": 1}, None, ["y(0) = 1", "z(0) = 0"], **keys)
    )
    assert_optimum(section, exact, readings, [0.5, 2])
    assert section.tables["solution"]["experiment"].tolist() == ["1"] * 24 + ["hot"] * 24


def test_missing_repeated_and_unordered_readings():
    t = np.array([3, 1, 1, 0, 2, 5.0])
    a, b = np.exp(-0.5 * t) + 0.01 * noise(6), 1 - np.exp(-0.5 * t) + 0.01 * noise(6, 1)
    a[2] = b[0] = np.nan
    keys = {"domain": {"t": [0, 5]}}
    section = solved(deck(["A' = -k*A", "B = 1 - A"], {"k": 3}, table(t=t, A=a, B=b), ["A(0) = 1"], **keys))
    kept = ~np.isnan(np.r_[a, b])
    assert_optimum(
        section, lambda k: np.r_[np.exp(-k * t), 1 - np.exp(-k * t)][kept], np.r_[a, b][kept], [0.5]
    )
    assert section.values["values_used"] == 10
    assert section.tables["solution"]["t"].tolist() == [0, 1, 2, 3, 5]


def test_many_readings_are_all_used():
    t = np.linspace(0, 6, 9000)
    fitted(["y' = -k*y"], ["y(0) = y0"], {"k": 9, "y0": 1}, lambda k, y0: y0 * np.exp(-k * t), [0.7, 3], t)


@pytest.mark.parametrize(("time", "amount"), [(1e12, 1), (1e-12, 1e12), (1, 1e-12)])
def test_a_change_of_units_changes_nothing(time, amount):
    def fit(time, amount):
        data = table(t=T * time, y=amount * (5 / (1 + 9 * np.exp(-1.5 * T)) + 0.05 * noise(24)))
        parameters = {"r": 0.2 / time, "K": amount, "y0": amount}
        return solved(
            deck(["y' = r*y*(1 - y/K)"], parameters, data, ["y(0) = y0"], domain={"t": [0, 6 * time]})
        )

    plain, scaled, units = fit(1, 1), fit(time, amount), np.array([1 / time, amount, amount])
    for column in ("estimate", "std_error"):
        assert scaled.tables["parameters"][column] / units == approx(
            plain.tables["parameters"][column], rel=1e-5
        )


def example(name):
    return yaml.safe_load((DECKS / "examples" / f"{name}.yaml").read_text())


@pytest.mark.parametrize("seed", range(5))
def test_an_oscillator_from_starts_ten_times_off(seed):
    given = example("predator-prey")
    factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, 4)
    given["parameters"] |= dict(zip("abcd", (factors * [0.6, 0.03, 0.9, 0.02]).tolist(), strict=True))
    assert list(estimates(solved(given)).values()) == approx([0.6, 0.03, 0.9, 0.02, 25, 6], rel=0.06)


def test_the_optima_of_the_two_theses():
    """Hwang's are for the unrounded data of Table 5, which the deck has to four decimals."""
    assert list(estimates(solved(example("oxygen-sag"))).values()) == approx([0.29678, 1.04385], abs=5e-5)
    three = solved(example("oxygen-sag-three-unknowns"))
    assert list(estimates(three).values()) == approx([0.27515, 1.01185, 0.05164], abs=5e-5)
    assert warned(three, "The data fix K1 + K3 = 0.3268", "hardly K1 or K3 alone")
    reactor = solved(example("axial-mixing"))
    assert list(estimates(reactor).values()) == approx([1.99994, 5.99949], abs=1e-5)
    assert list(errors(reactor).values()) == approx([0.00007, 0.0008], rel=0.06)


def test_many_starts_find_the_global_minimum_and_repeat():
    t = np.sort(np.random.default_rng(1).uniform(0, 6, 40))
    data = table(t=t, y=np.sin(7 * t) + 0.05 * noise(40))
    given = deck(["y = sin(w*t)"], {"w": {"start": 1, "min": 0.5, "max": 12}}, data, starts=40, seed=3)
    first, second = solved(given), solved(given)
    assert estimates(first)["w"] == approx(7, rel=1e-2)
    assert dict(first.values) == dict(second.values)
    assert first.values["starts"] == 40


def test_a_start_at_which_the_solution_blows_up():
    fitted(["y' = k*y^2"], ["y(0) = 1"], {"k": 5}, lambda k: 1 / (1 - k * T), [0.1])


def test_a_minimum_at_a_corner():
    x = np.arange(11.0)
    y = np.maximum(x - 5, 0) - 0.5 * (x == 5)
    section = solved(deck(["y = a + b*max(x - c, 0)"], {"a": 0, "b": 2, "c": 3.3}, table(x=x, y=y)))
    slopes = np.linalg.lstsq(np.c_[x**0, np.maximum(x - 5, 0)], y, rcond=None)[0]
    assert list(estimates(section).values()) == approx([*slopes, 5], rel=1e-5)
    assert warned(section, "corner in c")


def test_a_model_with_no_value_anywhere_fails_and_says_where():
    section = failed(deck(["y = log(-1 - a^2)*x"], {"a": 1}, table(x=[1, 2], y=[1, 2])))
    assert "at the starting values, `y` has no finite value at x = 1" in section.message
    assert not section.tables


def test_a_blocked_fit_fails_with_its_best_point():
    section = failed(deck(["y = x*(1 + sqrt(a))"], {"a": 1}, table(x=T, y=0.5 * T)))
    assert "blocked" in section.message
    assert "parameters" not in section.tables
    assert section.tables["best_point"]["value"][0] == approx(0, abs=1e-6)


def test_parameters_that_touch_no_reading_are_a_failure():
    given = deck(
        ["y' = -y", "z' = k"],
        {"k": 1},
        table(t=T, y=np.exp(-T)),
        ["y(0) = 1", "z(0) = 0"],
        domain={"t": [0, 6]},
    )
    assert "no parameter has any effect" in failed(given).message


def test_a_dose_response_curve_with_a_dose_of_zero():
    dose = np.append(0, np.geomspace(0.01, 100, 11))

    def exact(top, half, n):
        return top * dose**n / (half**n + dose**n)

    y = exact(90, 2, 1.3) + noise(12)
    section = solved(deck(["y = top/(1 + (half/c)^n)"], {"top": 50, "half": 1, "n": 1}, table(c=dose, y=y)))
    assert_optimum(section, exact, y, [90, 2, 1.3])


def test_an_effect_of_a_concentration_that_starts_at_zero():
    t = np.append(0, T)

    def exact(k, half):
        return (1 - np.exp(-k * t)) ** 1.5 / (half**1.5 + (1 - np.exp(-k * t)) ** 1.5)

    y = exact(0.4, 0.5) + 0.01 * noise(25)
    equations = ["c' = k*(1 - c)", "y = 1/(1 + (half/c)^1.5)"]
    given = deck(equations, {"k": 1, "half": 1}, table(t=t, y=y), ["c(0) = 0"], domain={"t": [0, 6]})
    assert_optimum(solved(given), exact, y, [0.4, 0.5])


def test_a_model_with_no_variable_gives_the_mean():
    y = 3 + noise(10)
    section = solved(deck(["y = mean"], {"mean": 0}, table(y=y)))
    assert estimates(section)["mean"] == approx(y.mean())
    assert errors(section)["mean"] == approx(y.std(ddof=1) / np.sqrt(10))


def test_an_experiment_can_have_its_own_parameter_or_fix_a_shared_one():
    def exact(k, gain1, gain2):
        return np.concatenate([gain1 * np.exp(-k * T), gain2 * np.exp(-k * T), gain2 * np.exp(-0.1 * T)])

    y = exact(0.5, 2, 3) + 0.02 * noise(72)
    own = [{"gain": "gain1"}, {"gain": "gain2"}, {"gain": "gain2", "k": 0.1}]
    given = deck(
        ["c' = -k*c", "y = half*2*c"],
        {"k": 1, "gain1": 1, "gain2": 1},
        None,
        ["c(0) = 1"],
        domain={"t": [0, 6]},
        constants={"gain": 1, "half": "gain/2"},
        experiments=[
            {"data": table(t=T, y=part), "constants": constants}
            for part, constants in zip(np.split(y, 3), own, strict=True)
        ],
    )
    section = solved(given)
    assert_optimum(section, exact, y, [0.5, 2, 3])
    assert not section.warnings


def test_a_dead_time_in_a_table_with_a_step():
    inputs = {"u": {"columns": ["t", "u"], "rows": [[-9, 0], [0, 0], [0, 1], [9, 1]]}}
    fitted(
        ["y' = k*(u(t - lag) - y)"], ["y(0) = 0"], {"k": 1, "lag": 0.5}, lagged, [0.7, 1.37], inputs=inputs
    )


def test_an_unknown_interface_in_a_wall():
    def exact(k2, place):
        return (np.minimum(T, place) + np.maximum(T - place, 0) / k2) / (place + (6 - place) / k2)

    equations = ["(k*y')' = 0", "k = if(t < place, 1, k2)"]
    fitted(equations, ["y(0) = 0", "y(6) = 1"], {"k2": 2, "place": 3.6}, exact, [4, 2.4])

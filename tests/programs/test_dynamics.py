"""Algebraic equations, delays, steady starts and switching, against exact solutions."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm
from scipy.special import ellipj, ellipk, factorial
from support import cli, failed, measured_order, run, solved

from qlest.errors import DeckError
from qlest.solvers.ivp.simulation import simulate
from qlest.solvers.marching.ode import Accuracy

PENDULUM = "x'' = -T*x; y'' = -T*y - 1; "


def deck(equations, conditions, end, at=None, **keys):
    listed = conditions.split("; ") if isinstance(conditions, str) else conditions
    model = {"equations": equations.split("; "), "conditions": listed, "output": at and {"t": list(at)}}
    return {"program": "ivp", "domain": {"t": [0, end]}, **model, **keys}


def table(*args, **keys):
    return solved(deck(*args, **keys)).tables["solution"]


def steps_of(t):
    """y' = -y(t - 1) with y = 1 until 0, exactly."""
    return sum((-1) ** k * np.maximum(t - k + 1, 0) ** k / factorial(k) for k in range(12))


@pytest.mark.parametrize(
    ("equations", "conditions", "keys", "exact"),
    [
        ("x' = -y; y^2 = x", "x(0) = 4", {}, lambda t: 2 - t / 2),
        ("x' = -y; y^2 = x", "x(0) = 4", {"guess": {"y": -1}}, lambda t: -2 - t / 2),
        ("x' = -y; y^2 = x", "y(0) = -2", {}, lambda t: -2 - t / 2),
        (
            "x' = 1; y = x - z; z = y^3",
            "x(0) = 0",
            {},
            lambda t: np.sinh(np.arcsinh(t * 27**0.5 / 2) / 3) * 2 / 3**0.5,
        ),
        ("x'' + x = y; 2*x = sin(2*t)", None, {}, lambda t: -1.5 * np.sin(2 * t)),
        (
            "2*(x' - y') = if(t > 1, 1, 0) - x; 2*(y' - x') = -y",
            "x(0) = 0; y(0) = 0",
            {},
            lambda t: (t > 1) * np.exp((1 - t) / 4) / 2,
        ),
        ("h' = t - y; y*abs(y) = h - 2", "h(0) = 2", {}, lambda t: t / 2),
        ("h' = t - y; y^2 = h", "h(0) = 1e-30", {}, lambda t: t / 2),
        ("k*exp(k) = exp(1); y' = -k*y", "y(0) = 2*k", {}, lambda t: 2 * np.exp(-t)),
        ("y' = -y(t - 1)", "y(0) = 1", {}, steps_of),
        ("y'' = -y(t - 2*pi)", None, {"history": {"y": "sin(t)"}}, np.sin),
        ("y' = y(t - 2)", "y(0) = 1", {"history": {"y": 0}}, lambda t: np.maximum(1, t - 1)),
        (
            "y' = y(t/2)",
            "y(0) = 1",
            {},
            lambda t: sum(t**k / factorial(k) / 2 ** (k * (k - 1) / 2) for k in range(20)),
        ),
        ("y' = -y(t - lag)", "y(0) = 1", {"constants": {"lag": 0}}, lambda t: np.exp(-t)),
        ("y' = -exp(-0.002)*y(t - 0.002)", None, {"history": {"y": "exp(-t)"}}, lambda t: np.exp(-t)),
        ("x' = 1; u = x(t - 1); y = u(t - 0.5)", "x(0) = 0", {}, lambda t: np.maximum(t - 1.5, 0)),
        ("u = 2 + t; y' = u(t - 1)", "y(0) = 0", {}, lambda t: 2 * t + np.maximum(t - 1, 0) ** 2 / 2),
        ("y' = if(t > 1, 3, 1) - y", "steady", {}, lambda t: 3 - 2 * np.exp(-np.maximum(t - 1, 0))),
        (
            "y' = u - y",
            [{"steady": {"k": 0}}],
            {"constants": {"k": 1, "u": "2 + k"}},
            lambda t: 3 - np.exp(-t),
        ),
        ("x' = 1e6*(y - x) + 1e-4*(3 - x); y' = 1e6*(x - y)", "steady", {}, lambda t: 3 + 0 * t),
        ("y' = if(t > 0, 30, -1)*y", "steady", {}, lambda t: 0 * t),
        (
            "y' = floor(t) + ceil(t) + mod(t, 1)",
            "y(0) = 0",
            {},
            lambda t: t // 1 * (t // 1 + 0.5) + t % 1 * (2 * (t // 1) + 1 + t % 1 / 2),
        ),
        (
            "y' = 1 + floor(y)",
            "y(0) = 0",
            {},
            lambda t: np.interp(t, np.cumsum([0, *(1 / np.arange(1, 20))]), range(20)),
        ),
    ],
)
def test_exact_solutions(equations, conditions, keys, exact):
    found = table(equations, conditions, 3, **keys)
    assert found["y"] == approx(exact(found["t"]), abs=2e-6)


@pytest.mark.parametrize("tie", ["x'^2 + y'^2 = T + y", "x*x' + y*y' = 0", "x^2 + y^2 = 1"])
def test_a_pendulum_of_each_index(tie):
    found = table(PENDULUM + tie, "x(0) = 1; y(0) = 0; x'(0) = 0; y'(0) = 0", 10)
    assert found["y"] == approx(ellipj(ellipk(0.5) - found["t"], 0.5)[0] ** 2 - 1, abs=1e-6)


def test_a_constraint_does_not_drift_even_at_a_loose_tolerance():
    found = table(PENDULUM + "x^2 + y^2 = 1", "y(0) = -0.5; y'(0) = 0", 300, tolerance=1e-2)
    assert found["x"] ** 2 + found["y"] ** 2 == approx(1, abs=1e-11)
    assert found["x"] * found["x'"] + found["y"] * found["y'"] == approx(0, abs=1e-11)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_linear_systems_with_a_singular_mass_matrix(seed):
    rng = np.random.default_rng(seed)
    mix, basis = (np.eye(3) * 4 + rng.integers(-1, 2, (3, 3)) for _ in range(2))
    rates = rng.integers(-2, 2, (2, 2))
    mass, right = np.diag([1, 1, 0]), np.block([[rates, np.zeros((2, 1))], [1, 2, -1]])

    def side(row, prime):
        return " + ".join(f"({share})*{name}{prime}" for share, name in zip(row, "xyz", strict=True))

    rows = zip(mix @ mass @ basis, mix @ right @ basis, strict=True)
    equations = "; ".join(f"""{side(m, "'")} = {side(f, "")}""" for m, f in rows)
    found = table(equations, [f"{side(row, '(0)')} = 1" for row in basis[:2]], 1)
    pair = expm(rates).sum(axis=1)
    assert basis @ [found[name][-1] for name in "xyz"] == approx([*pair, pair @ [1, 2]], abs=1e-5)


@pytest.mark.parametrize("balance", ["H + B = 1e-14/H + 0.05", "H*(H + B - 0.05) = 1e-14"])
def test_a_titration_does_not_step_over_its_end_point_to_a_negative_root(balance):
    found = table(f"B' = 0.001; {balance}", "B(0) = 0", 100, (30, 100))
    assert found["H"] == approx([0.02, 2e-13], rel=1e-5)


def test_a_dose_into_a_fast_equilibrium_keeps_the_totals():
    dose = [{"at": 1, "set": {"A": "A + 1"}}]
    found = table("A' = -r; R' = -r; C' = r; A*R = 0.1*C", "A(0) = 1; R(0) = 0.1", 2, (2,), events=dose)
    A, R, C = (found[name][0] for name in "ARC")
    assert approx((3, 1.1, 0.1)) == (A + C, R + C, A * R / C)


def test_an_algebraic_unknown_keeps_its_digits_as_it_dies_away():
    found = table("x' = -z; z + z^3 = x", "x(0) = 2", 40, (40,))
    assert np.log(found["z"]) + 1.5 * (found["z"] ** 2 - 1) == approx(-40, abs=1e-4)


def test_flows_may_start_from_rest_and_come_to_it():
    explicit = table("h' = 1 - sqrt(h)", "h(0) = 0", 10)["h"]
    assert table("h' = 1 - q; q^2 = h", "h(0) = 0", 10)["h"] == approx(explicit)
    found = table("a' = -q; b' = q; q*abs(q) + q^3 = a - b", "a(0) = 2; b(0) = 1", 10, tolerance=1e-4)
    assert found["a"][-1] == approx(1.5, rel=1e-4)


def test_passing_to_another_root_is_reported():
    assert "At t = 2, two roots" in solved(deck("h' = -q; q^2 = h", "h(0) = 1", 3)).warnings[0]


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4)])
@pytest.mark.parametrize(
    ("equations", "conditions", "exact"),
    [
        ("x' = -y*cos(t); exp(y) = x^2", "x(0) = 2", None),
        (PENDULUM + "x^2 + y^2 = 1", "y(0) = 0; y'(0) = 0", ellipj(ellipk(0.5) - 1, 0.5)[0] ** 2 - 1),
    ],
)
def test_the_reduced_equations_keep_the_order_of_a_method(equations, conditions, exact, method, order):
    exact = exact or table(equations, conditions, 1, tolerance=1e-11)["y"][-1]
    errors = [
        abs(table(equations, conditions, 1, (1,), method=method, steps=[n])["y"][0] - exact) for n in (32, 64)
    ]
    assert measured_order([1 / 32, 1 / 64], errors) == approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("equations", "end", "exact", "least"),
    [("y' = -y(t - 1)", 10, steps_of(10), 6), ("y' = -y(t/2)^2*exp(t) + 1 - y", 5, np.exp(-5), 3.8)],
)
def test_the_error_of_a_delay_equation_falls_with_the_order_of_its_method(equations, end, exact, least):
    """By windows, across kinks; and by Radau, whose cubic gives the delayed values order four."""
    problem = run(deck(equations, "y(0) = 1", end, tolerance=0.01)).specs[0].problem
    runs = [
        simulate(problem, np.array([end], float), Accuracy(r, r / 100)) for r in (1e-5, 1e-7, 1e-9, 1e-11)
    ]
    errors = [abs(each.rows[0, 0] - exact) for each in runs]
    assert errors[-1] < 1e-9
    assert measured_order([1 / each.evaluations for each in runs], errors) > least


def test_a_dose_comes_back_after_the_delay():
    doses = [{"at": [0, 1], "set": {"x": "x + 1"}}]
    found = table(
        "x' = 0; y' = x(t - 0.7); z = x(t - 0.7)", "x(0) = 0; y(0) = 0", 3, (0.5, 0.7, 1.7, 3), events=doses
    )
    assert (found["y"], found["z"]) == (approx([0, 0, 1, 3.6]), approx([0, 1, 2, 2]))


def test_the_history_of_a_long_run_takes_no_more_memory():
    peaks = []
    for end in 10, 10, 50:
        problem = run(deck("y' = sin(t) - y(t - 1)", "y(0) = 1", end, tolerance=0.01)).specs[0].problem
        tracemalloc.start()
        simulate(problem, np.array([end], float), Accuracy(1e-5, 1e-7))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


def test_a_discrete_state_is_exact_under_a_stiff_solver_and_is_listed():
    events = [{"when": "y > 2", "set": {"mode": 1}}]
    given = deck("y' = if(mode == 1, 1e6*(3 - y), 1)", "y(0) = mode", 5, constants={"mode": 0}, events=events)
    found = solved(given).tables
    assert found["solution"]["mode"].tolist() == [0] * 4 + [1] * 7
    assert (found["events"]["t"], found["solution"]["y"][-1]) == (approx([2]), approx(3))


@pytest.mark.parametrize(
    ("force", "more", "height"),
    [("if(t < 4, -2, 1)", [], 0.125), ("-2", [{"at": 4, "set": {"y'": 1}}], 0.25), ("-2", [], 0)],
)
@pytest.mark.parametrize("sense", "<=")
def test_a_ball_at_rest_can_leave_the_floor_again(force, more, height, sense):
    events = [{"when": f"y {sense} 0", "set": {"y'": "-y'/10"}}, *more]
    found = table(f"y'' = {force}", "y(0) = 1; y'(0) = 0", 4.5, (3, 4.5), events=events)
    assert found["y"] == approx([0, height], abs=1e-7)


def test_a_held_input_keeps_each_value_until_the_next():
    inputs = {"Q": {"columns": ["t", "Q"], "rows": [[0, 1], [1, 1], [2, 3], [3, -1]], "between": "hold"}}
    assert table("y' = Q(t)", "y(0) = 0", 5, (1, 2.5, 5), inputs=inputs)["y"] == approx([1, 3.5, 3])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("x' = -z; z^2 = x", "x(0) = 4; z(0) = 0", 1), "`z(0) = 0` is missed by 2"),
        (deck(PENDULUM + "x^2 + y^2 = 1", "x(0) = 1", 1), "needs 2 conditions, among x, x', y, y'"),
        (deck("x' = z + w; x = t; x^2 = 1", None, 1), "1 equation (`x^2 = 1`) for no unknown; and"),
        (
            deck("x' = -z; z^3 = x", "x(0) = 1", 1, events=[{"at": 0, "set": {"z": 1}}]),
            "follows from the equations",
        ),
        (deck("a' = b - a; b' = a - b", "steady", 1), "a total of a, b is conserved"),
        (deck("y' = -y", [{"steady": {"k": 1}}], 1), "`k` is not a constant"),
        (deck("y' = -y(t - 1)", "y(0) = 1", 1, history={"Y": 1}), "Did you mean `y`"),
        (deck("y' = -y(t - 1)", "y(0) = 1", 1, method="rk4"), "a named method takes no delays"),
        (deck("y'' = y(t - 1)", "y(0) = 0; y(1) = 1", 1, program="bvp"), "takes no delays"),
        (deck("y'' = z; z^3 = sign(t - 0.5)", "y(0) = 0; y(1) = 1", 1, program="bvp"), "cannot jump"),
        (deck("y = -2*y", "y(0) = 1", 1), "no equation has a derivative"),
    ],
)
def test_mistakes(given, said):
    with pytest.raises(DeckError) as caught:
        run(given)
    assert said in str(caught.value)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("y' = y(t + 1)", "y(0) = 1", 1), "reads from the future"),
        (deck("x' = 1; z^2 = -1 - x", "x(0) = 0", 1), "could not be solved"),
        (
            deck("x' = 0; z^2 = x", "x(0) = 1", 1, events=[{"at": 0.5, "set": {"x": -1}}]),
            "no solution after the jump",
        ),
        (deck("x'' = (1 - x^2)*x' - x", "steady", 1), "does not settle"),
        (deck("x' = 1; y' = -y", "x(0) = 0; steady", 1), "does not settle"),
    ],
)
def test_failures(given, said):
    assert said in failed(given).message


def fit(equations, parameters, columns, rows, **keys):
    data = {"columns": columns, "rows": [[str(cell) for cell in row] for row in rows]}
    return {
        "program": "fit",
        "equations": equations.split("; "),
        "parameters": parameters,
        "data": data,
        **keys,
    }


@pytest.mark.parametrize(("start", "truth"), [("t0", -0.7), (0, 2.2)])
def test_a_start_time_is_fitted(start, truth):
    t = np.linspace(1, 6, 8)
    rows = zip(t, np.maximum(0, 1 - np.exp(-0.6 * (t - truth))), strict=True)
    given = fit(
        "y' = k*(1 - y)",
        {"k": 1, "t0": 0.5},
        ["t", "y"],
        rows,
        domain={"t": [start, 6]},
        conditions="y(t0) = 0",
    )
    assert solved(given).tables["parameters"]["estimate"] == approx([0.6, truth], rel=1e-5)


def test_a_reading_at_infinity_is_fitted_and_printed():
    rows = [(1, 2 - 2 * np.exp(-0.7)), (0, 0), ("inf", 2)]
    given = fit(
        "y' = k*(a - y)", {"k": 1, "a": 1}, ["t", "y"], rows, domain={"t": [0, 1]}, conditions="y(0) = 0"
    )
    assert solved(given).tables["parameters"]["estimate"] == approx([0.7, 2], rel=1e-5)
    assert "∞  y" in cli("solve", "-", stdin=str(given)).stdout


def test_experiments_start_from_a_shared_steady_state():
    t = np.linspace(0, 2, 4)
    experiments = [
        {
            "constants": {"u": u},
            "data": {"columns": ["t", "y"], "rows": np.c_[t, 3 + u / 0.5 * (1 - np.exp(-0.5 * t))].tolist()},
        }
        for u in (1, 2)
    ]
    keys = {
        "domain": {"t": [0, 2]},
        "conditions": [{"steady": {"u": 0}}],
        "constants": {"u": 0, "basal": "3*k"},
    }
    given = fit("y' = basal + u - k*y", {"k": 1}, [], [], **keys) | {"data": None, "experiments": experiments}
    assert solved(given).tables["parameters"]["estimate"] == approx([0.5], rel=1e-5)


def test_an_implicit_model_is_solved_at_each_row_and_has_the_errors_of_its_explicit_form():
    total = np.linspace(0.5, 6, 9)
    rows = [*zip(total, 2 * total / (1 + total) + 0.02 * np.sin(7 * total), strict=True)]
    forms = (
        "bound = B*free/(K + free); free = total - bound",
        "s = total + B + K; bound = (s - sqrt(s^2 - 4*B*total))/2",
    )
    implicit, explicit = (
        solved(fit(form, {"B": 1, "K": 1}, ["total", "bound"], rows)).tables["parameters"] for form in forms
    )
    for column in "estimate", "std_error":
        assert implicit[column] == approx(explicit[column], rel=1e-6)

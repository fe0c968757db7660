"""The default method of `pde`, against exact solutions."""

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import cos, exp, pi, sin, sqrt
from scipy.optimize import brentq
from scipy.special import erf, erfc, j0, jn_zeros, ndtr
from scipy.stats import ncx2
from support import DECKS, failed, run, solved

from qlest.errors import DeckError

SINE, COLD_ENDS, SEALED = "u(x, 0) = sin(pi*x)", "u(0, t) = 0; u(1, t) = 0", "u_x(0, t) = 0; u_x(1, t) = 0"


def deck(equations, conditions, x=(0, 1), t=(0, 1), **keys):
    lists = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    return {"program": "pde", "domain": {"x": list(x), "t": list(t)}, **lists, **keys}


def at(x=None, t=None):
    return {name: points for name, points in (("x", x), ("t", t)) if points}


def call_option(s, t):
    left = 1 - t
    d = (np.log(s / 100) + 0.07 * left) / (0.2 * sqrt(left))
    return s * ndtr(d) - 100 * exp(-0.05 * left) * ndtr(d - 0.2 * sqrt(left))


def sphere_with_transfer(x, t, biot=10):
    roots = [
        brentq(lambda b: b * cos(b) + (biot - 1) * sin(b), k * pi + 1e-9, (k + 1) * pi) for k in range(9)
    ]
    return sum(
        4 * (sin(b) - b * cos(b)) / (2 * b - sin(2 * b)) * np.sinc(b * x / pi) * exp(-b * b * t)
        for b in roots
    )


ZERO_OF_J0 = jn_zeros(0, 1)[0]
EXACT = {
    "heat": (deck("u_t = u_xx", f"{SINE}; {COLD_ENDS}"), lambda x, t: exp(-pi * pi * t) * sin(pi * x)),
    "a start that contradicts the edge, over six decades": (
        deck(
            "u_t = u_xx",
            "u(x, 0) = 0; u(0, t) = 1; u_x(10, t) = 0",
            x=(0, 10),
            output=at([1e-3, 0.01, 1], [1e-6, 1e-3, 1]),
        ),
        lambda x, t: erfc(x / 2 / sqrt(t)),
    ),
    "sphere with surface transfer": (
        deck("u_t = div(u_x)", "u(x, 0) = 1; u_x(1, t) = -10*u(1, t)", geometry="sphere", output=at(t=[0.1])),
        sphere_with_transfer,
    ),
    "cylinder, written out": (
        deck("u_t = u_xx + u_x/x", "u(x, 0) = 1 - x^2; u_x(0, t) = 0; u(1, t) = 0", output=at(t=[0.5])),
        lambda x, t: 1.1080222612 * j0(ZERO_OF_J0 * x) * exp(-(ZERO_OF_J0**2) * t),
    ),
    "sphere, written out": (
        deck("u_t = (x^2*u_x)_x/x^2", "u(x, 0) = sin(pi*x)/(pi*x); u(1, t) = 0", t=(0, 0.2)),
        lambda x, t: np.sinc(x) * exp(-pi * pi * t),
    ),
    "steep front": (
        deck(
            "u_t + u*u_x = 0.005*u_xx",
            "u(x, 0) = (1 - tanh((x - 0.25)/0.02))/2; u(0, t) = 1; u(1, t) = 0",
            t=(0, 0.5),
            output=at([0.3, 0.48, 0.5, 0.51], [0.5]),
        ),
        lambda x, t: (1 - np.tanh((x - 0.25 - t / 2) / 0.02)) / 2,
    ),
    "boundary layer": (
        deck(
            "u_t + u_x = 1e-5*u_xx", "u(x, 0) = 1; u(0, t) = 1; u(1, t) = 0", output=at([0.5, 1 - 1e-5], [1])
        ),
        lambda x, t: 1 - exp((x - 1) / 1e-5),
    ),
    "degenerate diffusion": (
        deck("u_t = div(sqrt(u)*u_x)", "u(x, 0) = 0; u(0, t) = t^2/4; u(1, t) = 0", t=(0, 0.75)),
        lambda x, t: np.maximum(t - x, 0) ** 2 / 4,
    ),
    "flux into a dry medium": (
        deck(
            "u_t = div(u*u_x)",
            "u(x, 0) = 0; u(0, t)*u_x(0, t) = -t; u_x(1, t) = 0",
            t=(0, 0.5),
            output=at([0, 0.2, 0.8], [0.5]),
        ),
        lambda x, t: np.maximum(t - x, 0),
    ),
    "dead core": (
        deck(
            "u_t = u_xx - 48*sqrt(u)", "u(x, 0) = 1; u(0, t) = 1; u_x(1, t) = 0", t=(0, 2), output=at(t=[2])
        ),
        lambda x, t: np.maximum(1 - 2 * x, 0) ** 4,
    ),
    "advection on a ring": (
        deck("u_t + u_x = 0", "u(x, 0) = sin(2*pi*x); u(0, t) = u(1, t)", t=(0, 0.6)),
        lambda x, t: sin(2 * pi * (x - t)),
    ),
    "shock": (
        deck(
            "u_t + u*u_x = 0",
            "u(x, 0) = if(x < 0.4, 1, 0); u(0, t) = 1",
            t=(0, 0.2),
            output=at([0.45, 0.55], [0.2]),
        ),
        lambda x, t: 1.0 * (x < 0.4 + t / 2),
    ),
    "wave with a driven and an absorbing end": (
        deck(
            "u_tt = u_xx",
            "u(x, 0) = sin(3*x); u_t(x, 0) = -3*cos(3*x); u(0, t) = -sin(3*t); u_t(1, t) + u_x(1, t) = 0",
        ),
        lambda x, t: sin(3 * (x - t)),
    ),
    "first-order system": (
        deck("u_t + v_x = 0; v_t + u_x = 0", f"{SINE}; v(x, 0) = 0; {COLD_ENDS}"),
        lambda x, t: sin(pi * x) * cos(pi * t),
    ),
    "beam": (
        deck(
            "u_tt + u_xxxx = 0",
            f"{SINE}; u_t(x, 0) = 0; {COLD_ENDS}; u_xx(0, t) = 0; u_xx(1, t) = 0",
            t=(0, 0.3),
        ),
        lambda x, t: sin(pi * x) * cos(pi * pi * t),
    ),
    "a field that does not diffuse, in other units": (
        deck("u_t = u_xx - 1e15*v; v_t = -v", f"u(x, 0) = 0; v(x, 0) = 1e-15*sin(pi*x); {COLD_ENDS}"),
        lambda x, t: sin(pi * x) * (exp(-pi * pi * t) - exp(-t)) / (pi * pi - 1),
    ),
    "a field without a time derivative": (
        deck("u_t = p; p_xx = pi^2*u", f"{SINE}; p(0, t) = 0; p(1, t) = 0"),
        lambda x, t: sin(pi * x) * exp(-t),
    ),
    "packed bed": (
        deck("u_x = -5*(u - q); q_t = u - q", "q(x, 0) = 0; u(0, t) = 1", t=(0, 10), output=at(t=[1, 5, 10])),
        lambda x, t: ncx2.sf(10 * x, 2, 2 * t),
    ),
    "a stiff mean": (
        deck("u_t = u_xx - 500*mean(u)", f"u(x, 0) = 1 + cos(pi*x); {SEALED}"),
        lambda x, t: exp(-500 * t) + cos(pi * x) * exp(-pi * pi * t),
    ),
    "two materials in contact": (
        deck(
            "if(x < 0, 1, 9)*u_t = u_xx",
            "u(x, 0) = if(x < 0, 1, 0); u_x(-5, t) = 0; u_x(5, t) = 0",
            x=(-5, 5),
            output=at([-0.5, 0, 0.1], [0.1, 1]),
        ),
        lambda x, t: np.where(x < 0, 0.25 + 0.75 * erf(-x / 2 / sqrt(t)), 0.25 * erfc(1.5 * x / sqrt(t))),
    ),
    "a short pulse in time": (
        deck(
            "u_t = u_xx - u + if(1 < t and t < 1.05, 20, 0)",
            f"u(x, 0) = 1; {SEALED}",
            t=(0, 2),
            output=at(t=[2]),
        ),
        lambda x, t: 0.512567 + 0 * x,
    ),
    "a narrow pulse in space": (
        deck(
            "u_t = 1e-3*u_xx", f"u(x, 0) = exp(-((x - 0.437)/1e-4)^2); {SEALED}", output=at([0.4, 0.45], [1])
        ),
        lambda x, t: 1e-4 / sqrt(1e-8 + 4e-3 * t) * exp(-((x - 0.437) ** 2) / (1e-8 + 4e-3 * t)),
    ),
    "backward from a final value": (
        deck(
            "u_t + 0.02*x^2*u_xx + 0.05*x*u_x = 0.05*u",
            "u(x, 1) = max(x - 100, 0); u(300, t) = 300 - 100*exp(-0.05*(1 - t))",
            x=(0, 300),
            output=at([80, 100, 120], [0, 0.5]),
        ),
        call_option,
    ),
    "nonlinear storage": (
        deck(
            "(exp(u))_t = div(exp(u)*(u_x + 1))",
            f"u(x, 0) = log(1 + exp(-x/2)*sin(pi*x)); {COLD_ENDS}",
            t=(0, 0.3),
        ),
        lambda x, t: np.log(1 + exp(-x / 2 - (pi * pi + 0.25) * t) * sin(pi * x)),
    ),
    "a reversed domain": (
        deck("u_t = u_xx", "u(x, 0) = cos(pi*x/2); u_x(0, t) = 0; u(1, t) = 0", x=(1, 0)),
        lambda x, t: cos(pi * x / 2) * exp(-pi * pi * t / 4),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_four_digits(name):
    problem, exact = EXACT[name]
    section = solved(problem)
    table = section.tables["solution"]
    truth = exact(table["x"], table["t"])
    assert np.abs(table["u"] - truth).max() <= 1e-4 * np.abs(truth).max()
    assert section.values["estimated_error"] <= 1e-4
    assert not section.warnings


def test_meshes_that_follow_a_front_lose_nothing_and_need_few_nodes():
    conditions = "u(x, 0) = (1 - tanh((x - 0.1)/0.008))/2; u(0, t) = 1; u(1, t) = 0"
    output = at([0.842, 0.85, 0.86], [1.5])
    section = solved(deck("u_t + u*u_x = 0.002*u_xx", conditions, t=(0, 1.5), output=output, tolerance=1e-3))
    table = section.tables["solution"]
    assert table["u"] == pytest.approx((1 - np.tanh((table["x"] - 0.85) / 0.008)) / 2, abs=1e-3)
    assert section.values["imbalance"] < 1e-8
    assert section.values["nodes"] < 1500  # one mesh for the whole time takes 2400


@pytest.mark.parametrize(("level", "seed", "end"), [(0, 1e-6, 30), (0, 1e-12, 40), (1, 1e-9, 300)])
def test_a_seed_far_below_the_tolerance_takes_off_on_time(level, seed, end):
    half_way = np.log(1 / seed)
    keys = {"t": (0, end), "output": at([0.5], [half_way]), "constants": {"a": level, "s": seed}}
    section = solved(deck("u_t = u_xx + (u - a)*(1 + a - u)", f"u(x, 0) = a + s; {SEALED}", **keys))
    assert section.tables["solution"]["u"] - level == pytest.approx(0.5, abs=1e-4)


def test_a_ripple_on_a_steady_state_grows_into_its_pattern_on_time():
    equations = "u_t = u_xx + 200*(0.1 - u + u^2*v); v_t = 40*v_xx + 200*(0.9 - u^2*v)"
    conditions = f"u(x, 0) = 1 + 1e-6*cos(2*pi*x); v(x, 0) = 0.9; {SEALED}; {SEALED.replace('u', 'v')}"
    section = solved(deck(equations, conditions, t=(0, 2), output=at([0], [0.17, 2])))
    # From 24 cosine modes, marched by SciPy's Radau.
    assert section.tables["solution"]["u"] == pytest.approx([2.03925, 2.60257], abs=2e-4)


@pytest.mark.parametrize("switched_on", [0, 0.3])
def test_a_product_that_starts_from_nothing_at_second_order(switched_on):
    equations = "u_t = u_xx - u^2; v_t = v_xx + u^2; total = mean(u + v)"
    conditions = f"u(x, 0) = 0; v(x, 0) = 0; u_x(0, t) = if(t < {switched_on}, 0, -1); u_x(1, t) = 0"
    history = solved(deck(equations, f"{conditions}; {SEALED.replace('u', 'v')}")).tables["history"]
    assert history["total"] == pytest.approx(np.maximum(history["t"] - switched_on, 0), abs=1e-6)


def test_later_growth_costs_an_early_value_no_digits():
    table = solved(deck("u_t = u_xx + 30*u", f"{SINE}; {COLD_ENDS}", output=at([0.5], [0.1, 0.3]))).tables
    assert table["solution"]["u"] == pytest.approx(exp((30 - pi * pi) * np.array([0.1, 0.3])), rel=1e-4)
    heated = "u(x, 0) = 0; u_x(0, t) = -1; u_x(1, t) = 0"
    table = solved(deck("u_t = u_xx", heated, t=(0, 100), output=at([0], [1e-4, 100]))).tables
    assert table["solution"]["u"] == pytest.approx([0.02 / sqrt(pi), 100 + 1 / 3], rel=3e-4)


def test_a_tighter_tolerance_is_met():
    problem, exact = EXACT["heat"]
    table = solved(problem | {"tolerance": 1e-7}).tables["solution"]
    assert table["u"] == pytest.approx(exact(table["x"], table["t"]), abs=1e-7)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(*[st.integers(-12, 12).map(lambda power: 10.0**power)] * 3)
def test_units_do_not_matter(length, duration, size):
    problem = deck(
        "u_t = div(D*(1 + u/U)*u_x)",
        "u(x, 0) = 0; u(0, t) = U; u(L, t) = 0",
        x=(0, length),
        t=(0, 5 * duration),
        constants={"L": length, "U": size, "D": length**2 / duration},
        output=at([length / 2], [5 * duration]),
    )
    assert solved(problem).tables["solution"]["u"][0] / size == pytest.approx(sqrt(2.5) - 1, abs=1e-4)


def test_a_particle_in_si_units_fills_at_the_rate_of_its_inflow():
    section = solved("""
        program: pde
        domain: {r: [0, 8.5e-6], t: [0, 100]}
        geometry: sphere
        equations: [c_t = div(D*c_r), average = mean(c)]
        conditions:
          - c(r, 0) = 25000
          - D*c_r(8.5e-6, t) = 1.53696e-5
        constants: {D: 1e-14}
    """)
    history = section.tables["history"]
    assert np.diff(history["average"]) / np.diff(history["t"]) == pytest.approx(5.42456, abs=1e-5)


def test_each_entry_of_the_balance():
    section = solved(deck("u_t = u_xx - u", f"{SINE}; {COLD_ENDS}", t=(0, 0.1)))
    rate = pi * pi + 1
    lasted = (1 - exp(-0.1 * rate)) / rate
    expected = 2 / pi, -pi * lasted, -pi * lasted, -2 / pi * lasted, 2 / pi * exp(-0.1 * rate)
    names = "start", "in_at_low", "in_at_high", "produced", "end"
    assert [section.tables["balance"][name][0] for name in names] == pytest.approx(expected, abs=1e-4)
    assert section.values["imbalance"] < 1e-6


def test_a_moving_source_and_a_root_in_the_storage_lose_nothing():
    equations = "(u + u^0.7)_t = u_xx + if(abs(x - 0.2 - t) < 0.1, 1, 0); held = integral(u + u^0.7)"
    history = solved(deck(equations, f"u(x, 0) = 0; {SEALED}", t=(0, 0.5), tolerance=1e-3)).tables["history"]
    assert history["held"] == pytest.approx(0.2 * history["t"], abs=1e-4)


def test_defined_quantities():
    equations = "u_t = u_xx; rate = u_t; lost = u(x, 0) - u; flux = -u_x(0, t); "
    equations += "probe = u(0.3, t); miss = u - exp(-pi^2*t)*sin(pi*x)"
    table = solved(deck(equations, f"{SINE}; {COLD_ENDS}", output=at([0.5], [0.1]))).tables["solution"]
    u = exp(-0.1 * pi * pi)
    expected = {"x": 0.5, "t": 0.1, "u": u, "u_x": 0, "rate": -pi * pi * u, "lost": 1 - u}
    expected |= {"flux": -pi * u, "probe": u * sin(0.3 * pi), "miss": 0}
    assert {name: column[0] for name, column in table.items()} == pytest.approx(expected, rel=1e-4, abs=2e-5)


def test_the_marched_variable_may_come_first_and_have_any_name():
    section = solved("""
        program: pde
        domain: {z: [0, 1], r: [0, 1]}
        geometry: cylinder
        equations: [(1 - r^2)*T_z = div(T_r)]
        conditions: ["T(0, r) = 1", "T(z, 1) = 0"]
        output: {z: [0.5, 0.6], r: [0]}
    """)
    near, far = section.tables["solution"]["T"]
    assert np.log(near / far) / 0.1 == pytest.approx(2.7043644**2, rel=1e-3)  # Graetz's first eigenvalue


def test_an_input_table_with_a_jump():
    inputs = {"q": {"columns": ["t", "q"], "rows": [[0, 0], [0.5, 0], [0.5, 100], [0.51, 0], [1, 0]]}}
    problem = deck("u_t = u_xx; m = mean(u)", "u(x, 0) = 0; u_x(0, t) = -q(t); u_x(1, t) = 0", inputs=inputs)
    assert solved(problem).tables["history"]["m"][-1] == pytest.approx(0.5, abs=1e-6)


def test_a_value_that_does_not_settle_is_left_out(monkeypatch):
    monkeypatch.setattr("qlest.solvers.pde.refinement.MAX_WORK", 3e5)
    conditions = "u(x, 0) = 0; u(0, t) = 1"
    section = solved(
        deck("u_t + u_x = 0", conditions, t=(0, 0.2), output=at([0.02, 0.2, 0.6, 0.8, 1], [0.2]))
    )
    assert section.tables["solution"]["u"] == pytest.approx([1, np.nan, 0, 0, 0], abs=1e-3, nan_ok=True)
    assert "left out at x = 0.2, t = 0.2" in section.warnings[0]
    assert (
        "does not settle"
        in failed(deck("u_t + u_x = 0", conditions, output=at([0.2], [0.2]), t=(0, 0.2))).message
    )


def test_a_stirred_bath_is_an_unknown_of_time_alone():
    bath = deck("u_t = u_xx; b_t = -u_x(1, t)", "u(x, 0) = 0; u_x(0, t) = 0; u(1, t) = b(t); b(0) = 1")
    roots = np.array([brentq(lambda q: sin(q) + q * cos(q), (k + 0.5) * pi, (k + 1) * pi) for k in range(9)])
    left = 0.5 + (2 / (2 + roots**2) * exp(-0.1 * roots**2)).sum()  # Crank's limited volume, of equal size
    assert solved(bath | {"output": at([0], [0.1])}).tables["history"]["b"] == pytest.approx(left, abs=1e-4)


@pytest.mark.parametrize("sensor", [1, 0.3])
def test_an_edge_may_follow_a_sensor_and_its_integral(sensor):
    # u = 1 + exp(-t)*cos(x - 1) is what this controller leaves, from this start.
    constants = {"s": sensor, "g": "(cos(1)/cos(s - 1) + 2)"}
    equations = "u_t = u_xx; I_t = 1 - u(s, t)"
    conditions = "u(x, 0) = 1 + cos(x - 1); I(0) = cos(s - 1); u_x(1, t) = 0; "
    conditions += "u(0, t) = 1 + 2*(1 - u(s, t)) + g*I(t)"
    table = solved(deck(equations, conditions, constants=constants)).tables["solution"]
    assert table["u"] == pytest.approx(1 + exp(-table["t"]) * cos(table["x"] - 1), abs=1e-4)


def test_a_definition_may_name_its_argument():
    conditions = "u(x, 0) = 0; u(0, t) = 1; u(1, t) = 0"
    section = solved(deck("u_t = div(D(u)*u_x); D(u) = 1 + u", conditions, t=(0, 5), output=at([0.5], [5])))
    assert section.tables["solution"]["u"] == pytest.approx(sqrt(2.5) - 1, abs=1e-4)


@pytest.mark.parametrize("keys", [{}, {"method": "method-of-lines", "steps": 10}])
def test_a_geometry_that_no_equation_feels_is_pointed_out(keys):
    conditions = "u(x, 0) = 1; u_x(0, t) = 0; u(1, t) = 0"
    assert "Write div(u_x)" in solved(deck("u_t = u_xx", conditions, geometry="sphere", **keys)).warnings[0]
    assert not solved(deck("u_t = u_xx + 2*u_x/x", conditions, geometry="sphere", **keys)).warnings


def test_a_negative_diffusivity_is_refused_at_once_unless_a_higher_term_makes_up_for_it():
    assert "negative at t = 0" in failed(deck("u_t = -1e-9*u_xx", f"{SINE}; {COLD_ENDS}")).message
    table = solved(deck("u_t - u_xxt = -u_xx", f"{SINE}; {COLD_ENDS}", output=at([0.5], [1]))).tables
    assert table["solution"]["u"] == pytest.approx(exp(pi * pi / (1 + pi * pi)), rel=1e-4)


def test_a_needless_condition_is_named():
    section = solved(deck("u_t = u_xx; v_t = u - v", f"{SINE}; {COLD_ENDS}; v(x, 0) = 0; v_x(0, t) = 0"))
    assert section.warnings[0].startswith("`v_x(0, t) = 0` is not used")


@pytest.mark.parametrize(
    ("equations", "conditions", "words"),
    [
        ("u_t = u_xx + u^2", f"u(x, 0) = 50*sin(pi*x); {COLD_ENDS}", "grows without bound near t = 0.024"),
        ("u_t = u_xx + log(u - 2)", f"{SINE}; {COLD_ENDS}", "has no finite value"),
        ("u_t = u_xx - 5 - sqrt(u)", f"{SINE}; {COLD_ENDS}", "fractional power of a negative number"),
        ("u_t = u_xx", f"u(x, 0) = sqrt(x - 0.5); {COLD_ENDS}", "no finite starting value"),
        ("u_t + u*u_x = 0", "u(x, 0) = 1 + x", "a wave enters at x = 0"),
        ("u_t = u_xx", f"{SINE}; u(0, t) = 0; u(1, t)^2 = -1", "cannot be satisfied at the start"),
        ("u_t = -u_xx", f"u(x, 0) = x*(1 - x); {COLD_ENDS}", "ill posed"),
    ],
)
def test_failures(equations, conditions, words):
    section = failed(deck(equations, conditions))
    assert words in section.message
    assert not section.tables


@pytest.mark.parametrize(
    ("equations", "conditions", "words"),
    [
        ("u_t = u_xx", COLD_ENDS, "`u` has no starting value"),
        ("u_t = div(grad(u))", f"{SINE}; {COLD_ENDS}", "u_x for a gradient"),
        ("u_t = u_rr", f"{SINE}; {COLD_ENDS}", "r is not a variable"),
        ("u_t = u_xx", "u(x, 0) = 1; u(0) = 0; u(1) = 0", "one variable and one known number"),
        ("u_tt = u_xx", f"{SINE}; {COLD_ENDS}", "`u_t` has no starting value"),
        ("u_t = u_xx", f"{SINE}; u_t(x, 0) = 0; {COLD_ENDS}", "does not give a new starting value"),
        ("u_t = u_xx", f"{SINE}; u(0, t) = 0", "no condition at x = 1"),
        ("u_t = div(exp(-9000/u)*u_x)", "u(x, 0) = 600 + x", "no condition at x = 0"),
        ("u_t = div(u^2000*u_x)", "u(x, 0) = 1; u(0, t) = 1", "no condition at x = 1"),
        ("u_t = div(max(u - 5, 0)*u_x)", "u(x, 0) = 9 + x", "no condition at x = 0"),
        ("u_t = div(log(u - 5)*u_x)", "u(x, 0) = 9 + x", "no condition at x = 0"),
        ("u_t = u_xx", f"{SINE}; {COLD_ENDS}; u(0.4, t) = 1", r"D = if\(x < 0.4, D1, D2\)"),
        ("u_t + u_x = 0", f"{SINE}; u(1, t) = 0", "It flows in there"),
        ("u_t = u_xx", f"{SINE}; {COLD_ENDS}; u_x(0, t) = 1", "too many conditions"),
        ("u_t = u_xxxx", f"{SINE}; {COLD_ENDS}", "needs 4 in all"),
        ("u_tt + u_xx = 0", f"{SINE}; u(x, 1) = 0; {COLD_ENDS}", "use `elliptic`"),
        ("u_xx = 1", COLD_ENDS, "no equation has a derivative in t"),
        ("u_t = u_xx; w = u(x, 0.5)", f"{SINE}; {COLD_ENDS}", "Only the start"),
        ("u_t = u_xx", f"u(0, x) = 1; {COLD_ENDS}", "In the order of `domain`"),
    ],
)
def test_mistakes(equations, conditions, words):
    with pytest.raises(DeckError, match=words):
        run(deck(equations, conditions))


def test_a_value_at_the_centre_of_a_sphere_is_refused():
    with pytest.raises(DeckError, match="at the very centre"):
        run(deck("u_t = div(u_x)", f"{SINE}; {COLD_ENDS}", geometry="sphere"))


def test_the_plot_has_profiles_and_a_history():
    profiles, history = run(
        deck("u_t = u_xx; m = mean(u)", f"{SINE}; {COLD_ENDS}", output=at(t=[0, 0.1]))
    ).panels()
    assert [series.label for series in profiles.series] == ["t = 0", "t = 0.1"]
    _, x, u, *_ = profiles.series[1]
    assert u == pytest.approx(exp(-0.1 * pi * pi) * sin(pi * x), abs=1e-3)
    _, t, m, *_ = history.series[0]
    assert m == pytest.approx(2 / pi * exp(-pi * pi * t), abs=1e-3)


def test_the_press_as_a_plain_deck_agrees_with_press():
    cards = yaml.safe_load((DECKS / "ipc-1976/table-v.yaml").read_text(encoding="utf-8"))
    # Ten times the steps and four times the intervals of the report's grid.
    press = solved(cards | {"intervals": 80, "steps": 2900, "lambda": 1.598392 * 1.6}).tables["history"]
    history = solved(DECKS / "examples/press-as-pde.yaml").tables["history"]
    # From a solve at 1e-7. It is missed if all levels take the last row of the load in one step.
    assert history["hydraulic_pressure"][-1] == pytest.approx(23387.4, abs=17)
    for name, allowed in ("thickness", 1e-4 * 0.6), ("hydraulic_pressure", 1e-3 * 1.7e5):
        assert history[name] == pytest.approx(np.interp(history["t"], press["t"], press[name]), abs=allowed)

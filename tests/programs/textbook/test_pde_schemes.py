"""The named schemes of `pde`: the course notes' examples, measured orders, and stability limits."""

import json
import re

import numpy as np
import pytest
from numpy import exp, pi, sin
from support import DECKS, cli, failed, measured_order, run, solved

from qlest.errors import DeckError
from qlest.solvers.textbook.schemes import run as running


def notes(name):
    return run(DECKS / "course-notes" / f"{name}.yaml").result.sections


def deck(equations, conditions, method, x, t=None, end=1, **keys):
    steps = {"x": x} if t is None else {"x": x, "t": t}
    model = {"domain": {"x": [0, 1], "t": [0, end]}, "equations": equations, "conditions": conditions}
    output = {"x": {"count": x + 1}, "t": end}
    return {"program": "pde", **model, "method": method, "steps": steps, "output": output} | keys


def wave(method, x, t=None, a=1, **keys):
    return deck(f"u_t + {a}*u_x = 0", ["u(x, 0) = sin(2*pi*x)", "u(0, t) = u(1, t)"], method, x, t, **keys)


def heat(method, x, t=None, end=0.1, **keys):
    return deck("u_t = u_xx", ["u(x, 0) = sin(pi*x)", "u(0, t) = u(1, t) = 0"], method, x, t, end, **keys)


def error(problem, exact):
    section = solved(problem)
    assert not section.warnings
    table = section.tables["solution"]
    return np.abs(table["u"] - exact(table["x"], table["t"])).max()


def sine(x, t):
    return sin(2 * pi * (x - t))


@pytest.mark.parametrize(
    ("method", "errors"),
    [
        ("btbs", [0.5204, 0.3088, 0.1689]),
        ("leapfrog", [0.01959, 0.004858, 0.001212]),
        ("lax-friedrichs", [0.5237, 0.3094, 0.169]),
        ("crank-nicolson", [0.02899, 0.007262, 0.001816]),
    ],
)
def test_the_wave_has_its_known_errors(method, errors):
    assert [error(wave(method, m, 2 * m), sine) for m in (40, 80, 160)] == pytest.approx(errors, rel=5e-4)


@pytest.mark.parametrize(
    ("method", "order"),
    [("ftfs", 1), ("btbs", 1), ("lax-friedrichs", 1), ("leapfrog", 2), ("crank-nicolson", 2), ("lines", 2)],
)
def test_measured_order_at_a_fixed_courant_number(method, order):
    a, counts = -1 if method == "ftfs" else 1, np.array([100, 200])
    problems = [wave(method, m, None if method == "lines" else m // 2, a, end=0.25) for m in counts.tolist()]
    errors = [error(problem, lambda x, t: sine(x, a * t)) for problem in problems]
    assert measured_order(1 / counts, errors) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize(("method", "order"), [("ftcs", 1), ("btbs", 1), ("crank-nicolson", 2)])
def test_measured_order_in_time(method, order):
    """Against the exact solution of the equations that are discrete in space alone."""
    decay, counts = 400 * sin(pi / 20) ** 2, np.array([40, 80])
    errors = [error(heat(method, 10, n), lambda x, t: sin(pi * x) * exp(-decay * t)) for n in counts.tolist()]
    assert measured_order(1 / counts, errors) == pytest.approx(order, abs=0.05)


SECOND_ORDER = {
    "a diffusivity that varies": (
        "u_t = div(u*u_x) - 2*u^2 - u",
        ["u(x, 0) = exp(x)/9", "u_x(0, t) = u(0, t)", "u(1, t) = exp(1 - t)/9"],
        {},
        lambda x, t: exp(x - t) / 9,
    ),
    "a mixed end, in a flux": (
        "u_t = div(u_x - 2*u)",
        ["u(x, 0) = exp(x)", "u_x(0, t) = u(0, t)", "u_x(1, t) + u(1, t)^2 = exp(1 - t) + exp(2 - 2*t)"],
        {},
        lambda x, t: exp(x - t),
    ),
    "a sphere": (
        "u_t = div(u_x)",
        ["u(x, 0) = if(x > 0, sin(pi*x)/(pi*x), 1)", "u(1, t) = 0"],
        {"geometry": "sphere"},
        lambda x, t: np.sinc(x) * exp(-(pi**2) * t),
    ),
    "a sphere, written out": (
        "u_t = u_xx + 2*u_x/x",
        ["u(x, 0) = if(x > 0, sin(pi*x)/(pi*x), 1)", "u_x(0, t) = 0", "u(1, t) = 0"],
        {},
        lambda x, t: np.sinc(x) * exp(-(pi**2) * t),
    ),
    "a system in which one field stays put": (
        ["u_t = u_xx + v", "v_t = -v"],
        ["u(x, 0) = sin(pi*x)", "v(x, 0) = (pi^2 - 1)*sin(pi*x)", "u(0, t) = u(1, t) = 0"],
        {},
        lambda x, t: sin(pi * x) * exp(-t),
    ),
}


@pytest.mark.parametrize("method", ["ftcs", "crank-nicolson", "method-of-lines"])
@pytest.mark.parametrize(
    ("equations", "conditions", "keys", "exact"), SECOND_ORDER.values(), ids=SECOND_ORDER
)
def test_measured_order_in_space(method, equations, conditions, keys, exact):
    counts = np.array([12, 24, 60][: 2 + (method == "method-of-lines")])  # the last is past the few-node path
    steps = {"ftcs": lambda m: m * m, "crank-nicolson": lambda m: 2 * m, "method-of-lines": lambda m: None}
    problems = [
        deck(equations, conditions, method, m, steps[method](m), 0.1, **keys) for m in counts.tolist()
    ]
    assert measured_order(1 / counts, [error(p, exact) for p in problems]) == pytest.approx(2, abs=0.15)


def test_a_string_by_leapfrog():
    conditions = ["u(x, 0) = sin(pi*x)", "u_t(x, 0) = 0", "u(0, t) = u(1, t) = 0"]
    string = deck("u_tt = u_xx", conditions, "leapfrog", 40, 100)
    assert error(string, lambda x, t: sin(pi * x) * np.cos(pi * t)) < 1e-3


def test_the_notes_nonlinear_example():
    ftcs, leapfrog, lax = notes("nonlinear-pde")
    table = ftcs.tables["solution"]
    assert table["u"] == pytest.approx(table["x"] + table["t"], abs=1e-10)
    assert "blown up" in leapfrog.message and "blown up" in lax.message


def test_the_notes_nonlinear_equation_with_a_curved_solution():
    conditions = ["u(x, 0) = 1 - x^2/6", "u(0, t) = (1 + t)^(-1/3)", "u(1, t) = (1 + t)^(-1/3) - 1/(6 + 6*t)"]
    problem = deck("u_t = u_x^2 + u*u_xx", conditions, "ftcs", 10, 10_000)
    assert error(problem, lambda x, t: (1 + t) ** (-1 / 3) - x**2 / (6 + 6 * t)) == pytest.approx(
        7e-7, rel=0.1
    )


def test_the_notes_heat_conduction():
    explicit, implicit = (section.tables["solution"]["T"][1:-1] for section in notes("heat-conduction"))
    assert explicit == pytest.approx([1.1208576, 1.6177021, 1.5184099], abs=1e-7)
    assert implicit == pytest.approx([0.8021748, 1.3773486, 1.6435833, 1.6273259, 1.3838963], abs=1e-7)


def test_the_notes_reaction_diffusion():
    euler, lines = (section.tables["solution"]["c"].reshape(3, 11) for section in notes("reaction-diffusion"))
    assert euler[:, 1:-1:2].ravel() == pytest.approx(
        [
            *(0.87042, 0.6590947, 0.6360821, 0.5488116, 0.1922952),
            *(0.9545901, 0.8434653, 0.6778907, 0.4064646, 0.1135549),
            *(0.9723087, 0.8853302, 0.68997, 0.3647512, 0.0919947),
        ],
        abs=1e-7,
    )
    assert np.abs(euler - lines).max() < 3.5e-4


def test_the_notes_heat_exchanger():
    (section,) = notes("heat-exchanger")
    assert not section.warnings  # a Courant number of exactly 1 is stable
    assert section.tables["solution"]["T"][5:] == pytest.approx(
        [
            60,
            64.8038044,
            69.1171855,
            87.9461754,
            92.0485806,
            60,
            64.8038044,
            69.4861534,
            74.0501177,
            78.498689,
        ],
        abs=1e-6,
    )


@pytest.mark.parametrize(("below", "above", "weight"), [(1, 0, 0.998718), (0, 1, -0.00128205)])
def test_the_exchanger_step_has_the_printed_coefficients(below, above, weight):
    """The notes print new T[m] = 0.0025641 T_steam - 0.00128205 T[m+1] + 0.998718 T[m-1]."""
    conditions = [f"u(x, 0) = if(x < 0.3, {below}, {above})", f"u(0, t) = {below}"]
    one_step = deck("u_t + 3*u_x = 4*0.2/(0.5*62.4)*(steam - u)", conditions, "lax-friedrichs", 40, 1, 0.1)
    one_step |= {"domain": {"x": [0, 12], "t": [0, 0.1]}}
    cold, hot = (solved(one_step | {"constants": {"steam": s}}).tables["solution"]["u"][1] for s in (0, 1))
    assert [cold, hot - cold] == pytest.approx([weight, 0.0025641], abs=5e-7)


ROBIN = ["u(x, 0) = 1", "u_x(0, t) = 0", "u_x(1, t) = -5*u(1, t)"]
SYSTEM = ["u(x, 0) = sin(2*pi*x)", "v(x, 0) = 0", "u(0, t) = u(1, t)", "v(0, t) = v(1, t)"]


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (heat("ftcs", 10, 100), 0.1**2 / 2),
        (heat("crank-nicolson", 10, 2), None),
        (heat("leapfrog", 10, 100), 0),
        (heat("lax-friedrichs", 10, 100), 0),
        (wave("ftfs", 20, 100, a=-2), 0.05 / 2),
        (wave("ftfs", 20, 100), 0),
        (wave("ftcs", 20, 100), 0),
        (wave("btbs", 20, 2), None),
        (wave("btbs", 20, 100, a=-1), 0),
        (wave("leapfrog", 20, 100, a=4), 0.05 / 4),
        (wave("lax-friedrichs", 20, 100, a=-4), 0.05 / 4),
        (wave("ftcs", 20, 200) | {"equations": "u_t + u_x = 0.005*u_xx"}, 2 * 0.005),
        (wave("lax-friedrichs", 20, 100) | {"equations": "u_t + 2*u_x = u"}, 0.05 / 2),
        (deck("u_t = u_xx", ROBIN, "ftcs", 10, 400), 0.1**2 / (2 + 5 * 0.1)),
        (deck(["u_t + v_x = 0", "v_t + 9*u_x = 0"], SYSTEM, "lax-friedrichs", 20, 100), 0.05 / 3),
    ],
)
def test_the_largest_stable_step_is_the_textbook_one(problem, limit):
    section = run(problem).result.sections[0]
    assert section.values["stable_step"] == (None if limit is None else pytest.approx(limit, rel=1e-3))
    assert any("No step is stable" in warning for warning in section.warnings) == (limit == 0)


def test_the_warning_comes_before_the_first_step(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "stepper", interrupt)
    monkeypatch.setattr("qlest.programs.textbook.schemes.notify", (heard := []).append)
    with pytest.raises(KeyboardInterrupt):
        run(heat("ftcs", 10, 19))
    assert "The largest stable step is 0.005: take at least 20 steps" in heard[0]


def test_a_step_on_the_limit_is_quiet_and_one_past_it_is_not():
    assert not solved(heat("ftcs", 10, 20)).warnings
    assert "above the stability limit" in solved(heat("ftcs", 10, 19)).warnings[0]


def test_an_oscillating_reaction_is_no_instability():
    equations = ["u_t = 0.02*u_xx + v", "v_t = 0.02*v_xx - u"]
    assert not solved(deck(equations, SYSTEM, "ftcs", 10, 100)).warnings


def test_a_solution_may_decay_to_nothing():
    assert np.abs(solved(heat("btbs", 4, 200, end=2000)).tables["solution"]["u"]).max() < 1e-290


def test_an_inlet_needs_a_condition():
    assert "flows in at x = 0" in failed(deck("u_t + u*u_x = 0", "u(x, 0) = 1 + x", "btbs", 10, 10)).message


def test_a_limit_that_falls_during_the_run_is_noticed():
    conditions = ["u(x, 0) = x", "u(0, t) = t", "u(1, t) = 1 + t"]
    section = failed(deck("u_t = u_x^2 + u*u_xx", conditions, "ftcs", 10, 10_000, 10))
    assert "by t = 4.2" in section.warnings[0]
    assert "blown up" in section.message


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (wave("ftfs", 40, 80), "blown up"),  # to 1e8, which is finite
        (wave("lax-friedrichs", 40, 400, end=20), "blown up"),
        (heat("ftcs", 20, 2000, end=20), "blown up"),  # to an overflow
        (heat("ftcs", 10, 400, 2) | {"equations": "u_t = u_xx + 30*u^2"}, "itself breaks down"),
        (heat("crank-nicolson", 10, 50) | {"equations": "u_t = u_xx + 30*u^2"}, "cannot solve"),
        (heat("lines", 10) | {"equations": "u_t = u_xx + 30*u^2"}, "at t = 0.04"),
    ],
)
def test_a_blow_up_is_a_failure_and_not_a_table(problem, message):
    section = failed(problem)
    assert re.search(message, section.message)
    assert not section.tables


def test_a_blow_up_exits_with_3():
    result = cli("pde", "-", stdin=json.dumps(wave("ftfs", 40, 80)))
    assert result.exit_code == 3
    assert "SOLUTION" not in result.stdout


@pytest.mark.parametrize("method", ["ftcs", "btbs", "lax-friedrichs", "crank-nicolson"])
def test_a_flux_in_brackets_is_conserved(method):
    flux = "u^2/2" if method == "lax-friedrichs" else "u^2/2 - (0.05 + u/20)*u_x"
    conditions = ["u(x, 0) = if(x < 0.29, 1, 0.2)", "u(0, t) = u(1, t)"]
    problem = deck([f"u_t + ({flux})_x = 0", "m = mean(u)"], conditions, method, 50, 300, 0.5)
    assert solved(problem).tables["history"]["m"] == pytest.approx([0.44], abs=1e-9)


def test_the_method_of_lines_steps_over_no_pulse():
    conditions = ["u(x, 0) = 0", "u_x(0, t) = 0", "u_x(1, t) = if(0.6 < t and t < 0.601, 1000, 0)"]
    section = solved(deck(["u_t = u_xx", "m = integral(u)"], conditions, "lines", 10))
    assert section.tables["history"]["m"] == pytest.approx([1], abs=1e-5)


def test_points_between_nodes_and_levels_are_interpolated():
    problem = deck("u_t = u_xx + 1", ["u(x, 0) = x", "u(0, t) = t", "u(1, t) = 1 + t"], "btbs", 3, 4)
    table = solved(problem | {"output": {"x": [0.9, 0.1], "t": [0.7, 0, 0.7]}}).tables["solution"]
    assert table["u"] == pytest.approx([1.6, 0.8, 0.9, 0.1, 1.6, 0.8])


def test_a_march_may_run_backwards():
    conditions = ["u(x, 1) = sin(2*pi*(x - 1))", "u(0, t) = u(1, t)"]
    problem = deck("u_t + u_x = 0", conditions, "ftfs", 20, 20, domain={"x": [0, 1], "t": [1, 0]})
    assert error(problem | {"output": {"t": 0.25}}, sine) < 1e-12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": None}, "steps in x is missing"),
        ({"steps": 100}, "for each variable"),
        ({"steps": {"x": 0.1, "t": 0.001}}, "not their length"),
        ({"steps": {"z": 10, "t": 10}}, "not a variable"),
        ({"steps": {"x": 1, "t": 10}}, "too few"),
        ({"steps": {"x": 10, "t": 10**8}}, "past the limit"),
        ({"method": "auto"}, "chooses its own steps"),
        ({"method": "lines"}, "chooses its own steps in time"),
        ({"method": "crank-nicholson"}, "Did you mean `crank-nicolson`"),
        ({"tolerance": 1e-6}, "keeps no `tolerance`"),
        ({"equations": "u_t = u_xx + mean(u)"}, "a named scheme cannot take"),
        ({"equations": ["u_t = u_xx", "q = u_t"]}, "cannot print `q`"),
        ({"conditions": ["u(x, 0) = 1", "u(0, t)^3 = t", "u(1, t) = 0"]}, "must be linear"),
    ],
)
def test_a_bad_deck_is_explained(changes, message):
    with pytest.raises(DeckError, match=message):
        run(heat("ftcs", 10, 100) | changes)

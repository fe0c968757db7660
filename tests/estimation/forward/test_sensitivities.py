"""The linear pass against central differences of the march, for each way in which a parameter can act."""

import numpy as np
import pytest
from fit_support import deck, table

from qlest.deck import yaml_reader
from qlest.deck.sections import read_sections
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import Sample
from qlest.programs.fit.program import PROGRAM

T = np.array([0.0, 0.31, 0.83, 1.0, 1.7, 2.9, 4.0])
GUT = ["g' = -a*g", "y' = a*g - b*y^2"]
EMPTY = ["g(0) = 0", "y(0) = 0"]
BALL = ["y'' = -a", "y(0) = b", "y'(0) = 0"]
BINDING = ["x' = -a*y", "y + b*y/(c + y) = x"]

CASES = {
    "stiff": (["g' = -1e6*a*(g - y^2)", "y' = 1 - b*g"], ["g(0) = c", "y(0) = 0.5"], {}),
    "a split that is over at once": (
        ["g' = -1e7*(a + b)*g", "y' = 1e7*a*g - c*y"],
        ["g(0) = 1", "y(0) = 0"],
        {},
    ),
    "at rest, but not for other parameters": (["y' = 9*b*(0.7 - y) + c*(y - 0.7)^2"], ["y(0) = a"], {}),
    "growth from a seed": (["y' = 4*b*y*(1 - y/c)"], ["y(0) = a*1e-8"], {}),
    "a nonlinear condition": (["y' = -b*y"], ["y(0)^3 + a*y(0) = c"], {}),
    "doses": (GUT, EMPTY, {"events": [{"at": [0, 1, 2], "set": {"g": "g + c"}}]}),
    "a dose after a lag": (GUT, EMPTY, {"events": [{"at": "c", "set": {"g": "g + t*b"}}]}),
    "a bounce": (BALL[:1], BALL[1:], {"events": [{"when": "y < 0", "set": {"y'": "-c*y'"}}]}),
    "a refill": (["y' = -a*y"], ["y(0) = 1"], {"events": [{"when": "y < c", "set": {"y": "b"}}]}),
    "a switch in time": (["y' = if(t > c, a, 0) - b*y"], ["y(0) = 1"], {}),
    "two switches that coincide": (
        ["y' = if(t > c, y, 0) + if(t > c + a - 0.7, 2, 0) - b*y"],
        ["y(0) = 1"],
        {},
    ),
    "a switch with a dose": (
        ["g' = -if(t > c, a, 3)*g", GUT[1]],
        ["g(0) = 1", "y(0) = 0"],
        {"events": [{"at": "c", "set": {"g": "2*g"}}]},
    ),
    "a square wave": (["y' = if(mod(t, b) < c, a, 0) - y"], ["y(0) = 0"], {}),
    "a late step in a table": (
        ["y' = a*u(t - c) - b*y"],
        ["y(0) = 0"],
        {"inputs": {"u": table(t=[-1, 0, 0, 1, 1, 9], u=[0, 0, 1, 2, 0, 0])}},
    ),
    "a switch in the state": (["y' = if(y < c, a, b) - y^2"], ["y(0) = 0"], {}),
    "a corner in the state": (["y' = max(a, b*y*2) - y^2/c"], ["y(0) = 0"], {}),
    "a slide": (["y' = if(y < c, a, -b) + t^2/5"], ["y(0) = 0"], {}),
    "a discrete state": (
        ["y' = on*a - b*y"],
        ["y(0) = 0"],
        {"constants": {"on": "2*b"}, "events": [{"when": "y > c", "set": {"on": "c/2"}}]},
    ),
    "a parameter that an event sets": (
        ["y' = a - b*y"],
        ["y(0) = b"],
        {"events": [{"at": "c", "set": {"b": "2*b"}}]},
    ),
    "a ball at rest": (
        ["y'' = -9*a + 3*t"],
        BALL[1:],
        {"events": [{"when": "y < c", "set": {"y'": "-c/2*y'"}}]},
    ),
    "an algebraic unknown": (BINDING, ["x(0) = 2*c"], {}),
    "an algebraic unknown and a dose": (
        BINDING,
        ["x(0) = 1"],
        {"events": [{"at": "c", "set": {"x": "x + b"}}]},
    ),
    "an algebraic unknown that jumps": (["x' = -a*y", "y^3 + y = x + if(t > c, b, 0)"], ["x(0) = 1"], {}),
    "a dose into a fast equilibrium": (
        ["x' = -r - a*x", "y' = r", "x^2 = b*y"],
        ["x(0) = 1"],
        {"events": [{"at": "c", "set": {"x": "x + b"}}]},
    ),
    "a singular mass matrix": (
        ["a*(x' - y') = if(t > c, 1, 0) - x", "a*(y' - x') = -b*y - y^3"],
        ["x(0) - y(0) = c"],
        {},
    ),
    "index 3": (
        ["x'' = -T*x", "y'' = -T*y - a", "x^2 + y^2 = b^2"],
        ["x(0) = c", "x'(0) = 0"],
        {"guess": {"y": -1}},
    ),
    "an implicit constant": (["k*exp(k) = a + b", "y' = -k*y"], ["y(0) = c*k"], {}),
    "a delay": (["y' = b*y*(1 - y(t - c)/a)"], ["y(0) = c/3"], {}),
    "a delay with a history": (["y' = -b*y(t - c)^2"], ["y(0) = 1"], {"history": {"y": "a*cos(t)"}}),
    "a short delay": (["y' = -b*y(t - c/500)^2 + a"], ["y(0) = 2"], {}),
    "a delay that varies": (["y' = -b*y(t - c*y^2) + a*sin(t)"], ["y(0) = 1"], {}),
    "a vanishing delay": (["y' = -b*y(c*t) + a"], ["y(0) = 1"], {}),
    "delayed doses": (
        [GUT[0], "y' = g(t - c) - y"],
        EMPTY,
        {"events": [{"at": [0, "b"], "set": {"g": "g + b"}}]},
    ),
    "a relay with dead time": (["u = if(y < a, b, 0)", "y' = u(t - c) - y"], ["y(0) = 0"], {}),
    "a measured delay": (["x' = -a*x + b*t", "y = x(t - c)"], ["x(0) = b"], {}),
    "a steady start": (["y' = u - b*y^2"], [{"steady": {"u": "c^2"}}], {"constants": {"u": "a"}}),
    "a steady start with a total": (
        ["a*x' = b*y - u*x^2", "y' = u*x^2 - b*y"],
        ["x(0) = c", "y(0) = 1", {"steady": {"u": 0.3}}],
        {"constants": {"u": 2}},
    ),
    "a steady start with a delay": (["y' = if(t > 1, a, c) - b*y(t - c)"], ["steady"], {}),
    "backwards": (["y' = if(t < c, a, 0) + b*y*t/9"], ["y(4) = 1"], {"domain": {"t": [4, 0]}}),
}


def marched(equations, conditions, **keys):
    keys = {"domain": {"t": [0, 4]}} | keys
    given = deck(equations, dict.fromkeys("abc", 1), table(t=T, y=1 + T), conditions, **keys)
    _, (section,) = read_sections(yaml_reader.from_mapping(given), PROGRAM.keys, ())
    return PROGRAM.read(section.values).problem.experiments[0].model.forward_of(MarchedForward)


def compared(forward, sample, parameters):
    near = None
    for tolerance in 1e-4, 1e-6, 1e-8:
        found = forward.predict(sample, parameters, near, tolerance)
        near, sensitivities = found.state, found.sensitivities
    moves = 1e-5 * np.eye(len(parameters))
    up, down = (
        [forward.predict(sample, parameters + h, near, 1e-10).values for h in side]
        for side in (moves, -moves)
    )
    return sensitivities, np.stack(np.subtract(up, down), axis=2) / 2e-5


@pytest.mark.parametrize("case", CASES)
def test_sensitivities_agree_with_differences(case):
    equations, conditions, keys = CASES[case]
    found, differences = compared(
        marched(equations, conditions, **keys), Sample({"t": T}, ("y",)), np.r_[0.7, 1.3, 0.45]
    )
    assert np.abs(differences).max() > 0.1
    assert found == pytest.approx(differences, abs=2e-5 * np.abs(differences).max())


def test_a_large_stiff_network_has_its_sensitivities_through_a_dose():
    """Its sites hang on one pool, so its march and its pass are both sparse."""
    speeds = np.geomspace(0.1, 1e5, 200).tolist()
    flows = {f"x{i}": f"{speed!r}*(a*y^2 - x{i})" for i, speed in enumerate(speeds)}
    equations = [f"y' = c - b*y - ({' + '.join(flows.values())})/200"]
    equations += [f"{name}' = {flow}" for name, flow in flows.items()]
    conditions = ["y(0) = 1", *(f"{name}(0) = 0.7" for name in flows)]
    forward = marched(equations, conditions, events=[{"at": 2.1, "set": {"x0": "x0 + 100*c"}}])
    found, differences = compared(forward, Sample({"t": T}, ("y", "x9")), np.r_[0.7, 1.3, 0.45])
    assert found == pytest.approx(differences, abs=2e-5 * np.abs(differences).max())


def test_a_trace_that_a_steady_start_leaves_does_not_make_the_march_dear():
    def evaluations(u):
        equations = ["u' = -u", "x' = (a - x)/100", "y' = feed*x - b*y", "z' = y^2 - c*z", "w' = y*z - w"]
        conditions = [f"u(0) = {u}", "x(0) = 2", "y(0) = 0", "z(0) = 0", "w(0) = 0", {"steady": {"feed": 0}}]
        forward = marched(equations, conditions, constants={"feed": 1})
        return forward.predict(Sample({"t": T}, ("y",)), np.ones(3), None, 1e-6).state.evaluations

    assert evaluations(1) < 1.2 * evaluations(0)


@pytest.mark.parametrize(
    ("equations", "conditions"),
    [
        (["y' = a - b*y^2"], ["y(0) = c"]),
        (["y' = b*(0.7 - y)*c + a - 0.7"], ["y(0) = 0.7"]),
        (["y' = -b*y*x", "x' = b*y*x - a*x"], ["y(0) = 1", "x(0) = c"]),
        (["y' = a - b*y(t - c)"], ["y(0) = 0"]),
        (["x' = a - y", "y^3 + b*y = c*x"], ["x(0) = 1"]),
    ],
)
def test_a_reading_at_infinity_has_the_sensitivities_of_the_steady_state(equations, conditions):
    sample = Sample({"t": np.r_[1.0, np.inf]}, ("y",))
    found, differences = compared(marched(equations, conditions), sample, np.r_[0.7, 1.3, 0.45])
    assert found == pytest.approx(differences, abs=1e-4 * np.abs(differences).max())


def test_a_corner_in_an_algebraic_equation_costs_only_the_width_of_its_bracket():
    forward = marched(["x' = -a*y", "y^3 + max(y, 3*y - c) = b*x"], ["x(0) = 1"])
    found, differences = compared(forward, Sample({"t": T}, ("y",)), np.r_[0.7, 1.3, 0.45])
    assert found == pytest.approx(differences, abs=1e-4)


def test_a_lag_of_zero_has_the_slope_of_a_longer_one():
    forward = marched(["y' = if(t < c, 0, a) - b*y"], ["y(0) = 0"])
    found = forward.predict(Sample({"t": T[1:]}, ("y",)), np.r_[2.0, 1.0, 0.0], None, 1e-8)
    assert found.sensitivities[:, 0, 2] == pytest.approx(-2 * np.exp(-T[1:]), abs=1e-6)

"""Events at one instant, in a model whose pieces are straight lines."""

import numpy as np
import pytest
from fit_support import table
from support import failed, run, solved

from qlest import DeckError
from qlest.estimation.objective import Objective

MODEL = {"domain": {"t": [0, 4]}, "equations": ["x' = a", "y' = b"], "conditions": ["x(0) = 0", "y(0) = c"]}
VALUES = {"a": 1, "b": 2, "c": 1, "on": 1.5}
# The events, and x and y at t = 4.
CASES = {
    "in the order listed": ([{"at": 1, "set": {"x": "y"}}, {"at": 1, "set": {"y": "x"}}], (6, 9)),
    "by priority": ([{"at": 1, "set": {"x": "y"}}, {"at": 1, "set": {"y": "x"}, "priority": "x"}], (4, 7)),
    "a swap at a time that moves": (
        [
            {"whenever": "t >= on", "set": {"x": "y"}},
            {"whenever": "t >= on and c > 0.9", "set": {"y": "before(x*y)/y"}},
        ],
        (6.5, 6.5),
    ),
    "from the start": ([{"whenever": "x < on", "initially": True, "set": {"y": "y*b"}}], (4, 10)),
    "from the edge": (
        [{"whenever": "x > 0", "set": {"y": "y*b"}}, {"when": "x > 0", "set": {"y": 0}}],
        (4, 10),
    ),
    "called off": (
        [
            {"whenever": "x > on and y < 5", "set": {"x": 0}, "persistent": False},
            {"whenever": "x > on", "set": {"y": "y*y"}, "priority": 1},
        ],
        (4, 21),
    ),
}


def ivp(events, **keys):
    return {"program": "ivp", **MODEL, "constants": VALUES, "events": events, **keys}


@pytest.mark.parametrize("case", CASES)
def test_the_last_values(case):
    events, wanted = CASES[case]
    solution = solved(ivp(events)).tables["solution"]
    assert (solution["x"][-1], solution["y"][-1]) == pytest.approx(wanted)


@pytest.mark.parametrize("case", CASES)
def test_the_sensitivities_against_differences(case):
    data = table(t=[0.5, 3, 4], x=[1, 2, 3], y=[1, 2, 3])
    deck = {"program": "fit", **MODEL, "parameters": VALUES, "events": CASES[case][0], "data": data}
    problem = run(deck | {"iterations": 0}).specs[0].problem
    objective, x = Objective(problem, problem.forward_choices[0], 1e-9), problem.space.start
    slopes = [
        (objective(x + h, None).residuals - objective(x - h, None).residuals) / 2e-5 for h in 1e-5 * np.eye(4)
    ]
    assert objective(x, None).jacobian == pytest.approx(np.transpose(slopes), abs=1e-5)


@pytest.mark.parametrize(("sign", "wanted"), [(">", [2, 2]), (">=", [0, 0])])
def test_a_row_at_the_time_in_a_condition_follows_its_truth(sign, wanted):
    events = [{"whenever": f"t {sign} {t} and y > 0", "set": {"x": 0}} for t in (2, 4)]
    assert solved(ivp(events, output={"t": [2, 4]})).tables["solution"]["x"] == pytest.approx(wanted)


def test_events_that_undo_each_other_fail():
    events = [{"whenever": "x > 1", "set": {"x": -2}}, {"whenever": "x < -1", "set": {"x": 2}}]
    assert "again and again" in failed(ivp(events)).message


def test_the_rules_need_whenever():
    with pytest.raises(DeckError, match="go with `whenever`"):
        run(ivp([{"when": "x > 1", "initially": True}]))

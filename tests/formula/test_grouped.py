import numpy as np
import pytest

from qlest.formula.compiler import given
from qlest.formula.functions import Lookup
from qlest.formula.grouped import rates_given
from qlest.formula.tree import call, node, number, symbol

STATES = [f"y{i}" for i in range(400)]
K, T = symbol("k"), symbol("t")
TABLE = Lookup("u", (0.0, 0.5, 1.0), (1.0, 3.0, 2.0))
LAWS = [
    lambda a, b: K * a * b - 2 * b,
    lambda a, b: -(a - (b - K)) / (K + a),
    lambda a, b: call("if", call("<", a, b), call("exp", -T) * a, b**K),
    lambda a, b: call("max", a, 0.5) * node("lookup", b, value=TABLE),
    lambda a, b: call("log", a - 0.02),  # undefined here and there
]


@pytest.mark.parametrize("seed", range(3))
def test_groups_give_what_straight_lines_do(seed):
    random, y = np.random.default_rng(seed), [symbol(name) for name in STATES]
    fluxes = [LAWS[i % 5](*(y[j] for j in random.choice(400, 2, replace=False))) for i in range(1000)]
    outputs = [y[3], number(0), K * T, K, fluxes[0]]
    outputs += [fluxes[a] - fluxes[b] + fluxes[c] for a, b, c in random.integers(1000, size=(1000, 3))]
    grouped, plain = (make(outputs, ["k"], "t", STATES)([1.5]) for make in (rates_given, given))
    points = [(t, random.random(400)) for t in (0.0, 2.0)]
    for point, found in zip(points, [grouped(*point) for point in points], strict=True):
        assert isinstance(found, np.ndarray)
        assert found == pytest.approx(plain(*point), rel=1e-12, abs=1e-14, nan_ok=True)


def test_a_small_model_stays_in_straight_lines():
    assert rates_given([K * symbol("y0")], ["k"], "t", STATES[:1])([2.0])(0.0, [3.0]) == [6.0]

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

from qlest.errors import SolverError
from qlest.numerics.arrays import Deferred
from qlest.numerics.least_squares import Evaluation, minimise


def minimised(
    residuals, jacobian, start, lower=-np.inf, upper=np.inf, iterations=200, noise=1e-15, **options
):
    """The descent, and every point that it evaluated."""
    visited = []

    def evaluate(x, near):
        visited.append(x)
        r = np.array(residuals(x), dtype=float)
        return Evaluation(r @ r, r, Deferred(np.array(jacobian(x), dtype=float)), noise=noise)

    x = np.array(start, dtype=float)
    return minimise(evaluate, x, (lower + 0 * x, upper + 0 * x), 1e-7, iterations, **options), np.array(
        visited
    )


@pytest.mark.parametrize("seed", range(25))
def test_bounded_linear_problems_in_any_units(seed):
    random = np.random.default_rng(seed)
    A, b = random.standard_normal((12, 6)) + 1, 3 * random.standard_normal(12)
    units = 10.0 ** random.integers(-12, 12, 6)
    lower, upper = -random.random(6) * random.integers(0, 2, 6), random.random(6)
    descent, visited = minimised(
        lambda x: A @ (x / units) - b, lambda x: A / units, np.zeros(6), lower * units, upper * units
    )
    assert descent.ending == "converged"
    assert descent.x / units == approx(lsq_linear(A, b, (lower, upper), "bvls").x, abs=1e-6)
    assert ((visited >= lower * units) & (visited <= upper * units)).all()


def rosenbrock(**options):
    return minimised(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        lambda x: [[-20 * x[0], 10], [-1, 0]],
        [-1.2, 1],
        **options,
    )


def test_a_curved_valley_within_a_ceiling_of_work():
    descent, visited = rosenbrock()
    assert descent.x == approx([1, 1])
    assert len(visited) < 30


def test_running_out_of_iterations_is_not_convergence():
    assert rosenbrock(iterations=1)[0].ending == "exhausted"


def test_large_residuals_on_which_gauss_newton_diverges():
    """Fletcher's example: near the minimum at 0, a full step multiplies x by -4."""
    descent, visited = minimised(
        lambda x: [x[0] + 1, -4 * x[0] ** 2 + x[0] - 1], lambda x: [[1], [1 - 8 * x[0]]], [1]
    )
    assert (descent.ending, descent.x[0]) == ("converged", approx(0, abs=1e-7))
    assert len(visited) < 30


def test_a_direction_that_nothing_sees_is_left_alone():
    descent, _ = minimised(lambda x: [x[0] + x[1] - 2, x[0] + x[1] - 4], lambda x: np.ones((2, 2)), [5, 0])
    assert descent.x == approx([4, -1])


def test_a_wall_is_reported_as_the_obstacle():
    def residuals(x):
        if x[0] < 1:
            raise SolverError("the wall")
        return x

    descent, _ = minimised(residuals, lambda x: [[1]], [3])
    assert (descent.ending, descent.obstacle.cause) == ("stalled", "the wall")


def test_a_logarithm_with_little_effect_moves_by_a_few_strides_however_wide_the_radius():
    """The first unknown is linear, so the radius grows at once; the second would then leap by thousands."""
    descent, visited = minimised(
        lambda x: [1e-3 * x[0] - 1, np.exp(x[1]) - 0.1, 1],
        lambda x: [[1e-3, 0], [0, np.exp(x[1])], [0, 0]],
        [0, -12],
        strides=np.array([np.inf, 1]),
    )
    assert descent.x == approx([1000, np.log(0.1)], rel=1e-5)
    assert np.abs(np.diff(visited[:, 1])).max() <= 4


def test_short_steps_go_on_where_longer_ones_have_failed():
    """A valley so curved, and values so rough, that every good step gains too little to be measured."""
    descent, _ = minimised(
        lambda x: [100 * (x[1] - np.sin(3 * x[0])), 0.01 * (x[0] - 30), 1],
        lambda x: [[-300 * np.cos(3 * x[0]), 100], [0.01, 0], [0, 0]],
        [0, 0],
        iterations=10,
        noise=1e-3,
    )
    assert descent.x[0] > 0.2

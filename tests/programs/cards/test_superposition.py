import numpy as np
import pytest
from support import measured_order

from qlest.programs.cards.ibm360 import singles
from qlest.programs.cards.superposition import (
    Approximation,
    EndCondition,
    GridReadings,
    MultipointProblem,
    Variant,
    iterate,
    rank,
    smallest_change,
    standard_errors,
)


def logistic(curves, parameters):
    """z' = a z - b z², linearised by hand."""
    z, (a, b) = curves[:, 0], parameters
    return np.stack([z * (b * -2) + a, z, -z * z, z * z * (b * 2) - z * a], axis=-1)[:, None, :]


def logistic_estimates(steps, method, count=8):
    grid, points = np.linspace(0, 4, steps + 1), np.arange(1, 6) * steps // 5
    exact = 3 / (1 + 5 * np.exp(-1.5 * grid[points]))  # a = 1.5, b = 0.5
    problem = MultipointProblem(
        logistic, grid, np.array([0.5]), GridReadings(points, np.zeros(5, int), exact)
    )
    last = Approximation(np.array([1.0, 0.3]), np.linspace(0.5, 3, steps + 1)[:, None])
    for _ in range(count):
        last = iterate(problem, method, last)
    return last.parameters


@pytest.mark.parametrize("look_ahead", [False, True])
def test_holding_the_curves_makes_the_estimates_second_order(look_ahead):
    steps = np.array([100, 200, 400])
    errors = [np.abs(logistic_estimates(n, Variant(look_ahead=look_ahead)) - [1.5, 0.5]).max() for n in steps]
    assert measured_order(1 / steps, errors) == pytest.approx(2, abs=0.2)


def test_the_same_routine_runs_on_emulated_numbers():
    def in_double(*arrays):
        return singles(smallest_change(*(array.astype(float) for array in arrays)))

    emulated = logistic_estimates(20, Variant(numbers=singles, least_squares=in_double), 4)
    assert 0 < np.abs(emulated - logistic_estimates(20, Variant(), 4)).max() < 1e-4


def test_an_end_condition_fixes_the_free_start():
    # x'' = -q with x(0) = 1 and x'(1) = 0 is x = 1 + q (t - t²/2).
    grid = np.linspace(0, 1, 5)
    rows = np.tile([[0.0, 1, 0, 0], [0, 0, -1, 0]], (5, 1, 1))
    readings = GridReadings(np.array([4]), np.array([0]), np.array([2.5]))
    problem = MultipointProblem(lambda *_: rows, grid, np.array([1.0, 0]), readings, EndCondition(1, 1))
    found = iterate(problem, Variant(), Approximation(np.zeros(1), np.zeros((5, 2))))
    assert found.parameters == pytest.approx([3])
    assert found.curves[:, 1] == pytest.approx(3 * (1 - grid))


def test_a_singular_system_takes_the_smallest_change():
    sensitivities, previous = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 1], [3, 6, 1]]), np.array([5.0, -1, 2])
    target = np.array([1.0, 3, 2, 4])
    change = np.linalg.pinv(sensitivities) @ (target - sensitivities @ previous)
    assert smallest_change(sensitivities, target, previous) == pytest.approx(previous + change)
    assert np.isnan(standard_errors(sensitivities, target)).tolist() == [True, True, False]


def test_rank_does_not_depend_on_units():
    assert rank(np.array([[1.0, 1], [1, 2], [1, 3]]) * [1e-12, 1e12]) == 2

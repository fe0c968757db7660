import numpy as np
import pytest

from qlest.numerics.differences import difference_jacobian
from qlest.numerics.linear import Band, factor_dense
from qlest.numerics.newton import NoConvergenceError, newton, pseudo_transient


def arctan_root(start, units=1.0):
    return newton(
        lambda x: units * np.arctan(x - 1),
        lambda x: lambda right: right * (1 + (x - 1) ** 2) / units,
        start,
        lambda x: 1.0,
        1e-12,
    )


def test_damping_reaches_a_root_that_full_steps_run_from_in_any_units_and_shape():
    start = np.array([[12.0, -7.0], [3.0, 1.5]])
    plain, scaled = arctan_root(start), arctan_root(start, 2.0**-40)
    assert plain.x == pytest.approx(np.ones((2, 2)), abs=1e-12)
    assert scaled.iterations == plain.iterations


def test_no_root_is_a_failure():
    with pytest.raises(NoConvergenceError):
        newton(lambda x: x**2 + 1, lambda x: lambda right: right / (2 * x), np.array([3.0]), np.abs, 1e-10)


def test_an_unknown_that_is_still_nil_does_not_stall_the_rest():
    root = newton(
        lambda x: np.array([x[0] - 1, x[1] - x[0] ** 2]),
        lambda x: factor_dense(np.array([[1, 0], [-2 * x[0], 1]])),
        np.zeros(2),
        lambda x: np.abs(x) + 1e-30,
        1e-12,
    )
    assert root.x == pytest.approx([1, 1])


def test_positive_unknowns_decades_apart_are_found_from_any_start():
    def residual(x):
        h, oh, base, acid = x
        return np.array([h * oh - 1e-14, h * base - 1e-7 * acid, acid + base - 0.1, h + 0.1 - oh - base])

    def factor(x):
        h, oh, base, _ = x
        return factor_dense(np.array([[oh, h, 0, 0], [base, 0, h, -1e-7], [0, 0, 1, 1], [1, -1, -1, 0]]))

    for start in 10 ** np.random.default_rng(0).uniform(-12, 2, (30, 4)):
        x = newton(residual, factor, start, np.abs, 1e-9, 100, positive=np.ones(4, bool)).x
        assert x[:2] == pytest.approx([1.0005e-10, 0.9995e-4], rel=1e-4)


def test_false_time_leads_to_the_stable_root_where_newton_takes_the_nearest():
    def residual(x):
        return x**3 - x

    def linearise(x):
        return lambda h: lambda right: right / (1 / h + 3 * x**2 - 1)

    start = np.array([0.1])
    assert newton(residual, lambda x: linearise(x)(np.inf), start, lambda x: 1.0, 1e-12).x == pytest.approx(0)
    assert pseudo_transient(residual, linearise, start, np.abs, (0.01, 1e6)) == pytest.approx(1)


def test_a_band_sums_its_entries_and_drops_those_outside():
    rng = np.random.default_rng(1)
    rows = np.arange(9)[:, None]
    columns = rows + np.array([-2, 0, 0, 1])
    values, dense, right = rng.normal(size=(9, 4)), np.zeros((9, 13)), rng.normal(size=9)
    np.add.at(dense, (rows, columns + 2), values)
    band, dense = Band(rows, columns, 9), dense[:, 2:-2]
    assert (band.below, band.above) == (2, 1)
    assert dense @ band.factor(values)(right) == pytest.approx(right)
    assert band.packed(values)[3, :-2] == pytest.approx(np.diag(dense, -2))


def test_differences_give_the_jacobian():
    x = np.array([0.3, 2.0])
    found = difference_jacobian(lambda z: np.sin(z) * z[..., :1], x, 1e-6)
    exact = [[np.sin(0.3) + 0.3 * np.cos(0.3), 0], [np.sin(2), 0.3 * np.cos(2)]]
    assert found == pytest.approx(np.array(exact), abs=1e-9)

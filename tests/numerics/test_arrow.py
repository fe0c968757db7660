"""Block-arrow least squares against the same problems written out in full."""

import numpy as np
import pytest

from qlest.estimation.statistics import spread
from qlest.numerics.arrow import Arrow
from qlest.numerics.trust_region import bounded_step, column_lengths, linear_model


def example(seed, shared=2, deficient=False):
    """Blocks of unequal size in shuffled rows, and columns of very different sizes."""
    random = np.random.default_rng(seed)
    count, own = 5, random.permutation(np.arange(shared + 2) < 2)
    sizes = np.where(own, count, 1)
    places = np.cumsum(sizes) - sizes + np.arange(count)[:, None] * own
    blocks = random.permutation(np.repeat(np.arange(count), random.integers(4, 8, count)))
    values = random.standard_normal((len(blocks), len(own)))
    if deficient:
        first, second = np.flatnonzero(own)
        values[blocks == 1, second] = 3 * values[blocks == 1, first]
        values[:, np.flatnonzero(~own)[:1]] = values[:, [first]]  # all blocks can make up for this one
    J = Arrow(values, blocks, places, own, int(sizes.sum())) * 10 ** random.uniform(-4, 4, sizes.sum())
    return J, np.transpose([J @ unit for unit in np.eye(J.width)]), random


@pytest.mark.parametrize("seed", range(3))
def test_it_acts_as_the_full_matrix(seed):
    J, full, random = example(seed)
    rows, kept = random.standard_normal(len(J)), random.random(J.width) < 0.6
    assert rows @ J == pytest.approx(rows @ full)
    assert column_lengths(J) == pytest.approx(np.linalg.norm(full, axis=0))
    assert rows @ (J * rows[:, None])[:, kept] == pytest.approx(rows**2 @ full[:, kept])


@pytest.mark.parametrize("shared", [0, 1, 3])
@pytest.mark.parametrize("radius", [0.1, 1.0, 1e6])
@pytest.mark.parametrize("room", [0.3, np.inf])
def test_the_step_is_that_of_the_full_matrix(shared, radius, room):
    J, full, random = example(shared, shared)
    r, scale = random.standard_normal(len(J)), 1.5 * column_lengths(full)
    below, above = -room / scale, np.where(np.arange(J.width) == 2, 0.0, room / scale)
    models = [linear_model(r, each, below, above, 1e-10) for each in (J, full)]
    steps = [bounded_step(model, scale, radius) for model in models]
    assert models[0].offset == pytest.approx(models[1].offset)
    assert steps[0].s * scale == pytest.approx(steps[1].s * scale, abs=1e-9)
    assert steps[0].solve(scale) * scale == pytest.approx(steps[1].solve(scale) * scale, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_problem_gains_as_much_and_determines_the_same(seed):
    J, full, random = example(seed, shared=seed, deficient=True)
    r, far, scale = random.standard_normal(len(J)), np.full(J.width, np.inf), column_lengths(full)
    step = bounded_step(linear_model(r, J, -far, far, 1e-10), scale, 1e9).s
    best = np.linalg.lstsq(full / scale, -r, rcond=1e-10)[0] / scale
    assert np.linalg.norm(r + full @ step) == pytest.approx(np.linalg.norm(r + full @ best))
    blocked, plain = spread(J, 1e-10), spread(full, 1e-10)
    assert blocked.rank == plain.rank == J.width - 1 - (seed > 0)
    units = np.eye(J.width)
    assert np.isnan(plain.deviations(units)).any()
    assert blocked.deviations(units) == pytest.approx(plain.deviations(units), nan_ok=True)
    assert blocked.deviations(J) == pytest.approx(plain.deviations(full))

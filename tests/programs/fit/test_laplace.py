"""Laplace noise and priors, where the optimum is known in closed form."""

import numpy as np
import pytest
from scipy import stats
from support import solved

from qlest.errors import DeckError

READINGS = np.exp(np.random.default_rng(3).laplace(1, 0.3, 41))


def level(**keys):
    data = {"columns": ["y"], "rows": READINGS[:, None]}
    return {"program": "fit", "equations": "y = a", "parameters": {"a": 1}, "data": data} | keys


@pytest.mark.parametrize(("distribution", "scaled"), [("laplace", np.asarray), ("loglaplace", np.log)])
def test_the_level_is_the_median_and_the_scale_the_mean_distance(distribution, scaled):
    parameters = {"a": 1, "b": {"start": 1, "scale": "log"}}
    section = solved(level(distribution=distribution, sigma="b", parameters=parameters, bootstrap=40))
    median, table = np.median(READINGS), section.tables["parameters"]
    scale = np.abs(scaled(READINGS) - scaled(median)).mean()
    assert table["estimate"] == pytest.approx([median, scale], rel=1e-3)
    stretch = READINGS if distribution == "loglaplace" else np.ones(len(READINGS))
    best = np.sum(stats.laplace.logpdf(scaled(READINGS), scaled(median), scale) - np.log(stretch))
    assert section.values["log_likelihood"] == pytest.approx(best, abs=1e-3)
    errors = np.array([np.median(stretch), 1]) * scale / np.sqrt(len(READINGS))
    assert table["std_error"] == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize("scale", [0.1, 0.001])
def test_a_prior_pulls_by_a_fixed_amount_and_no_further_than_its_centre(scale):
    section = solved(level(sigma=1, parameters={"a": {"start": 1, "prior": {"mean": 2, "scale": scale}}}))
    shrunk = max(READINGS.mean() - 1 / scale / len(READINGS), 2)
    assert section.tables["parameters"]["estimate"] == pytest.approx([shrunk], rel=1e-4)


def test_the_noise_needs_a_scale():
    with pytest.raises(DeckError, match="needs a scale"):
        solved(level(distribution="laplace"))

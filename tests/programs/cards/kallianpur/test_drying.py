"""The data are synthetic throughout, from alpha = 0.05 on a mesh far finer than any used here."""

import numpy as np
import pytest
import yaml
from support import DECKS, run, solved

from qlest.errors import DeckError

SCALED = yaml.safe_load((DECKS / "kallianpur-1978/drying.yaml").read_text(encoding="utf-8"))
PLACES = np.array(SCALED["data"]["rows"])[:, :2]
# For beta = 2 and gamma = 16, from a Crank-Nicolson solution on 257 nodes, with the standard errors that
# its own sensitivities give for a noise of 0.02 in Y.
SHARP = [0.6087, 0.7235, 0.7992, 0.8257, 0.4603, 0.5096, 0.5287, 0.5344, 0.2219]
SHARP_ERRORS = [0.0079, 0.0599, 7.9442]


def data(reading, values, scales=(1, 1)):
    return {"columns": ["x", "t", reading], "rows": np.column_stack([PLACES * scales, values]).tolist()}


# The corners of the 27 starts that benchmarks/bench_pde.py runs, from which plain Newton fails most.
@pytest.mark.parametrize("start", [(0.02, 1.5, 20), (0.3, 4, 20), (0.02, 4, 3), (0.3, 1.5, 3)])
def test_far_starts_converge(start):
    section = solved(
        SCALED | {"intervals": 32, "parameters": dict(zip(SCALED["parameters"], start, strict=True))}
    )
    assert section.tables["parameters"]["estimate"] == pytest.approx([0.05, 2.6, 6], rel=5e-3)


def test_physical_variables_give_the_truth_and_the_critical_humidity():
    humidity = data("humidity", 0.5 + 0.5 * np.array(SHARP), (75, 75**2 / 30))
    section = solved(
        {
            "program": "drying",
            "data": humidity,
            "ambient": 0.5,
            "half_thickness": 75,
            "diffusivity": 30,
            "sigma": 0.01,
        }
    )
    found = section.tables["parameters"]
    assert (np.abs(found["estimate"] - [0.05, 2, 16]) < [0.0005, 0.005, 0.24]).all()
    assert found["std_error"] == pytest.approx(SHARP_ERRORS, rel=0.03)
    assert section.values["critical_humidity"] == pytest.approx(0.75, abs=1e-3)
    assert section.values["critical_humidity_std_error"] == pytest.approx(0.0599 / 8, rel=0.03)


def test_the_diffusivity_can_be_fitted_too():
    humidity = data("humidity", 0.35 + 0.65 * np.array(SCALED["data"]["rows"])[:, 2], (75, 75**2 / 30))
    keys = {"ambient": 0.35, "half_thickness": 75, "parameters": {"diffusivity": 10}, "intervals": 32}
    found = solved({"program": "drying", "data": humidity, **keys}).tables["parameters"]
    assert found["estimate"] == pytest.approx([0.05, 2.6, 6, 30], rel=1e-2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ambient": 0.5}, "`half_thickness` is not"),
        ({"data": data("humidity", SHARP)}, "give `ambient`"),
        ({"data": data("Y", 100 * np.array(SHARP))}, "Write 85% as 0.85"),
        ({"data": data("Y", SHARP, (75, 1))}, "over the half-thickness"),
        ({"data": data("Y", SHARP, (1, 0))}, "no reading is from after the start"),
        ({"parameters": {"gamma": 60}}, "starts outside its bounds"),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(DeckError, match=words):
        run(SCALED | keys)

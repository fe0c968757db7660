"""Each default on a card program's page: leaving the key out is the same as stating it."""

import re

import pytest
from support import ROOT, run

from qlest.deck.kinds import Record
from qlest.programs.registry import load


def table(columns, *rows):
    return {"columns": columns.split(), "rows": [list(row) for row in rows]}


STREAM = {
    "constants": {"K1": 0.31, "K2": 1.02, "K3": 0.03, "A": 0.85, "R": 0.15},
    "initial": {"B": 7, "D": 5.7},
    "parameters": {"K1": 0.3, "K2": 1},
    "step": 0.02,
    "noise": {"sigma": {"B": 0.35, "D": 0.25}},
}
STREAM_DEFAULTS = {
    "points": 101,
    "guess": STREAM["initial"],
    "noise": STREAM["noise"]
    | {"mean": 0, "kind": "additive", "seeds": [53471, 31353], "seed_precision": "exact"},
}
SURVEY = {
    "constants": {"K3": 0.03, "A": 0.85, "R": 0.15},
    "initial": {"B": 7, "D": 5.7},
    "parameters": {"K1": 0.3, "K2": 1},
    "data": table("t B D", (0, 7, 5.7), (0.4, 6.17, 4.17), (1, 5.11, 2.62)),
}
BOUNDARY = {"points": [1], "increments": [0.1], "tolerances": [1e-6], "coefficients": [[1, 3]]}
REACTOR = {"initial": 0.83129, "data": table("t x", (0.1, 0.740), (0.5, 0.508), (0.8, 0.413), (1, 0.387))}
DRYING = {"data": table("x t Y", (0.25, 0.26, 0.67), (1, 0.26, 0.86), (0.25, 1, 0.475), (0.25, 3, 0.24))}
DRYING_PARAMETERS = {
    "alpha": {"start": 0.1, "min": 0.005, "max": 0.9},
    "beta": {"start": 2.3, "min": 1.05, "max": 10},
    "gamma": {"start": 8, "min": 2, "max": 40},
}

# The program, a deck with only what it needs, and the defaults as its page gives them.
CASES = {
    "de1": (
        "de1",
        {"zones": [1], "initial": [1], "tolerances": [1e-12], "derivatives": ["x*y1"]},  # runs out of calls
        {"start": 0, "max_calls": 500},
    ),
    "de1 with a condition": (
        "de1",
        {"zones": [1], "initial": [1], "tolerances": [1e-6], "derivatives": ["x*y1"], "boundary": BOUNDARY},
        {"boundary": BOUNDARY | {"step_limit": 4}},
    ),
    "de2": (
        "de2",
        {"radial_steps": 40, "axial_steps": 8, "height": 1, "diameter": 1, "tau": 1, "beta": 0.02}
        | {"lambda3": 4, "inlet": {"t": 400, "tann": 350}, "rate": "0.1*t"},
        {"radial_prints": 20, "axial_prints": 4, "method": "implicit", "transfer": False, "report": "full"}
        | {"max_iterations": 20, "gamma": 0, "lambda1": 0, "lambda2": 0, "tolerance": 0.01, "zfunc": 1},
    ),
    "stream-fit": ("stream-fit", STREAM, STREAM_DEFAULTS | {"every": 5}),
    "stream-fit on data": ("stream-fit", SURVEY, {"step": 0.01, "guess": SURVEY["initial"]}),
    "stream-filter": (
        "stream-filter",
        STREAM | {"q_diagonal": 5},
        STREAM_DEFAULTS | {"q_off_diagonal": 1, "substeps": 1},
    ),
    "stream-filter on data": ("stream-filter", SURVEY | {"q_diagonal": 5}, {"step": 0.01}),
    "reactor": (
        "reactor",
        REACTOR,
        {"step": 0.01, "end": 1, "tolerance": 0, "parameters": {"R": 1, "P": 1}, "limit": 10}
        | {"guess": {"x": 0.83129, "y": -0.5}, "arithmetic": "double"},
    ),
    "reactor, in part": (
        "reactor",
        REACTOR | {"parameters": {"P": 5}, "guess": {"x": 0.5}},
        {"parameters": {"R": 1, "P": 5}, "guess": {"x": 0.5, "y": -0.5}},
    ),
    "reactor, emulated": ("reactor", REACTOR | {"arithmetic": "ibm360", "step": 0.08}, {"iterations": 15}),
    "drying, in part": (
        "drying",
        DRYING | {"intervals": 8, "parameters": {"alpha": {"max": 0.9}, "beta": {"start": 2.3}}},
        {
            "tolerance": 1e-4,
            "initial": 1,
            "parameters": DRYING_PARAMETERS,
            "method": "auto",
            "report": "short",
        },
    ),
    "drying, by the thesis's method": (
        "drying",
        DRYING | {"method": "crank-nicolson", "parameters": {"alpha": 0.05, "beta": 2.6, "gamma": 6}},
        {"intervals": 32, "time_steps": [[20, 0.001], [40, 0.012], [40, 0.0625]]},
    ),
    "press": (
        "press",
        {"basis_weight": 0.2, "compressibility": {"c0": 0.2231, "M": 0.007291, "N": 0.236}, "viscosity": 0.01}
        | {"fiber_density": 1.38, "resistance": "davies", "specific_surface": 1730, "time_step": 5e-4}
        | {"load": table("t P", (0, 5e4), (0.01, 1e5))},
        {"method": "crank-nicolson", "intervals": 20, "report_every": 2, "steps": 20, "initial_stress": 5e4}
        | {"tolerance": 1e-12, "max_iterations": 25, "davies": {"b": 57, "gamma": 3.5}, "report": "full"}
        | {"calculation": "compression"},
    ),
}


@pytest.mark.parametrize(("program", "bare", "defaults"), CASES.values(), ids=CASES)
def test_a_default_is_what_its_page_says(program, bare, defaults):
    deck = {"program": program, **bare}
    report = run(deck).text()
    assert report == run(deck | defaults).text()
    assert ("FAILED" in report) == ("max_calls" in defaults)


@pytest.mark.parametrize("program", ["de1", "de2", "reactor", "drying", "press"])
def test_every_default_on_a_page_is_tried_above(program):
    page = (ROOT / "docs" / f"{program}.md").read_text(encoding="utf-8")
    keys = page.split("| Default |\n")[1].split("\n\n")[0]
    rows = [row.strip("|").split("|") for row in keys.splitlines()[1:]]
    tried = {key for name, _, defaults in CASES.values() if name == program for key in defaults}
    # These defaults are rules, and no value could state them.
    rules = {"drying": {"iterations", "sigma", "output"}}.get(program, set())
    for names, *_, default in rows:
        assert not default.strip() or set(re.findall(r"`(\w+)[`.]", names)) & (tried | rules), names


@pytest.mark.parametrize("program", sorted({name for name, _, _ in CASES.values()} | {"column"}))
def test_no_key_is_demanded_that_has_a_default(program):
    pending = list(load(program).keys)
    while pending:
        key = pending.pop()
        inner = key.kind.nested_keys()
        pending += inner
        complete = isinstance(key.kind, Record) and all(each.default is not None for each in inner)
        assert not (key.required and (key.default is not None or complete)), key.name

"""The thesis's own method. The data are synthetic, from alpha = 0.05, beta = 2.6 and gamma = 6."""

import itertools

import numpy as np
import pytest
import yaml
from support import DECKS, failed, measured_order, run, solved

from qlest.errors import DeckError
from qlest.estimation.forward.model import Sample
from qlest.formula.names import as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import symbol
from qlest.programs.cards.kallianpur.crank_nicolson import CrankNicolson
from qlest.programs.cards.kallianpur.drying_deck import LAW

DECK = yaml.safe_load((DECKS / "kallianpur-1978/drying-crank-nicolson.yaml").read_text(encoding="utf-8"))
COARSE = DECK | {
    "intervals": 12,
    "time_steps": [[4, 0.005], [8, 0.03], [4, 0.185], [5, 0.4]],
    "report": "short",
}
NAMES, TRUTH = ("alpha", "beta", "gamma"), np.array([0.05, 2.6, 6])
X, T = np.array([0.25, 0.5, 1.0]), np.array([0.25, 0.5625, 1.0])  # nodes and levels of every grid here


def scheme(intervals, steps):
    law = read_formula(Source(LAW, None), as_symbols("Y", *NAMES))
    return CrankNicolson(
        law, {"Y": symbol("Y")}, NAMES, 1.0, 1.0, intervals, np.linspace(0, 1, steps + 1) ** 2
    )


def predicted(forward, parameters):
    return forward.predict(Sample({"x": X, "t": T}, ("Y",)), np.array(parameters), None, 1e-4)


def test_a_constant_diffusivity_gives_fouriers_series_at_second_order():
    waves = (np.arange(50)[:, None] + 0.5) * np.pi
    exact = (2 / waves * np.sin(waves * X) * np.exp(-(waves**2) * T)).sum(axis=0)
    sizes = np.array([16, 32, 64])
    errors = [np.abs(predicted(scheme(n, 2 * n), [1, 2.6, 6]).values[:, 0] - exact).max() for n in sizes]
    assert measured_order(1 / sizes, errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("grid", [lambda n: (n, 200), lambda n: (16, n)], ids=["x", "t"])
def test_it_is_of_second_order_with_the_steep_law(grid):
    sizes = np.array([32, 64, 128, 256])
    values = [predicted(scheme(*grid(n)), TRUTH).values for n in sizes]
    gaps = np.abs(np.diff(values, axis=0)).max(axis=(1, 2))
    assert measured_order(1 / sizes[1:], gaps) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("parameters", [TRUTH, np.array([0.02, 2, 16])])
def test_the_homogeneous_solutions_match_differences(parameters):
    forward = scheme(16, 24)
    up, down = (
        [predicted(forward, parameters * (1 + h * e)).values for e in np.eye(3)] for h in (1e-5, -1e-5)
    )
    differences = (np.hstack(up) - np.hstack(down)) / (2e-5 * parameters)
    assert predicted(forward, parameters).sensitivities[:, 0] == pytest.approx(differences, rel=1e-6)


def test_all_27_starts_reach_one_optimum():
    starts = itertools.product((0.02, 0.1, 0.3), (1.5, 2.3, 4), (3, 8, 20))
    sections = [solved(COARSE | {"parameters": dict(zip(NAMES, s, strict=True))}) for s in starts]
    estimates = np.array([section.tables["parameters"]["estimate"] for section in sections])
    assert estimates == pytest.approx(np.tile(estimates[0], (27, 1)), rel=1e-3)
    assert estimates[0] == pytest.approx(TRUTH, rel=0.05)


def test_the_basis_solutions_superpose_to_the_fit():
    section = solved(DECK)
    estimates, last = (
        section.tables["parameters"]["estimate"],
        {k: v[-9:] for k, v in section.tables["basis"].items()},
    )
    assert (np.abs(estimates - TRUTH) < [0.0005, 0.005, 0.09]).all()
    combined = last["particular"] + estimates @ [last[name] for name in NAMES]
    assert combined == pytest.approx(section.tables["residuals"]["fitted"], abs=1e-6)
    assert section.values["grid_change"] < 3e-4
    assert not section.warnings


def test_physical_variables_give_what_the_controlled_method_gives():
    deck = yaml.safe_load((DECKS / "kallianpur-1978/drying-physical.yaml").read_text(encoding="utf-8"))
    ours, theirs = (solved(deck | {"method": method}).tables for method in ("crank-nicolson", "auto"))
    for key in "estimate", "std_error":
        assert ours["parameters"][key] == pytest.approx(theirs["parameters"][key], rel=0.02)
    assert ours["solution"]["humidity"] == pytest.approx(theirs["solution"]["humidity"], abs=1e-3)


def test_a_coarse_grid_is_warned_of_and_the_iteration_limit_holds():
    assert "Half the steps would change" in solved(DECK | {"intervals": 4}).warnings[-1]
    assert "Raise `iterations`" in failed(COARSE | {"iterations": 1}).message


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "auto"}, "is for the thesis's method"),
        ({"time_steps": [[20, 0.1]]}, "end at t = 2, before the last reading at 3"),
        ({"time_steps": [[0.1, 30]]}, "not a whole number"),
        ({"output": {"t": [1e9]}}, "more than the limit"),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(DeckError, match=words):
        run(DECK | keys)

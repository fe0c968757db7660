from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import expm
from support import DECKS, failed, run, solved

from qlest.errors import DeckError

TRUE = {"K1": 0.31, "K2": 1.02, "K3": 0.03, "A": 0.85, "R": 0.15}
GENERATED = {
    "program": "stream-fit",
    "initial": {"B": 7, "D": 5.7},
    "constants": TRUE,
    "step": 0.01,
    "parameters": {"K1": 0.1, "K2": 0.1},
}
TIMES = [3.3, 0.37, 1, 1, 2.05, 5, 4.123]


def exact(t):
    k1, k2, k3, a, r = TRUE.values()
    return (expm(t * np.array([[-k1 - k3, 0, r], [k1, -k2, -a], [0, 0, 0]])) @ [30, 1, 1])[:2].tolist()


def measured(unknowns=("K1", "K2"), rows=None, **more):
    return {
        "program": "stream-fit",
        "initial": {"B": 30, "D": 1},
        "constants": {name: value for name, value in TRUE.items() if name not in unknowns},
        "parameters": dict.fromkeys(unknowns, 0.5),
        "data": {"columns": ["t", "B", "D"], "rows": rows or [[t, *exact(t)] for t in TIMES]},
    } | more


@pytest.mark.parametrize("unknowns", [names for n in range(1, 6) for names in combinations(TRUE, n)], ids=str)
def test_any_choice_of_unknowns_is_recovered_from_uneven_readings(unknowns):
    estimates = solved(measured(unknowns)).tables["parameters"]["estimate"]
    assert estimates == pytest.approx([TRUE[name] for name in unknowns], abs=2e-5)


def test_missing_values_are_left_out_and_counted():
    rows = [[t, None, exact(t)[1]] if t < 3 else [t, *exact(t)] for t in TIMES]
    section = solved(measured(rows=rows))
    assert section.values["readings"] == 10
    assert section.tables["parameters"]["estimate"] == pytest.approx([0.31, 1.02], abs=1e-6)


def test_table_5_gives_the_least_squares_optimum_and_its_errors():
    # The optimum of the exact solution, found independently.
    noise = {"sigma": {"B": 0.35, "D": 0.25}, "seed_precision": "single"}
    section = solved(GENERATED | {"noise": noise})
    assert section.values["ssr"] == pytest.approx(2.53722, abs=1e-5)
    assert section.tables["parameters"]["std_error"] == pytest.approx([0.01704, 0.03937], rel=0.01)
    three = solved(GENERATED | {"noise": noise, "parameters": {"K1": 0.1, "K2": 0.1, "K3": 0.1}})
    assert "cannot tell K1, K3 from zero" in three.warnings[-1]


@pytest.mark.parametrize("table", [7, 12])
def test_the_singular_first_iteration_is_announced(table):
    for section in run(DECKS / f"hwang-1970/table-{table}.yaml").result.sections:
        assert section.warnings[0].startswith("Iteration 1 is singular (rank 2 of")


def test_two_unknowns_are_not_singular():
    assert not solved(GENERATED).warnings


def test_imposed_rows_are_marked():
    replay = run(GENERATED | {"impose": [[0.2, 0.7]]})
    table = replay.result.sections[0].tables["iterations"]
    assert table["imposed"].nonzero()[0].tolist() == [1]
    assert ["1", "0.2000", "0.7000", "imposed"] in [line.split() for line in replay.text().splitlines()]


def test_unknowns_that_the_data_cannot_separate_have_no_error():
    section = solved(measured(("K1", "K3"), [[t, exact(t)[0], None] for t in TIMES]))
    assert section.tables["parameters"]["estimate"].sum() == pytest.approx(0.34)
    assert np.isnan(section.tables["parameters"]["std_error"]).all()
    assert "do not determine K1, K3" in section.warnings[-1]


def test_too_few_iterations_is_a_failure():
    section = failed(GENERATED | {"iterations": 1})
    assert "still moving after 1 iteration" in section.message
    assert "parameters" not in section.tables


def test_a_long_step_is_noticed():
    assert "Shorten `step`" in solved(measured(step=5)).warnings[-1]


def test_an_overflow_is_a_failure():
    assert "overflowed" in failed(measured(parameters={"K1": 1e6, "K2": 1})).message


@pytest.mark.parametrize(
    ("deck", "cause"),
    [
        (GENERATED | {"parameters": {}}, "names no unknown"),
        (GENERATED | {"constants": {"K3": 0, "A": 0, "R": 0}}, "has no K1"),
        (GENERATED | {"step": None}, "`step` is missing"),
        (GENERATED | {"step": 5}, "unstable"),
        (GENERATED | {"impose": [[1, 2, 3]]}, "row 1 of `impose` has 3 values"),
        (GENERATED | {"impose": [[1, 2]], "iterations": 1}, "every iteration is imposed"),
        (GENERATED | {"every": 500}, "0 readings after t = 0"),
        (measured(noise={"sigma": {"B": 1, "D": 1}}), "is for generated data"),
        (measured(rows=[[-1, 1, 1], [1, 1, 1]]), "before 0"),
        (measured(rows=[[None, 1, 1], [1, 1, 1]]), "no `t`"),
        (measured(rows=[[0, 1, 1]]), "every reading is at t = 0"),
        (measured(rows=[[1, None, None]]), "no value of `B` or `D`"),
        (measured(step=1e-9), "limit of 100001 points"),
    ],
)
def test_a_bad_deck_is_refused(deck, cause):
    with pytest.raises(DeckError, match=cause):
        run(deck)

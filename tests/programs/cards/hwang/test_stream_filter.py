"""The figures of Hwang 1970 are lost, so these test what its sections 5.3.1 to 5.3.3 say of them."""

import numpy as np
import pytest
from support import DECKS, failed, run, solved

from qlest.errors import DeckError

TABLE_13 = {
    "program": "stream-filter",
    "constants": {"K1": 0.31, "K2": 1.02, "K3": 0.03, "A": 0.85, "R": 0.15},
    "step": 0.02,
    "initial": {"B": 7, "D": 5.7},
    "noise": {"sigma": {"B": 0.35, "D": 0.25}},
}
TRUE = np.array([0.31, 1.02, 0.03])
NEAR = np.array([0.015, 0.04, 0.015])  # our reading of "the true value is obtained"


def deck(starts, diagonal, state=(7, 5.7), **more):
    parameters = dict(zip(("K1", "K2", "K3"), starts, strict=False))
    guess = dict(zip("BD", state, strict=True))
    return TABLE_13 | {"parameters": parameters, "q_diagonal": diagonal, "guess": guess} | more


def misses(starts, diagonal, state=(7, 5.7), **more):
    """Each parameter's error in units of NEAR, a row for each step of 0.02."""
    solution = solved(deck(starts, diagonal, state, **more)).tables["solution"]
    paths = np.column_stack([solution[name] for name in ("K1", "K2", "K3")[: len(starts)]])
    return (paths - TRUE[: len(starts)]) / NEAR[: len(starts)]


def worst(errors, t):
    return np.abs(errors[round(t / 0.02)]).max()


def test_figure_9_k1_is_found_by_1_2_and_sooner_with_more_weight():
    runs = [misses([0], [1, 1, q]) for q in (1, 5, 10, 20, 50)]
    assert all(worst(errors, 1.2) < 1 for errors in runs)
    arrivals = [np.argmax(errors > -4) for errors in runs]
    assert arrivals == sorted(arrivals, reverse=True)
    assert runs[-1].max() > 1 > runs[0].max()  # a weight of 50 overshoots


@pytest.mark.parametrize("start", [0.01, 0.1, 0.31, 0.5, 1])
def test_figure_10_k1_is_found_by_0_8_from_any_start(start):
    assert worst(misses([start], [1, 1, 5]), 0.8) < 1


@pytest.mark.parametrize("state", [(7, 5.7), (6, 7), (8, 6), (5, 4)])
def test_figures_11_to_13_k1_is_found_by_1_6_from_a_wrong_state(state):
    assert worst(misses([0.1], 50, state), 1.6) < 1


def test_figure_14_a_diagonal_of_10_is_worse():
    assert worst(misses([0.1], 10, (6, 7)), 2) > 2 > 1 > worst(misses([0.1], 50, (6, 7)), 2)


@pytest.mark.parametrize("starts", [(0.1, 0.5), (0.2, 0.8), (0.31, 1.02), (0.5, 2)])
def test_figures_15_and_16_both_are_found_by_1_2(starts):
    assert worst(misses(starts, [1, 1, 5, 5]), 1.2) < 1


def test_figures_17_and_18_a_diagonal_of_50_repairs_the_far_start():
    assert worst(misses((1, 5), [1, 1, 5, 5]), 1.2) > 10
    assert worst(misses((1, 5), 50), 1.2) < 2


@pytest.mark.parametrize("state", [(7, 5.7), (6, 7), (8, 6)])
def test_figures_19_to_22_swing_and_then_settle(state):
    errors = misses((0.1, 0.5), 50, state)
    assert np.abs(errors[10:40]).max() > 2
    assert worst(errors, 2) < 1


def test_diagonals_of_10_and_100_are_poor_and_100_only_for_its_step():
    assert worst(misses((0.1, 0.5), 10, (6, 7)), 2) > 2
    assert "`substeps: 2`" in failed(deck((0.1, 0.5), 100)).message
    assert worst(misses((0.1, 0.5), 100, substeps=2), 2) < 1


def test_three_parameters_fail_and_the_report_says_so():
    sections = run(DECKS / "hwang-1970/filter-three-parameters.yaml").result.sections
    for section in sections:
        assert abs(section.tables["solution"]["K1"][-1] - 0.31) > NEAR[0]
        assert "not outweighed the start of K1, K2, K3" in section.warnings[0]
    assert sections[-1].tables["solution"]["K3"][-1] < 0


def test_a_longer_record_cures_three_parameters():
    for section in run(DECKS / "hwang-1970/filter-longer-record.yaml").result.sections:
        assert (np.abs(section.tables["parameters"]["estimate"] - TRUE) < NEAR / 2).all()
        assert not section.warnings


def test_the_errors_are_those_of_the_batch_fit():
    # The least-squares optimum of all 101 points has errors of 0.00592 and 0.01686, with B(0) and D(0) known.
    errors = solved(deck((0.3, 1), [1e-6, 1e-6, 50, 50], q_off_diagonal=0)).tables["parameters"]["std_error"]
    assert errors == pytest.approx([0.00592, 0.01686], rel=0.06)


def as_measured(rows):
    return deck((0.1, 0.5), 50, noise=None, initial=None, data={"columns": ["t", "B", "D"], "rows": rows})


def test_measured_data_give_what_the_same_generated_data_do():
    generated = solved(deck((0.1, 0.5), 50))
    rows = np.column_stack([generated.tables["data"][name] for name in ("t", "B", "D")]).tolist()
    found = solved(as_measured(rows[::-1])).tables["solution"]
    assert found["K2"] == pytest.approx(generated.tables["solution"]["K2"])


def test_gaps_between_readings_are_bridged():
    data = solved(deck((0.1, 0.5), 50)).tables["data"]
    rows = np.column_stack([data[name] for name in ("t", "B_clean", "D_clean")])[::10].tolist()
    rows[3][1] = rows[-1][2] = None
    assert solved(as_measured(rows)).tables["parameters"]["estimate"] == pytest.approx(TRUE[:2], rel=0.02)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (deck([0.1], [1, 1]), "`q_diagonal` has 2 values"),
        (deck([0.1], 0.1), "not positive semidefinite"),
        (deck([0.1], 5, substeps=10**6), "limit of 500000 steps"),
        (deck([0.1], 5, initial=None), "`initial` is missing"),
        (as_measured([[1, 5, 3]]) | {"guess": None}, "`guess` is missing"),
    ],
)
def test_a_bad_deck_is_refused(bad, cause):
    with pytest.raises(DeckError, match=cause):
        run(bad)


def test_measured_data_get_the_substeps_that_they_need():
    rows = [[0.5, 26.8, 3.53], [1.25, 22.0, 4.83], [2, 15.7, 4.66], [3, 10.9, 3.58], [5, 5.8, 1.70]]
    survey = {
        "program": "stream-filter",
        "initial": {"B": 30, "D": 1},
        "constants": {"K3": 0.03, "A": 0.85, "R": 0.15},
        "parameters": {"K1": 0.5, "K2": 0.5},
        "q_diagonal": 10,
        "data": {"columns": ["t", "B", "D"], "rows": rows},
    }
    assert "substeps" in failed(survey | {"substeps": 1}).message
    chosen, fine = (
        solved(survey | more).tables["parameters"]["estimate"] for more in ({}, {"substeps": 200})
    )
    assert chosen == pytest.approx(fine, rel=0.01)


@pytest.mark.parametrize(
    ("diagonal", "more", "names"),
    [
        (1, {}, "B, D, K1, K2"),
        (1.001, {}, "B, D, K1, K2"),
        ([5, 5, 1, 1], {}, "K1, K2"),
        (8, {"q_off_diagonal": 8}, "B, D, K1, K2"),
        ([1, 1, 5, 5], {"state": (6, 7)}, "B, D"),
    ],
)
def test_a_singular_first_q_is_named_and_gives_no_errors(diagonal, more, names):
    section = solved(deck((0.1, 0.5), diagonal, **more))
    assert (np.abs(section.tables["parameters"]["estimate"] - TRUE[:2]) > 2 * NEAR[:2]).any()
    assert f"ties the errors of {names} together" in section.warnings[0]
    assert np.isnan(section.tables["parameters"]["std_error"]).all()


def test_the_thesis_ties_a_true_state_without_harm():
    section = solved(deck((0.1, 0.5), [1, 1, 5, 5]))
    assert not any("singular" in warning for warning in section.warnings)
    found = section.tables["parameters"]
    assert (np.abs(found["estimate"] - TRUE[:2]) < found["std_error"]).all()

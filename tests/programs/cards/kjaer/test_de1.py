import math

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import cli, failed, measured_order, run, solved

from qlest.errors import DeckError

DECAY = {"program": "de1", "zones": [0.5, 1], "initial": [1], "tolerances": [1e-6], "derivatives": ["-x*y1"]}
# y'' = y, with y(0) = 1 held and y(1) = 2 asked for.
TWO_POINT = DECAY | {
    "initial": [1, 0],
    "tolerances": [1e-8, 1e-8],
    "derivatives": ["y2", "y1"],
    "boundary": {"points": [1], "increments": [0, 0.1], "tolerances": [0, 1e-6], "coefficients": [[1, 0, 2]]},
}


def bounded(**changes):
    return TWO_POINT | {"boundary": TWO_POINT["boundary"] | changes}


def test_one_step_a_zone_is_of_fourth_order():
    counts = np.array([10, 20, 40])
    deck = DECAY | {"derivatives": ["-2*x*y1^2"], "tolerances": [1]}
    tables = [solved(deck | {"zones": (np.arange(1, n + 1) / n).tolist()}).tables["solution"] for n in counts]
    errors = [np.abs(table["y1"] - 1 / (1 + table["x"] ** 2)).max() for table in tables]
    assert measured_order(1 / counts, errors) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
def test_the_error_follows_the_tolerance_either_way(tolerance):
    deck = DECAY | {"tolerances": [tolerance]}
    assert solved(deck).tables["solution"]["y1"][-1] == pytest.approx(math.exp(-0.5), abs=5 * tolerance)
    back = solved(deck | {"start": 1, "zones": [0]}).tables["solution"]["y1"][-1]
    assert back == pytest.approx(math.exp(0.5), abs=10 * tolerance)


@pytest.mark.parametrize(
    ("codes", "formula"),
    [
        ([7, 9, 1, 2, 10], "y1 - x"),
        ([9, 1, 8, 1, 5, 11], "1/y1^k1"),
        ([7, 13, 9, 1, 14, 3, 6, 1], "sin(x)*cos(y1) + 1"),
        ([9, 1, 15, 9, 1, 12, 4], "atan(y1)/sqrt(y1)"),
        ([9, 1, 16, 7, 17, 1], "log(y1) + exp(x)"),
    ],
)
def test_operation_codes_are_the_formula(codes, formula):
    coded, written = (solved(DECAY | {"constants": [1.5], "derivatives": [d]}) for d in (codes, formula))
    assert coded.tables["solution"]["y1"] == pytest.approx(written.tables["solution"]["y1"], rel=1e-12)


@given(st.floats(-3, 3))
def test_a_condition_finds_the_free_start_and_holds_the_other(end):
    table = solved(bounded(coefficients=[[1, 0, end]])).tables["solution"]
    assert table["y1"][0] == 1
    assert table["y2"][0] == pytest.approx((end - math.cosh(1)) / math.sinh(1), abs=2e-6)


def test_a_condition_may_join_several_points():
    table = solved(bounded(points=[0, 0.5, 1], coefficients=[[0, 1, 2, 0, -1, 0, 0.25]])).tables["solution"]
    assert table["y2"][0] + 2 * table["y1"][1] - table["y1"][2] == pytest.approx(0.25, abs=1e-5)


def test_a_correction_spans_at_most_four_increments():
    cycles = solved(bounded(coefficients=[[1, 0, 4]])).tables["trials"]["ystart2"][::2]
    assert np.diff(cycles)[:4] == pytest.approx(0.4)


def test_a_stage_outside_the_domain_only_halves_the_step():
    deck = DECAY | {"zones": [1.9], "derivatives": ["-sqrt(y1)"], "tolerances": [1e-8]}
    assert solved(deck).tables["solution"]["y1"][-1] == pytest.approx(0.05**2, abs=1e-6)


def test_the_call_limit_ends_a_section_and_the_run_goes_on():
    text = """
        zones: [0.5, 2]
        initial: [1]
        tolerances: [1e-6]
        sections: [{derivatives: [y1^2]}, {derivatives: [-y1]}]
    """
    result = cli("de1", "-", stdin=text)
    assert result.exit_code == 3
    assert "More than 500 calls of Runge-Kutta" in result.stdout
    assert "2.00000       1.3533" in result.stdout.partition("SECTION 2")[2]


def test_a_later_section_echoes_only_what_changed():
    first, second = run(DECAY | {"sections": [{}, {"tolerances": [1e-3]}]}).text().split("SECTION 2")
    assert "LIST OF SPECIAL OPERATIONS" in first
    assert "LIST OF SPECIAL OPERATIONS" not in second
    assert "PERMISSIBLE INTEGRATION ERRORS" in second


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        (bounded(points=[0]), "do not determine"),
        (bounded(coefficients=[[1, 0, 1000]]), "raise `boundary.step_limit`"),
    ],
)
def test_conditions_that_are_not_met_leave_no_solution(deck, words):
    section = failed(deck)
    assert words in section.message
    assert "solution" not in section.tables


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        (DECAY | {"initial": [1, 2]}, "2 values for 1 derivative"),
        (DECAY | {"derivatives": [[9, 2]]}, "fetches variable 2"),
        (DECAY | {"derivatives": [[7, 1]]}, "needs 2 operands"),
        (DECAY | {"derivatives": [[7, 7]]}, "leave 2 values"),
        (DECAY | {"derivatives": [[7] * 11 + [1] * 10]}, "overfills the stack"),
        (bounded(points=[0.7]), "not listed among zone points"),
        (bounded(increments=[0.1, 0.1]), "2 non-zero increments for 1 condition"),
        (bounded(coefficients=[[1, 2]]), "2 coefficients, not 3"),
    ],
)
def test_mistakes_are_refused_before_solving(deck, words):
    with pytest.raises(DeckError, match=words):
        run(deck)


def test_a_wave_in_step_with_the_stages_is_warned_of():
    aliased = solved(DECAY | {"zones": [1], "derivatives": ["sin(24*pi*x)^2"]})
    assert "y1 at x = 1 is 1.5, not 1." in aliased.warnings[0]
    assert not solved(DECAY).warnings


def test_a_fin_needs_the_cap_on_corrections_lifted():
    fin = bounded(coefficients=[[0, 1, 0]]) | {"initial": [100, 0], "derivatives": ["y2", "m2*y1"]}
    fin |= {"constants": {"m2": 4}, "tolerances": [1e-5, 1e-5]}
    assert "`program: bvp`" in failed(fin).message
    fin["boundary"]["step_limit"] = 1e4
    assert solved(fin).tables["solution"]["y1"][-1] == pytest.approx(100 / math.cosh(2), abs=1e-4)
    assert "Names of the constants:\n  1 m2  4\n" in cli("solve", "-", stdin=yaml.safe_dump(fin)).stdout


def test_the_plot_follows_the_curve_between_zone_ends():
    curve, ends = run(DECAY).outcomes[0].panels()[0].series
    assert len(curve.x) > 100 > len(ends.x)
    assert curve.y == pytest.approx(np.exp(-(curve.x**2) / 2), abs=1e-5)

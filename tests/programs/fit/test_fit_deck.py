"""Mistakes in a `fit` deck, and the shape of what comes out."""

import json

import pytest
from support import cli, run, solved

from qlest import DeckError

DECAY = """\
program: fit
domain: {t: [0, 3]}
equations:
  - y' = -k*y
conditions:
  - y(0) = 1
parameters: {k: 1}
data:
  columns: [t, y, n]
  rows:
    - [1, 0.61, 2]
    - [2, 0.36, 0]
    - [3, 0.22, 1]
"""
FORMULA = DECAY.replace("domain: {t: [0, 3]}\n", "").replace("y' = -k*y", "y = exp(-k*t)")
FORMULA = FORMULA.replace("conditions:\n  - y(0) = 1\n", "")


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (DECAY.replace("[3, 0.22", "[4, 0.22"), 13, "t = 4 is outside the domain"),
        (DECAY.replace("[2, 0.36", "[null, 0.36"), 12, "has a value of `y` but none of `t`"),
        (DECAY.replace("[t, y, n]", "[t, conc, n]"), 9, "no column of the data is named after"),
        (DECAY.replace("{k: 1}", "{k: 1, j: 2}"), 7, "no equation or condition uses `j`"),
        (DECAY.replace("domain: {t: [0, 3]}\n", ""), 2, "`domain` is missing"),
        (DECAY.replace("conditions:\n  - y(0) = 1\n", ""), 1, "needs 1 condition"),
        (DECAY.partition("data:")[0], 1, "`data` is missing"),
        (DECAY + "sigma: n\n", 12, "the sigma of `y`, `n`, is 0 in this row"),
        (DECAY + "weights: k\n", 14, "weights cannot depend on parameters"),
        (DECAY + "sigma: sd\n", 14, "`sd` is not a constant or a column"),
        (DECAY + "sigma: {Y: 1}\n", 14, "Did you mean `y`?"),
        (DECAY + "weights: {z: 1}\n", 14, "`weights` names `z`"),
        (DECAY + "weights: -1\n", 14, "It must be a positive number"),
        (DECAY + "sigma: 1\nweights: 2\n", 15, "both a known `sigma` and `weights`"),
        (DECAY + "bootstrap: 5\n", 14, "at least 40"),
        (DECAY + "events: [{when: y = 0.5, stop: true}]\n", 14, "cannot stop a fit"),
        (FORMULA.replace("k*t", "kk*t"), 3, "`kk` is not a parameter, a constant or a column of the data"),
        (FORMULA.replace("y = exp(-k*t)", "log(y) = -k*t"), 3, "needs one name on its left"),
        (
            FORMULA.replace("k*t", "k*t*a*b*c").replace("k: 1", "k: 1, a: 1, b: 1, c: 1"),
            5,
            "3 values cannot determine 4",
        ),
        (FORMULA + "output: {x: [1]}\n", 11, "`x` is not a variable"),
    ],
)
def test_a_mistake_is_reported_by_line(text, line, words):
    with pytest.raises(DeckError) as caught:
        run(text)
    assert words in str(caught.value)
    assert caught.value.line == line


def test_the_report_accounts_for_every_value():
    text = run(DECAY.replace("0.22", "null") + "weights: n\n").text()
    assert "1 value of y used, 1 missing, 1 with no weight." in text
    assert "Columns not used: `n`." in run(DECAY).text()


def test_a_formula_can_be_printed_beyond_its_data():
    assert solved(FORMULA + "output: {t: {from: 0, to: 10, step: 5}}\n").tables["solution"]["t"].tolist() == [
        0,
        5,
        10,
    ]


def test_the_users_names_do_not_displace_the_columns_of_a_table():
    section = solved(FORMULA.replace("k", "ssr").replace("*t", "*fitted").replace("[t,", "[fitted,"))
    assert list(section.tables["iterations"]) == ["iteration", "ssr.", "ssr"]
    assert section.tables["residuals"]["fitted"].tolist() == [1, 2, 3]


def test_an_undetermined_error_is_null_in_json():
    text = FORMULA.replace("k*t", "(k + j)*t").replace("k: 1", "k: 1, j: 1")
    result = cli("fit", "-", "--format", "json", stdin=text)
    assert json.loads(result.stdout)["sections"][0]["tables"]["parameters"]["std_error"] == [None, None]


def test_giving_up_is_exit_3_without_estimates():
    result = cli("fit", "-", stdin=FORMULA.replace("exp(-k*t)", "1 + sqrt(k)*t"))
    assert result.exit_code == 3
    assert "ESTIMATES" not in result.stdout
    assert "The best point, which is not an estimate: k = " in " ".join(result.stderr.split())


def test_the_plot_has_data_fit_band_and_residuals():
    curves, residuals = run(DECAY + "band: true\n").panels()
    assert [series.style for series in curves.series] == ["points", "line", "band"]
    assert len(residuals.series[0].y) == 3


RUNS = """\
program: fit
domain: {t: [0, 3]}
equations: ["y' = -k*y", "z' = k*y"]
conditions: [y(0) = y0, z(0) = 0]
constants: {y0: 1}
parameters: {k: 1}
experiments:
  - data: {columns: [t, y], rows: [[1, 1.21], [2, 0.74]]}
"""


def test_a_misspelt_constant_of_an_experiment_is_pointed_out():
    assert any(
        "constant Y0, which nothing uses" in w for w in solved(RUNS + "    constants: {Y0: 2}\n").warnings
    )
    assert not solved(RUNS + "    constants: {y0: 2*half, half: 1}\n").warnings


def test_a_condition_is_restated_however_its_point_is_spelt():
    assert solved(RUNS + "    conditions: [y(0.0) = 2]\n").tables["parameters"]["estimate"][
        0
    ] == pytest.approx(0.5, abs=0.01)


def test_readings_over_many_decades_are_plotted_on_logarithmic_axes():
    rows = [[10.0**i, 3 * 10.0**i * (1 + 0.02 * (-1) ** i)] for i in range(7)]
    text = (
        f"program: fit\nequations: y = a*x\nparameters: {{a: 1}}\ndata: {{columns: [x, y], rows: {rows}}}\n"
    )
    curves, residuals = run(text + "sigma: 0.02*y\n").panels()
    assert (curves.log_x, curves.log_y, residuals.y_label) == (True, True, "standardised residual of y")
    assert abs(residuals.series[0].y).max() < 2
    assert not run(DECAY).panels()[0].log_x


def test_a_parameter_that_a_zero_takes_out_is_undetermined_and_a_floor_on_the_noise_allows_few_readings():
    data = {"columns": ["t", "y"], "rows": [[1, 0.5], [2, 0.3]]}
    parameters = {"k": 1, "j": 2, "s": {"start": 1, "min": 0.01}}
    given = {"equations": "y = exp(-k*t) + off*j", "constants": {"off": 0}, "sigma": "s"}
    section = solved({"program": "fit", "data": data, "parameters": parameters, **given})
    assert section.tables["parameters"]["estimate"][:2] == pytest.approx([0.646, 2], abs=0.01)
    assert any("j has no noticeable effect" in warning for warning in section.warnings)

"""Imported PEtab problems, against likelihoods worked out from the exact solution of A' = s - k*A."""

from math import exp, inf, log, log10

import pytest
import yaml
from exchange_support import (
    compartment,
    imported,
    initially,
    parameter,
    petab,
    reaction,
    refusal,
    rule,
    run_imported,
    sbml,
    species,
    variable,
)
from scipy import stats

from qlest.errors import Place
from qlest.exchange.algebra import value_of
from qlest.exchange.petab.formulas import read_formula
from qlest.exchange.petab.tables import PetabRow

MODEL = sbml(
    compartment(),
    species("A"),
    *(parameter(id, value) for id, value in (("k", 9), ("s", 0), ("a0", 2))),
    variable("twice"),
    initially("A", "a0"),
    rule("twice", "2*A"),
    reaction("gain", {"A": 1}, "s"),
    reaction("loss", {"A": -1}, "k*A"),
)
PARAMETERS = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
OBSERVABLES = "observableId observableFormula noiseFormula"
MEASUREMENTS = "observableId simulationConditionId time measurement"
TABLES = {
    "parameters": f"{PARAMETERS} | k log10 0.01 10 0.5 1",
    "conditions": "conditionId | c",
    "observables": f"{OBSERVABLES} | y A 0.1",
    "measurements": f"{MEASUREMENTS} | y c 1 1.3 | y c 2 0.7 | y c 1 1.1",
}


def exact(t, start=2, s=0, k=0.5):
    return s / k + (start - s / k) * exp(-k * t)


def normal(*readings):
    return sum(stats.norm.logpdf(*reading) for reading in readings)


@pytest.fixture
def problem(tmp_path):
    return lambda **tables: petab(tmp_path, MODEL, **TABLES | tables)


def at_nominal(path):
    return run_imported(path, "iterations: 0\n").values["log_likelihood"]


def deck_of(path):
    return yaml.load(imported(path).read_text(), yaml.BaseLoader)


CASES = {
    "replicates": ({}, normal((1.3, exact(1), 0.1), (0.7, exact(2), 0.1), (1.1, exact(1), 0.1))),
    "conditions set constants and starts, by number or by parameter": (
        {
            "parameters": f"{TABLES['parameters']} | feed lin 0 9 3 1 | first lin ~ ~ 5 0",
            "conditions": "conditionId s A | c feed NaN | d 1 first | unused 7 7",
            "measurements": f"{MEASUREMENTS} | y c 1 3.5 | y d 2 3.1 | y d 0 5.1",
        },
        normal((3.5, exact(1, s=3), 0.1), (3.1, exact(2, 5, 1), 0.1), (5.1, 5, 0.1)),
    ),
    "placeholders that differ between readings": (
        {
            "parameters": f"{TABLES['parameters']} | gel_a lin 0 9 3 1 | gel_b lin 0 9 4 1 "
            "| sd lin 0 9 0.3 1",
            "observables": f"{OBSERVABLES} | y observableParameter1_y*A+observableParameter2_y "
            "noiseParameter1_y",
            "measurements": f"{MEASUREMENTS} observableParameters noiseParameters | y c 1 3.5 gel_a;0 0.2 "
            "| y c 2 2.3 gel_a;0 0.4 | y c 1 6 gel_b;1 sd | y c 2 4 gel_b;1 sd",
        },
        normal(
            (3.5, 3 * exact(1), 0.2),
            (2.3, 3 * exact(2), 0.4),
            (6, 4 * exact(1) + 1, 0.3),
            (4, 4 * exact(2) + 1, 0.3),
        ),
    ),
    "transformations": (
        {
            "observables": f"{OBSERVABLES} observableTransformation | y A 0.1 log | z twice**2 0.2 log10",
            "measurements": f"{MEASUREMENTS} | y c 1 1.3 | z c 2 2.5",
        },
        normal((log(1.3), log(exact(1)), 0.1), (log10(2.5), log10(4 * exact(2) ** 2), 0.2))
        - log(1.3 * 2.5 * log(10)),
    ),
    "noise that follows the observable": (
        {
            "observables": f"{OBSERVABLES} | y A+time 0.1*y | z 3*A 0.1+0.2*(3*A)",
            "measurements": f"{MEASUREMENTS} | y c 1 2.3 | z c 2 2.5",
        },
        normal((2.3, exact(1) + 1, 0.1 * (exact(1) + 1)), (2.5, 3 * exact(2), 0.1 + 0.6 * exact(2))),
    ),
    "noise that follows the observable through a rule": (
        {"observables": f"{OBSERVABLES} | y twice 0.1*(2*A)", "measurements": f"{MEASUREMENTS} | y c 1 2.3"},
        normal((2.3, 2 * exact(1), 0.2 * exact(1))),
    ),
    "noise that follows a species, a rule and another observable": (
        {
            "observables": f"{OBSERVABLES} | y z+1 0.1*twice+0.2*z | z A^2 0.1*A+0.01*time+0.1*z",
            "measurements": f"{MEASUREMENTS} | y c 1 2.3 | z c 2 0.5",
        },
        normal(
            (2.3, exact(1) ** 2 + 1, 0.2 * exact(1) + 0.2 * exact(1) ** 2),
            (0.5, exact(2) ** 2, 0.1 * exact(2) + 0.02 + 0.1 * exact(2) ** 2),
        ),
    ),
    "noise in proportion to a value that has all but died away": (
        {
            "observables": f"{OBSERVABLES} | y A 0.1*y",
            "measurements": f"{MEASUREMENTS} | y c 1 1.3 | y c 60 2e-13",
        },
        normal((1.3, exact(1), 0.1 * exact(1)), (2e-13, exact(60), 0.1 * exact(60))),
    ),
    "pieces and logic": (
        {"observables": f"{OBSERVABLES} | y piecewise(A,time<1.5&&!(A<1),log(A,3)+(k>0)) 0.1*2^(A<1)"},
        normal((1.3, exact(1), 0.1), (0.7, log(exact(2), 3) + 1, 0.2), (1.1, exact(1), 0.1)),
    ),
    "nothing to estimate": (
        {"parameters": f"{PARAMETERS} | k lin 0 1 0.5 0"},
        normal((1.3, exact(1), 0.1), (0.7, exact(2), 0.1), (1.1, exact(1), 0.1)),
    ),
    "Laplace noise": (
        {
            "observables": f"{OBSERVABLES} noiseDistribution observableTransformation "
            "| y A 0.1 laplace lin | z A 0.2 laplace log10",
            "measurements": f"{MEASUREMENTS} | y c 1 1.3 | z c 2 0.6",
        },
        stats.laplace.logpdf(1.3, exact(1), 0.1)
        + stats.laplace.logpdf(log10(0.6), log10(exact(2)), 0.2)
        - log(0.6 * log(10)),
    ),
    "pre-equilibration, with and without a reset": (
        {
            "conditions": "conditionId s A | rest 3 1 | kept 1 NaN | reset 1 9",
            "measurements": f"{MEASUREMENTS} preequilibrationConditionId "
            "| y kept 1 4.5 rest | y reset 0 9.1 rest | y reset 1 6.2 rest | y kept 1 2.1 ~",
        },
        normal((4.5, exact(1, 6, 1), 0.1), (9.1, 9, 0.1), (6.2, exact(1, 9, 1), 0.1), (2.1, 2, 0.1)),
    ),
    "a reading at the steady state": (
        {"conditions": "conditionId s | c 3", "measurements": f"{MEASUREMENTS} | y c inf 6.1 | y c 1 3.5"},
        normal((6.1, exact(inf, s=3), 0.1), (3.5, exact(1, s=3), 0.1)),
    ),
    "an estimated start": (
        {"parameters": f"{PARAMETERS} | k lin ~ ~ 0.5 0 | a0 log 1 9 3 1"},
        normal((1.3, exact(1, 3), 0.1), (0.7, exact(2, 3), 0.1), (1.1, exact(1, 3), 0.1)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_at_the_nominal_values(case, problem):
    tables, wanted = CASES[case]
    assert at_nominal(problem(**tables)) == pytest.approx(wanted, abs=1e-3)


PRIORS = {
    "normal 0.3;0.02": lambda k: stats.norm.logpdf(k, 0.3, 0.02),
    "laplace 0.3;0.05": lambda k: stats.laplace.logpdf(k, 0.3, 0.05),
    "logNormal -1;0.1": lambda k: stats.lognorm.logpdf(k, 0.1, scale=exp(-1)),
    "logLaplace -1;0.05": lambda k: stats.loglaplace.logpdf(k, 1 / 0.05, scale=exp(-1)),
    "logLaplace 0;2": lambda k: stats.loglaplace.logpdf(k, 1 / 2),
    "parameterScaleNormal -0.5;0.05": lambda k: stats.norm.logpdf(log10(k), -0.5, 0.05),
    "parameterScaleLaplace -0.5;0.1": lambda k: stats.laplace.logpdf(log10(k), -0.5, 0.1),
    "uniform 0.1;0.505": lambda k: 0 if k <= 0.505 else -inf,
    "parameterScaleUniform -1;-0.3": lambda k: 0 if log10(k) <= -0.3 else -inf,
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_fit_finds_the_mode_of_the_posterior(prior, problem):
    table = f"{PARAMETERS} objectivePriorType objectivePriorParameters | k log10 0.01 10 0.5 1 {prior}"
    (found,) = run_imported(problem(parameters=table)).tables["parameters"]["estimate"]

    def posterior(k):
        return PRIORS[prior](k) + normal(
            *((y, exact(t, k=k), 0.1) for t, y in ((1, 1.3), (2, 0.7), (1, 1.1)))
        )

    assert posterior(found * (1 - 1e-9)) > max(posterior(found * 0.999), posterior(found * 1.001))


STARTS = {
    "parameterScaleUniform -2;1": None,
    "parameterScaleUniform -1;5": {"min": "0.1", "max": "10"},
    "uniform ~": {"min": "0.01", "max": "10", "linear": "true"},
    "normal 1;2": {"mean": "1", "sd": "2"},
    "logLaplace 0;2": {"median": "1", "log_scale": "2"},
    "parameterScaleNormal 1;2": {"median": "10", "log_sd": "2*log(10)"},
}


@pytest.mark.parametrize("prior", STARTS)
def test_an_initialization_prior_says_where_to_start(prior, problem):
    columns = "initializationPriorType initializationPriorParameters"
    deck = deck_of(problem(parameters=f"{PARAMETERS} {columns} | k log10 0.01 10 0.5 1 {prior}"))
    assert deck["parameters"]["k"].get("starts") == STARTS[prior]


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        *(("-2^2", -4), ("2^3**2", 512), ("2^-1*4", 2), ("8/2/2 - 1 - 1", 0), ("!0*3", 3), ("3 > 2 > 1", 0)),
        *(
            ("true || false && false", 0),
            ("log2(8) + ln(1) + pow(2, 3) + sign(-3)", 10),
            ("(inf > 1)*.5e1", 5),
        ),
    ],
)
def test_the_syntax_of_formulas(formula, value):
    row = PetabRow({"noiseFormula": formula}, Place("table"))
    assert value_of(read_formula(row, "noiseFormula", {})) == pytest.approx(value)


def test_tables_in_several_files_and_problems_on_one_model_are_joined(problem):
    path = problem(
        more=f"{PARAMETERS} | feed lin 0 9 3 1",
        fed="conditionId s | d feed",
        doubled=f"{OBSERVABLES} | z twice 0.2",
        later=f"{MEASUREMENTS} | z d 1 7",
    )
    second = "condition_files: [fed.tsv], observable_files: [doubled.tsv], measurement_files: [later.tsv]"
    text = path.read_text().replace("parameters.tsv", "[parameters.tsv, more.tsv]")
    path.write_text(f"{text}- {{sbml_files: [model.xml], {second}}}\n")
    wanted = CASES["replicates"][1] + normal((7, 2 * exact(1, s=3), 0.2))
    assert at_nominal(path) == pytest.approx(wanted, abs=1e-3)


def test_a_species_that_nothing_changes_keeps_its_pre_equilibrated_value(tmp_path):
    model = sbml(
        compartment(),
        *(species("A", initialConcentration=1), species("B"), initially("B", "2*b")),
        *(
            parameter("b", 9),
            parameter("k", 9),
            reaction("flow", {"A": 1}, "B - k*A + piecewise(b, time > 5, 0)"),
        ),
    )
    tables = {
        "conditions": "conditionId b | rest 3 | c 1",
        "measurements": f"{MEASUREMENTS} preequilibrationConditionId | y c 1 12.1 rest",
    }
    path = petab(tmp_path, model, **TABLES | tables)
    assert "rest, time stands at 0" in imported(path).read_text()
    assert at_nominal(path) == pytest.approx(normal((12.1, 12, 0.1)), abs=1e-3)


def test_what_differs_from_the_tables_is_said(problem):
    path = problem(
        parameters=f"{PARAMETERS} | k log10 0.01 0.4 0.5 1 | idle lin 0 2 1 1 | a0 log10 1 9 ~ 1",
        measurements=f"{TABLES['measurements']} | y c 3 NaN",
        conditions="conditionId S | c 1",
    )
    text, deck = imported(path).read_text(), deck_of(path)
    for words in "beyond its bound", "depends on idle", "a0 has no nominal", "set S, which", "1 row":
        assert words in text
    assert (deck["parameters"]["k"]["max"], deck["parameters"]["a0"]["start"]) == ("0.5", "3")
    assert deck["constants"]["idle"] == "1"


def test_no_id_or_name_alters_the_deck_or_leaves_the_folder(problem, tmp_path):
    ids = ["../../up", "/root", "C", "c", "*a:{b}#", "null"]
    path = problem(
        conditions="conditionId conditionName |" + "|".join(f'{id} "x\u2028seed:"' for id in ids),
        measurements=f"{MEASUREMENTS} |" + "|".join(f"y {id} 1 1.3" for id in ids),
    )
    deck = deck_of(path)
    assert [each["name"] for each in deck["experiments"]] == ids
    assert "seed" not in deck
    assert len({file.name.lower() for file in (tmp_path / "made" / "data").iterdir()}) == len(ids)
    assert at_nominal(path) == pytest.approx(6 * normal((1.3, exact(1), 0.1)), abs=1e-3)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\t", ",").encode("utf-8-sig"),
        lambda text: f"Run 4\n\n{text.replace('observableId', 'OBSERVABLEID ')}\t\t\n\n".encode(),
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(saved, problem, tmp_path):
    path, table = problem(), tmp_path / "measurements.tsv"
    clean = imported(path).with_name("data.csv").read_text()
    table.write_bytes(saved(table.read_text()))
    assert imported(path).with_name("data.csv").read_text() == clean == "t,y\n1,1.3\n1,1.1\n2,0.7\n"


REFUSED = {
    "measurements.tsv:3: there is no observable `q`": {"measurements": f"{MEASUREMENTS} | y c 1 1 | q c 1 1"},
    "measurements.tsv:2: there is no condition `d`": {"measurements": f"{MEASUREMENTS} | y d 1 1"},
    "measurements.tsv:2: `measurement` must be a number": {"measurements": f"{MEASUREMENTS} | y c 1 1,5"},
    "measurements.tsv:2: `time` must be 0 or more": {"measurements": f"{MEASUREMENTS} | y c -1 1"},
    "measurements.tsv:2: `noiseParameters` has 0": {"observables": f"{OBSERVABLES} | y A noiseParameter1_y"},
    "measurements.tsv:1: there is no column `time`": {"measurements": MEASUREMENTS.replace("time", "t")},
    "observables.tsv:2: in `B`: `B` is not declared": {"observables": f"{OBSERVABLES} | y B 1"},
    "circular: y needs z": {"observables": f"{OBSERVABLES} | y z+A 1 | z 2*y 1"},
    "`)` stands where a number": {"observables": f"{OBSERVABLES} | y (A+) 1"},
    "the formula ends where `)`": {"observables": f"{OBSERVABLES} | y exp(A 1"},
    "`,` stands where an operator": {"observables": f"{OBSERVABLES} | y A 0,5"},
    "limit of 64 levels": {"observables": f"{OBSERVABLES} | y {'(' * 999}A 1"},
    "501 parameters to fit": {"parameters": PARAMETERS + "".join(f"| p{i} lin 0 1 1 1" for i in range(501))},
    "`cauchy` cannot be imported": {"observables": f"{OBSERVABLES} noiseDistribution | y A 1 cauchy"},
    "conditions.tsv:2: `twice` cannot be set": {"conditions": "conditionId twice | c 1"},
    "conditions.tsv:2: `A` is neither": {"conditions": "conditionId s | c A"},
    "conditions.tsv:3: `c` has two rows": {"conditions": "conditionId s | c 1 | c 2"},
    "`a:b` is not a valid id": {"parameters": f"{PARAMETERS} | a:b lin 0 1 1 1"},
    "parameters.tsv:2: the bounds of `k`": {"parameters": f"{PARAMETERS} | k lin 2 1 1 1"},
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_faulty_table_is_refused_with_its_line(words, problem):
    assert words in refusal(problem(**REFUSED[words]))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version: 1", "version: 2.0.0", "version `2.0.0`"),
        ("[model.xml]", "[model.xml, other.xml]", "several models"),
        ("[model.xml]", "['https://example.invalid/model.xml']", "not fetched"),
        ("problems:", "extensions: {sciml: {version: 1}}\nproblems:", "`extensions`"),
    ],
)
def test_what_is_not_version_1_is_named(old, new, words, problem):
    path = problem()
    path.write_text(path.read_text().replace(old, new))
    assert words in refusal(path)


def test_a_dose_response_with_one_time_is_not_taken_for_a_poor_fit(problem):
    rows = (f"y c{s} inf {2 * s + error}" for s in (1, 2, 4) for error in (-0.1, 0.05, 0.08))
    path = problem(
        conditions="conditionId s | c1 1 | c2 2 | c4 4", measurements=f"{MEASUREMENTS} | {'|'.join(rows)}"
    )
    section = run_imported(path)
    assert section.tables["parameters"]["estimate"] == pytest.approx([0.5], rel=0.01)
    assert (section.warnings, section.values["starts"]) == ((), 1)

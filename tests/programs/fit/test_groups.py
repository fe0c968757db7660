"""Groups and shared models, against the same fits written another way."""

import numpy as np
import pytest
from fit_support import deck, errors, estimates, noise, table, warned
from support import run, solved

from qlest import DeckError
from qlest.estimation import problem
from qlest.numerics.arrow import Arrow

TIMES = np.array([0.5, 1, 2, 4, 8.0])
PARAMETERS = {"k": 0.1, "V": {"start": 1, "each": True}, "base": {"start": 0.1, "each": True}}
FORMULA = ["C = base + dose/V*exp(-k*t)"]


def subjects(count):
    who, t = np.repeat(np.arange(1, count + 1), len(TIMES)), np.tile(TIMES, count)
    dose, volume = 10.0 + who % 3, 1 + 0.5 * np.sin(who)
    data = table(id=who, dose=dose, t=t, C=dose / volume * np.exp(-0.3 * t) + 0.05 * noise(len(t)))
    return data | {"rows": [[f"s{row[0]:.0f}", *row[1:]] for row in data["rows"]]}


def many(parameters=PARAMETERS, **keys):
    return deck(FORMULA, parameters, subjects(26), group="id", **keys)


def numbers(section, name):
    return np.array([column for column in section.tables[name].values() if column.dtype.kind == "f"])


BOUNDED = PARAMETERS | {"base": {"start": 0.1, "min": 0, "each": True}}
WITH_PRIORS = PARAMETERS | {"s": 0.1, "base": {"start": 0, "each": True, "prior": {"mean": 0, "sd": 0.1}}}


@pytest.mark.parametrize(
    "given",
    [many(BOUNDED, band="prediction"), many(WITH_PRIORS, sigma="s*sqrt(fitted)", band="prediction")],
    ids=["bounds", "priors"],
)
def test_the_block_structure_changes_no_result(given, monkeypatch):
    given = given | {"derived": {"half": "log(2)/k", "clearance": "k*V"}}
    done = run(given)
    assert isinstance(done.specs[0].problem.identity, Arrow)
    monkeypatch.setattr(problem, "_MOST_OWN_IN_FULL", 1000)
    (blocked,), full = done.result.sections, solved(given)
    for name in ("parameters", "derived", "prediction"):
        assert numbers(blocked, name) == pytest.approx(numbers(full, name), rel=1e-5, abs=1e-7, nan_ok=True)
    assert blocked.tables["derived"]["name"].tolist()[:3] == ["half", "clearance[s1]", "clearance[s2]"]
    assert "BY EXPERIMENT" in done.text()
    assert "26 experiments: 130 values of C used." in done.text()
    assert sum(series.style == "line" for series in done.panels()[0].series) == 5


def test_one_subject_with_too_few_readings_leaves_the_others_determined():
    given = many()
    given["data"]["rows"] = given["data"]["rows"][4:]
    section = solved(given)
    assert [name for name, error in errors(section).items() if np.isnan(error)] == ["V[s1]", "base[s1]"]
    assert warned(section, "cannot separate V[s1] and base[s1]")


def test_short_series_show_a_pattern_together_and_noise_does_not():
    shared = {"k": 0.1, "V": 1, "base": 0}
    assert warned(solved(many(shared)), "C across the experiments follow a pattern")
    assert not warned(solved(many(shared | {"V": PARAMETERS["V"]})), "pattern")


def test_an_empty_group_is_left_out_and_a_slip_in_a_name_is_pointed_out():
    data = subjects(3)
    data["rows"] = [["gone", 12, 1, None], *data["rows"], *(["S3", *row[1:]] for row in data["rows"][-5:])]
    parameters, keys = {"k": 0.1, "V": PARAMETERS["V"]}, {"domain": {"t": [0, 8]}, "group": "id"}
    section = solved(deck(["C' = -k*C"], parameters, data, ["C(0) = dose/V"], **keys))
    volumes = {f"V[s{n}]": 1 + 0.5 * np.sin(n) for n in (1, 2, 3)}
    assert estimates(section) == pytest.approx({"k": 0.3, **volumes, "V[S3]": volumes["V[s3]"]}, rel=0.02)
    assert warned(section, "no readings for gone")
    assert warned(section, "`s3` and `S3` are fitted as separate groups")


def test_subjects_share_one_compiled_model_and_a_column_gives_their_dose():
    keys = {"group": "id", "derived": {"left": "C(6)"}}
    equations = ["A' = -k*A", "C = base + A/V"]
    done = run(deck(equations, PARAMETERS, subjects(3), ["A(0) = dose"], domain={"t": [0, 8]}, **keys))
    assert len({id(each.model) for each in done.specs[0].problem.experiments}) == 1
    formula = solved(deck(FORMULA, PARAMETERS, subjects(3), **keys))
    assert list(estimates(formula))[:3] == ["k", "V[s1]", "V[s2]"]
    for name in ("parameters", "derived"):
        assert numbers(done.result.sections[0], name) == pytest.approx(
            numbers(formula, name), rel=1e-4, abs=1e-5
        )


@pytest.mark.parametrize(("events", "models"), [([], 2), ([{"at": 7, "set": {"y": "y"}}], 1)])
def test_constants_that_are_formulas_zeros_or_switching_times_are_bound_rightly(events, models):
    def exact(t, rate, k, on):
        return np.exp(-k * t) + rate / k * (1 - np.exp(-k * np.maximum(t - on, 0)))

    cases = [
        ("2*u", 0.5, 1),
        ("u*k", 0.5, 1),
        (0, 0.5, 1),
        (3, 0.2, 1),
        (1, 0.3, 1),
        (2, 0.3, 3),
        (1, 0.4, 3),
    ]
    experiments = []
    for seed, (rate, k, on) in enumerate(cases):
        values = exact(TIMES, {"2*u": 1.4, "u*k": 0.35}.get(rate, rate), k, on) + 0.01 * noise(5, seed)
        constants = {"rate": rate, "on": on} | ({} if k == 0.5 else {"k": k})
        experiments.append({"constants": constants, "data": table(t=TIMES, y=values)})
    keys = {"experiments": experiments, "domain": {"t": [0, 8]}}
    equations = ["y' = if(t > on, rate, 0) - k*y"]
    done = run(deck(equations, {"k": 1, "u": 1}, None, ["y(0) = 1"], events=events, **keys))
    assert len({id(each.model) for each in done.specs[0].problem.experiments}) == models
    formula = "y = exp(-k*t) + rate/k*(1 - exp(-k*max(t - on, 0)))"
    plain = solved(deck([formula], {"k": 1, "u": 1}, None, **keys))
    assert numbers(done.result.sections[0], "parameters") == pytest.approx(
        numbers(plain, "parameters"), rel=1e-4
    )


@pytest.mark.parametrize(
    ("equations", "models"),
    [
        (["y' = -k*y + c*z/(1 + z)", "z' = -z"], 1),
        (["y' = -k*y + c*log(z + 2*c - t)", "z' = 1"], 2),
        (["y' = -k*y + c/(z + c - 1)", "z' = c"], 2),
        (["y' = -k*z", "c*z' = y - z"], 2),
    ],
)
def test_a_zero_is_shared_unless_it_hides_an_undefined_term_or_a_derivative(equations, models):
    data = table(t=TIMES, y=np.exp(-0.3 * TIMES))
    runs = [{"constants": {"c": c}, "data": data} for c in (0, 0, 1, 2)]
    keys = {"experiments": runs, "domain": {"t": [0, 8]}, "iterations": 0}
    start = f"z(0) = {0 if 'log' in equations[0] else 1}"
    done = run(deck(equations, {"k": 0.3}, None, ["y(0) = 1", start], **keys))
    assert len({id(each.model) for each in done.specs[0].problem.experiments}) == models
    solution = done.result.sections[0].tables["solution"]
    assert solution["y"][:5] == pytest.approx(np.exp(-0.3 * solution["t"][:5]), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"group": "subject"}, "subject"),
        ({"group": None}, "for each experiment, and there are none"),
        ({"group": "t"}, "the column `dose`, which has no single value for `0.5`"),
    ],
)
def test_a_mistake_is_refused(changes, words):
    given = deck(["C' = -k*C"], {"k": {"start": 1, "each": True}}, subjects(1 + 2 * bool(changes["group"])))
    given |= {"conditions": ["C(0) = dose"], "domain": {"t": [0, 8]}, "constants": {"dose": 1}}
    with pytest.raises(DeckError, match=words):
        run(given | changes)


def test_an_algebraic_unknown_can_be_measured_in_groups():
    dose, t = np.repeat([2.0, 8.0], 3), np.tile([0.0, 1.0, 2.0], 2)
    data = table(dose=dose, t=t, z=np.cbrt(dose * np.exp(-0.5 * t)))
    given = deck(["y' = -k*y", "z^3 - y = 0"], {"k": 1}, data, ["y(0) = dose"], domain={"t": [0, 2]})
    assert estimates(solved(given | {"group": "dose"}))["k"] == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(DeckError, match="give as `group` the column"):
        run(given)
    with pytest.raises(DeckError, match="one value in each group"):
        run(given | {"group": "t"})


def test_steady_readings_of_an_algebraic_unknown_give_the_errors_of_the_plain_formula():
    data = {"columns": ["dose", "t", "z"], "rows": [[1, "inf", 0.22], [2, "inf", 0.5], [8, "inf", 3.7]]}
    start, keys = {"R": 5, "K": 1}, {"guess": {"z": 1}}
    plain = solved(deck(["z + R*z/(K + z) = dose"], start, data, **keys))
    keys |= {"group": "dose", "domain": {"t": [0, 8]}, "iterations": 15}
    marched = solved(deck(["y' = dose - y", "z + R*z/(K + z) = y"], start, data, ["y(0) = 0"], **keys))
    assert numbers(marched, "parameters") == pytest.approx(numbers(plain, "parameters"), rel=1e-3)

"""`column` against closed forms, published figures, and values from separately written models."""

import math
import re

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp
from support import DECKS, cli, failed, run, solved

from qlest.errors import DeckError


def shipped(name, **changes):
    deck = yaml.safe_load((DECKS / "column" / f"{name}.yaml").read_text())
    return {key: value for key, value in (deck | {"sections": None} | changes).items() if value is not None}


def last(section, *names):
    return [section.tables["solution"][name][-1] for name in names]


def odds(x):
    return x / (1 - x)


START_UP = {"reflux": "total", "until": {"time": 60}}
FEED = {"stage": 3, "rate": 10, "composition": [0.4, 0.6]}


def test_benzene_toluene_bubble_point():
    bubble = solved(shipped("benzene-toluene")).tables["bubble"]
    assert bubble["T"][0] == pytest.approx(365.19645, abs=1e-5)
    assert bubble["y_benzene"][0] == pytest.approx(0.7139154, abs=1e-7)


@pytest.mark.parametrize(
    ("form", "pressure", "temperature", "convert"),
    [
        ("log10", "mmHg", "C", lambda a, b, c: [a - math.log10(101325 / 760), b, c + 273.15]),
        ("ln(P) = A + B/(T - C)", "Pa", "K", lambda a, b, c: [a * math.log(10), -b * math.log(10), -c]),
        ("log10(P) = A - B/(T + C)", "bar", "F", lambda a, b, c: [a - 5, 1.8 * b, 1.8 * c + 459.67]),
    ],
)
def test_every_form_of_antoine_gives_the_same_point(form, pressure, temperature, convert):
    deck = shipped(
        "benzene-toluene", antoine={"form": form, "pressure": pressure, "temperature": temperature}
    )
    for component in deck["components"].values():
        component["antoine"] = convert(*component["antoine"])
    assert solved(deck).tables["bubble"]["T"][0] == pytest.approx(365.19645, abs=1e-5)


def test_each_activity_model_reads_its_constants_in_order():
    sections = run(DECKS / "column" / "ethanol-water.yaml").result.sections
    found = [section.tables["bubble"]["T"][0] for section in sections]
    assert found == pytest.approx([355.40016, 355.10506, 355.43425, 354.28427], abs=1e-5)


def test_fenske_at_total_reflux():
    top, bottom = last(solved(shipped("fenske")), "xD_light", "xB_light")
    assert odds(top) / odds(bottom) == pytest.approx(2.5**6, rel=1e-6)


def test_murphree_efficiency_at_total_reflux():
    found = last(solved(shipped("fenske", efficiency=0.7)), "xD_light", "xB_light")
    assert found == pytest.approx([0.9706639, 0.4362827], abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_fenske_holds_for_every_pair_of_a_mixture(seed):
    random = np.random.default_rng(seed)
    alpha, trays = random.uniform(1, 2.5, 4), int(random.integers(1, 6))
    components = {f"c{i}": {"volatility": float(a)} for i, a in enumerate(alpha)}
    charge = random.dirichlet(np.full(4, 5)).tolist()
    section = solved(shipped("fenske", components=components, trays=trays, charge=charge))
    top, bottom = (np.array(last(section, *(f"{end}_{c}" for c in components))) for end in ("xD", "xB"))
    enrichment = top / bottom / alpha ** (trays + 1)
    assert enrichment == pytest.approx(enrichment[0], rel=1e-6)


def test_rayleigh():
    section = solved(shipped("rayleigh", phases=[{"until": {"still_falls_to": {"light": 0.2}}}]))
    left = 100 * (0.2 / 0.5) ** (1 / 1.5) * (0.5 / 0.8) ** (2.5 / 1.5)
    assert last(section, "still", "collected") == pytest.approx([left, 100 - left], rel=1e-6)
    assert section.tables["cuts"]["x_light"][0] == pytest.approx((50 - 0.2 * left) / (100 - left), rel=1e-6)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ({"reflux_ratio": 3}, [0.215786, 0.849747, 35.97067, 0.919139]),
        ({"distillate": 2.5}, [0.206566, 0.833441, 37.5, 0.913789]),
    ],
)
def test_hexane_heptane_batch(setting, expected):
    section = solved(shipped("hexane-heptane", phases=[START_UP, setting | {"until": {"time": 15}}]))
    cuts = section.tables["cuts"]
    found = [*last(section, "xB_hexane", "xD_hexane"), cuts["amount"][0], cuts["x_hexane"][0]]
    assert found == pytest.approx(expected, rel=2e-7, abs=1e-6)
    assert section.tables["profiles"]["vapour"][5] == pytest.approx(9.77129, abs=1e-5)
    assert cuts["amount"].sum() == pytest.approx(115, rel=1e-9)
    assert cuts["amount"] @ cuts["x_hexane"] == pytest.approx(57.5, rel=1e-9)
    assert section.values["mole_closure"] < 1e-9
    assert section.values["energy_closure"] < 1e-6


def test_the_shortcuts_lose_energy_and_say_so():
    constant, none = (
        solved(shipped("hexane-heptane", energy_balance=name)).values["energy_closure"]
        for name in ("constant-enthalpy", "no-accumulation")
    )
    assert 1e-3 < constant < 1e-2 < none < 1e-1


def test_three_cuts_end_as_asked_and_conserve_each_component():
    section = solved(shipped("three-cuts"))
    history, cuts = section.tables["solution"], section.tables["cuts"]
    ends = np.flatnonzero(np.diff(history["phase"], append=0))
    assert history["reflux"][ends[1]] / history["distillate"][ends[1]] == pytest.approx(20, rel=1e-6)
    assert history["xD_middle"][ends[2:]] == pytest.approx(0.9, abs=1e-8)
    assert cuts["x_light"][0] == pytest.approx(0.98, abs=2e-3)
    totals = [cuts["amount"] @ cuts[f"x_{name}"] for name in ("light", "middle", "heavy")]
    assert totals == pytest.approx(104 * np.array([0.3, 0.4, 0.3]), rel=1e-9)


@pytest.mark.parametrize(
    ("until", "column", "value"),
    [({"amount": 12}, "amount", 12), ({"cut_falls_to": {"light": 0.95}}, "x_light", 0.95)],
)
def test_a_cut_ends_on_its_amount_or_purity(until, column, value):
    section = solved(shipped("fenske", phases=[START_UP, {"reflux_ratio": 3, "until": until}]))
    assert section.tables["cuts"][column][0] == pytest.approx(value, rel=1e-8)


def test_column_a():
    values = solved(shipped("column-a", phases=None)).values
    assert [values["xD_light"], values["xB_light"]] == pytest.approx([0.98999996, 0.01000004], abs=1e-8)
    assert values["time_constant"] == pytest.approx(193.97, abs=0.01)


@pytest.mark.parametrize(("key", "gains"), [("reflux", [0.8754, 1.0846]), ("boilup", [-0.8618, -1.0982])])
def test_column_a_has_its_known_gains(key, gains):
    deck = shipped("column-a", phases=None)
    up, down = (solved(deck | {key: deck[key] + change}).values for change in (1e-6, -1e-6))
    assert [(up[x] - down[x]) / 2e-6 for x in ("xD_light", "xB_light")] == pytest.approx(gains, abs=2e-4)


@pytest.mark.parametrize("step", [{"feed": {"rate": 1.1}}, {"reflux": 2.75}, {"boilup": 3.25}])
def test_a_step_response_agrees_with_a_plain_model(step):
    section = solved(shipped("column-a", phases=[step | {"until": {"time": 30}}]))
    reflux, boilup = step.get("reflux", 2.70629), step.get("boilup", 3.20629)
    feed = step.get("feed", {"rate": 1})["rate"]

    def rates(t, state):
        x, m = state[:41], state[41:]
        down = np.append(2.70629 + (np.arange(39) < 20) + (m[1:-1] - 0.5) / 0.063, reflux)
        bottoms, distillate = 0.5 + 10 * (m[[0, -1]] - 0.5)
        light_up = boilup * 1.5 * x[:-1] / (1 + 0.5 * x[:-1]) - down * x[1:]
        fed = feed * (np.arange(41) == 20)
        dm = fed - np.diff([-bottoms, *(boilup - down), distillate])
        dmx = 0.5 * fed - np.diff([-bottoms * x[0], *light_up, distillate * x[-1]])
        return np.append((dmx - x * dm) / m, dm)

    start = np.append(section.tables["steady"]["x_light"], np.full(41, 0.5))
    plain = solve_ivp(rates, (0, 30), start, "LSODA", rtol=1e-9, atol=1e-11).y[:41, -1]
    assert np.abs(plain - start[:41]).max() > 0.01
    assert section.tables["profiles"]["x_light"] == pytest.approx(plain, abs=1e-6)


@pytest.mark.parametrize("quality", [0, 0.4, 1.2])
def test_the_feed_divides_by_its_quality(quality):
    deck = shipped("fenske", charge=None, phases=None, feed=FEED | {"quality": quality}, boilup=None)
    steady = solved(deck | {"reflux_ratio": 3, "distillate": 4}).tables["steady"]
    assert steady["vapour"][[2, 3]] == pytest.approx([16 - 10 * (1 - quality), 16])
    assert steady["liquid"][[3, 4]] == pytest.approx([12 + 10 * quality, 12])


@pytest.mark.parametrize("trays", [0, 26, 60])
def test_the_boil_up_is_found_even_for_a_perfect_split(trays):
    deck = shipped(
        "hexane-heptane", charge=None, phases=None, duty=None, weir=None, efficiency=1, trays=trays
    )
    deck |= {"feed": {"stage": trays * 2 // 3, "rate": 1, "composition": [0.75, 0.25]}, "reflux": 2.7}
    found = solved(deck | {"distillate": 0.75}).values
    assert found["distillate"] == pytest.approx(0.75, rel=1e-9)
    assert found["energy_closure"] < 1e-9
    assert found["xD_hexane"] > (0.9999 if trays else 0.75)


def test_a_column_that_never_settles_is_given_shorter_steps():
    deck = shipped("column-a", trays=200, reflux=8, boilup=8.5, phases=None, output=None)
    section = solved(deck | {"feed": {"stage": 60, "rate": 1, "composition": [0.5, 0.5]}})
    assert section.values["xD_light"] == pytest.approx(1, abs=1e-8)
    assert "nearly perfect" in section.warnings[0]


def test_a_start_up_ends_at_the_steady_state():
    deck = shipped("hexane-heptane", feed=FEED, duty=500, reflux_ratio=3, phases=[{"until": "steady"}])
    marched = solved(deck).tables["profiles"]
    steady = solved(deck | {"charge": None, "phases": None})
    assert marched["x_hexane"] == pytest.approx(steady.tables["steady"]["x_hexane"], abs=1e-6)
    assert steady.values["energy_closure"] < 1e-9


def test_a_dry_still_keeps_its_history():
    deck = shipped("rayleigh", phases=[{"until": {"time": 12}}])
    section = failed(deck)
    assert "the still runs dry at t = 10 min" in section.message
    assert last(section, "t") == pytest.approx([10], abs=1e-3)
    result = cli("solve", "-", stdin=yaml.safe_dump(deck))
    assert result.exit_code == 3
    assert "FAILED: this is the history up to the stop" in result.stdout


@pytest.mark.parametrize(
    ("phase", "changes", "message"),
    [
        ({"purity": {"light": 0.999}}, {}, "cannot reach 0.999 light.*0.994642 at best"),
        ({"distillate": 12, "until": {"time": 9}}, {}, "the drum runs dry"),
        ({"reflux": 0, "until": {"time": 5}}, {"weir": {"time_constant": 0.5}}, "tray 5 runs dry"),
        ({"reflux": 5, "until": {"cut_falls_to": {"light": 0.3}}}, {}, "never falls.*higher purity"),
    ],
)
def test_what_a_column_cannot_do_is_a_failure(phase, changes, message):
    assert re.search(message, failed(shipped("fenske", phases=[START_UP, phase], **changes)).message)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("fenske", {"charge": [0.5, 0.6]}, "sum to 1.1, not 1"),
        ("fenske", {"charge": {"ligth": 1}}, "Did you mean `light`"),
        ("fenske", {"efficiency": 70}, "at most 1"),
        ("fenske", {"boilup": None, "duty": 3}, "needs an energy balance"),
        ("fenske", {"phases": [{"reflux_ratio": 3}]}, "has no end"),
        ("benzene-toluene", {"antoine": None}, "tables differ"),
        (
            "benzene-toluene",
            {"antoine": {"form": "log", "pressure": "Pa", "temperature": "K"}},
            "either base",
        ),
        ("benzene-toluene", {"pressure": 101325}, "does not boil"),
        ("column-a", {"boilup": 4}, "the still would run dry"),
        ("column-a", {"trays": 10}, "there is no stage 20"),
        ("column-a", {"holdup": {"still": 1, "tray": 1, "drum": 0}}, "has no level"),
    ],
)
def test_a_bad_deck_is_explained(name, changes, message):
    with pytest.raises(DeckError, match=message):
        run(shipped(name, **changes))


def test_an_end_that_falls_on_a_round_time_is_met():
    phases = [START_UP, {"reflux_ratio": 3, "until": {"amount": 20}}, {"until": {"amount": 5}}]
    cuts = solved(shipped("fenske", boilup=10, phases=phases)).tables["cuts"]
    assert cuts["end"][:2] == pytest.approx([68, 70])

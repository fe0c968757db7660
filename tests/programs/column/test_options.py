"""What the course notes assume away: a real vapour, heat loss, vapour holdup and the weir's dimensions."""

import math

import numpy as np
import pytest
import yaml
from scipy.integrate import quad
from support import DECKS, failed, run, solved

from qlest.errors import DeckError


def shipped(name, **changes):
    deck = yaml.safe_load((DECKS / "column" / f"{name}.yaml").read_text())
    return {key: value for key, value in (deck | {"sections": None} | changes).items() if value is not None}


BINARY = {
    "program": "column",
    "components": {
        "light": {"volatility": 2.5, "molar_volume": 90},
        "heavy": {"volatility": 1, "molar_volume": 110},
    },
    "charge": [0.5, 0.5],
    "boilup": 10,
}


def test_uniquac_reads_its_constants_in_order():
    # These are the activity coefficients of `thermo` at 340 K. Each vapour pressure is 1 bar there.
    gamma, x = np.array([1.2439977772, 1.7931530969, 1.6314908176]), np.array([0.2, 0.5, 0.3])
    liquid = {"model": "uniquac", "r": [2.1055, 0.92, 3.1878], "q": [1.972, 1.4, 2.4]}
    liquid |= {
        "tau": [[1, 1.1, 0.7], [0.4, 1, 0.9], [1.2, 0.6, 1]],
        "b": [[0, 30, -50], [-20, 0, 80], [10, -60, 0]],
    }
    deck = shipped("uniquac", txy=None, liquid=liquid, bubble=x.tolist(), pressure=float(100 * gamma @ x))
    bubble = solved(deck | {"components": {name: {"antoine": [10, 1700, 0]} for name in "abc"}}).tables[
        "bubble"
    ]
    assert [bubble["T"][0], bubble["y_b"][0]] == pytest.approx([340, gamma[1] * x[1] / (gamma @ x)], rel=1e-9)


def test_critical_points_are_in_the_decks_units():
    critical = [(32.17, 4872, 0.099), (96.68, 4248, 0.152), (196.55, 3370, 0.252)]
    keys = "temperature", "pressure", "acentric"
    deck = {
        "program": "column",
        "components": {
            f"c{i}": {"critical": dict(zip(keys, c, strict=True))} for i, c in enumerate(critical)
        },
        "liquid": {"model": "srk", "kij": [[0, 0.001, 0.008], [0.001, 0, 0.027], [0.008, 0.027, 0]]},
        "units": {"pressure": "kPa", "temperature": "C"},
        "bubble": [0.3, 0.4, 0.3],
    }
    found = solved(deck | {"pressure": 2000}).tables["bubble"]["T"]
    assert found == pytest.approx([316.035408 - 273.15], abs=1e-5)  # by `thermo`
    assert "no bubble point" in failed(deck | {"pressure": 7000}).message


def test_lost_heat_condenses_vapour_on_every_tray():
    # Pure hexane at one pressure: each stage takes its loss out of the same latent heat.
    deck = shipped("hexane-heptane", charge=[1, 0], pressure_drop=0, heat_loss={"still": 20, "tray": 8})
    section = solved(deck | {"phases": [{"reflux": "total", "until": {"time": 1}}]})
    profile = section.tables["profiles"]
    t = profile["T"][0]
    latent = 8.314462618e-3 * t**2 * 1170.875 * math.log(10) / (t - 48.833) ** 2
    assert profile["vapour"][:-1] == pytest.approx((280 - 8 * np.arange(6)) / latent, rel=1e-9)
    assert section.values["energy_closure"] < 1e-9


def test_more_heat_lost_than_supplied_is_a_failure():
    assert "no vapour leaves stage" in failed(shipped("hexane-heptane", heat_loss={"tray": 80})).message


def test_a_still_with_vapour_holdup_follows_rayleighs_equation_extended():
    # d(m x + 30 y) = y dm, which an integrating factor solves for m at x = 0.3.
    def y(x):
        return 2.5 * x / (1 + 1.5 * x)

    def factor(x):
        return math.exp(-quad(lambda s: 1 / (y(s) - s), 0.5, x)[0])

    added = quad(lambda x: factor(x) * 30 * 2.5 / (1 + 1.5 * x) ** 2 / (y(x) - x), 0.5, 0.3)[0]
    deck = BINARY | {"trays": 0, "holdup": {"still": 100, "drum": 1}, "vapour_holdup": {"still": 30}}
    section = solved(deck | {"phases": [{"reflux": 0, "until": {"still_falls_to": {"light": 0.3}}}]})
    assert section.tables["solution"]["xB_light"][[0, -1]] == pytest.approx([0.5, 0.3], abs=1e-7)
    assert section.tables["solution"]["still"][-1] == pytest.approx((100 + added) / factor(0.3), rel=1e-6)
    assert section.tables["balance"]["initial"][0] == pytest.approx(50.5 + 30 * y(0.5))
    assert section.values["mole_closure"] < 1e-12


def test_a_tray_fills_to_the_crest_that_francis_gives():
    deck = BINARY | {"trays": 2, "holdup": {"still": 500, "drum": 10}, "boilup": 3000}
    deck |= {
        "weir": {"diameter": 60, "length": 48, "height": 2},
        "units": {"length": "in", "amount": "lbmol", "time": "h"},
    }
    profile = solved(deck | {"phases": [{"reflux": "total", "until": {"time": 2}}]}).tables["profiles"]
    cubic_feet = (90 * profile["x_light"] + 110 * profile["x_heavy"])[1:-1] * 453.59237 / 30.48**3
    crest = (3000 / 3600 * cubic_feet / (3.33 * 4)) ** (2 / 3)  # in his own units, feet and seconds
    assert profile["holdup"][1:-1] == pytest.approx(
        math.pi * 2.5**2 * (2 / 12 + crest) / cubic_feet, rel=1e-6
    )


def test_the_balances_close_in_time_with_every_option():
    deck = shipped("methanol-water", trays=3, vapour_holdup={"still": 1, "tray": 0.2}, tolerance=1e-4)
    section = solved(deck | {"phases": [{"feed": {"composition": [0.6, 0.4]}, "until": {"time": 0.5}}]})
    assert np.ptp(section.tables["solution"]["xD_methanol"]) > 1e-3
    assert section.values["mole_closure"] < 1e-12
    assert section.values["energy_closure"] < 1e-6


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("uniquac", {"vapour": {"model": "pr"}}, "needs the critical point of `ethanol`"),
        (
            "uniquac",
            {"liquid": {"model": "uniquac", "r": [2, 1], "q": [2, 1], "tau": [[1, -1], [1, 1]]}},
            "positive",
        ),
        ("depropaniser", {"vapour": {"model": "ideal"}}, "serves the vapour too"),
        ("depropaniser", {"liquid": {"model": "pr", "kij": [[0, 0.1], [0, 0]]}}, "symmetric"),
        ("depropaniser", {"pressure": 45}, "no dew point was found"),
        ("depropaniser", {"pressure": 1700}, "too far from the critical pressures"),
        (
            "methanol-water",
            {"units": {"pressure": "kPa", "cp": "R"}},
            "far from its curve of vapour pressure",
        ),
        ("methanol-water", {"units": {"pressure": "bar", "cp": "R"}}, "unit of the weir's dimensions"),
        ("methanol-water", {"weir": {"diameter": 1, "length": 0.7}}, "`weir.height` is missing"),
        ("methanol-water", {"holdup": {"still": 9, "tray": 1, "drum": 9}}, "and so does `tray`"),
        ("fenske", {"heat_loss": {"tray": 1}}, "needs an energy balance"),
        (
            "rayleigh",
            {
                "trays": 1,
                "holdup": {"still": 9, "tray": 0, "drum": 0},
                "vapour_holdup": {"tray": 1},
                "phases": [{"reflux": "total"}],
            },
            "times as much vapour",
        ),
    ],
)
def test_a_bad_deck_is_explained(name, changes, message):
    with pytest.raises(DeckError, match=message):
        run(shipped(name, **changes))

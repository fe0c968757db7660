import re

import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.special import j0, jn_zeros
from support import cli, failed, measured_order, run, solved

from qlest.errors import DeckError

# A bed in which diffusion reaches the axis, and which the series solves.
LINEAR = {
    "program": "de2",
    "radial_steps": 20,
    "axial_steps": 100,
    "height": 1,
    "diameter": 1,
    "tau": 1,
    "beta": 0.02,
    "lambda3": 4,
    "tolerance": 1e-9,
    "inlet": {"t": 400, "tann": 350},
    "rate": "40*exp(-0.25*x)",
}
CONVERTER = LINEAR | {
    "height": 0.3,
    "tau": 900,
    "beta": 7e-4,
    "gamma": 1e-3,
    "lambda1": 0.24,
    "lambda2": 0.01,
    "inlet": {"t": 400, "t0": 390, "tann": 20, "z": 3},
    "rate": "-1.2e12*exp(-20135/(t + 273.16))*(z + 0.0025*t - 1.5)",
}
METHODS = ("explicit", "implicit")


def outlet(deck, **changes):
    return solved(deck | changes).tables["outlet"]


@pytest.mark.parametrize(
    ("method", "nodes", "steps", "order"),
    [
        ("explicit", [10, 20, 40], [100, 400, 1600], 1),
        ("implicit", [5, 10, 20], [25, 100, 400], 2),
        ("implicit", [400, 400, 400], [20, 40, 80], 1),
    ],
)
def test_both_methods_converge_to_the_series(method, nodes, steps, order):
    errors = [
        np.abs(outlet(LINEAR, method=method, radial_steps=n, axial_steps=m, compare="series")["error"]).max()
        for n, m in zip(nodes, steps, strict=True)
    ]
    refined = steps if nodes[0] == nodes[1] else nodes
    assert measured_order(1 / np.array(refined), errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("rate", ["40", "40*exp(-1e-9*x)", "40*exp(0.7*x)", "40*exp(-3*x)", "0"])
def test_the_series_holds_for_steady_growing_and_absent_sources(rate):
    coarse, fine = (outlet(LINEAR, rate=rate, radial_steps=100, axial_steps=n)["t"] for n in (100, 200))
    exact = outlet(LINEAR, rate=rate, radial_steps=100, method="series")["t"]
    assert exact == pytest.approx(2 * fine - coarse, abs=2e-3)


def test_the_series_takes_the_terms_that_it_needs_near_the_inlet():
    t = outlet(LINEAR, method="series", height=1e-4, rate="40")["t"]
    assert t[:15] == pytest.approx(400.004, abs=1e-8)


@pytest.mark.parametrize(("method", "order"), [("explicit", 1), ("implicit", 2)])
def test_a_flat_bed_converges_to_its_ordinary_equations(method, order):
    def rates(x, y):
        t, t0, z, tann = y
        rate = -1.2e12 * np.exp(-20135 / (t + 273.16)) * (z + 0.0025 * t - 1.5)
        return [900 * rate - 0.24 * (t - t0), -0.24 * (t - t0), 0.5 * (1 + z) ** 2 * rate, 0.01 * (t - tann)]

    exact = solve_ivp(rates, (0, 0.3), [400, 390, 0.03, 20], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    deck = CONVERTER | {"method": method, "lambda3": 0, "radial_steps": 2, "zfunc": "0.5*(1 + z)^2"}
    steps, errors = np.array([10, 20, 40]), []
    for n in steps.tolist():
        values = solved(deck | {"axial_steps": n}).values
        errors.append(
            abs([values["mean_t"], values["mean_t0"], values["mean_z"] / 100, values["tann"]] - exact)
        )
    assert measured_order(1 / steps, errors) == pytest.approx([order] * 4, abs=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_the_heat_of_reaction_is_in_the_gas_or_the_tubes(method):
    end = outlet(CONVERTER, method=method, lambda3=0)
    assert end["t"] - 400 - (end["t0"] - 390) == pytest.approx(9 * (end["z"] - 3), abs=1e-9)


@pytest.mark.parametrize(("method", "slack"), [("explicit", 0.02), ("implicit", 5e-4)])
def test_diffusion_levels_z_and_keeps_its_amount(method, slack):
    deck = LINEAR | {"gamma": 0.02, "beta": 0, "rate": 0, "profiles": {"z": "4 + cos(2*pi*r)"}}
    end = outlet(deck, method=method, radial_steps=40, axial_steps=500)
    r = end["r"]
    assert np.ptp(end["z"]) < 1
    assert simpson(r * end["z"], x=r) == pytest.approx(
        simpson(r * (4 + np.cos(2 * np.pi * r)), x=r), rel=slack
    )


def test_the_annulus_gains_what_the_bed_loses():
    section = solved(LINEAR | {"rate": 0, "lambda2": 0.5, "radial_steps": 100, "axial_steps": 400})
    end = section.tables["outlet"]
    lost = simpson(end["r"] * (400 - end["t"]), x=end["r"])
    radius, beta, lambda3, lambda2 = 0.5, 0.02, 4, 0.5
    assert lost == pytest.approx(
        radius * beta * lambda3 / 2 * (section.values["tann"] - 350) / lambda2, rel=2e-3
    )


@pytest.mark.parametrize("method", METHODS)
def test_transfer_continues_the_bed(method):
    deck = CONVERTER | {"method": method, "rate": CONVERTER["rate"] + "*(1 + x)", "axial_steps": 30}
    whole = solved(deck)
    parts = solved(deck | {"height": 0.1, "axial_steps": 10, "sections": [{}, {"transfer": True}, {}]})
    assert parts.values["x"] == pytest.approx(0.3)
    assert parts.values["tann"] == pytest.approx(whole.values["tann"])
    for name in "t", "t0", "z":
        assert parts.tables["outlet"][name] == pytest.approx(whole.tables["outlet"][name], abs=1e-7)


def test_a_profile_is_a_formula_or_a_list():
    listed = outlet(CONVERTER, radial_steps=2, profiles={"t": [400, 399, 396], "z": [3, 3.25, 3.5]})
    formula = outlet(CONVERTER, radial_steps=2, profiles={"t": "400 - 16*r^2", "z": "3 + r"})
    assert listed["t"] == pytest.approx(formula["t"])
    assert listed["z"] == pytest.approx(formula["z"])


def test_an_unstable_step_names_a_number_of_steps_that_works():
    deck = LINEAR | {"method": "explicit", "axial_steps": 10}
    message = failed(deck).message
    assert "unstable" in message
    needed = int(re.search(r"at least (\d+)", message)[1])
    long_run = deck | {"rate": 0, "height": 10, "axial_steps": 10 * needed}
    assert (np.diff(outlet(long_run)["t"]) < 0).all()
    assert "unstable" in failed(deck | {"axial_steps": needed - 1}).message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": "explicit", "tau": 0, "rate": "-1000*z"}, "unstable"),
        ({"tau": 0, "rate": "-1000*z"}, "did not converge"),
        ({"max_iterations": 1}, "did not converge in 1 iteration"),
        ({"rate": "sqrt(0.1 - x)"}, "`rate` is not defined at x = 0.102"),
        ({"method": "explicit", "zfunc": [9, 2, 10, 16]}, "`zfunc` is not defined"),
        ({"zfunc": "-1"}, "reverses the diffusion"),
        ({"method": "explicit", "rate": "1e308"}, "overflowed"),
    ],
)
def test_calculation_trouble(changes, words):
    result = run(CONVERTER | {"height": 0.3} | changes)
    assert words in result.result.sections[0].message
    assert "Calculation trouble" in result.text()
    assert "Radial mean" not in result.text()


def test_a_failed_section_is_not_transferred():
    sections = [{"max_iterations": 1}, {"max_iterations": 20, "transfer": True}]
    assert "nothing to transfer" in failed(CONVERTER | {"sections": sections}).message


def test_only_changed_data_are_echoed():
    sections = [{}, {"constants": {"b": 3}}, {"rate": "a"}]
    text = run(LINEAR | {"constants": {"a": 1, "b": 2}, "sections": sections}).text()
    first, second, third = (part.split("INTEGRATION")[0].split() for part in text.split("SECTION")[1:])
    assert "beta" in first
    assert "gamma" not in first
    assert " ".join(second) == "2 LIST OF CONSTANTS Constant no. 2, b 3.0000"
    assert " ".join(third) == "3 LIST OF OPERATIONS Function Operation RATE a ZFUNC 1"


def test_a_short_bed_prints_distinct_stations_and_its_outlet():
    text = run(LINEAR | {"height": 0.007, "axial_steps": 7, "axial_prints": 2}).text()
    assert re.findall(r"(?m)^(\S+) t: ", text) == ["0.0000", "0.0030", "0.0060", "0.0070"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"inlet": {"t": 400}}, "`inlet.tann` is missing"),
        ({"rate": "-z"}, "`inlet.z` is missing"),
        ({"rate": [9, 3]}, "fetches variable 3"),
        ({"constants": {"t": 1}}, "is a variable"),
        ({"profiles": {"t": [1, 2, 3]}}, "3 values for 21 nodes"),
        ({"profiles": {"t": "1/r"}}, "not defined at r = 0"),
        ({"beta": -1}, "at least 0"),
        ({"transfer": True}, "section before"),
        ({"sections": [{}, {"transfer": True, "radial_steps": 10}]}, "cannot change"),
        ({"method": "series", "lambda2": 1}, "needs `lambda2` to be 0"),
        ({"method": "series", "rate": "1 + x"}, "R0*exp(-c*x)"),
        ({"compare": "series", "rate": "t"}, "R0*exp(-c*x)"),
        ({"radial_steps": 100_000, "axial_steps": 100_000}, "limit"),
    ],
)
def test_bad_decks(changes, words):
    with pytest.raises(DeckError, match=re.escape(words)):
        run(LINEAR | changes)


def test_help_maps_keys_to_groups():
    assert "Group 2, NRAD" in " ".join(cli("de2", "--help").stdout.split())


def test_a_mole_fraction_above_one_is_warned_of():
    assert "which no bed can have" in solved(CONVERTER | {"rate": "5"}).warnings[0]
    assert not solved(CONVERTER).warnings


@pytest.mark.parametrize("method", METHODS)
def test_zfunc_multiplies_diffusion_as_well_as_the_rate(method):
    """J0(a r) has no flux at the wall, so it fades as exp(-gamma a² ∫ZFUNC dx) above the rising mean."""
    a, r = jn_zeros(1, 1)[0] / 0.5, np.linspace(0, 0.5, 41)
    deck = LINEAR | {"beta": 0, "gamma": 0.005, "rate": 0.01, "zfunc": "1.5 + 2*x", "method": method}
    deck["profiles"] = {"z": (4 + j0(a * r)).tolist()}
    z = outlet(deck, radial_steps=40, axial_steps=400)["z"]
    exact = 4 + 2.5 + j0(a * r) * np.exp(-0.005 * a**2 * 2.5)
    # With ZFUNC on the rate alone, the axis would be 0.27 too high.
    assert z == pytest.approx(exact, abs=0.02 if method == "explicit" else 0.004)


@pytest.mark.parametrize(("method", "slack"), [("explicit", 0.3), ("implicit", 0.01)])
def test_a_zfunc_of_z_agrees_with_a_balance_over_rings(method, slack):
    edges = np.linspace(0, 0.5, 81)
    r, dr = (edges[1:] + edges[:-1]) / 2, edges[1]

    def rates(x, z):
        flux = edges * np.diff(z, prepend=z[0], append=z[-1]) / dr
        return (1 + 3 * z) ** 2 * (0.1 * (0.5 - z) + 0.003 * np.diff(flux) / (r * dr))

    start = 0.2 + 0.1 * np.cos(2 * np.pi * r)
    exact = 100 * solve_ivp(rates, (0, 1), start, "LSODA", rtol=1e-8, atol=1e-10, lband=1, uband=1).y[:, -1]
    deck = LINEAR | {"beta": 0, "gamma": 0.003, "rate": "0.1*(0.5 - z)", "zfunc": "(1 + 3*z)^2"}
    deck["profiles"] = {"z": "20 + 10*cos(2*pi*r)"}
    end = outlet(deck, method=method, radial_steps=40, axial_steps=500)
    assert end["z"][1:-1] == pytest.approx(np.interp(end["r"][1:-1], r, exact), abs=slack)


def test_the_hot_spot_is_found_between_the_printed_stations():
    # With no loss of heat, t = 400 + 40 (x - x^2/0.74) on the axis, which peaks at x = 0.37.
    deck = LINEAR | {"rate": "40*(1 - x/0.37)", "beta": 1e-6, "axial_steps": 400, "axial_prints": 2}
    values = solved(deck).values
    assert values["hot_spot"] == pytest.approx(407.4, abs=0.06)
    assert [values["hot_spot_x"], values["hot_spot_r"]] == pytest.approx([0.37, 0], abs=0.003)

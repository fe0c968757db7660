import re
from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.integrate import simpson, solve_ivp
from support import DECKS, failed, measured_order, run, solved

from qlest.errors import DeckError
from qlest.formula.tree import ZERO
from qlest.programs.cards.press import deck as press_deck

C0, M, N, RHO, WEIGHT, MU, SURFACE = 0.2231, 0.007291, 0.236, 1.38, 0.2, 0.01, 1731.6
MAT = {
    "program": "press",
    "intervals": 10,
    "basis_weight": WEIGHT,
    "compressibility": {"c0": C0, "M": M, "N": N},
    "fiber_density": RHO,
    "resistance": "davies",
    "viscosity": MU,
    "specific_surface": SURFACE,
    "permeability": "6.395e-6*e^11.3 + 0.573e-6*e^2.34",
}
RAMP = MAT | {"initial_stress": 1e4, "ramp": {"time": 0.01, "load": 1e5}, "time_step": 2e-4, "steps": 50}
PERMEABILITY = {
    "davies": lambda e: 1 / (3.5 * SURFACE**2 * (1 - e) ** 1.5 * (1 + 57 * (1 - e) ** 3)),
    "carroll": lambda e: e**3 / (SURFACE * (1 - e) * (0.12 + e)) ** 2 / (5 + np.exp(13.5 * (e - 0.8))),
    "measured": lambda e: 6.395e-6 * e**11.3 + 0.573e-6 * e**2.34,
}


def table(columns, *rows):
    return {"columns": columns.split(), "rows": [list(row) for row in rows]}


RISING = MAT | {"load": table("t P", (0, 2e4), (0.01, 1e5)), "time_step": 1e-4}


def density(u):
    return C0 + M * u**N


def conductance(u, law):
    """The flow of water for a unit gradient of stress in w, by Darcy's law."""
    return density(u) * PERMEABILITY[law](1 - density(u) / RHO) / MU


def plate_stress(deck):
    return solved(deck).tables["solution"]["u"][-deck["intervals"] - 1]


@pytest.mark.parametrize("law", PERMEABILITY)
def test_each_law_agrees_with_a_water_balance_over_cells(law):
    cells = 60
    dw = WEIGHT / cells

    def rates(t, u):
        at = np.append(u, 2e4 + 8e6 * t)
        flow = conductance((at[1:] + at[:-1]) / 2, law) * np.diff(at) / dw
        return np.diff(flow, prepend=-flow[0]) / dw * density(u) ** 2 / (M * N * u ** (N - 1))

    exact = solve_ivp(rates, (0, 0.01), np.full(cells, 2e4), "LSODA", rtol=1e-8, lband=1, uband=1).y[0, -1]
    assert plate_stress(RISING | {"resistance": law, "intervals": cells}) == pytest.approx(exact, rel=2e-4)


def test_table_v_needs_its_nonlinear_term(monkeypatch):
    """The printed table is too rough to show whether A u_w² is there, but a water balance is not."""
    deck = yaml.safe_load((DECKS / "ipc-1976/table-v.yaml").read_text(encoding="utf-8"))
    times, loads = np.array([row[:3:2] for row in deck["load"]["rows"]], dtype=float)[:15].T
    cells = 40
    dw = deck["basis_weight"] / cells

    def rates(t, u):
        at = np.append(u, np.interp(t, times, loads))
        flow = conductance((at[1:] + at[:-1]) / 2, "measured") * np.diff(at) / dw
        return np.diff(flow, prepend=-flow[0]) / dw * density(u) ** 2 / (M * N * u ** (N - 1))

    start = np.full(cells, loads[0])
    balance = solve_ivp(rates, times[[0, -1]], start, "LSODA", times, rtol=1e-7, lband=1, uband=1)
    exact = (loads - balance.y[0])[1:]

    def worst_miss():
        return np.abs(solved(deck).tables["comparison"]["hydraulic_pressure"][1:15] / exact - 1).max()

    assert worst_miss() < 0.002

    def without_a(values, whole=press_deck.read_mat):
        mat = whole(values)
        _, b, _, b_slope = mat.coefficients
        return replace(mat, coefficients=(ZERO, b, ZERO, b_slope))

    monkeypatch.setattr(press_deck, "read_mat", without_a)
    assert worst_miss() > 0.01


def test_the_water_lost_is_the_water_that_passed_the_piston():
    """The scheme is not in flux form, so the balance closes only as fast as the scheme converges. It is
    taken from 2 ms on: before that the outflow rises like sqrt(t), which Simpson's rule cannot follow.
    """
    grids, gaps = np.array([40, 80, 160]), []
    for n in grids.tolist():
        section = solved(RISING | {"intervals": n, "time_step": 2e-3 / n, "report_every": 1})
        history, u = section.tables["history"], section.tables["solution"]["u"].reshape(-1, n + 1)
        outflow = conductance(u[:, -1], "davies") * np.gradient(u, WEIGHT / n, axis=1, edge_order=2)[:, -1]
        lost = history["water"][n] - history["water"][-1]
        gaps.append(abs(simpson(outflow[n:], x=history["t"][n:]) / lost - 1))
    assert gaps[-1] < 1e-3
    assert measured_order(1 / grids, gaps) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("method", "intervals", "time_steps", "order"),
    [
        ("cn", [5, 10, 20, 40], [2e-4] * 4, 2),
        ("cn", [5] * 4, [4e-4, 2e-4, 1e-4, 5e-5], 2),
        ("expl", [5] * 4, [1e-4, 5e-5, 2.5e-5, 1.25e-5], 1),
    ],
)
def test_order_of_convergence(method, intervals, time_steps, order):
    stresses = [
        plate_stress(RISING | {"method": method, "intervals": n, "time_step": dt})
        for n, dt in zip(intervals, time_steps, strict=True)
    ]
    assert measured_order([4, 2, 1], np.abs(np.diff(stresses))) == pytest.approx(order, abs=0.2)


def test_expl_against_cn1():
    """The pinned values are from a separate implementation of the report's equations."""
    cards = RAMP | {"ramp": {"time": 0.01, "load": 1e6}, "time_step": None, "viscosity": None}
    cards["davies"] = {"b": 57, "coeff": 1.815e-5, "param": 0.001246867}
    cn1 = solved(cards | {"lambda": 0.025, "report_every": 500, "steps": 1000})
    expl = solved(cards | {"method": "expl", "lambda": 0.005, "report_every": 2500, "steps": 5000})
    by_cn1, by_expl = cn1.tables["history"]["thickness"], expl.tables["history"]["thickness"]
    assert by_expl == pytest.approx(by_cn1, abs=2e-4)
    assert by_cn1 == pytest.approx([0.6964042, 0.5444151, 0.4862907], abs=1e-6)
    assert by_expl == pytest.approx([0.6964042, 0.5444713, 0.4862907], abs=1e-6)
    assert cn1.tables["solution"]["u"][::11] == pytest.approx([1e4, 223553.9, 939433.1], rel=1e-5)
    assert expl.tables["solution"]["u"][::11] == pytest.approx([1e4, 223073.8, 939434.8], rel=1e-5)
    assert not cn1.warnings


def test_a_held_load_ends_at_the_static_thickness():
    section = solved(RAMP | {"steps": 400})
    assert section.values["thickness"] == pytest.approx(WEIGHT / density(1e5), rel=1e-8)
    assert section.values["water"] == pytest.approx(WEIGHT / density(1e5) - WEIGHT / RHO, rel=1e-8)
    assert section.tables["history"]["hydraulic_pressure"][-1] == pytest.approx(0, abs=1e-2)


def test_newton_converges_quadratically():
    loose, tight = (solved(RISING | {"tolerance": t}).values["max_iterations"] for t in (1e-10, 1e-20))
    assert tight <= loose + 1 <= 5


def test_a_run_stops_at_the_first_report_from_its_last_step_on():
    assert solved(RAMP | {"steps": 21, "report_every": 10}).tables["history"]["step"].tolist() == [
        0,
        10,
        20,
        30,
    ]


def test_the_table_reports_at_its_own_times():
    load = table("t P thickness", (2, 2e4, None), (2.00333, None, 0.65), (2.01, 1e5, 0.62))
    uneven = solved(RISING | {"load": load, "time_step": 3e-5}).tables["comparison"]
    even = solved(RISING | {"time_step": 3.33e-5, "report_every": 100}).tables["history"]
    assert uneven["t"].tolist() == [2, 2.00333, 2.01]
    assert uneven["thickness"][1] == pytest.approx(even["thickness"][1], abs=1e-6)
    assert "2003" in run(RISING | {"load": load, "report": "table"}).text()


def test_a_compression_corrects_its_load_for_inertia():
    load = table("t P_measured acceleration", (0, 3e4, -1000), (0.01, 9e4, 1000))
    piston = {"mass": 10 * np.pi, "diameter": 2}
    assert solved(RISING | {"load": load, "piston": piston}).values == pytest.approx(solved(RISING).values)


def test_tri_gives_seven_ones():
    assert solved(DECKS / "ipc-1976/tri.yaml").tables["solution"]["x"] == pytest.approx([1] * 7, abs=1e-12)


def test_an_unstable_step_names_a_lambda_that_works():
    message = failed(RISING | {"method": "explicit"}).message
    assert "unstable" in message
    safe = float(re.search(r"`lambda` to (\S+)", message)[1])
    deck = RISING | {"method": "explicit", "time_step": None, "lambda": safe}
    assert solved(deck).values["thickness"] == pytest.approx(solved(RISING).values["thickness"], abs=2e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"load": table("t P", (0, 1e6), (1e-4, 1e3), (0.01, 1e3))}, "became negative at t = "),
        ({"max_iterations": 1}, "did not converge within 1 iteration"),
        ({"calculation": "tridiagonal", "system": table("A B C R", (0, 1, 1, 1), (1, 1, 0, 2))}, "no single"),
    ],
)
def test_failures(changes, words):
    section = failed(RISING | changes)
    assert words in section.message
    assert "thickness" not in section.values


def test_ringing_gives_a_warning():
    deck = RISING | {"load": table("t P", (0, 5e4), (1e-3, 1e5), (0.1, 1e5)), "time_step": 0.01}
    assert "leaves the range of the loads" in solved(deck).warnings[0]
    assert not solved(deck | {"time_step": 5e-4}).warnings


@pytest.mark.parametrize(
    ("davies", "words"), [({"param": 0.002}, "M*N/RHO"), ({"coeff": 1e-5}, "1.81466E-05")]
)
def test_cards_that_disagree_give_a_warning(davies, words):
    assert words in solved(RAMP | {"davies": davies}).warnings[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"steps": 101}, "the load table ends after 0.01 s"),
        ({"steps": 100, "report_every": 30}, "120 steps take"),
        ({"lambda": 1}, "both given"),
        ({"time_step": None}, "`lambda` or `time_step` is missing"),
        ({"time_step": 1e-12}, "1e+10 time steps"),
        ({"load": table("t P", (0, 1e4))}, "only one time"),
        ({"load": table("t P", (0, 0), (0.01, 1e5))}, "`initial_stress` is needed"),
        ({"load": table("t P", (0, 1e4), (0.01, -1))}, "not above 0"),
        ({"load": table("t P", (0.01, 1e4), (0, 1e5))}, "runs backwards"),
        ({"load": table("t P_measured", (0, 1e4), (0.01, 1e5))}, "has no load"),
        ({"load": table("t P_measured acceleration", (0, 1e4, 0))}, "`piston` is missing"),
        ({"load": table("t P", (0, 1e4), (0.01, 1e12))}, "denser than its fibres"),
        ({"resistance": "carroll", "specific_surface": None}, "`specific_surface` is missing"),
        ({"resistance": "measured", "permeability": "1e-6*(e - 0.78)"}, "not a positive number"),
        ({"calculation": "static", "basis_weight": None}, "`basis_weight` is missing"),
        ({"calculation": "tridiagonal", "system": table("A B C R", (0, None, 1, 1))}, "lacks a value"),
    ],
)
def test_bad_decks(changes, words):
    with pytest.raises(DeckError, match=re.escape(words)):
        run(RISING | changes)


def test_a_layer_thinner_than_an_interval_is_warned_of():
    assert "within one interval" in solved(RISING | {"viscosity": 100}).warnings[-1]
    assert not solved(RISING).warnings


def tabulated(stresses):
    return table("u c", *((float(u), float(density(u))) for u in stresses))


@pytest.mark.parametrize("method", ["explicit", "crank-nicolson"])
def test_a_formula_and_a_table_give_what_the_power_law_gives(method):
    deck = RISING | {"method": method, "time_step": 2e-5, "intervals": 5}
    laws = MAT["compressibility"], f"{C0} + {M}*u^{N}", tabulated(np.geomspace(2e4, 1e5, 12))
    power, formula, rows = (solved(deck | {"compressibility": law}).tables["solution"]["u"] for law in laws)
    assert formula == pytest.approx(power, rel=1e-12)
    assert rows == pytest.approx(power, rel=2e-4)


def test_a_linear_law_gives_terzaghis_series():
    # With 1/c = 4 - u/1e6 and K = k/c, the equation is u_t = (1e6 k/mu) u_ww.
    deck = RISING | {"compressibility": "1/(4 - u/1e6)", "resistance": "measured", "intervals": 40}
    deck |= {"permeability": "1e-7*(4 - u/1e6)", "load": table("t P", (0, 2e4), (0.004, 1e5))}
    rates = 10 * ((np.arange(200) + 0.5) * np.pi / WEIGHT) ** 2
    shares = 2 * (-1) ** np.arange(200) / ((np.arange(200) + 0.5) * np.pi)
    exact = 2e7 * shares @ (-np.expm1(-0.004 * rates) / rates)
    found = solved(deck | {"time_step": 2e-5}).tables["history"]["hydraulic_pressure"][-1]
    assert found == pytest.approx(exact, rel=2e-4)


def test_a_rough_table_is_interpolated_through_its_rows_and_always_rises(tmp_path):
    rng = np.random.default_rng(0)
    for first in 0, 1e3, 1e3, 1e3:
        u = np.append(first, 1e3 + np.cumsum(10 ** rng.uniform(2, 5, 7)))
        c = 0.2 + np.cumsum(10 ** rng.uniform(-4, -1, 8))
        np.savetxt(tmp_path / "mat.csv", np.c_[u, c][::-1], delimiter=",", header="u,c", comments="")
        loads = np.union1d(u, np.linspace(u[0], u[-1], 300))
        deck = MAT | {"calculation": "static", "compressibility": str(tmp_path / "mat.csv")}
        found = solved(deck | {"load": table("t P", *enumerate(loads.tolist()))}).tables["solution"]
        assert found["static_thickness"][np.isin(loads, u)] == pytest.approx(WEIGHT / c, rel=1e-12)
        assert (np.diff(found["static_thickness"]) < 0).all()


def test_sections_merge_the_constants_but_replace_a_table():
    laws = [{"n": 0.2}, tabulated([1e4, 1e5]), MAT["compressibility"] | {"N": 0.2}]
    first, _, last = run(RISING | {"sections": [{"compressibility": law} for law in laws]}).result.sections
    assert first.values == last.values


@pytest.mark.parametrize("calculation", ["compression", "static"])
@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("0.3", "does not rise"),
        ("0.3 + 1e-6*u - 1e-11*u^2", r"does not rise with the stress at u = 5(\.01)?e\+04"),
        ("0.3 + 1e-7*u - if(u > 5e4, 0.01, 0)", "does not rise"),
        ("0.3 + 1e-7*u + if(u > 5e4, 0.01, 0)", "jumps"),
        ("sqrt(u - 3e4)/1e3", "not a positive number"),
        (table("u c", (1e4, 0.3), (5e4, 0.32), (2e5, 0.32)), "does not rise"),
        (table("u c", (1e4, 0.3), (1e4, 0.31), (2e5, 0.32)), "given twice"),
        (table("u c", (1e4, 0.3)), "fewer than two"),
        (tabulated([1e4, 9e4]), "is outside the table"),
        (tabulated([3e4, 1e5]), "20000 is outside the table"),
    ],
)
def test_bad_laws(calculation, law, words):
    with pytest.raises(DeckError, match=words):
        run(RISING | {"compressibility": law, "calculation": calculation})


def test_a_ramp_may_not_unload_the_mat_below_its_table():
    solved(RAMP | {"compressibility": tabulated([5e3, 3e4, 1e5])})
    assert "is outside the table" in failed(RAMP | {"compressibility": tabulated([1e4, 3e4, 1e5])}).message

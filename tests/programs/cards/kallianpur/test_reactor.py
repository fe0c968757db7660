import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp
from support import DECKS, failed, run, solved

from qlest.errors import DeckError
from qlest.numerics.runge_kutta import RK4, runge_kutta_step
from qlest.programs.cards.ibm360 import singles
from qlest.programs.cards.kallianpur import reactor, reactor_1978
from qlest.programs.cards.quasilinear import linearisation
from qlest.programs.cards.survey import read_rates

THESIS = yaml.safe_load((DECKS / "kallianpur-1978/reactor.yaml").read_text(encoding="utf-8"))


def own_reactor(r, p, end=1.0, **more):
    """Exact data at uneven places, integrated back from the outlet."""
    places = end * np.array([1, 0.83, 0.555, 0.3, 0.12, 0])
    x = solve_ivp(
        lambda t, z: [z[1], p * z[1] + p * r * z[0] ** 2],
        (end, 0),
        [0.3, 0],
        t_eval=places,
        rtol=1e-11,
        atol=1e-13,
    ).y[0]
    data = {"columns": ["t", "x"], "rows": np.column_stack([places, x])[:-1].tolist()}
    return {"program": "reactor", "end": end, "initial": float(x[-1]), "data": data} | more


def test_double_precision_converges_to_the_thesis_values():
    section = solved(THESIS | {"iterations": None})
    assert section.tables["parameters"]["estimate"] == pytest.approx([2.0000, 5.9992], abs=1e-4)
    assert section.tables["solution"]["y"][-1] == pytest.approx(0, abs=1e-12)
    assert not section.warnings


@pytest.mark.parametrize(("r", "p", "end"), [(1, 2, 1), (3, 8, 1), (0.7, 4, 2)])
def test_other_reactors_are_recovered(r, p, end):
    estimates = solved(own_reactor(r, p, end)).tables["parameters"]["estimate"]
    assert estimates == pytest.approx([r, p], rel=2e-3)


def test_the_emulation_runs_on_other_numbers():
    section = solved(own_reactor(3, 4, arithmetic="ibm360", step=0.04, iterations=10))
    assert section.tables["parameters"]["estimate"] == pytest.approx([3, 4], rel=0.02)
    assert "round-off" in section.warnings[0]


def test_an_emulated_run_that_stops_short_is_a_failure():
    assert "more than 5%" in failed(THESIS | {"arithmetic": "ibm360", "iterations": 2}).message


def test_an_estimate_on_the_limit_is_a_failure_that_a_higher_limit_cures():
    assert "P keeps reaching its limit of 10" in failed(own_reactor(2, 14)).message
    estimates = solved(own_reactor(2, 14, limit=20)).tables["parameters"]["estimate"]
    assert estimates == pytest.approx([2, 14], rel=2e-3)


def test_the_tolerance_ends_the_run():
    assert solved(THESIS | {"tolerance": 0.01}).values["iterations"] == 5


def test_the_1978_groupings_equal_the_derived_equations():
    curves, parameters = np.random.default_rng(1).uniform(-1, 1, (4, 2)), np.array([2.0, 6.0])
    derived = linearisation(read_rates(reactor.MODEL, reactor.UNKNOWNS, {}), ["x", "y"], reactor.UNKNOWNS)
    listed = reactor_1978.linearised(singles(curves), singles(parameters))
    assert listed.astype(float) == pytest.approx(derived(curves, parameters), abs=1e-4)
    arguments = (lambda t, z: np.sin(z), 0, parameters, 0.3)
    assert reactor_1978.classical_step(*arguments) == pytest.approx(runge_kutta_step(RK4, *arguments))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"end": 0.5}, "t = 0.6 lies beyond `end`"),
        ({"data": {"columns": ["t", "x"], "rows": [[0.5, 0.5]]}}, "1 reading after t = 0"),
        ({"arithmetic": "ibm360", "step": 1e-4}, "limit of 50000 steps"),
    ],
)
def test_a_bad_deck_is_refused(change, cause):
    with pytest.raises(DeckError, match=cause):
        run(THESIS | change)

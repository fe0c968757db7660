import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DECKS, failed, measured_order, run, solved

from qlest.errors import DeckError

METHODS = ("finite-difference", "shooting")
UPDATES = ("newton", "secant", "interpolation", "bisection", "differences")


def bvp(equations, conditions, span=(0, 1), **keys):
    return {
        "program": "bvp",
        "domain": {"x": list(span)},
        "equations": equations,
        "conditions": conditions,
    } | keys


# Each has the solution y = 1/(1 + x).
ROBIN = bvp("y'' = y^3 - y'/(1 + x)", ["y(0) - y'(0) = 2", "y(1)^2 + y'(1) = 0"], guess={"y": "1 - x/2"})
PROBLEMS = {
    "robin": ROBIN,
    "reversed": ROBIN | {"domain": {"x": [1, 0]}},
    "first order": bvp("y' = -y^2", "y(0) + y(1) = 1.5"),
    "third order": bvp("y''' = -6*y^4", ["y(0) = 1", "y'(0) = -1", "y(0.5) = 2/3"]),
    "fourth order": bvp(
        "y'''' = 24*y^2/(1 + x)^3", ["y(0) = 1", "y'(0) = -1", "y(1) = 0.5", "y''(1) = 0.25"]
    ),
    "parameter": bvp("y'' = k*y^3", ["y(0) = 1", "y'(0) = -1", "y(1) = 0.5"], parameters={"k": 1}),
}
FIN = bvp("y'' = 16*y", ["y(0) = 1", "y'(1) = 0"])
SLAB = bvp("y'' = -y'^2/(1 + y)", ["y(0) = 0", "y(1) = 1"], method="shooting", steps=10)


def order_on(deck, steps=(40, 80, 160)):
    tables = [solved(deck | {"steps": n}).tables["solution"] for n in steps]
    return measured_order(1 / np.array(steps), [np.abs(t["y"] - 1 / (1 + t["x"])).max() for t in tables])


@pytest.mark.parametrize("ends", ["ghost-node", "one-sided"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_differences_are_of_second_order(name, ends):
    deck = PROBLEMS[name] | {"method": "finite-difference", "ends": ends}
    assert order_on(deck, (160, 320, 640)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("integrator", "order"), [("euler", 1), ("implicit-euler", 1), ("rk4", 4), ("gill", 4), ("merson", 4)]
)
def test_shooting_has_the_order_of_its_integrator(integrator, order):
    deck = ROBIN | {"method": "shooting", "shooting": {"integrator": integrator}}
    assert order_on(deck, (20, 40, 80)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_without_steps_six_digits_are_reached(name, method):
    section = solved(PROBLEMS[name] | {"method": method})
    table = section.tables["solution"]
    assert table["y"] == pytest.approx(1 / (1 + table["x"]), abs=1.1e-6)
    if name == "parameter":
        assert section.tables["parameters"]["estimate"] == pytest.approx([2], rel=1e-6)


@pytest.mark.parametrize(
    ("ends", "fractions"), [("ghost-node", [47, 18, 7, 3, 2]), ("one-sided", [34, 13, 5, 2, 1])]
)
def test_the_fin_has_its_exact_fractions(ends, fractions):
    deck = FIN | {"method": "finite-difference", "steps": 4, "ends": ends, "output": {"x": {"count": 5}}}
    assert solved(deck).tables["solution"]["y"] * fractions[0] == pytest.approx(fractions, rel=1e-13)


@given(st.integers(2, 30), st.floats(-3, 3), st.floats(0.1, 3), st.sampled_from(["ghost-node", "one-sided"]))
def test_differences_are_exact_for_a_parabola(steps, a, b, ends):
    deck = bvp("y'' + a*y' = 2 + 2*a*x", ["y(0) - b*y'(0) = 0", "y(1) = 1"], constants={"a": a, "b": b})
    deck |= {
        "method": "finite-difference",
        "steps": steps,
        "ends": ends,
        "output": {"x": {"count": steps + 1}},
    }
    table = solved(deck).tables["solution"]
    assert table["y"] == pytest.approx(table["x"] ** 2, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_centre_needs_no_special_care(method):
    deck = bvp("T'' + T'/x = -8", ["T'(0) = 0", "T(0.2) = 5"], (0, 0.2), method=method, steps=10)
    table = solved(deck).tables["solution"]
    assert table["T"] == pytest.approx(5 + 2 * (0.04 - table["x"] ** 2), rel=1e-9)


def test_five_newton_passes_from_zero_give_the_reactor_as_the_notes_say():
    section = solved(DECKS / "course-notes/reactor.yaml")
    gaps = np.abs(section.tables["iterates"]["c"].reshape(-1, 7) - section.tables["solution"]["c"]).max(
        axis=1
    )
    assert gaps[5] < 1e-8 < 1e-5 < gaps[4]


def test_the_coupled_pair_keeps_its_invariant_on_a_coarse_mesh():
    assert solved(DECKS / "course-notes/coupled.yaml").tables["solution"]["invariant"] == pytest.approx(
        0, abs=1e-13
    )


def test_every_update_finds_the_same_slope_at_its_own_pace():
    found = {update: solved(SLAB | {"shooting": {"update": update}}) for update in UPDATES}
    slopes = [section.tables["solution"]["y'"][0] for section in found.values()]
    assert slopes == pytest.approx([slopes[0]] * len(UPDATES), rel=1e-7)
    assert slopes[0] == pytest.approx(1.5, rel=1e-4)
    trials = {update: section.values["trials"] for update, section in found.items()}
    assert trials["newton"] < trials["secant"] < trials["bisection"]


def test_false_position_keeps_its_bracket():
    trials = solved(SLAB | {"shooting": {"update": "interpolation", "start": {"y'": [0.2, 6]}}}).tables[
        "trials"
    ]
    starts, misses = trials["y'"], trials["miss 1"]
    chords = (misses[2:-1] - misses[0]) / (starts[2:-1] - starts[0])
    assert trials["miss slope"][2:-1] == pytest.approx(chords)


@pytest.mark.parametrize("integrator", ["euler", "implicit-euler", "gill"])
def test_the_variational_equations_give_the_slope_of_the_miss(integrator):
    def first_trial(start):
        options = {"integrator": integrator, "start": {"y'": start}}
        trials = solved(ROBIN | {"method": "shooting", "steps": 10, "shooting": options}).tables["trials"]
        return trials["miss 1"][0], trials["miss slope"][0]

    difference = (first_trial(-1.1 + 1e-5)[0] - first_trial(-1.1 - 1e-5)[0]) / 2e-5
    assert first_trial(-1.1)[1] == pytest.approx(difference, rel=1e-6)


def test_the_start_that_is_named_is_the_one_that_is_varied():
    trials = solved(ROBIN | {"method": "shooting", "steps": 20, "shooting": {"start": {"y": 0.9}}}).tables[
        "trials"
    ]
    assert trials["y"][[0, -1]] == pytest.approx([0.9, 1], abs=1e-5)


@pytest.mark.parametrize("update", ["newton", "secant", "bisection"])
def test_trials_that_run_away_are_recovered_from(update):
    troesch = bvp("y'' = 5*sinh(5*y)", ["y(0) = 0", "y(1) = 1"], method="shooting", steps=100)
    slope = solved(troesch | {"shooting": {"update": update}}).tables["solution"]["y'"][0]
    assert slope == pytest.approx(0.0457504614, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_second_solution_is_measured_against_itself(method):
    bratu = bvp(
        "y'' = -exp(y)", ["y(0) = 0", "y(1) = 0"], method=method, steps=100, guess={"y": "4*sin(pi*x)"}
    )
    section = solved(bratu)
    assert section.tables["solution"]["y"][5] == pytest.approx(4.0915, abs=2e-3)
    assert section.values["estimated_error"] < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_discrete_answer_to_a_singular_problem_is_no_result(method):
    keys = {"method": method, "steps": 20}
    assert "not unique" in failed(bvp("y'' = -y", ["y(0) = 0", "y(2*pi) = 0"], (0, "2*pi"), **keys)).message
    assert "no solution" in failed(bvp("y'' = -y", ["y(0) = 0", "y(pi) = 1"], (0, "pi"), **keys)).message


def test_a_parameter_of_zero_has_a_finite_relative_error():
    deck = bvp("y'' = a - y", ["y(0) = 0", "y'(0) = 1", "y(1) = sin(1)"], parameters={"a": 1})
    section = solved(deck | {"method": "finite-difference", "steps": 20})
    assert abs(section.tables["parameters"]["estimate"][0]) <= 1.01 * section.values["estimated_error"] < 0.01


def test_shooting_says_when_rounding_defeats_it():
    section = failed(bvp("y'' = 2500*y", ["y(0) = 1", "y(1) = 0"], method="shooting", steps=100))
    assert "last digit" in section.message
    assert list(section.tables) == ["trials"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ends": "one-sided"}, "`ends` does not apply"),
        ({"method": "finite-difference", "steps": 1}, "at least 2"),
        ({"method": "finite-difference", "shooting": {"update": "secant"}}, "`shooting` does not apply"),
        ({"method": "shooting", "merson": {"restart": True}}, "integrator `rk4`"),
        ({"method": "shooting", "shooting": {"start": {"y": 1}}}, "not an unknown start"),
        ({"method": "shooting", "shooting": {"start": {"y'": [1, 1]}}}, "the same"),
        ({"method": "shooting", "shooting": {"update": "differences", "miss_tolerance": 1}}, "does not test"),
        (
            {"method": "shooting", "shooting": {"update": "secant"}, "conditions": ["y(1) = 1", "y'(1) = 0"]},
            "finds one start",
        ),
    ],
)
def test_mistakes_are_refused_before_solving(keys, words):
    with pytest.raises(DeckError, match=words):
        run(FIN | keys)

"""Imported SBML models against their exact solutions at t = 10."""

import sys
from math import exp

import libsbml
import pytest
from exchange_support import (
    compartment,
    constraint,
    event,
    function,
    imported,
    initially,
    math,
    parameter,
    reaction,
    refusal,
    rule,
    run_imported,
    sbml,
    species,
    variable,
)
from support import cli

V = compartment(size=2)
GROWING = compartment(size=2, constant=False), rule("V'", "0.1")
RATE_OF = (
    '<functionDefinition id="slope"><annotation><symbols xmlns="http://sbml.org/annotations/symbols" '
    f'definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>'
    f"{math('lambda(a, NaN)')}</functionDefinition>"
)
CLOCK = variable("x", 0), rule("x'", "1")
DECAY = V, species("A", initialConcentration=3), parameter("k", 0.1), reaction("J", {"A": -1}, "V*k*A")
Y, Z = variable("y", 1), variable("z", 1)

CASES = {
    "an amount becomes a concentration": (
        [V, species("A", initialAmount=3), reaction("J", {"A": -2}, "0.1*A")],
        {"A": 1.5 * exp(-1), "J": 0.15 * exp(-1)},
    ),
    "substance units": (
        [V, species("A", initialConcentration=3, hasOnlySubstanceUnits=True), reaction("J", {"A": 1}, "0.5")],
        {"A": 11},
    ),
    "two compartments and a boundary species": (
        [
            V,
            compartment("W", 4),
            species("A", initialConcentration=3, boundaryCondition=True),
            species("B", "W", initialAmount=0),
            reaction("J", {"A": -1, "B": 1}, "A"),
        ],
        {"B": 7.5},
    ),
    "local parameters hide a global one": (
        [
            *DECAY,
            reaction("J2", {"A": -1}, "V*k*A", {"k": 0.2}),
            reaction("J3", {"A": 1}, "V*k*A", {"k": 0.05}),
        ],
        {"A": 3 * exp(-2.5)},
    ),
    "a function's arguments are not the model's symbols": (
        [
            function("g", "lambda(x, y, x - y)"),
            function("f", "lambda(y, x, 2*g(y, x))"),
            *CLOCK,
            Y,
            rule("y", "f(x, 3)"),
        ],
        {"y": 14},
    ),
    "a growing compartment dilutes": (
        [
            *GROWING,
            species("A", initialConcentration=3),
            species("B", initialAmount=6, constant=True),
            reaction("J", {"A": 1}, "0.3"),
        ],
        {"A": 3, "B": 2, "V": 3},
    ),
    "initial assignments use rules, rates and unknowns at time 0": (
        [*DECAY, parameter("p"), initially("p", "y + J"), Y, rule("y", "A + time"), Z, rule("z'", "p")],
        {"z": 37},
    ),
    "a stoichiometry with a rule": (
        [V, species("A", initialAmount=0), reaction("J", {"A": 1}, "1", reference="n"), rule("n", "time")],
        {"A": 25},
    ),
    "a conversion factor": (
        [
            V,
            parameter("c", 3),
            species("A", initialAmount=0, conversionFactor="c"),
            reaction("J", {"A": 1}, "1"),
        ],
        {"A": 15},
    ),
    "rateOf": ([*DECAY, Y, rule("y", "rateOf(A) + rateOf(k)")], {"y": -0.3 * exp(-1)}),
    "piecewise, and truth as a number": (
        [Y, rule("y'", "piecewise(1, time < 2, 2, xor(time < 5, false), 0) + (1 < time < 3)")],
        {"y": 11},
    ),
    "algebraic rules find their own unknowns, beside an event": (
        [
            *CLOCK,
            Y,
            variable("z", -1),
            rule("0", "z^2 - y"),
            rule("0", "y - x - 1"),
            event("y > 4", {"x": "x + 5"}),
        ],
        {"y": 16, "z": -4},
    ),
    "an algebraic rule sizes a compartment": (
        [compartment(size=2, constant=False), species("A", initialAmount=6), rule("0", "V - 2 - time")],
        {"A": 0.5},
    ),
    "first values that need an algebraic rule solved": (
        [
            *(
                compartment(constant=False),
                species("A", initialConcentration=2, constant=True),
                rule("0", "V - 4 - time"),
            ),
            *(parameter("p"), initially("p", "A*V"), Y, rule("y'", "p")),
            *(species("B", initialAmount=1), rule("0", "B - 7*A")),
        ],
        {"A": 8 / 14, "B": 4, "y": 81},
    ),
    "an algebraic rule leaves a boundary species alone": (
        [
            *CLOCK,
            compartment(),
            species("B", initialAmount=2, boundaryCondition=True),
            species("C", initialAmount=0),
            rule("0", "B + x - C"),
        ],
        {"C": 12},
    ),
    "of two events that would fire at the very end, one calls the other off": (
        [
            Y,
            variable("r", 0),
            *(event("time - r >= 0.1", {"y": f"y + {n}", "r": "time"}, persistent=False) for n in (1, 500)),
        ],
        {"y": 101},
    ),
    "a function that stands for rateOf": (
        [*CLOCK, Y, rule("y", "slope(x)"), ("FunctionDefinitions", RATE_OF)],
        {"y": 1},
    ),
    "a hundred pieces, and no other case": (
        [Y, rule("y'", f"piecewise({', '.join(f'{i}, time <= {i / 10}' for i in range(1, 101))})")],
        {"y": 506},
    ),
    "steps in an unknown": ([*CLOCK, Y, rule("y'", "factorial(ceil(x/3))")], {"y": 52}),
    "an algebraic rule whose unknown is behind another rule": (
        [*CLOCK, Y, Z, rule("z", "2*y"), rule("0", "z - x")],
        {"y": 5},
    ),
    "no unknown at all": ([Y, rule("y", "2*time")], {"y": 20}),
    "ids that a deck would misread": (
        [
            *(parameter(id, 2) for id in ("t", "null", "and", "NO", "sin")),
            variable("exp", 0),
            rule("exp'", "t*null*and*NO*sin*exp(0)*cos(pi)"),
        ],
        {"exp_": -320},
    ),
    "an event at a time": ([*CLOCK, event("time >= 4", {"x": "2*x"})], {"x": 14}),
    "an event at the last time": (
        [*CLOCK, Y, event("10 <= time", {"x": "0"}), event("time > 10", {"y": "5"})],
        {"x": 0, "y": 1},
    ),
    "a constant keeps the first value of what an event sets": (
        [*CLOCK, Y, parameter("p"), initially("p", "y"), event("x > 4", {"y": "3"}), Z, rule("z'", "p + y")],
        {"z": 33},
    ),
    "an event that holds from the start": (
        [*CLOCK, Y, Z, event("x < 1", {"y": "2"}, initial=False), event("x < 2", {"z": "2"})],
        {"y": 2, "z": 1},
    ),
    "a start on the trigger's edge": (
        [*CLOCK, Y, Z, event("x > 0", {"y": "y + 1"}), event("time > 0 && y < 9", {"z": "z + 1"})],
        {"y": 2, "z": 2},
    ),
    "times that are constants": (
        [
            Y,
            Z,
            parameter("on", 0),
            parameter("off", 10),
            event("time > on", {"y": "y + 1"}),
            event("time > off", {"y": "0"}),
            event("time >= on", {"z": "0"}),
        ],
        {"y": 2, "z": 1},
    ),
    "one event sets off another": (
        [*CLOCK, Y, Z, event("y > 1 && x < 5", {"z": "x"}), event("x > 3", {"y": "2"})],
        {"z": 3},
    ),
    "events with one trigger, by priority": (
        [
            *CLOCK,
            Y,
            Z,
            event("x > 3", {"y": "10*y"}, old_values=False, priority="1"),
            event("x > 3", {"y": "y + 1"}, priority="3"),
            event("3 < x", {"z": "y + 5"}, priority="2"),
        ],
        {"y": 20, "z": 6},
    ),
    "events with different triggers at one instant swap two values": (
        [
            *CLOCK,
            Y,
            variable("z", 7),
            event("time >= 4", {"y": "z"}),
            event("2*time >= 8 && y < 9", {"z": "y"}),
        ],
        {"y": 7, "z": 1},
    ),
    "an event that is set off comes before one of lower priority, which it calls off": (
        [
            *(*CLOCK, Y, Z),
            event("x > 3 && z < 5", {"y": "100"}, persistent=False, priority="1"),
            event("y > 1", {"z": "10*y"}, priority="y"),
            event("x > 3", {"y": "y + 1"}, priority="x"),
        ],
        {"y": 2, "z": 20},
    ),
    "an event is set off twice in one instant": (
        [
            *(*CLOCK, Y, Z),
            event("x > 3", {"y": "2"}),
            event("y == 2", {"y": "1", "z": "z + 1"}),
            event("z > 1.5 && z < 2.5", {"y": "2"}),
        ],
        {"y": 1, "z": 3},
    ),
    "a reset onto the edge of a trigger": (
        [*CLOCK, Y, event("time >= 4", {"x": "3"}), event("x > 3", {"y": "y + 1"})],
        {"y": 3},
    ),
    "a trigger in constants alone fires at the start": (
        [
            *CLOCK,
            Y,
            event("true", {"y": "y + 1"}, initial=False),
            event("2 > 1", {"y": "9"}),
            constraint("true"),
        ],
        {"y": 2, "t": 10},
    ),
    "an event resizes a compartment": (
        [
            compartment(size=2, constant=False),
            *(species(id, initialConcentration=3) for id in "ABC"),
            rule("C'", "1"),
            event("time >= 5", {"V": "4", "B": "8"}),
        ],
        {"A": 1.5, "B": 4, "C": 9},
    ),
    "a constraint ends the run": ([*CLOCK, constraint("x < 4")], {"t": 4}),
}


@pytest.fixture
def source(tmp_path):
    def write(text):
        (tmp_path / "model.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "model.xml"

    return write


@pytest.mark.parametrize("case", CASES)
def test_exact_solutions(case, source):
    parts, wanted = CASES[case]
    solution = run_imported(source(sbml(*parts))).tables["solution"]
    assert {name: solution[name][-1] for name in wanted} == pytest.approx(wanted, rel=1e-5, abs=1e-9)


def test_level_2_with_a_formula_for_a_stoichiometry(source):
    parts = V, species("A", initialAmount=0), reaction("J", {"A": 1}, "k", {"k": 1}, "n"), rule("n", "time")
    document = libsbml.readSBMLFromString(sbml(*parts))
    assert document.setLevelAndVersion(2, 4, False)
    text = libsbml.writeSBMLToString(document)
    assert "stoichiometryMath" in text
    assert run_imported(source(text)).tables["solution"]["A"][-1] == pytest.approx(25)


def test_the_deck_reads_as_if_typed(source):
    assert imported(source(sbml(*DECAY, name="Decay"))).read_text().splitlines() == [
        "# Imported from the SBML model model.xml.",
        "program: ivp",
        "title: Decay",
        "domain: {t: [0, 10]}  # SBML does not say how long to run",
        "equations:",
        "  - A' = -J/V",
        "  # Reaction rates",
        "  - J = V*k*A",
        "conditions:",
        "  - A(0) = 3",
        "constants: {V: 2, k: 0.1}",
    ]


def test_a_long_sum_runs_on_over_lines(source):
    parts = [reaction(f"inflow_{i}", {"A": 1}, "1") for i in range(1500)]
    path = source(sbml(V, species("A", initialAmount=0), *parts))
    assert max(map(len, imported(path).read_text().splitlines())) <= 110
    assert run_imported(path).tables["solution"]["A"][-1] == pytest.approx(7500)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"])
def test_a_name_stays_text_in_any_encoding(encoding, source):
    text = sbml(*DECAY, name="Kjær&#10;program: fit # &quot;")
    declared = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\r\n{text}'
    result = cli("solve", imported(source(declared.encode(encoding))))
    assert 'Kjær program: fit # "' in result.stdout


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
REFUSED = {
    "delay of an event": sbml(*CLOCK, event("x > 1", {"x": "0"}, delay="1")),
    "an equality of time and a variable": sbml(*CLOCK, Y, event("time == y && x > 0", {"y": "0"})),
    "`delay`": sbml(*CLOCK, Y, rule("y", "delay(x, 1)")),
    "`fast`": sbml(*DECAY[:3], reaction("J", {"A": -1}, "k", fast=True), version=1),
    "package `comp`": sbml(*DECAY)
    .replace("level=", COMP)
    .replace("</model>", "<comp:listOfSubmodels/></model>"),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY e "text">]>' + sbml(*DECAY, name="&e;"),
    "not valid XML": sbml(*DECAY)[:-20],
    "not valid SBML": sbml(*DECAY).replace("<reaction ", "<reaction speed='1' "),
    "not SBML": "<html></html>",
    "limit of 1000 levels": sbml(Y, ("Rules", "<a>" * 2000 + "</a>" * 2000)),
    "model.xml:3: `q` is not declared": sbml(Y, rule("y", "q")),
    "`k` no finite value": sbml(Y, parameter("k"), rule("y'", "k")),
    "`y` no initial value": sbml(variable("y"), rule("y'", "1")),
    "circular": sbml(Y, Z, rule("y", "z"), rule("z", "y")),
    "calls itself": sbml(function("f", "lambda(a, f(a))"), Y, rule("y", "f(1)")),
    "overdetermined": sbml(*CLOCK, rule("0", "x - 1")),
    "both a rule and a reaction": sbml(*DECAY, rule("A'", "1")),
    "used twice": sbml(Y, Y),
    "no kinetic law": sbml(*DECAY).replace(math("V*k*A"), ""),
    "neither SBML nor a PEtab problem": "program: ivp",
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_imported_is_named(words, source):
    message = refusal(source(REFUSED[words]))
    assert words in message
    assert "model.xml" in message


def test_the_missing_extra_is_named(source, monkeypatch):
    path = source(sbml(*DECAY))
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "`sbml` extra" in refusal(path)


def test_a_deck_is_not_overwritten_unasked(source, tmp_path):
    path = source(sbml(*DECAY))
    (tmp_path / "deck.yaml").write_text("mine")
    assert "--overwrite" in cli("import", path, "-o", tmp_path).stderr
    assert (tmp_path / "deck.yaml").read_text() == "mine"
    assert cli("import", path, "-o", tmp_path, "--overwrite").exit_code == 0
    assert "program: ivp" in (tmp_path / "deck.yaml").read_text()


def test_a_choice_among_the_unknowns_of_an_algebraic_rule_is_said(source):
    assert (
        "rules are taken to determine" in imported(source(sbml(Y, Z, rule("0", "y + z - time")))).read_text()
    )


@pytest.mark.parametrize(("other", "is_said"), [("y", True), ("z", False)])
def test_a_tie_of_priorities_is_said_where_the_order_matters(other, is_said, source):
    events = [event("time >= 1", {name: f"{name} + 1"}, priority="1") for name in ("y", other)]
    assert ("at random" in imported(source(sbml(Y, Z, *events))).read_text()) == is_said


def test_an_unused_infinite_value_is_not_dropped_unsaid(source):
    deck = imported(source(sbml(Y, rule("y'", "1"), parameter("big", "INF")))).read_text()
    assert "Left out, having no finite value and no use: big." in deck

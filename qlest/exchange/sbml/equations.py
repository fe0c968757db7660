"""From what SBML says of each symbol to a deck's unknowns, constants and starting values.

In SBML an initial value may use any symbol, and means its value at time 0. A deck's constants and conditions
can use only constants. So a rule is written out there, and the first value of an unknown gets a name.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

from qlest.errors import DeckError, Place
from qlest.exchange.algebra import TIME, expansions, in_order, replaced, value_of
from qlest.exchange.model import Amount, ImportedEvent, ImportedModel, assignment
from qlest.exchange.names import Names
from qlest.formula.derivative import directional
from qlest.formula.tree import NAN, ONE, ZERO, Expr, node, symbol, symbols, walk


@dataclass
class ModelDraft:
    """What is known of a model while it is read, by the deck's names."""

    file: str
    initial: dict[str, Expr] = field(default_factory=dict)
    rates: dict[str, Expr] = field(default_factory=dict)
    rules: dict[str, Expr] = field(default_factory=dict)
    reactions: dict[str, Expr] = field(default_factory=dict)
    algebraic: list[Expr] = field(default_factory=list)
    unknowns: list[str] = field(default_factory=list)  # of the algebraic rules
    discrete: set[str] = field(default_factory=set)  # what events set
    amounts: dict[str, Amount] = field(default_factory=dict)

    def error(self, cause: str, remedy: str) -> DeckError:
        return DeckError(cause, remedy, Place(self.file))

    def changing(self) -> frozenset[str]:
        return frozenset(("t", *self.rates, *self.unknowns, *self.discrete))

    def is_unsolved(self, first: Expr) -> bool:
        """Whether a first value needs an algebraic rule solved, as only that in a condition may."""
        return any(part.op == "apply" and part.value in self.unknowns for part in walk([first]))

    def expanded(self, expr: Expr) -> Expr:
        """The formula with rules and reactions written out. Call it once they are all read."""
        return replaced(expr, self._expansions)

    @cached_property
    def _expansions(self) -> dict[Expr, Expr]:
        return expansions(self.rules | self.reactions)


def algebraic_unknowns(equations: ModelDraft, free: Sequence[str], boundary: Collection[str]) -> list[str]:
    """For each algebraic rule, one of the `free` symbols in it: a bipartite matching, as
    in appendix B of the specification.
    """
    if not equations.algebraic:
        return []
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    inner = [name for name in free if name not in boundary]
    # Where SBML leaves a choice, a symbol that stands in the rule itself is preferred to one behind an
    # assignment rule, and any other to a boundary species.
    for derived, names in product(({}, equations.rules | equations.reactions), filter(None, (inner, free))):
        used = [set(symbols(*_through([rule], derived, ()))) for rule in equations.algebraic]
        graph = csr_array([[name in own for name in names] for own in used])
        if min(matched := maximum_bipartite_matching(graph, perm_type="column")) >= 0:
            return [names[column] for column in matched]
    cause = "the model is overdetermined: an algebraic rule has no symbol left to determine"
    raise equations.error(cause, "Remove the rule, or declare its unknown as not constant.")


def settled(
    equations: ModelDraft, events: Sequence[ImportedEvent], names: Names, settable: Collection[str]
) -> ImportedModel:
    """The model, with each starting value a formula of constants."""
    equations, events = _without_rate_of(equations, events)
    changing = equations.changing()
    # The concentration of a species that is held as an amount has a rule, but its start is its own.
    initial = {name: value for name, value in equations.initial.items() if name not in equations.rules}
    initial |= {name: equations.initial[name] for name in equations.amounts}
    derived = equations.rules | equations.reactions
    first = derived | initial
    used = {*settable, *symbols(*_through(list(initial.values()), derived, initial))}
    start_names = {
        name: names.fresh(f"{name}_0")
        for name in initial
        if name in used and name not in equations.unknowns and (name in changing or name in equations.amounts)
    }
    for name in start_names.keys() & equations.amounts.keys():
        first.update([assignment(name, symbol(name), equations.amounts)])
    meanings: dict[Expr, Expr] = {TIME: ZERO}
    meanings |= {symbol(name): node("apply", ZERO, value=name) for name in equations.unknowns}
    values: dict[str, Expr] = {}
    unsolved = set()  # these become unknowns
    for name in in_order(first):
        values[name] = replaced(first[name], meanings)
        if name not in equations.unknowns and equations.is_unsolved(values[name]):
            unsolved.add(name)
            start_names.pop(name, None)
        if name in start_names or name in unsolved or name not in initial:
            meanings[symbol(name)] = symbol(start_names[name]) if name in start_names else values[name]
    constants = {start_names[name]: values[name] for name in start_names}
    values |= {name: symbol(start) for name, start in start_names.items()}
    governed = {*equations.rates, *equations.unknowns, *derived}
    others = [name for name in initial if name not in governed]
    stepped = [name for name in others if name in equations.discrete or name in unsolved]
    rates = equations.rates | dict.fromkeys(stepped, ZERO)
    constants = {name: values[name] for name in others if name not in rates} | constants
    guess = {name: values[name] for name in equations.unknowns if values[name] is not NAN}
    guess = {name: v for name, v in guess.items() if value_of(v) != 0 and not equations.is_unsolved(v)}
    return ImportedModel(
        title="",
        credit=(),
        names=names,
        constants=constants,
        rates=rates,
        starts={name: values[name] for name in rates},
        reactions=equations.reactions,
        rules=equations.rules,
        algebraic=tuple(equations.algebraic),
        guess=guess,
        events=tuple(events),
        amounts=equations.amounts,
        start_names=start_names,
    )


def _through(formulas: list[Expr], derived: Mapping[str, Expr], own: Collection[str]) -> Iterator[Expr]:
    """The formulas, and those of the rules and reactions that they use."""
    seen = set(own)
    for expr in formulas:  # grows
        yield expr
        fresh = [name for name in symbols(expr) if name in derived and name not in seen]
        seen.update(fresh)
        formulas += [derived[name] for name in fresh]


def _without_rate_of(
    equations: ModelDraft, events: Sequence[ImportedEvent]
) -> tuple[ModelDraft, Sequence[ImportedEvent]]:
    """Each `rateOf(x)` replaced by the right side of x's equation."""
    groups = {key: getattr(equations, key) for key in ("initial", "rates", "rules", "reactions")}
    formulas = [*equations.algebraic, *(expr for group in groups.values() for expr in group.values())]
    formulas += [expr for event in events for expr in event.formulas]
    wanted = {f"rateOf({part.args[0]!r})": part for part in walk(formulas) if part.op == "prime"}
    if not wanted:
        return equations, events
    placeholders = {part: symbol(label) for label, part in wanted.items()}
    found = {}
    for label, part in wanted.items():
        inner = equations.expanded(part.args[0])
        if part.args[0].op != "symbol" or not set(equations.unknowns).isdisjoint(symbols(inner)):
            raise equations.error(f"`{label}` cannot be imported", "Write the rate out.")
        moving = {name: equations.rates[name] for name in symbols(inner) if name in equations.rates}
        found[label] = replaced(directional([inner], {"t": ONE, **moving})[0], placeholders)
    rates: dict[Expr, Expr] = {}
    for label in in_order(found):
        rates[symbol(label)] = rates[wanted[label]] = replaced(found[label], rates)

    def resolved(group: Mapping[str, Expr]) -> dict[str, Expr]:
        return {name: replaced(expr, rates) for name, expr in group.items()}

    return (
        replace(
            equations,
            algebraic=[replaced(expr, rates) for expr in equations.algebraic],
            **{key: resolved(group) for key, group in groups.items()},  # type: ignore[arg-type]
        ),
        [
            replace(
                e,
                whenever=e.whenever and replaced(e.whenever, rates),
                priority=e.priority and replaced(e.priority, rates),
                changes=resolved(e.changes),
            )
            for e in events
        ],
    )

"""Values from the past: y(t - tau), of an unknown or a defined quantity.

Each state that is read at an earlier time becomes a hidden state of the system. It has no rate: the solver
fills it in from its record of the solution, or before the start with the initial value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from qlest.errors import suggest
from qlest.formula.derivative import derivative
from qlest.formula.names import read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import NAN, Expr, call, depends_on, substitute, symbol, symbols
from qlest.model.notation import hidden, split_primes
from qlest.model.scope import Scope
from qlest.model.system import Past, System

MAX_PASTS = 2000


class Delays:
    """The delayed names that the equations use. Each is a symbol until the system is known."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.marks: dict[tuple[str, Expr], tuple[str, Source]] = {}

    def mark(self, name: str, args: list[Expr], source: Source) -> Expr:
        """What `name(args)` means."""
        ((variable, (start, end)),) = self.scope.domain.items()
        if len(args) != 1 or not depends_on(args[0], (variable,)):
            remedy = (
                f"Write products with `*`, a delay as {name}({variable} - tau), and values at a point under "
                "`conditions`."
            )
            raise source.error("an unknown is given an argument", remedy)
        if end < start:
            raise source.error(
                "a delay needs a domain that runs forwards", "Change the sign of the variable."
            )
        return symbol(self.marks.setdefault((name, args[0]), (hidden(f"mark{len(self.marks)}"), source))[0])

    def resolved(self, system: System, history: Mapping[str, Source]) -> System:
        """The system with hidden states for its marks. `history` has formulas for before the start."""
        for name, source in history.items():
            if name not in system.states and name not in system.defined:
                remedy = suggest(name, [*system.states, *system.defined])
                raise source.error(f"`{name}` has a history, but is not a quantity of the model", remedy)
        if not self.marks:
            return system
        past = _Pasts(system, history, {mark: (*key, source) for key, (mark, source) in self.marks.items()})
        rates, written = past.expanded(system.rates), past.expanded(system.written)
        defined = dict(zip(system.defined, past.expanded(list(system.defined.values())), strict=True))
        return replace(
            system,
            states=(*system.states, *past.found),
            rates=(*rates, *[NAN] * len(past.found)),
            sources=(*system.sources, *(each.source for each in past.found.values())),
            defined=defined,
            written=tuple(written),
            pasts=tuple(past.found.values()),
        )


class _Pasts:
    """`found` has each hidden state after those that its time depends on."""

    def __init__(
        self, system: System, history: Mapping[str, Source], marks: Mapping[str, tuple[str, Expr, Source]]
    ) -> None:
        self.system, self.marks, scope = system, marks, system.scope
        self.history = {
            name: read_formula(s, scope.names(), scope.callables()) for name, s in history.items()
        }
        for state in system.states:  # a history of y is one of y' too
            if state.endswith("'") and state[:-1] in self.history:
                self.history.setdefault(state, derivative(self.history[state[:-1]], system.variable))
        self.found: dict[str, Past] = {}
        self._names: dict[tuple[str, Expr], str] = {}
        self._meanings: dict[str, Expr | None] = {}  # None while it is being worked out

    def expanded(self, exprs: Sequence[Expr]) -> list[Expr]:
        return substitute(
            exprs, {name: self._meaning(name) for name in symbols(*exprs) if name in self.marks}
        )

    def _meaning(self, mark: str) -> Expr:
        name, when, source = self.marks[mark]
        if mark not in self._meanings:
            self._meanings[mark] = None
            base, order = split_primes(name)
            if order and name not in self.system.states:
                remedy = f"Only {base} and its derivatives below the highest can be delayed."
                raise source.error(f"{name} is delayed, which makes the equation neutral", remedy)
            eliminated = {k: self.system.defined[k] for k in symbols(when) if k in self.system.defined}
            (when,) = self.expanded(substitute([when], eliminated))
            if any(k.endswith("'") and k not in self.system.states for k in symbols(when)):
                raise source.error("a delay depends on a highest derivative", "Write that derivative out.")
            self._meanings[mark] = self._at(name, when, source)
        if (meaning := self._meanings[mark]) is None:
            remedy = f"Give it a short lag, as in 0.001*{name}' = ... - {name}."
            raise source.error(f"`{name}` is defined by its own past, with no derivative", remedy)
        return meaning

    def _at(self, name: str, when: Expr, source: Source) -> Expr:
        system, start = self.system, self.system.span[0]
        if name in system.states:
            if len(self.found) >= MAX_PASTS:
                raise source.error(
                    f"there are more delayed values than the limit of {MAX_PASTS}", "Use fewer."
                )
            own = self._names.setdefault((name, when), hidden(f"past{len(self._names)}"))
            self.found.setdefault(own, Past(system.states.index(name), when, source))
            value = symbol(own)
        else:
            (formula,) = self.expanded([system.defined[name]])
            # With no history of its own or of its states, it keeps its initial value.
            follows = name in self.history or depends_on(formula, self.history)
            value = self._shifted(formula, when, when if follows else call("max", when, start), source)
        if name not in self.history:
            return value
        return call(
            "if", call("<", when, start), *substitute([self.history[name]], {system.variable: when}), value
        )

    def _shifted(self, formula: Expr, when: Expr, clock: Expr, source: Source) -> Expr:
        """The formula at that time. `clock` stands for the variable itself."""
        then = {self.system.variable: clock}
        for name in symbols(formula):
            if past := self.found.get(name):
                earlier = self._shifted(past.when, when, when, source)
                then[name] = self._at(self.system.states[past.state], earlier, source)
            elif name in self.system.states:
                then[name] = self._at(name, when, source)
        return substitute([formula], then)[0]

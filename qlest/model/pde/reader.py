"""PDEs in two variables and their conditions, as in a textbook. Nothing here knows which is time."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from qlest.errors import DeckError, counted
from qlest.formula.names import as_symbols, definition_order, is_function, resolve
from qlest.formula.parser import Source, parse_equation
from qlest.formula.tree import ZERO, Expr, substitute, symbol, symbols, walk
from qlest.model.equations import Equation
from qlest.model.pde.fields import GEOMETRIES, Fields, Term
from qlest.model.pde.subscripts import MAX_ORDER, readings, subscript_variables, with_subscripts
from qlest.model.scope import Scope

MAX_UNKNOWNS = 40
MAX_TERMS = 400
MAX_NODES = 100_000  # of a formula that is differentiated; each derivative can multiply them
FAR = "@end"
_ALONG_RADIUS = ("div", "mean", "integral")
_VECTOR_CALCULUS = ("grad", "lap", "laplace", "laplacian", "del2", "nabla")
_LAYERS = (
    "Put the condition on an edge, or make that point an end of `domain`. Layers need no condition between "
    "them: write one equation, such as c_t = div(D*K*(c/K)_{x}), with D = if({x} < {at:.10g}, D1, D2) and "
    "likewise the partition coefficient K. The flux and c/K are then continuous."
)

# What `name(x, 1)` means, given the quantity, the variable that is fixed, and its value.
_AtPlace = Callable[[Expr, str, float], Expr]


class Condition(NamedTuple):
    """A `residual` that vanishes where `variable` is at the start (`end` 0) or end (1) of its domain.

    The residual holds no `div` term, and `variable` is replaced by its value. If `end` is None the
    condition joins both ends, and the symbols that belong to the far one finish with FAR: `u - u@end`.
    """

    variable: str
    end: int | None
    residual: Expr
    source: Source

    @property
    def periodic(self) -> str | None:
        """`u` for u(0, t) = u(1, t) and `u_x` for its derivative's; None for any other condition."""
        near, *others = sorted(symbols(self.residual), key=len)
        gap = symbol(near) - symbol(near + FAR), symbol(near + FAR) - symbol(near)
        return near if others and self.residual in gap else None


@dataclass(frozen=True, eq=False)
class PdeModel:
    """As many `equations` as unknowns. Their sides and the `defined` quantities keep their terms as
    symbols: `fields.expanded` writes them out.
    """

    fields: Fields
    equations: tuple[Equation, ...]
    defined: Mapping[str, Expr]
    conditions: tuple[Condition, ...]
    power: int  # of the geometry
    radial: str
    meaning: Callable[[Expr, Source], Expr]  # of a further formula in the model's names

    @property
    def residuals(self) -> list[Expr]:
        return [equation.left - equation.right for equation in self.equations]

    @property
    def formulas(self) -> list[Expr]:
        """Every formula of the model, for questions such as which inputs it uses."""
        conditions = [condition.residual for condition in self.conditions]
        return self.fields.reached([*self.residuals, *self.defined.values(), *conditions])

    @property
    def diffusing_as_in_a_slab(self) -> list[str]:
        """The unknowns with a second derivative in the radius, if no equation feels the curved geometry."""
        residuals = [self.fields.expanded(residual) for residual in self.residuals]
        if not self.power or self.radial in symbols(*residuals):
            return []
        return [name for name, by in self.fields.held(*residuals) if by.count(self.radial) > 1]

    @property
    def warnings(self) -> list[str]:
        r = self.radial
        return [
            f"The equations are those of a slab: `geometry` acts on div, and not on {u}_{r}{r}. "
            f"Write div({u}_{r}) in its place."
            for u in self.diffusing_as_in_a_slab[:1]
        ]


def read_model(
    equations: Sequence[Source],
    conditions: Sequence[Source],
    scope: Scope,
    geometry: str = "slab",
    radial: str | None = None,
    discrete: Mapping[str, Source] = {},
) -> PdeModel:
    """`div`, `mean` and `integral` act along the `radial` variable, by default the first of the domain.

    The `discrete` constants become unknowns that do not change along the other variable.
    """
    written = [_equation(source, scope) for source in equations]
    sides = [(_sides(source, scope), source) for source in conditions]
    unknowns, definitions, differential = _sorted_by_kind(
        written, [s for all_, _ in sides for s in all_], scope
    )
    radial = radial or next(iter(scope.domain))
    time = next(variable for variable in scope.domain if variable != radial)
    scope = replace(
        scope,
        constants={name: value for name, value in scope.constants.items() if name not in discrete},
        stand_ins={name: value for name, value in scope.stand_ins.items() if name not in discrete},
    )
    fields = Fields(scope, (*unknowns, *discrete), dict.fromkeys(discrete, time))
    everything = [*(e.left - e.right for e in written), *(s for all_, _ in sides for s in all_)]
    meanings = _Meanings(
        fields, radial, GEOMETRIES[geometry], {**_lumped(fields, everything), **fields.discrete}
    )
    for name in _in_order(definitions, scope):
        meanings.defined[name] = meanings.of(definitions[name].right, definitions[name].source)
    resolved = [
        Equation(meanings.of(a, source), meanings.of(b, source), source) for a, b, source in differential
    ]
    resolved += [Equation(symbol(fields.name(name, time)), ZERO, source) for name, source in discrete.items()]
    _require_one_each(resolved, fields, equations[-1])
    found = [condition for all_, source in sides for condition in _conditions(all_, source, meanings)]
    for i, condition in enumerate(found):
        if any(condition[:3] == other[:3] for other in found[:i]):
            raise condition.source.error(
                "the condition is repeated", "Replace it with the one that is missing."
            )
    defined = {name: meanings.defined[name] for name in definitions}
    return PdeModel(fields, tuple(resolved), defined, tuple(found), meanings.power, radial, meanings.of)


def _sides(source: Source, scope: Scope) -> list[Expr]:
    sides = parse_equation(with_subscripts(source, list(scope.domain), scope.__contains__))
    for expr in walk(sides):
        name = expr.value if expr.op in ("symbol", "apply") else ""
        if expr.op == "prime" or (name.endswith("'") and name[:-1] not in scope.inputs):
            remedy = f"Write a subscript, as in {' or '.join(f'u_{v}' for v in scope.domain)}."
            raise source.error("a prime does not say which variable is meant", remedy)
    return sides


def _equation(source: Source, scope: Scope) -> Equation:
    left, right, *more = _sides(source, scope)
    if more:
        raise source.error("an equation has one `=`", "Write each equation on a line of its own.")
    if left.op == "apply" and (left.args == tuple(map(symbol, scope.domain)) or _is_heading(left, scope)):
        left = symbol(left.value)
    return Equation(left, right, source)


def _is_heading(left: Expr, scope: Scope) -> bool:
    """As in D(u) = 1 + u, where the argument only says what the quantity depends on."""
    name = left.value
    is_new = not (name in scope or is_function(name) or name in _ALONG_RADIUS or name[0] == "_")
    return is_new and [arg.op for arg in left.args] == ["symbol"]


def _called(exprs: Sequence[Expr], arguments: int) -> list[str]:
    return [expr.value for expr in walk(exprs) if expr.op == "apply" and len(expr.args) == arguments]


def _lumped(fields: Fields, exprs: Sequence[Expr]) -> dict[str, str]:
    """The unknowns that are written as functions of one variable, like the b(t) of a stirred bath."""
    spelt = [found for name in _names(*exprs) if (found := fields.split(name))]
    in_both = {found[0] for name in _called(exprs, 2) if (found := fields.split(name))}
    variables = {u: {v for name, by in spelt if name == u for v in by} for u in fields.unknowns}
    return {u: min(by) for u, by in variables.items() if len(by) == 1 and u not in in_both}


def _names(*exprs: Expr) -> list[str]:
    return [expr.value for expr in walk(exprs) if expr.op in ("symbol", "apply")]


def _sorted_by_kind(
    equations: Sequence[Equation], conditions: Sequence[Expr], scope: Scope
) -> tuple[tuple[str, ...], dict[str, Equation], list[Equation]]:
    """The unknowns, the definitions by name, and the other equations."""
    # Names on the left come first, so that the columns are in the order of the equations.
    used = _names(*(e.left for e in equations), *(e.right for e in equations))
    called = _called(conditions, 2) + [name for name in _called(conditions, 1) if not is_function(name)]
    alone = [e.left.value for e in equations if e.left.op == "symbol"]
    spellings: dict[str, set[str]] = {}
    for name in (name for name in [*used, *called] if name not in scope):
        spellings.setdefault(_base(name, scope, {*alone, *used, *called} - {name}), set()).add(name)
    # `k_t = ...` defines a plain name if nothing else speaks of a k.
    plain = {name for name in alone if spellings.get(_base(name, scope, set(spellings))) == {name}}
    plain |= {name for name in alone if name in spellings}
    plain |= {name for name in alone if name not in scope and _base(name, scope, set(spellings)) in scope}
    definitions: dict[str, Equation] = {}
    differential = []
    for equation in equations:
        name = equation.left.value if equation.left.op == "symbol" else ""
        own = any(_base(n, scope, {name}) == name != n for n in _names(equation.right))
        if name in plain and name not in definitions and not own:
            definitions[name] = equation
        else:
            differential.append(equation)
    bases = dict.fromkeys(_base(name, scope, set(spellings)) for name in used if name not in (*definitions,))
    unknowns = tuple(
        base
        for base in bases
        if base in spellings
        and base not in scope
        and base not in definitions
        and (spellings[base] != {base} or (base in _called(conditions, 2) and not is_function(base)))
    )
    return unknowns, definitions, differential


def _base(name: str, scope: Scope, known: set[str]) -> str:
    """The name without its subscript. Of `c_t_x`, it is c_t if that is known and c is not."""
    found = [base for base, _ in readings(name, scope.domain)]
    return next((base for base in reversed(found) if base in known), found[-1] if found else name)


def _in_order(definitions: Mapping[str, Equation], scope: Scope) -> Sequence[str]:
    """Each defined name after those that it uses, whether plain, called or differentiated."""
    uses = {}
    for name, (_, right, source) in definitions.items():
        used = [
            n if n in definitions or n in scope else _base(n, scope, set(definitions)) for n in _names(right)
        ]
        uses[name] = (sum(map(symbol, used), ZERO), source)
    return definition_order(uses)


class _Meanings:
    """What the names in a model's formulas stand for."""

    def __init__(self, fields: Fields, radial: str, power: int, lumped: Mapping[str, str]) -> None:
        self.lumped = lumped
        self.fields, self.scope, self.radial, self.power = fields, fields.scope, radial, power
        self.defined: dict[str, Expr] = {}

    def of(self, expr: Expr, source: Source, at_place: _AtPlace | None = None) -> Expr:
        quantities = as_symbols(*self.fields.unknowns) | self.defined
        callables: dict[str, Any] = {kind: partial(self._along_radius, kind) for kind in _ALONG_RADIUS}
        for name in _names(expr):
            derivatives = [r for r in readings(name, self.scope.domain) if r[0] in quantities]
            if name in self.scope and self.fields.split(name):
                cause = f"`{name}` is declared, but is also a derivative of `{derivatives[0][0]}`"
                raise source.error(cause, "Rename what is declared.")
            if derivatives and name not in self.scope and name not in quantities:
                base, by = derivatives[0]
                quantities[name] = self._derivative(by, [quantities[base]], source)
            elif name[0] == "_" and (by := subscript_variables(name[1:], self.scope.domain) or ()):
                callables[name] = partial(self._derivative, by)
            elif name not in self.scope and name not in quantities:
                self._refuse_other_notation(name, source)
        for name, quantity in quantities.items():
            callables[name] = partial(self._with_arguments, name, quantity, at_place or self._value)
        found = resolve(expr, source, self.scope.names() | quantities, callables | self.scope.callables())
        if len(self.fields.terms) > MAX_TERMS:
            raise source.error(f"the model has more than the limit of {MAX_TERMS} brackets", "Reduce it.")
        return found

    def _refuse_other_notation(self, name: str, source: Source) -> None:
        base, _, subscript = name.rpartition("_")
        variables, r = " and ".join(self.scope.domain), self.radial
        if name.lower() in _VECTOR_CALCULUS:
            remedy = f"Write derivatives as subscripts: u_{r} for a gradient, div(u_{r}) for its divergence."
            raise source.error(f"there is no function `{name}`", remedy)
        if base in self.fields.unknowns and re.fullmatch(r"([rtxyz])\1*", subscript, re.IGNORECASE):
            cause = f"`{name}` is not declared, and {subscript[0]} is not a variable"
            raise source.error(cause, f"The `domain` has {variables}. A constant goes under `constants`.")

    def _derivative(self, by: Sequence[str], args: list[Expr], source: Source) -> Expr:
        found = args[0]
        for variable in by:
            found = self._checked(Term("div", found, variable), source)
        return found

    def _along_radius(self, kind: Any, args: list[Expr], source: Source) -> Expr:
        if len(args) != 1:
            raise source.error(f"`{kind}` takes one argument", f"It acts along {self.radial}: {kind}(u).")
        return self._checked(Term(kind, args[0], self.radial, self.power), source)

    def _checked(self, term: Term, source: Source) -> Expr:
        inner = self.fields.expanded(term.argument)
        if len(walk([inner])) > MAX_NODES or any(len(by) >= MAX_ORDER for _, by in self.fields.held(inner)):
            raise source.error(
                "the derivative is of too high an order or too large", "Write a system instead."
            )
        return self.fields.term(term)

    def _value(self, quantity: Expr, variable: str, point: float) -> Expr:
        return self.fields.term(Term("value", quantity, variable, at=point))

    def _with_arguments(
        self, name: str, quantity: Expr, at_place: _AtPlace, args: list[Expr], source: Source
    ) -> Expr:
        """u(x, t) is u itself; with a number for one variable, it is u there."""
        first, second = variables = list(self.scope.domain)
        if len(args) == 1 and name in self.defined:  # D(u) or f(x), written as a function
            if args[0].op == "symbol" and args[0].value in symbols(*self.fields.reached([quantity])):
                return quantity
            raise source.error(f"`{name}` is not a function", f"For a product, write {name}*(...).")
        if name in self.fields.discrete and len(args) == 1 and args[0].value in variables:
            return quantity
        if len(args) == 1 and (found := self.fields.split(name)) and found[0] in self.lumped:
            args = [args[0] if v == self.lumped[found[0]] else symbol(v) for v in variables]
        fixed = [(v, arg) for v, arg in zip(variables, args, strict=False) if arg is not symbol(v)]
        if len(args) != 2 or len(fixed) > 1 or any(arg.op != "number" for _, arg in fixed):
            a, b = (f"{self.scope.domain[v][0]:g}" for v in variables)
            remedy = f"In the order of `domain`, write {name}({first}, {b}) or {name}({a}, {second})."
            raise source.error(f"`{name}` takes one variable and one known number", remedy)
        if not fixed:
            return quantity
        variable, value = fixed[0][0], fixed[0][1].value
        point = self.scope.inside(variable, value)
        if point is None:
            cause = f"{value:.10g} is outside the domain, {self.scope.extent(variable)}"
            raise source.error(cause, "Correct the point, or widen `domain`.")
        return at_place(quantity, variable, point)


def _conditions(sides: Sequence[Expr], source: Source, meanings: _Meanings) -> list[Condition]:
    """One for each `=`. A quantity without arguments is taken at the place where the others are."""
    fields = meanings.fields
    places: dict[str, tuple[str, int, Expr]] = {}
    inner: list[tuple[str, float]] = []

    def at_place(quantity: Expr, variable: str, point: float) -> Expr:
        span = fields.scope.domain[variable]
        if point not in span:
            inner.append((variable, point))
            return fields.term(Term("value", quantity, variable, at=point))
        name = f"place@{len(places)}"
        places[name] = (
            variable,
            span.index(point),
            substitute([fields.expanded(quantity)], {variable: point})[0],
        )
        return symbol(name)

    *others, last = [fields.expanded(meanings.of(side, source, at_place)) for side in sides]
    for variable, point in inner:  # an edge may follow a sensor inside, but nothing can be imposed there
        if not any(place[0] == variable for place in places.values()):
            cause = f"{point:.10g} is inside the domain, {fields.scope.extent(variable)}"
            raise source.error(cause, _LAYERS.format(x=variable, at=point))
    # In u(0, t) = u(1, t) = 0, each side equals the last.
    return [_placed(side - last, places, meanings, source) for side in others]


def _placed(
    residual: Expr, places: Mapping[str, tuple[str, int, Expr]], meanings: _Meanings, source: Source
) -> Condition:
    fields = meanings.fields
    used = {name: places[name] for name in symbols(residual) if name in places}
    edges = {place[:2] for place in used.values()}
    example = (
        f"{fields.unknowns[0]}({next(iter(fields.scope.domain.values()))[0]:g}, {[*fields.scope.domain][1]})"
    )
    if len({variable for variable, _ in edges}) != 1:
        cause = "the condition joins edges that are not opposite" if edges else "the condition has no place"
        raise source.error(cause, f"Give one edge, as in {example} = 0.")
    variable, end = min(edges)
    unplaced = [name for name, _ in fields.held(residual) if name not in meanings.lumped]
    if len(edges) == 2 and (unplaced or variable in symbols(residual)):
        raise source.error("it is not clear which end is meant", f"Give each its place, as in {example}.")
    values = {}
    for name, (_, side, quantity) in used.items():
        far = {n: symbol(n + FAR) for n in symbols(quantity) if fields.split(n)}
        values[name] = substitute([quantity], far)[0] if side != end else quantity
    (residual,) = substitute([residual], {variable: fields.scope.domain[variable][end], **values})
    if not any(fields.split(name.removesuffix(FAR)) for name in symbols(residual)):
        raise source.error("the condition holds no unknown", f"Write one such as {example} = 0.")
    return Condition(variable, end if len(edges) == 1 else None, residual, source)


def _require_one_each(equations: Sequence[Equation], fields: Fields, last: Source) -> None:
    first, second = fields.scope.domain
    if not equations or not fields.unknowns:
        remedy = (
            f"Write derivatives as subscripts, as in u_{second} or u_{first}{first}, and give conditions."
        )
        raise DeckError("no equation has a derivative of an unknown", remedy, last.place)
    for left, right, source in equations:
        if left.op == "number" and not fields.held(*fields.reached([right])):
            raise source.error("no unknown is left in this equation", "Remove it, or correct its constants.")
    if len(fields.unknowns) > MAX_UNKNOWNS:
        raise last.error(f"the system is larger than the limit of {MAX_UNKNOWNS} unknowns", "Reduce it.")
    if len(equations) != len(fields.unknowns):
        cause = (
            f"the model has {counted(len(equations), 'differential equation')} for "
            f"{counted(len(fields.unknowns), 'unknown')} ({', '.join(fields.unknowns[:12])})"
        )
        remedy = "Give one equation for each unknown, declare every constant, and declare no name twice."
        raise DeckError(cause, remedy, equations[-1].source.place)

"""Whether a fit's equations hold a derivative, as the readers of ODEs and PDEs would understand them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from qlest.deck.data.reader import Table
from qlest.formula.parser import NAME, Source, parse_equation
from qlest.formula.tree import Expr, symbols, walk
from qlest.model.notation import is_primed, with_primes
from qlest.model.pde.subscripts import readings, subscript_variables, with_subscripts
from qlest.model.scope import Scope


def has_derivative(sources: Sequence[Source], scope: Scope, data: Table) -> bool:
    """`depth/dp` is a quotient if `dp` is a name of the model or a column of the data; so is `u_x` a name."""
    words = list(dict.fromkeys(word for source in sources for word in re.findall(NAME, source.text)))
    defined = {source.text.partition("=")[0].strip() for source in sources}
    doubtful = [w for w in words if w not in scope and (w[0] == "d" or readings(w, scope.domain))]
    columns = data.find(words)[0] if doubtful else []

    def is_name(word: str) -> bool:
        return word in scope or word in columns or word in defined

    if len(scope.domain) > 1:
        sides = [
            s for each in sources for s in parse_equation(with_subscripts(each, list(scope.domain), is_name))
        ]
        # A definition of y_t is no derivative, unless y is something too.
        plain = {*columns, *(name for name in defined if name.rpartition("_")[0] not in words)}
        return is_primed(sides, scope.inputs) or _is_subscripted(sides, scope, plain)
    for source in sources:
        # With no domain to name the variable, only a left side is taken for dy/dt: no plain formula has one.
        left = re.findall(rf"/\s*d({NAME}?)\d?\b", source.text.partition("=")[0])
        for variable in scope.domain or left:
            source = source if is_name(f"d{variable}") else with_primes(source, variable)
        if is_primed(parse_equation(source), scope.inputs):
            return True
    return False


def _is_subscripted(sides: Sequence[Expr], scope: Scope, plain: Collection[str]) -> bool:
    calls = {expr.value for expr in walk(sides) if expr.op == "apply"}
    if any(
        name == "div" or (name[0] == "_" and subscript_variables(name[1:], scope.domain)) for name in calls
    ):
        return True
    names = (name for name in symbols(*sides) if name not in scope and name not in plain)
    return any(base not in scope for name in names for base, _ in readings(name, scope.domain))

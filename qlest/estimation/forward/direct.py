"""Models with no derivative: each equation defines a quantity from parameters and data columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qlest.errors import suggest
from qlest.estimation.forward.model import ForwardModel, Model, Observer, Prediction, Sample
from qlest.formula.names import RESERVED, as_symbols, definition_order, resolve
from qlest.formula.parser import Source
from qlest.formula.tree import Expr, symbol, symbols
from qlest.model.equations import Equation, parse_equations
from qlest.model.scope import Scope
from qlest.numerics.arrays import EPSILON, Array, Deferred

_TOLERANCE = 1e-9  # formulas are exact and cheap, so the estimates may as well be right to nine digits
_RESTARTS = 24


@dataclass(frozen=True, eq=False)
class DirectForward(ForwardModel):
    defined: Mapping[str, Expr]
    variables: tuple[str, ...]
    parameters: tuple[str, ...]

    @cached_property
    def _observers(self) -> dict[tuple[str, ...], Observer]:
        return {}

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        if sample.quantities not in self._observers:
            exprs = [self.defined[name] for name in sample.quantities]
            self._observers[sample.quantities] = Observer(exprs, self.variables, (), self.parameters)
        rows = len(sample)
        points = np.reshape([sample.points[name] for name in self.variables], (-1, rows))
        no_states = np.empty((rows, 0)), np.empty((rows, 0, len(parameters)))
        values, slopes = self._observers[sample.quantities](points, *no_states, parameters)
        return Prediction(values, Deferred(slopes), noise=8 * EPSILON, rank_tolerance=1e-12)


def undeclared_names(sources: Sequence[Source], scope: Scope) -> list[str]:
    """The names that the formulas use and nothing declares. They have to be columns of the data."""
    definitions = _definitions(sources, scope)
    used = symbols(*(equation.right for equation in definitions.values()))
    return [name for name in used if name not in scope and name not in (*definitions, *RESERVED)]


def direct_model(
    sources: Sequence[Source], scope: Scope, columns: Collection[str], spare: Collection[str]
) -> Model:
    """The variables are those of the domain, if there is one, and the data `columns`. The data's
    `spare` columns serve for a "did you mean".
    """
    definitions, undeclared = _definitions(sources, scope), undeclared_names(sources, scope)
    variables = (*scope.domain, *columns)
    names = scope.names() | as_symbols(*variables, *definitions)
    for name in definition_order({name: (e.right, e.source) for name, e in definitions.items()}):
        _, right, source = definitions[name]
        for absent in (used for used in undeclared if used not in columns and used in symbols(right)):
            remedy = f"Add the column, or declare `{absent}` under `parameters` or `constants`."
            remedy = "Write exp(x) for e^x." if absent == "e" else suggest(absent, [*names, *spare], remedy)
            raise source.error(f"`{absent}` is not a parameter, a constant or a column of the data", remedy)
        names[name] = resolve(right, source, names, scope.callables())
    defined = {name: names[name] for name in definitions}
    needs = {name: tuple(v for v in variables if v in symbols(expr)) for name, expr in defined.items()}
    forward = DirectForward(defined, variables, scope.parameters)
    return Model(
        scope,
        variables,
        tuple(defined),
        (forward,),
        tuple(defined.values()),
        _TOLERANCE,
        _RESTARTS,
        needs,
        is_exact=True,
    )


def _definitions(sources: Sequence[Source], scope: Scope) -> dict[str, Equation]:
    definitions: dict[str, Equation] = {}
    for equation in parse_equations(sources):
        left, right, source = equation
        plain_call = left.op == "apply" and all(argument.op == "symbol" for argument in left.args)
        if plain_call and left.value not in (*RESERVED, "ln"):  # y(x) = ...
            left = symbol(left.value)
        if left.op != "symbol":
            remedy = "Solve it for the measured quantity, as in y = exp(a + b*x); or name that under `guess`."
            raise source.error("without a derivative, an equation needs one name on its left", remedy)
        if left.value in definitions or left.value in scope:
            raise source.error(f"`{left.value}` is declared twice", "Keep one of the two.")
        definitions[left.value] = Equation(left, right, source)
    return definitions

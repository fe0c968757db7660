"""Quantities that follow from a model and its parameters, with their gradients by the chain rule."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qlest.estimation import features
from qlest.estimation.forward.model import Sample
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import jacobian
from qlest.formula.tree import Expr, symbols
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array

DerivedKind = Literal["value", "when", "max", "min", "integral"]
# A sample of one quantity, the parameters and whether sensitivities are wanted; to its values (rows,) and
# those (rows, parameters), or else zeros.
Predict = Callable[[Sample, Array, bool], tuple[Array, Array]]
_Known = Mapping[str, tuple[Array, Array]]  # each name's values and gradients

_STEP = 1e-5  # of a difference along a variable, over the distance from the start
_NEAR_START = 1e-3  # of the domain: nearer than this, the step no longer shrinks
# Backward, central and forward differences of second order. The one whose points bend least is taken, but
# the central one by choice, and at an event the one after it.
_STENCILS = np.array([[0.5, -2, 1.5], [-0.5, 0, 0.5], [-1.5, 2, -0.5]])
_RELUCTANCE = np.array([10, 1, 3])
_CHANGE = 1e-3  # of a parameter, in a difference


class Probe(NamedTuple):
    """A quantity of the model at a point, which has a formula for each variable that the quantity needs.
    With `rate`, its derivative along its one variable. If `is_steady`, the point is the time infinity.
    """

    quantity: str
    point: Mapping[str, Expr]
    rate: bool = False
    is_steady: bool = False


@dataclass(frozen=True)
class Derived:
    """`formula` is in the parameters, earlier derived quantities and the `probes`, each of which may also
    use the probes before it. Unless the kind is `value`, it is a curve along `variable`, over `span`.
    """

    name: str
    kind: DerivedKind
    formula: Expr
    probes: Mapping[str, Probe]
    variable: str = ""
    span: tuple[float, float] = (0.0, 0.0)
    direction: int = 0  # of a crossing

    @property
    def uses(self) -> list[str]:
        """The names in all its formulas."""
        return symbols(self.formula, *(x for probe in self.probes.values() for x in probe.point.values()))

    @property
    def needs_steady_state(self) -> bool:
        """Whether it asks for a value at infinity."""
        return any(probe.is_steady for probe in self.probes.values())


@dataclass(frozen=True)
class Deriver:
    """One experiment's derived quantities, each after those that it uses. `points` has the places of the
    readings on each of the model's variables: a curve is looked at there too.
    """

    quantities: Sequence[Derived]
    scope: Scope
    points: Mapping[str, Array]

    def __call__(
        self, predict: Predict, parameters: Array, with_gradients: bool = True
    ) -> list[features.Feature]:
        """One for each quantity. Unless `with_gradients`, no extra work is spent on those."""
        units = np.eye(len(parameters))[:, None]
        known = {name: (parameters[j : j + 1], units[j]) for j, name in enumerate(self.scope.parameters)}
        found = []
        for derived in self.quantities:
            feature = self._feature(derived, known, predict, parameters, with_gradients)
            if with_gradients and not feature.is_smooth:
                feature = feature._replace(gradient=self._by_differences(derived, known, predict, parameters))
            known[derived.name] = np.array([feature.value]), feature.gradient[None]
            found.append(feature)
        return found

    def _by_differences(self, derived: Derived, known: _Known, predict: Predict, parameters: Array) -> Array:
        def moved(change: Array) -> float:
            nearby = {name: (values + rows @ change, rows) for name, (values, rows) in known.items()}
            return self._feature(derived, nearby, predict, parameters + change, False).value

        steps = _CHANGE * np.where(parameters != 0, np.abs(parameters), _CHANGE)
        return np.array([moved(change) - moved(-change) for change in np.diag(steps)]) / (2 * steps)

    def _feature(
        self, derived: Derived, known: _Known, predict: Predict, parameters: Array, with_gradients: bool
    ) -> features.Feature:
        sign = -1 if derived.kind == "min" else 1

        def curve(t: Array) -> tuple[Array, Array]:
            names = {**known, derived.variable: (t, np.zeros((1, len(parameters))))}
            for name, probe in derived.probes.items():
                point = {v: _chained(x, names, len(t), len(parameters)) for v, x in probe.point.items()}
                names[name] = self._probed(
                    probe, point, lambda sample: predict(sample, parameters, with_gradients)
                )
            values, gradients = _chained(derived.formula, names, len(t), len(parameters))
            return sign * values, sign * gradients

        if derived.kind == "value":
            values, gradients = curve(np.zeros(1))
            return features.Feature(float(values[0]), gradients[0])
        grid = features.first_grid(derived.span, self.points[derived.variable])
        if derived.kind == "when":
            return features.crossing(curve, grid, derived.direction)
        found = (features.area if derived.kind == "integral" else features.peak)(curve, grid)
        return found._replace(value=sign * found.value, gradient=sign * found.gradient)

    def _probed(
        self, probe: Probe, point: _Known, predict: Callable[[Sample], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        def at(points: Mapping[str, Array]) -> tuple[Array, Array]:
            """NaN outside the domain, where the model is not solved."""
            rows = max(map(len, points.values()), default=1)
            columns = {v: points.get(v, np.full(rows, np.nan)) for v in self.points}
            inside = np.ones(rows, dtype=bool)
            for variable in () if probe.is_steady else points.keys() & self.scope.domain.keys():
                low, high = sorted(self.scope.domain[variable])
                inside &= (low <= points[variable]) & (points[variable] <= high)
                columns[variable] = np.clip(np.nan_to_num(points[variable], nan=low), low, high)
            values, gradients = predict(Sample(columns, (probe.quantity,)))
            return np.where(inside, values, np.nan), gradients

        places = {variable: x for variable, (x, _) in point.items()}
        read = self._differenced(at, next(iter(places))) if probe.rate else at
        values, gradients = read(places)
        for variable, (_, moves) in point.items():
            if moves.any():
                gradients = gradients + self._differenced(read, variable)(places)[0][:, None] * moves
        return values, gradients

    def _differenced(
        self, read: Callable[[Mapping[str, Array]], tuple[Array, Array]], variable: str
    ) -> Callable[[Mapping[str, Array]], tuple[Array, Array]]:
        """The derivative of `read` along a variable. All points of a difference come from one solution, so
        that its error cancels. Beside a jump, a kink or an end of the domain, the difference is one-sided.
        """

        def slope(points: Mapping[str, Array]) -> tuple[Array, Array]:
            x = points[variable]
            start, end = self.scope.domain.get(variable, (0.0, np.inf))
            length = abs(end - start) if np.isfinite(end) else np.nanmax(np.abs(self.points[variable]))
            step = np.copysign(_STEP, end - start) * np.maximum(np.abs(x - start), _NEAR_START * length)
            x = np.where(x == end, x - _STEP * step, x)  # nothing is known after an event at the very end
            around = {
                v: (x + np.arange(-2, 3)[:, None] * step).ravel() if v == variable else np.tile(y, 5)
                for v, y in points.items()
            }
            values, gradients = (np.stack(np.split(part, 5)) for part in read(around))
            bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)), nan=np.inf)
            first = (bends * _RELUCTANCE[:, None]).argmin(axis=0)
            three = first + np.arange(3)[:, None], np.arange(len(x))
            weights = _STENCILS[first].T / step
            return (weights * values[three]).sum(axis=0), (weights[..., None] * gradients[three]).sum(axis=0)

        return slope


def _chained(formula: Expr, known: _Known, rows: int, parameters: int) -> tuple[Array, Array]:
    """The formula's values and gradients, from those of the names in it."""
    names = symbols(formula)
    arguments = np.reshape([np.broadcast_to(known[name][0], rows) for name in names], (-1, rows))
    values, *slopes = for_arrays([formula, *jacobian([formula], names)[0]], names)(arguments)
    gradients = np.zeros((rows, parameters))
    for name, slope in zip(names, slopes, strict=True):
        gradients += np.where(known[name][1] != 0, slope[:, None] * known[name][1], 0.0)
    return values, gradients

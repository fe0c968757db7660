"""A data table, matched with a model: which cells are readings, where they lie, and what each weighs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.deck.tables import Columns, Table
from qlest.errors import DeckError, counted, quoted, suggest
from qlest.estimation.forward.model import Model, Sample
from qlest.estimation.problem import Readings
from qlest.formula.compiler import for_arrays
from qlest.formula.names import RESERVED, as_numbers, as_symbols, read_formula
from qlest.formula.parser import Source, parse
from qlest.formula.tree import symbols
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array, Indices
from qlest.report.layout import general

ESTIMATE = "estimate"


class Noise(NamedTuple):
    """The deck's `sigma` and `weights`: one formula for all columns, a Group of them, or None."""

    sigma: Any
    weights: Any

    def sigma_of(self, column: str) -> Source | None:
        return self.sigma.get(column) if isinstance(self.sigma, Group) else self.sigma

    def weight_of(self, column: str) -> Source | None:
        return self.weights.get(column) if isinstance(self.weights, Group) else self.weights

    def is_estimated(self, column: str) -> bool:
        sigma = self.sigma_of(column)
        return sigma is not None and _says_estimate(sigma)

    def names(self, scope: Scope) -> list[str]:
        """Those in the formulas that have to be columns of the data."""
        sources = [
            s for given in self if given for s in (given.values() if isinstance(given, Group) else [given])
        ]
        used = symbols(*(parse(source) for source in sources if not _says_estimate(source)))
        return [n for n in used if n not in (*scope.constants, *scope.parameters, *RESERVED)]

    def refuse_strangers(self, columns: Sequence[str], quantities: Sequence[str]) -> None:
        for key, given in zip(self._fields, self, strict=True):
            for name in given if isinstance(given, Group) else ():
                if name not in quantities:
                    raise given.error(
                        name,
                        f"`{key}` names `{name}`, which is not a measured column",
                        suggest(name, columns),
                    )


def _says_estimate(source: Source) -> bool:
    return source.text.strip().casefold() == ESTIMATE


class Measurements(NamedTuple):
    readings: Readings
    notes: tuple[str, ...]  # for the report: what was used, and what was not


def read_measurements(table: Table, model: Model, noise: Noise) -> Measurements:
    needed = [
        v for v in model.variables if all(v in model.needs.get(q, model.variables) for q in model.quantities)
    ]
    names = [*model.variables, *model.quantities, *noise.names(model.scope)]
    found = table.read(needed, names, measured=model.quantities)
    present = [name for name in model.quantities if name in found.values]
    measured = [name for name in present if not np.isnan(found.values[name]).all()]
    if not measured:
        raise _nothing_to_fit(table, found, model, present)
    noise.refuse_strangers(measured, model.quantities)
    length = len(found.values[measured[0]])
    points = {name: found.values.get(name, np.full(length, np.nan)) for name in model.variables}
    order = np.lexsort([np.arange(length), *points.values()])  # by the last variable first, as time is
    parts = []
    for name in measured:
        rows = order[~np.isnan(found.values[name][order])]
        for variable in model.needs.get(name, model.variables):
            _require_points(found, name, variable, rows, table)
        weights = _weights(found, name, rows, noise, model.scope)
        if weights.any():
            parts.append((name, rows[weights > 0], weights[weights > 0]))
    if not parts:
        raise DeckError("every reading has a weight of zero", "Correct `weights`.", table.place)
    used, rows = np.unique(np.concatenate([rows for _, rows, _ in parts]), return_inverse=True)
    rows = rows if points else np.zeros_like(rows)  # a model with no variable has a single row
    sample = Sample(
        {name: _inside(x, used, name, model.scope, found) for name, x in points.items()},
        tuple(name for name, _, _ in parts),
    )
    columns = np.repeat(np.arange(len(parts)), [len(own) for _, own, _ in parts])
    values = np.concatenate([found.values[name][own] for name, own, _ in parts])
    readings = Readings(sample, rows, columns, values, np.concatenate([weights for _, _, weights in parts]))
    return Measurements(readings, (_account(found, present, readings), *found.notes))


def _nothing_to_fit(table: Table, found: Columns, model: Model, present: Sequence[str]) -> DeckError:
    if present:
        return DeckError(f"the column `{present[0]}` has no values", "Fill it in.", table.place)
    cause = (
        f"no column of the data is named after a quantity of the model ({', '.join(model.quantities[:12])})"
    )
    header = found.unused[0] if found.unused else "Header"
    remedy = (
        f"Rename a column, or map it under `data`, as in `columns: {{{model.quantities[0]}: {header[:40]}}}`."
    )
    return DeckError(cause, remedy, table.place)


def _require_points(found: Columns, name: str, variable: str, rows: Indices, table: Table) -> None:
    if variable not in found.values:
        raise DeckError(f"the data have no column `{variable}`, which `{name}` needs", "Add it.", table.place)
    for row in rows[np.isnan(found.values[variable][rows])][:1]:
        cause = f"this row has a value of `{name}` but none of `{variable}`"
        raise DeckError(cause, "Fill it in, or delete the row.", found.place(row))


def _inside(x: Array, rows: Indices, variable: str, scope: Scope, found: Columns) -> Array:
    """The points of these rows, moved onto an end of the domain if they are there but for rounding."""
    points = x[rows]
    if variable in scope.domain:
        low, high = sorted(scope.domain[variable])
        for i in np.flatnonzero((points < low) | (points > high)):
            inside = scope.inside(variable, float(points[i]))
            if inside is None:
                cause = (
                    f"{variable} = {general(points[i], 10)} is outside the domain, {scope.extent(variable)}"
                )
                raise DeckError(cause, "Widen `domain`, or delete the row.", found.place(rows[i]))
            points[i] = inside
    return points


def _weights(found: Columns, name: str, rows: Indices, noise: Noise, scope: Scope) -> Array:
    """What multiplies each residual."""
    sigma, weight = noise.sigma_of(name), noise.weight_of(name)
    if noise.sigma is not None and sigma is None:
        remedy = f"Add one, or `{name}: estimate`; a sum of squares cannot mix known and unknown units."
        raise DeckError(f"`sigma` has nothing for the measured column `{name}`", remedy, noise.sigma.start)
    known = sigma if sigma and not noise.is_estimated(name) else None
    if known and weight:
        raise weight.error(
            f"`{name}` has both a known `sigma` and `weights`",
            "Keep one: `sigma` is absolute, `weights` are relative.",
        )
    source = known or weight
    if source is None:
        return np.ones(len(rows))
    if _says_estimate(source):
        raise source.error("weights cannot be estimated", "Write `sigma: estimate` instead.")
    numbers = _evaluated(source, {column: x[rows] for column, x in found.values.items()}, scope, found)
    good = ((numbers > 1e-150) | ((numbers == 0) & (not known))) & (numbers < 1e300)
    for i in np.flatnonzero(~good)[:1]:
        what = f"{'the sigma' if known else 'the weight'} of `{name}`, {quoted(source.text)},"
        cause = f"{what} is {general(numbers[i]) if numbers[i] == numbers[i] else 'not defined'} in this row"
        remedy = "It must be a positive number. Fill in what it needs, or give it a floor with max()."
        raise DeckError(
            cause, remedy, source.place if (numbers == numbers[0]).all() else found.place(rows[i])
        )
    return 1 / numbers if known else np.sqrt(numbers)


def _evaluated(source: Source, columns: Mapping[str, Array], scope: Scope, found: Columns) -> Array:
    for name in symbols(parse(source)):
        if name in scope.parameters:
            raise source.error(
                f"the parameter `{name}` cannot be used here", "To fit the noise, write `sigma: estimate`."
            )
        if name not in (*columns, *scope.constants, *RESERVED):
            remedy = suggest(
                name, [*columns, *found.unused, *scope.constants], "Add the column, or correct the name."
            )
            raise source.error(f"`{name}` is not a constant or a column of the data", remedy)
    expr = read_formula(source, as_numbers(scope.constants) | as_symbols(*columns), scope.callables())
    return for_arrays([expr], list(columns))(np.array(list(columns.values())))[0]


def _account(found: Columns, present: Sequence[str], readings: Readings) -> str:
    used = len(readings.values)
    missing = sum(found.gaps[name] for name in present)
    weightless = sum(int((~np.isnan(found.values[name])).sum()) for name in present) - used
    text = f"{counted(used, 'value')} of {', '.join(readings.sample.quantities)} used"
    text += f", {missing} missing" * bool(missing) + f", {weightless} with no weight" * bool(weightless)
    unused = ", ".join(quoted(header, 30) for header in found.unused[:20])
    return f"{text}. Columns not used: {unused}." if unused else f"{text}."

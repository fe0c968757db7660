"""A data table, matched with a model: which cells are readings, where they lie, and what each weighs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qlest.deck.data.reader import Columns, Table
from qlest.errors import DeckError, counted, quoted
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import Model, Sample
from qlest.estimation.problem import Readings
from qlest.estimation.sigmas import consulted
from qlest.formula.tree import Expr, symbols
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array, Indices
from qlest.programs.fit.noise import Noise, read_scatter
from qlest.report.layout import general

FEW_EXPERIMENTS = 20  # more are reported together


class NoReadingsError(DeckError):
    """The table has nothing to fit."""


class Account(NamedTuple):
    """What was used of a table, and what was not."""

    columns: tuple[str, ...]
    used: int
    censored: int
    missing: int
    weightless: int
    unused: tuple[str, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        counts = {
            "of them censored": self.censored,
            "missing": self.missing,
            "with no weight": self.weightless,
        }
        text = f"{counted(self.used, 'value')} of {', '.join(self.columns)} used"
        text += "".join(f", {count} {what}" for what, count in counts.items() if count)
        unused = ", ".join(quoted(header, 30) for header in self.unused[:20])
        return f"{text}. Columns not used: {unused}." if unused else f"{text}."


def data_notes(accounts: Sequence[tuple[str, Account]]) -> tuple[str, ...]:
    """For the report, from the words that lead into each experiment's account."""
    if len(accounts) > FEW_EXPERIMENTS:
        columns, *counts, unused, notes = zip(*(account for _, account in accounts), strict=True)
        columns, unused, notes = (tuple(dict.fromkeys(chain(*parts))) for parts in (columns, unused, notes))
        used, censored, missing, weightless = map(sum, counts)
        total = Account(columns, used, censored, missing, weightless, unused, notes[:FEW_EXPERIMENTS])
        accounts = [(f"{len(accounts)} experiments: ", total)]
    return tuple(dict.fromkeys(note for lead, each in accounts for note in (f"{lead}{each}", *each.notes)))


def read_measurements(table: Table, model: Model, noise: Noise, scope: Scope) -> tuple[Readings, Account]:
    """The readings of the model's quantities that the table holds. `scope` is the experiment's own."""
    needed = [
        v for v in model.variables if all(v in model.needs.get(q, model.variables) for q in model.quantities)
    ]
    names = [*model.variables, *model.quantities, *(n for n in noise.names() if n not in scope)]
    settling = model.variables if model.forward_of(MarchedForward) else ()
    found = table.read(needed, names, measured=model.quantities, censored=model.quantities, infinite=settling)
    present = [name for name in model.quantities if name in found.values]
    measured = [name for name in present if not np.isnan(found.values[name]).all()]
    if not measured:
        raise _nothing_to_fit(table, found, model, present)
    noise.refuse_strangers(measured, model.quantities)
    length = len(found.values[measured[0]])
    points = {name: found.values.get(name, np.full(length, np.nan)) for name in model.variables}
    order = np.lexsort([np.arange(length), *points.values()])  # by the last variable first, as time is
    parts = []
    sigmas: dict[str, Expr] = {}
    for name in measured:
        rows = order[~np.isnan(found.values[name][order])]
        weights, sigma = read_scatter(found, name, rows, noise, scope, model.quantities)
        for quantity in name, *(consulted(sigma) if sigma else ()):
            for variable in model.needs.get(quantity, model.variables):
                _require_points(found, name, variable, rows, table)
        sigmas |= {name: sigma} if sigma else {}
        if weights.any():
            parts.append((name, rows[weights > 0], weights[weights > 0]))
    if not parts:
        raise NoReadingsError("every reading has a weight of zero", "Correct `weights`.", table.place)
    origins = np.concatenate([rows for _, rows, _ in parts])
    used, rows = np.unique(origins, return_inverse=True)
    rows = rows if points else np.zeros_like(rows)  # a model with no variable has a single row
    sample = Sample(
        {name: _inside(x, used, name, model.scope, found) for name, x in points.items()},
        tuple(name for name, _, _ in parts),
    )
    columns = np.repeat(np.arange(len(parts)), [len(own) for _, own, _ in parts])
    values = np.concatenate([found.values[name][own] for name, own, _ in parts])
    weights = np.concatenate([weights for _, _, weights in parts])
    sides = np.concatenate([found.censored.get(name, np.zeros(length))[own] for name, own, _ in parts])
    covariates = {n: found.values[n][origins] for n in symbols(*sigmas.values()) if n in found.values}
    readings = Readings(sample, rows, columns, values, weights, sides.astype(float), sigmas, covariates)
    return readings, _account(found, present, readings)


def _nothing_to_fit(table: Table, found: Columns, model: Model, present: Sequence[str]) -> DeckError:
    if present:
        return NoReadingsError(f"the column `{present[0]}` has no values", "Fill it in.", table.place)
    cause = (
        f"no column of the data is named after a quantity of the model ({', '.join(model.quantities[:12])})"
    )
    header = found.unused[0] if found.unused else "Header"
    remedy = (
        f"Rename a column, or map it under `data`, as in `columns: {{{model.quantities[0]}: {header[:40]}}}`."
    )
    return NoReadingsError(cause, f"{remedy} A long table needs `names_from` and `values_from`.", table.place)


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
        never = np.inf * (scope.domain[variable][1] - scope.domain[variable][0])  # the steady state
        for i in np.flatnonzero(((points < low) | (points > high)) & (points != never)):
            inside = scope.inside(variable, float(points[i]))
            if inside is None:
                cause = (
                    f"{variable} = {general(points[i], 10)} is outside the domain, {scope.extent(variable)}"
                )
                raise DeckError(cause, "Widen `domain`, or delete the row.", found.place(rows[i]))
            points[i] = inside
    return points


def _account(found: Columns, present: Sequence[str], readings: Readings) -> Account:
    used = len(readings.values)
    censored = 0 if readings.sides is None else int(np.count_nonzero(readings.sides))
    missing = sum(found.gaps[name] for name in present)
    weightless = sum(int((~np.isnan(found.values[name])).sum()) for name in present) - used
    return Account(readings.sample.quantities, used, censored, missing, weightless, found.unused, found.notes)

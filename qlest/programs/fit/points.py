"""The points at which a fitted model is printed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError, suggest
from qlest.estimation.forward.model import Model, Sample
from qlest.formula.names import read_number
from qlest.numerics.arrays import Array
from qlest.programs.common import keys


def output_sample(output: Group | None, model: Model, data: Sample) -> Sample:
    """The data's distinct points; or a grid of what `output` lists, and the data's for other variables."""
    if not model.variables:
        return Sample({}, model.quantities)
    domain = model.scope.domain
    # Times its sign, each variable ascends from the start of its domain.
    signs = [math.copysign(1, end - start) for start, end in (domain.get(v, (0, 1)) for v in model.variables)]
    rows = np.column_stack([data.points[name] for name in model.variables]) * signs
    rows = rows[~np.isinf(rows).any(axis=1)]  # a steady state is among the residuals
    placed = rows[~np.isnan(rows).any(axis=1)]
    if not output and len(placed) and (len(placed) == len(rows) or not domain):
        placed = placed[np.lexsort(placed.T)]
        distinct = placed[np.append(True, np.diff(placed, axis=0).any(axis=1))]
        return Sample(dict(zip(model.variables, (distinct * signs).T, strict=True)), model.quantities)
    axes = _listed_points(output, model, data)
    for name, sign, column in zip(model.variables, signs, rows.T, strict=True):
        if name not in axes:
            seen = sign * np.unique(column[~np.isnan(column)])
            axes[name] = seen if len(seen) or name not in domain else _somewhere(domain[name])
    if math.prod(map(len, axes.values())) > keys.MAX_ROWS:
        raise DeckError(
            f"the output has more than the limit of {keys.MAX_ROWS} rows",
            "List points for every variable under `output`.",
            output.start if output else None,
        )
    grid = np.meshgrid(*(axes[name] for name in reversed(model.variables)), indexing="ij")[::-1]
    return Sample({name: x.ravel() for name, x in zip(model.variables, grid, strict=True)}, model.quantities)


def _somewhere(span: tuple[float, float]) -> Array:
    """Even points; on an infinite domain, only its end or zero."""
    if math.isfinite(span[1] - span[0]):
        return keys.default_points(span)
    return np.array([next(filter(math.isfinite, span), 0.0)])


def _listed_points(output: Group | None, model: Model, data: Sample) -> dict[str, Array]:
    """A variable with no domain spans its data, but may be asked for beyond them."""
    domain, constants = dict(model.scope.domain), model.scope.constants
    for name, given in (output or {}).items():
        assert output
        if name not in model.variables:
            raise output.error(
                name, f"`{name}` is not a variable of the model", suggest(name, model.variables)
            )
        if name in domain:
            continue
        ends = [float(np.nanmin(data.points[name])), float(np.nanmax(data.points[name]))]
        if isinstance(given, Group):
            ends = [
                read_number(given[key], constants) if given[key] else end
                for key, end in zip(("from", "to"), ends, strict=True)
            ]
        else:
            ends = [extreme(read_number(source, constants) for source in given) for extreme in (min, max)]
        domain[name] = ends[0], ends[1]
    return keys.read_output(output, replace(model.scope, domain=domain))

"""Conditions as experiments: one for each pair of a pre-equilibration and a simulation that is measured."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from qlest.errors import quoted, suggest
from qlest.exchange.algebra import expansions, number_text
from qlest.exchange.model import ImportedEvent, ImportedModel, assignment
from qlest.exchange.petab.observables import Quantity
from qlest.exchange.petab.tables import PetabRow
from qlest.formula.tree import ZERO, Expr, symbol

Readings = dict[float, list[dict[str, float]]]  # for each time, its rows of the data file


@dataclass(frozen=True)
class ImportedExperiment:
    name: str
    remark: str
    constants: Mapping[str, Expr]
    before: str  # the id of its pre-equilibration, if it has one
    resets: tuple[ImportedEvent, ...]  # of unknowns, after that
    readings: Readings


def read_experiments(
    quantities: Sequence[Quantity],
    conditions: Mapping[str, PetabRow],
    settings: Mapping[str, Mapping[str, Expr]],
    defaults: Mapping[str, Expr],
    model: ImportedModel,
) -> list[ImportedExperiment]:
    """`settings` has the constants that each condition sets, and `defaults` the values in the deck."""
    readings = _readings(quantities, conditions)
    uses = Counter(simulated for _, simulated in readings)
    position = {id_: i for i, id_ in enumerate(conditions)}
    experiments = []
    for before, simulated in sorted(readings, key=lambda pair: position[pair[1]]):
        own = dict(settings[simulated])
        resets: dict[str, Expr] = {}
        if before:
            for name, start in model.start_names.items():
                resets.update([assignment(name, symbol(start), model.amounts)] if start in own else [])
            own = _kept_species(model, defaults, settings[before], own) | own
        experiments.append(
            ImportedExperiment(
                f"{simulated} after {before}" if before and uses[simulated] > 1 else simulated,
                conditions[simulated]["conditionName"],
                {name: value for name, value in own.items() if value is not defaults.get(name)},
                before,
                (ImportedEvent(resets, at=ZERO),) if resets else (),
                readings[before, simulated],
            )
        )
    return experiments


def _kept_species(
    model: ImportedModel, defaults: Mapping[str, Expr], first: Mapping[str, Expr], then: Mapping[str, Expr]
) -> dict[str, Expr]:
    """A species keeps the value of the pre-equilibration, even one that nothing changes, which is a constant
    and would follow the next condition. That value, for each of those.
    """
    names = [name for name in defaults if name in model.species]
    if not names:
        return {}
    before, after = expansions({**defaults, **first}), expansions({**defaults, **then})
    return {n: before[symbol(n)] for n in names if before.get(symbol(n)) is not after.get(symbol(n))}


def steady_constants(
    experiments: Sequence[ImportedExperiment],
    settings: Mapping[str, Mapping[str, Expr]],
    defaults: Mapping[str, Expr],
) -> dict[str, dict[str, Expr]]:
    """For each pre-equilibration, the constants in which it differs from any experiment that follows it.
    Stated alike for all of those, its steady state is found only once.
    """
    differing: dict[str, dict[str, Expr]] = {}
    for each in (each for each in experiments if each.before):
        first, then = {**defaults, **settings[each.before]}, {**defaults, **each.constants}
        own = differing.setdefault(each.before, {})
        own |= {name: value for name, value in first.items() if value is not then.get(name)}
    return differing


def _readings(
    quantities: Sequence[Quantity], conditions: Mapping[str, PetabRow]
) -> dict[tuple[str, str], Readings]:
    found: dict[tuple[str, str], Readings] = {}
    for quantity in quantities:
        repeats: Counter[tuple[object, ...]] = Counter()
        for row in quantity.rows:
            pair = row["preequilibrationConditionId"], row["simulationConditionId"]
            for id_ in pair if pair[0] else pair[1:]:
                if id_ not in conditions:
                    raise row.error(f"there is no condition {quoted(id_)}", suggest(id_, conditions))
            time = row.number("time")
            if not time >= 0:
                raise row.error("`time` must be 0 or more, or inf", "Correct it.")
            lines = found.setdefault(pair, {}).setdefault(time, [])
            if repeats[pair, time] == len(lines):
                lines.append({})
            lines[repeats[pair, time]] |= quantity.cells(row)
            repeats[pair, time] += 1
    return found


def data_lines(readings: Readings, quantities: Sequence[Quantity]) -> Iterator[str]:
    """The CSV file: a column for each quantity, and a row for each time and replicate."""
    present = {column for lines in readings.values() for line in lines for column in line}
    columns = [c for each in quantities for c in (each.name, *each.columns.values()) if c in present]
    yield ",".join(["t", *columns])
    for time in sorted(readings):
        for line in readings[time]:
            cells = (number_text(line[column]) if column in line else "" for column in columns)
            yield ",".join(["inf" if time == math.inf else number_text(time), *cells])


def file_names(experiments: Sequence[ImportedExperiment]) -> list[str]:
    """Names that are safe, and distinct on a disk that ignores case."""
    if len(experiments) == 1:
        return ["data.csv"]
    stems = [re.sub(r"[^A-Za-z0-9_]", "_", each.name)[:80] for each in experiments]
    counts = Counter(stem.lower() for stem in stems)
    return [
        f"data/{stem}.csv" if counts[stem.lower()] == 1 else f"data/{stem}-{i}.csv"
        for i, stem in enumerate(stems, 1)
    ]

"""Observables as defined quantities, and the measurements as readings of them.

A measurement fills the placeholders of its observable's formulas. Each way of filling them becomes a quantity
of its own, as for two gels with a scale factor each. Only numbers in the noise formula may differ from
reading to reading; they go in a column of the data.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os.path import commonprefix

from qlest.errors import counted, quoted, suggest
from qlest.exchange.algebra import build, expansions, replaced
from qlest.exchange.model import ImportedModel
from qlest.exchange.petab.formulas import read_cell, read_formula
from qlest.exchange.petab.parameters import LOG_10
from qlest.exchange.petab.tables import PetabRow, as_float
from qlest.formula.tree import ONE, Expr, depends_on, node, rewrite, symbol, symbols

_FITTED = symbol("fitted")
_KINDS = ("observable", "noise")
_NUMBER = ""  # stands for any number among a measurement's noise parameters

Filling = tuple[tuple[str, ...], tuple[str, ...]]  # the observable parameters and the noise parameters


@dataclass(frozen=True)
class Quantity:
    """An observable with its placeholders filled. `columns` has the data column of each noise parameter, by
    position, that differs between its `rows`.
    """

    name: str
    formula: Expr
    sigma: Expr
    distribution: str
    rows: Sequence[PetabRow]
    columns: Mapping[int, str]

    def cells(self, row: PetabRow) -> dict[str, float]:
        """What one measurement puts in a data file."""
        noise = row.listed("noiseParameters") if self.columns else []
        return {self.name: row.number("measurement")} | {
            column: as_float(noise[i]) or 0.0 for i, column in self.columns.items()
        }


def read_quantities(
    observables: Mapping[str, PetabRow],
    measurements: Sequence[PetabRow],
    model: ImportedModel,
    meanings: Mapping[str, Expr],
    parameters: Mapping[str, Expr],
) -> list[Quantity]:
    """`meanings` has every id that a formula may use, and `parameters` those that may fill a placeholder."""
    filled: dict[str, dict[Filling, list[PetabRow]]] = {id_: {} for id_ in observables}
    for row in measurements:
        id_ = row["observableId"]
        if id_ not in observables:
            raise row.error(f"there is no observable {quoted(id_)}", suggest(id_, observables))
        noise = tuple(cell if as_float(cell) is None else _NUMBER for cell in row.listed("noiseParameters"))
        filled[id_].setdefault((tuple(row.listed("observableParameters")), noise), []).append(row)
    names: dict[str, list[str]] = {}
    for id_, observable in observables.items():
        if not filled[id_] and not _placeholders(observable, "observable"):
            filled[id_][(), ()] = []  # unmeasured, but it can be printed
        wishes = ([f"{id_}_{s}"] if s else [id_, f"{id_}_observed"] for s in _suffixes(list(filled[id_])))
        names[id_] = [model.names.fresh(*each) for each in wishes]
    # Another formula may use an observable, unless it is filled in several ways.
    usable = {id_: symbol(names[id_][0]) for id_ in names if len({cells for cells, _ in filled[id_]}) == 1}
    meanings = {**usable, **meanings}
    quantities = [
        _quantity(name, observables[id_], rows, model, meanings, parameters)
        for id_ in observables
        for name, rows in zip(names[id_], filled[id_].values(), strict=True)
    ]
    formulas = {each.name: each.formula for each in quantities}
    definitions = expansions({**model.rules, **model.reactions, **formulas})
    moving = {*model.rates, *symbols(*model.algebraic)} - set(model.constants)
    return [replace(each, sigma=_as_sigma(each, definitions, moving)) for each in quantities]


def _placeholders(observable: PetabRow, kind: str) -> list[str]:
    id_ = observable["observableId"]
    text = f"{observable['observableFormula']} {observable['noiseFormula']}"
    used = re.findall(rf"\b{kind}Parameter([0-9]{{1,3}})_{re.escape(id_)}\b", text)
    return [f"{kind}Parameter{i + 1}_{id_}" for i in range(max(map(int, used), default=0))]


def _suffixes(fillings: Sequence[Filling]) -> list[str]:
    """What tells the fillings apart: `gel1` for scale_gel1 beside scale_gel2, or else a number."""
    if len(fillings) < 2:
        return [""] * len(fillings)
    for cells in zip(*(observable + noise for observable, noise in fillings), strict=False):
        shared = commonprefix(cells).rfind("_") + 1
        suffixes = [cell[shared:] for cell in cells]
        if len(set(suffixes)) == len(cells) and all(re.fullmatch(r"\w+", s, re.ASCII) for s in suffixes):
            return suffixes
    return [str(i + 1) for i in range(len(fillings))]


def _quantity(
    name: str,
    observable: PetabRow,
    rows: Sequence[PetabRow],
    model: ImportedModel,
    meanings: Mapping[str, Expr],
    parameters: Mapping[str, Expr],
) -> Quantity:
    if not rows:
        formula = read_formula(observable, "observableFormula", meanings)
        return Quantity(name, formula, ONE, "", rows, {})
    own = {**meanings, **dict(_filled(observable, rows[0], parameters))}
    columns = {}
    for i, placeholder in enumerate(_placeholders(observable, "noise")):
        if len({as_float(row.listed("noiseParameters")[i]) for row in rows}) > 1:
            columns[i] = model.names.fresh(f"{name}_sd", f"{name}_noise{i + 1}")
            own[placeholder] = symbol(columns[i])
    formula = read_formula(observable, "observableFormula", own)
    id_ = observable["observableId"]
    sigma = read_formula(
        observable, "noiseFormula", own if id_ in model.names else {**own, id_: symbol(name)}
    )
    transformation = observable.choice("observableTransformation", ("lin", "log", "log10"))
    distribution = observable.choice("noiseDistribution", ("normal", "laplace"))
    for row in rows:
        if not (0 if transformation != "lin" else -math.inf) < row.number("measurement") < math.inf:
            cause = f"the measurement must be finite{'' if transformation == 'lin' else ' and above 0'}"
            raise row.error(cause, "Correct it, or delete the row.")
    if transformation == "log10":  # a deck's sigma is that of the natural logarithm
        sigma = build("*", sigma, LOG_10)
    return Quantity(name, formula, sigma, "log" * (transformation != "lin") + distribution, rows, columns)


def _as_sigma(quantity: Quantity, definitions: Mapping[Expr, Expr], moving: Collection[str]) -> Expr:
    """A deck's `sigma` knows the observable as `fitted`, and any other part B of the solution as fitted(B).
    What does not depend on the solution is written out.
    """
    own = definitions[symbol(quantity.name)]

    def known(old: Expr, args: list[Expr]) -> Expr:
        meaning = replaced(old, definitions)
        if not depends_on(meaning, moving):
            return meaning
        if meaning is own:
            return _FITTED
        return node(old.op, *args, value=old.value) if args else node("apply", old, value="fitted")

    return rewrite([quantity.sigma], known)[0]


def _filled(
    observable: PetabRow, row: PetabRow, parameters: Mapping[str, Expr]
) -> Iterator[tuple[str, Expr]]:
    for kind in _KINDS:
        placeholders, cells = _placeholders(observable, kind), row.listed(f"{kind}Parameters")
        if len(cells) != len(placeholders):
            cause = (
                f"`{kind}Parameters` has {counted(len(cells), 'value')}, but {quoted(row['observableId'])} "
                f"has {counted(len(placeholders), 'placeholder')}"
            )
            raise row.error(cause, "Give one for each, with `;` between them.")
        for placeholder, cell in zip(placeholders, cells, strict=True):
            yield placeholder, read_cell(cell, row, parameters)

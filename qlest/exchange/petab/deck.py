"""A PEtab problem as a `fit` deck that starts at the nominal values."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from qlest.errors import DeckError, counted, notify, quoted
from qlest.estimation.problem import MAX_EXPERIMENTS, MAX_PARAMETERS
from qlest.exchange import deck_text
from qlest.exchange.algebra import expansions, number_text, replaced
from qlest.exchange.deck_text import inline, mapping, scalar
from qlest.exchange.model import ImportedModel
from qlest.exchange.names import is_id
from qlest.exchange.petab.experiments import (
    ImportedExperiment,
    data_lines,
    file_names,
    read_experiments,
    steady_constants,
)
from qlest.exchange.petab.formulas import read_cell
from qlest.exchange.petab.observables import Quantity, read_quantities
from qlest.exchange.petab.parameters import is_estimated, nominal_value, read_parameter
from qlest.exchange.petab.tables import PetabProblem, PetabRow
from qlest.exchange.sbml.reader import read_model
from qlest.formula.tree import NAN, Expr, substitute, symbol, symbols

_NOT_TARGETS = ("", "conditionId", "conditionName")
Keys = dict[str, Expr | str]  # of one parameter
Steady = Mapping[str, Mapping[str, Expr]]  # the constants of each pre-equilibration


def fit_deck(problem: PetabProblem) -> tuple[list[str], dict[str, list[str]]]:
    """The lines of the deck, and those of each data file by its path from the deck."""
    _check_size(problem)
    model, targets = _read_model(problem)
    remarks: list[str] = []
    constants, parameters = _read_parameters(problem, model, remarks)
    meanings = {id_: symbol(name) for id_, name in model.names.items()}
    fixed = {
        id_: symbol(name) for id_, name in model.names.items() if name in constants or name in parameters
    }
    fixed |= {id_: symbol(_holder(id_, model, row)) for id_, row in problem.parameters.items()}
    settings = {id_: dict(_set_by(row, targets, fixed)) for id_, row in problem.conditions.items()}
    constants |= {
        name: _default(name, constants, settings, problem.conditions)
        for name in targets.values()
        if name not in parameters
    }
    quantities = read_quantities(problem.observables, _measured(problem, remarks), model, meanings, fixed)
    experiments = read_experiments(quantities, problem.conditions, settings, constants, model)
    steady = steady_constants(experiments, settings, constants)
    users = [*deck_text.formulas(model), *(expr for q in quantities for expr in (q.formula, q.sigma))]
    used = _used(users, constants, experiments, steady)
    _fix_unused(parameters, constants, used, remarks)
    if idle := [column for column, name in targets.items() if name not in used]:
        remarks.append(f"The conditions set {', '.join(idle)}, which nothing uses.")
    remarks += _on_standing_time(model, constants, experiments, steady)
    for remark in remarks:
        notify(remark)
    files = file_names(experiments)
    end = max((t for each in experiments for t in each.readings if t < math.inf), default=0) or 1
    source = f"Imported from the PEtab problem {problem.name}. The model and the data are their authors'."
    lines = [
        *deck_text.heading("fit", model.title, [source], model),
        *(line for remark in remarks for line in deck_text.comment(remark)),
        f"domain: {{t: [0, {number_text(end)}]}}",
        *deck_text.model_lines(model, {each.name: each.formula for each in quantities}),
        *mapping("constants", deck_text.valued(constants, users)),
        *mapping("parameters", {name: inline(keys) for name, keys in parameters.items()}),
        *_noise_lines([each for each in quantities if each.rows]),
        *_experiment_lines(experiments, files, model, steady),
    ]
    return lines, {
        f: list(data_lines(e.readings, quantities)) for f, e in zip(files, experiments, strict=True)
    }


def _check_size(problem: PetabProblem) -> None:
    """Before the work of writing a deck that would be refused."""
    pairs = {
        (row["preequilibrationConditionId"], row["simulationConditionId"]) for row in problem.measurements
    }
    estimated = sum(map(is_estimated, problem.parameters.values()))
    sizes = (len(pairs), MAX_EXPERIMENTS, "experiment"), (estimated, MAX_PARAMETERS, "parameter")
    for count, limit, what in sizes:
        if count > limit:
            cause = f"the problem has {counted(count, what)} to fit, and the limit is {limit}"
            raise DeckError(cause, "Import a part of it.")


def _read_model(problem: PetabProblem) -> tuple[ImportedModel, dict[str, str]]:
    """The model, with the tables' own ids declared; and the constant that each column of conditions sets."""
    columns = {c: row for row in problem.conditions.values() for c in row.cells if c not in _NOT_TARGETS}
    rows = {**columns, **problem.parameters}
    model = read_model(problem.model, problem.model_place, settable=rows)
    if any(event.stop for event in model.events):
        raise DeckError("a model with a constraint cannot be fitted", "Remove it.", problem.model_place)
    new = {id_: row.place for id_, row in rows.items() if id_ not in model.names}
    model.names.declare(new.items(), fixed=new)
    for id_, row in problem.observables.items():
        if not is_id(id_):
            raise row.error(f"{quoted(id_)} is not a valid id", "Use letters, digits and `_`.")
    model = replace(model, constants={**model.constants, **{model.names[id_]: NAN for id_ in new}})
    return model, {column: _holder(column, model, row) for column, row in columns.items()}


def _holder(id_: str, model: ImportedModel, row: PetabRow) -> str:
    """The constant that has the value, or the first value, of an id."""
    name = model.start_names.get(model.names[id_], model.names[id_])
    if name not in model.constants:
        raise row.error(f"`{id_}` cannot be set, since the model has a rule for it", "Remove one of the two.")
    return name


def _read_parameters(
    problem: PetabProblem, model: ImportedModel, remarks: list[str]
) -> tuple[dict[str, Expr], dict[str, Keys]]:
    constants, parameters = dict(model.constants), {}
    for id_, row in problem.parameters.items():
        name = _holder(id_, model, row)
        if not is_estimated(row) or (keys := read_parameter(row, remarks)).get("min") is keys.get("max", NAN):
            constants[name] = nominal_value(row)
        else:
            parameters[name] = keys
            del constants[name]
    return constants, parameters


def _set_by(
    row: PetabRow, targets: Mapping[str, str], fixed: Mapping[str, Expr]
) -> Iterator[tuple[str, Expr]]:
    for column, name in targets.items():
        if row[column] not in ("", column):
            yield name, read_cell(row[column], row, fixed)


def _default(
    name: str,
    constants: Mapping[str, Expr],
    settings: Mapping[str, Mapping[str, Expr]],
    conditions: Mapping[str, PetabRow],
) -> Expr:
    """The deck's own value of a constant that conditions set: their commonest, unless one of them leaves it
    to the model.
    """
    given = [own.get(name) for own in settings.values()]
    value = constants[name]
    if all(given):
        return Counter(filter(None, given)).most_common(1)[0][0]
    for row, own in zip(conditions.values(), given, strict=True):
        if own is None and value is NAN:
            raise row.error(f"neither this condition nor the model gives `{name}` a value", "Fill it in.")
    return value


def _measured(problem: PetabProblem, remarks: list[str]) -> list[PetabRow]:
    rows = [row for row in problem.measurements if row["measurement"]]
    if not rows:
        raise DeckError("the problem has no measurements", "Add some, or import its SBML model alone.")
    if empty := len(problem.measurements) - len(rows):
        remarks.append(f"Left out: {counted(empty, 'row')} with no measurement.")
    return rows


def _used(
    users: Sequence[Expr],
    constants: Mapping[str, Expr],
    experiments: Sequence[ImportedExperiment],
    steady: Steady,
) -> set[str]:
    """The names that the formulas come to in any experiment, or in its pre-equilibration."""
    used: set[str] = set()
    direct = symbols(*users)
    for each in experiments:
        for own in each.constants, {**each.constants, **steady.get(each.before, {})}:
            values, seen = {**constants, **own}, set(direct)
            pending = [name for name in direct if name in values]
            while pending:
                fresh = set(symbols(values[pending.pop()])) - seen
                seen |= fresh
                pending += fresh & values.keys()
            used |= seen
    return used


def _fix_unused(
    parameters: dict[str, Keys], constants: dict[str, Expr], used: set[str], remarks: list[str]
) -> None:
    if unused := [name for name, keys in parameters.items() if name not in used and "prior" not in keys]:
        remarks.append(f"No measurement depends on {', '.join(unused)}: held at the nominal value.")
    for name in unused:
        start = parameters.pop(name)["start"]
        assert isinstance(start, Expr)
        constants[name] = start


def _on_standing_time(
    model: ImportedModel,
    constants: Mapping[str, Expr],
    experiments: Sequence[ImportedExperiment],
    steady: Steady,
) -> Iterator[str]:
    """PEtab does not say whether time runs in a pre-equilibration, and tools differ."""
    for each in {each.before: each for each in experiments if each.before}.values():
        own = {**constants, **each.constants, **steady[each.before], **model.rules, **model.reactions}
        meanings = expansions(own)
        rates = substitute([replaced(rate, meanings) for rate in model.rates.values()], {})  # drops 0*f(t)
        if model.events or "t" in symbols(*rates):
            yield f"In the pre-equilibration {each.before}, time stands at 0 and no event fires."


def _noise_lines(measured: Sequence[Quantity]) -> Iterator[str]:
    sigmas: Keys = {each.name: each.sigma for each in measured}
    distributions: Keys = {each.name: each.distribution for each in measured}
    for key, by_column in ("sigma", sigmas), ("distribution", distributions):
        first, *others = dict.fromkeys(by_column.values())
        if others:
            yield from mapping(key, by_column)
        elif first != "normal":
            yield f"{key}: {deck_text.value_text(first)}"


def _experiment_lines(
    experiments: Sequence[ImportedExperiment], files: Sequence[str], model: ImportedModel, steady: Steady
) -> Iterator[str]:
    if len(experiments) == 1 and not experiments[0].constants and not steady:
        yield f"data: {files[0]}"
        return
    yield "experiments:"
    anchors: dict[str, str] = {}  # a pre-equilibration is written once
    for each, file in zip(experiments, files, strict=True):
        remark = deck_text.aside(each.remark if each.remark != each.name else "")
        yield f"  - name: {scalar(each.name)}{remark}"
        yield f"    data: {file}"
        yield from mapping("constants", each.constants, "    ")
        if each.before in anchors:
            yield f"    conditions: *{anchors[each.before]}"
        elif steady.get(each.before):
            anchors[each.before] = each.before if is_id(each.before) else f"steady-{len(anchors) + 1}"
            first, *more = mapping("steady", steady[each.before], " " * 8)
            yield from (f"    conditions: &{anchors[each.before]}", f"      - {first.lstrip()}", *more)
        elif each.before:
            yield "    conditions: steady"
        if each.resets:
            yield from deck_text.event_lines((*each.resets, *model.events), "    ")

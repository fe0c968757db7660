"""From the keys of a `fit` deck to a Problem."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError, counted, suggest
from qlest.estimation.forward.choice import ode_model
from qlest.estimation.forward.direct import direct_model, undeclared_names
from qlest.estimation.forward.model import Model, Sample
from qlest.estimation.problem import Experiment, Problem, Space
from qlest.formula.names import read_number
from qlest.formula.parser import Source
from qlest.formula.tree import symbols
from qlest.model.conditions import read_conditions
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array
from qlest.programs.common import keys
from qlest.programs.common.ode_deck import read_events, read_guess, read_ode_system
from qlest.programs.common.ode_report import model_echo
from qlest.programs.common.pde_deck import read_pde
from qlest.programs.fit.experiments import differences, on_unused_constants, overlaid
from qlest.programs.fit.measurements import Noise, read_measurements
from qlest.report.layout import printable

MAX_PARAMETERS = 500
MAX_JACOBIAN_ENTRIES = 100_000_000
_FEWEST_REPLICATES = 40  # one in each tail


@dataclass(frozen=True)
class Fit:
    problem: Problem
    outputs: tuple[Sample, ...]  # for each experiment, the solution to print
    starts: int
    seed: int
    profile: bool
    bootstrap: int
    band: bool
    echo: tuple[str, ...]
    notes: tuple[str, ...]  # on the data
    warnings: tuple[str, ...] = ()  # on the deck


def read(values: Group) -> Fit:
    _check_keys(values)
    noise = Noise(values["sigma"], values["weights"])
    experiments: list[Experiment] = []
    outputs: list[Sample] = []
    notes: list[str] = []
    for number, given in enumerate(values["experiments"] or [None], 1):
        own, scope = overlaid(values, given) if given else (values, keys.read_scope(values))
        name = printable(given["name"] or str(number)) if given else ""
        if given and any(name == other.name for other in experiments):
            raise given.error("name", f"two experiments are called `{name}`", "Rename one.")
        model = _model(own, scope)
        readings, (account, *remarks) = read_measurements(own["data"], model, noise)
        experiments.append(Experiment(name, model, readings))
        outputs.append(_output(own["output"], model, readings.sample))
        notes += [f"Experiment {name}{differences(given, scope)}: {account}" if given else account, *remarks]
    problem = _problem(values, experiments, noise)
    options = {key: values[key] for key in ("starts", "seed", "profile", "bootstrap", "band")}
    scope = experiments[0].model.scope
    varying = {name for given in values["experiments"] or () for name in given["constants"] or ()}
    shared = replace(scope, constants={name: v for name, v in scope.constants.items() if name not in varying})
    return Fit(
        problem,
        tuple(outputs),
        echo=model_echo(values, shared),
        notes=tuple(notes),
        warnings=(
            *on_unused_constants(values),
            *dict.fromkeys(w for e in experiments for w in e.model.warnings),
        ),
        **options,
    )


def _check_keys(values: Group) -> None:
    if values.given("data") and values.given("experiments"):
        raise values.error(
            "data", "`data` and `experiments` are both given", "Give each experiment its own `data`."
        )
    if not values.given("data") and not values["experiments"]:
        raise values.error(
            "data", "`data` is missing", "Name a file of measurements, or give `columns` and `rows`."
        )
    if not 0 < len(values["parameters"]) <= MAX_PARAMETERS:
        cause = f"there are {counted(len(values['parameters']), 'parameter')}"
        remedy = f"Give from 1 to {MAX_PARAMETERS}, each with a start, as in {{k: 0.5}}."
        raise values.error("parameters", cause, remedy)
    if 0 < values["bootstrap"] < _FEWEST_REPLICATES:
        remedy = f"Give the number of refits: at least {_FEWEST_REPLICATES}, and better 1000."
        raise values.error("bootstrap", "so few refits cannot give a 95% interval", remedy)


def _model(values: Group, scope: Scope) -> Model:
    """The model of one experiment, of whichever kind its equations are."""
    if not _has_derivative(values["equations"], scope) and not (values["conditions"] and scope.domain):
        return _without_derivatives(values, scope)
    if not scope.domain:
        raise values.error("equations", "`domain` is missing", f"Add it. {keys.DOMAIN.help}")
    if len(scope.domain) > 2:
        raise values.error(
            "domain", f"`domain` has {len(scope.domain)} variables", "Give one, or two for a PDE."
        )
    if len(scope.domain) == 2:
        from qlest.estimation.forward.pde import pde_model  # most fits never need it

        return pde_model(read_pde(values, scope))
    system = read_ode_system(values, scope)
    conditions = read_conditions(values["conditions"] or (), system, values.place("conditions"))
    events = read_events(values["events"], system)
    for event, given in zip(events, values["events"] or (), strict=True):
        if event.stops:
            raise given.error("stop", "an event cannot stop a fit", "Remove it; the run ends with the data.")
    starts = {each.name: each.start for each in keys.read_parameters(values["parameters"], scope.constants)}
    return ode_model(system, conditions, events, read_guess(values["guess"], system, starts))


def _has_derivative(equations: Sequence[Source], scope: Scope) -> bool:
    variables = "|".join(map(re.escape, scope.domain))
    pattern = rf"['′″’]|\bd(\^?\d)?\w+ ?/ ?d({variables or '[a-z]'})\b"
    if len(scope.domain) > 1:
        pattern += rf"|\bdiv\(|^\s*\w+_({variables})+\s*="
    return any(re.search(pattern, source.text) for source in equations)


def _without_derivatives(values: Group, scope: Scope) -> Model:
    for key in ("conditions", "events", "guess"):
        if values[key]:
            raise values.error(key, f"`{key}` needs a differential equation, and there is none", "Remove it.")
    names = undeclared_names(values["equations"], scope)
    defined = [source.text.partition("=")[0].strip() for source in values["equations"]]
    found, unused = values["data"].find([*scope.domain, *names, *defined])
    return direct_model(values["equations"], scope, [name for name in names if name in found], unused)


def _problem(values: Group, experiments: Sequence[Experiment], noise: Noise) -> Problem:
    models = [each.model for each in experiments]
    parameters = keys.read_parameters(values["parameters"], models[0].scope.constants)
    used = {name for model in models for name in symbols(*model.formulas)}
    for parameter in parameters:
        if parameter.name not in used:
            cause = f"no equation or condition uses `{parameter.name}`"
            raise values["parameters"].error(parameter.name, cause, "Remove it, or use it.")
    names, start, lower, upper, log = zip(*parameters, strict=True)
    space = Space(names, np.array(start), np.array(lower), np.array(upper), np.array(log))
    problem = Problem(space, tuple(experiments), values["tolerance"] or models[0].tolerance)
    count, place = len(problem.values), "data" if values.given("data") else "experiments"
    if count < len(names):
        cause = f"{counted(count, 'value')} cannot determine {counted(len(names), 'parameter')}"
        raise values.error(place, cause, "Add data, or move some parameters to `constants`.")
    if count * len(names) > MAX_JACOBIAN_ENTRIES:
        cause = f"values times parameters exceed the limit of {MAX_JACOBIAN_ENTRIES}"
        raise values.error(place, cause, "Average the data over short spans.")
    estimated = frozenset(filter(noise.is_estimated, problem.columns))
    return replace(problem, known_sigma=noise.sigma is not None, estimated=estimated, loss=values["loss"])


def _output(output: Group | None, model: Model, data: Sample) -> Sample:
    """The data's distinct points; or a grid of what `output` lists, and the data's for other variables."""
    if not model.variables:
        return Sample({}, model.quantities)
    domain = model.scope.domain
    # Times its sign, each variable ascends from the start of its domain.
    signs = [math.copysign(1, end - start) for start, end in (domain.get(v, (0, 1)) for v in model.variables)]
    rows = np.column_stack([data.points[name] for name in model.variables]) * signs
    placed = rows[~np.isnan(rows).any(axis=1)]
    if not output and len(placed) and (len(placed) == len(rows) or not domain):
        placed = placed[np.lexsort(placed.T)]
        distinct = placed[np.append(True, np.diff(placed, axis=0).any(axis=1))]
        return Sample(dict(zip(model.variables, (distinct * signs).T, strict=True)), model.quantities)
    axes = _listed_points(output, model, data)
    for name, sign, column in zip(model.variables, signs, rows.T, strict=True):
        if name not in axes:
            seen = sign * np.unique(column[~np.isnan(column)])
            axes[name] = seen if len(seen) or name not in domain else keys.default_points(domain[name])
    if math.prod(map(len, axes.values())) > keys.MAX_ROWS:
        raise DeckError(
            f"the output has more than the limit of {keys.MAX_ROWS} rows",
            "List points for every variable under `output`.",
            output.start if output else None,
        )
    grid = np.meshgrid(*(axes[name] for name in reversed(model.variables)), indexing="ij")[::-1]
    return Sample({name: x.ravel() for name, x in zip(model.variables, grid, strict=True)}, model.quantities)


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

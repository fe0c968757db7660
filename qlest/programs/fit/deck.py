"""From the keys of a `fit` deck to a Problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError, Place, counted
from qlest.estimation.binding import Binding
from qlest.estimation.derived import Deriver
from qlest.estimation.distributions import NORMAL
from qlest.estimation.forward.choice import ode_model
from qlest.estimation.forward.direct import direct_model, undeclared_names
from qlest.estimation.forward.implicit import implicit_model
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import Model, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.estimation.outputs import Derivation, derivation
from qlest.estimation.problem import DEFAULT_ITERATIONS, MAX_PARAMETERS, Experiment, Problem
from qlest.model.equations import solved_for
from qlest.model.integrals import with_integrals
from qlest.model.scope import Scope
from qlest.programs.common import keys
from qlest.programs.common.derived import has_exact_rates, read_derived
from qlest.programs.common.ode_deck import (
    is_steady_start,
    read_events,
    read_guess,
    read_ode_system,
    read_start,
)
from qlest.programs.common.ode_report import model_echo
from qlest.programs.common.pde_deck import read_pde
from qlest.programs.fit.experiments import (
    differences,
    grouped,
    on_groups,
    on_unused_constants,
    overlaid,
    with_advice_on_columns,
    words_in,
)
from qlest.programs.fit.keys import PREDICTION
from qlest.programs.fit.measurements import Account, NoReadingsError, data_notes, read_measurements
from qlest.programs.fit.noise import Noise
from qlest.programs.fit.notation import has_derivative
from qlest.programs.fit.parameters import read_unknowns
from qlest.programs.fit.points import output_sample
from qlest.programs.fit.sharing import shared_models
from qlest.report.layout import printable
from qlest.solvers.ivp.start import refuse_contradictions

MAX_JACOBIAN_ENTRIES = 100_000_000
_WITH_MODEL = ("equations", "conditions", "events", "constants", "experiments")
_FEWEST_REPLICATES = 40  # one in each tail


@dataclass(frozen=True)
class Fit:
    """One section of a deck, read."""

    problem: Problem
    outputs: tuple[Sample, ...]  # for each experiment, the solution to print
    derived: Derivation
    starts: int = 1
    seed: int = 0
    profile: bool = False
    bootstrap: int = 0
    band: bool = False
    prediction: bool = False
    iterations: int | None = None  # the most, if the deck says
    compared: Place | None = None  # where the deck asks for a comparison, if it does
    echo: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # on the data
    likelihood: tuple[str, ...] = ()  # in words
    warnings: tuple[str, ...] = ()  # on the deck


def read(values: Group) -> Fit:
    """Raises DeckError for anything that can be known without solving."""
    if not values["parameters"]:
        values = _with_nothing_to_fit(values)
    _check_keys(values)
    noise = Noise(values["sigma"], values["weights"], values["distribution"])
    entries = grouped(values) if values["group"] else values["experiments"] or ()
    stated = [overlaid(values, given) for given in entries] or [
        (values, keys.read_scope(values, span=keys.read_span))
    ]
    try:
        models, bindings = shared_models(stated, _model)
    except DeckError as error:
        raise with_advice_on_columns(values, error) from None
    parts: dict[int, _Part] = {}
    names, empty = _names(entries), []
    for i, (given, (own, scope), model) in enumerate(zip(entries or [None], stated, models, strict=True)):
        try:
            parts[i] = _part(names[i], given, own, scope, model, noise)
        except NoReadingsError:
            empty.append(names[i])
            if not values["group"] or len(empty) == len(names):
                raise
    experiments, outputs, derivers, accounts = zip(*parts.values(), strict=True)
    kept = {number: bindings[i] for number, i in enumerate(parts) if i in bindings}
    problem = _problem(values, experiments, kept, noise)
    scope = stated[0][1]
    varying = {name for given in entries for name in given["constants"] or ()}
    shared = replace(scope, constants={name: v for name, v in scope.constants.items() if name not in varying})
    return Fit(
        problem,
        tuple(outputs),
        **{key: values[key] for key in ("starts", "seed", "profile", "bootstrap", "iterations")},
        band=bool(values["band"]),
        prediction=values["band"] == PREDICTION,
        derived=derivation(problem, derivers, list(values["derived"] or ())),
        compared=values.place("compare") if values["compare"] else None,
        echo=model_echo(values, shared),
        notes=data_notes(accounts),
        likelihood=noise.described(problem.columns),
        warnings=(
            *on_unused_constants(values),
            *(on_groups(names, empty) if values["group"] else ()),
            *dict.fromkeys(w for each in problem.experiments for w in each.model.warnings),
        ),
    )


def _with_nothing_to_fit(values: Group) -> Group:
    """The model is just held against the readings."""
    places = {key: values.place(key) for key in values if values.given(key)}
    return Group({**values, "parameters": Group({}, {}, values.start), "iterations": 0}, places, values.start)


def _names(entries: Sequence[Group]) -> list[str]:
    """Of the experiments. Plain `data` is one, with no name."""
    names: dict[str, None] = {}
    for number, given in enumerate(entries, 1):
        if (name := printable(given["name"] or str(number))) in names:
            raise given.error("name", f"two experiments are called `{name}`", "Rename one.")
        names[name] = None
    return list(names) or [""]


class _Part(NamedTuple):
    """One experiment's share of a Fit."""

    experiment: Experiment
    output: Sample
    deriver: Deriver
    account: tuple[str, Account]


def _part(name: str, given: Group | None, values: Group, scope: Scope, model: Model, noise: Noise) -> _Part:
    readings, account = read_measurements(values["data"], model, noise, scope)
    if given and values["group"]:  # the columns that became constants were used
        taken = {constant.casefold() for constant in given["constants"] or ()}
        account = account._replace(unused=tuple(h for h in account.unused if h.casefold() not in taken))
    needs = {quantity: model.needs.get(quantity, model.variables) for quantity in model.quantities}
    ode, marched = model.forward_of(OdeForward), model.forward_of(MarchedForward)
    exact = bool(
        values["derived"] and ode and has_exact_rates(ode.system, marched.initial.events if marched else ())
    )
    derived = read_derived(values, scope, needs, is_marched=bool(marched), exact_rates=exact)
    is_read_steady = any(np.isinf(x).any() for x in readings.sample.points.values())
    if is_read_steady or any(each.needs_steady_state for each in derived):  # only a march gets there
        model = replace(model, forwards=tuple(f for f in model.forwards if isinstance(f, MarchedForward)))
    return _Part(
        Experiment(name, model, readings),
        output_sample(values["output"], model, readings.sample),
        Deriver(derived, scope, readings.sample.points),
        (f"Experiment {name}{differences(given, scope)}: " if given else "", account),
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
    if values["group"] and values["experiments"]:
        remedy = "Keep `group` with one table under `data`; or give each experiment its rows with `where`."
        raise values.error("group", "`group` and `experiments` are both given", remedy)
    if values["compare"] and (values["loss"] != "squares" or values["iterations"] == 0):
        cause = "only fits that reach the optimum of a likelihood can be compared"
        raise values.error("compare", cause, "Remove `loss` or `iterations: 0`, or write `compare: false`.")
    if len(values["parameters"]) > MAX_PARAMETERS:
        cause = f"there are {counted(len(values['parameters']), 'parameter')}"
        remedy = f"Give at most {MAX_PARAMETERS}, and move the others to `constants`."
        raise values.error("parameters", cause, remedy)
    if 0 < values["bootstrap"] < _FEWEST_REPLICATES:
        remedy = f"Give the number of refits: at least {_FEWEST_REPLICATES}, and better 1000."
        raise values.error("bootstrap", "so few refits cannot give a 95% interval", remedy)


def _model(values: Group, scope: Scope) -> Model:
    """The model of one experiment, of whichever kind its equations are."""
    is_stated = values["conditions"] and scope.domain
    if not is_stated and not has_derivative(values["equations"], scope, values["data"]):
        return _without_derivatives(values, scope)
    if not scope.domain:
        raise values.error("equations", "`domain` is missing", f"Add it. {keys.DOMAIN.help}")
    if len(scope.domain) > 2:
        raise values.error(
            "domain", f"`domain` has {len(scope.domain)} variables", "Give one, or two for a PDE."
        )
    for given in values["events"] or ():
        if given["stop"]:
            raise given.error("stop", "an event cannot stop a fit", "Remove it; the run ends with the data.")
    if len(scope.domain) == 2:
        from qlest.estimation.forward.pde import pde_model  # most fits never need it

        if values["history"] or any(map(is_steady_start, values["conditions"] or ())):
            raise values.error("conditions", "a PDE takes no `history` and no `steady` start", "Remove it.")
        return pde_model(read_pde(values, scope))
    is_steady = any(map(is_steady_start, values["conditions"] or ()))
    must_march = values["events"] or values["history"] or is_steady or scope.origin
    system = read_ode_system(values, replace(scope, integrals=not must_march))
    starts = {each.name: each.start for each in keys.read_parameters(values["parameters"], scope.constants)}
    conditions = read_start(values, system, read_guess(values["guess"], system, starts))
    system, conditions = with_integrals(system, conditions)
    if scope.is_infinite and (conditions.are_initial(system) or must_march):
        raise values.error("domain", "the domain of this model must be finite", "End it beyond the data.")
    events = read_events(values["events"], system)
    model = ode_model(system, conditions, events, read_guess(values["guess"], system, starts))
    if (marched := model.forward_of(MarchedForward)) and starts.keys() == set(scope.parameters):
        refuse_contradictions(marched.initial, conditions, list(starts.values()))
    return model


def _without_derivatives(values: Group, scope: Scope) -> Model:
    guess = values["guess"] or {}
    count, on_the_left, names = solved_for(values["equations"], scope, guess)
    if count and not any(map(values.get, ("conditions", "events", "history"))):
        columns = values["data"].find(names)[0]
        variables = [name for name in names if name in columns and name not in (*guess, *on_the_left)]
        # Otherwise an equation such as y(x) = ... or log(y) = ... is read, or refused, as a definition.
        if guess or len(names) - len(variables) == count:
            return implicit_model(values["equations"], scope, variables, guess)
    for key in ("conditions", "events", "guess", "history"):
        if values[key]:
            raise values.error(key, f"`{key}` needs a differential equation, and there is none", "Remove it.")
    names = undeclared_names(values["equations"], scope)
    defined = [source.text.partition("=")[0].strip() for source in values["equations"]]
    found, unused = values["data"].find([*scope.domain, *names, *defined])
    return direct_model(values["equations"], scope, [name for name in names if name in found], unused)


def _problem(
    values: Group, experiments: Sequence[Experiment], bindings: Mapping[int, Binding], noise: Noise
) -> Problem:
    first = experiments[0].model
    space, places, priors, draws = read_unknowns(
        values["parameters"], first.scope.constants, [each.name for each in experiments]
    )
    if origin := first.scope.origin:
        earliest = max(min(span) for each in experiments for span in each.model.scope.domain.values())
        is_origin = np.array([name.partition("[")[0] == origin for name in space.names])
        space = space._replace(lower=np.where(is_origin, np.maximum(space.lower, earliest), space.lower))
    columns = list(dict.fromkeys(name for each in experiments for name in each.readings.sample.quantities))
    noise.refuse_for_counts(columns)
    problem = Problem(
        space,
        tuple(experiments),
        values["tolerance"] or first.tolerance,
        known_sigma=noise.sigma is not None,
        estimated=frozenset(filter(noise.is_estimated, columns)),
        loss=values["loss"],
        distributions={name: kind for name in columns if (kind := noise.distribution_of(name)) != NORMAL},
        priors=priors,
        draws=draws,
        places=places,
        bindings=bindings,
        iterations=DEFAULT_ITERATIONS if values["iterations"] is None else values["iterations"],
    )
    _check_likelihood(values, problem)
    if problem.iterations:
        _check_parameters(values, problem)
    if len(problem.values) * len(problem.declared) > MAX_JACOBIAN_ENTRIES:
        cause = f"values times parameters exceed the limit of {MAX_JACOBIAN_ENTRIES}"
        raise values.error(_data_key(values), cause, "Average the data over short spans.")
    return problem


def _data_key(values: Group) -> str:
    return "data" if values.given("data") else "experiments"


def _check_likelihood(values: Group, problem: Problem) -> None:
    if problem.loss != "squares" and (
        problem.varying_sigmas or problem.sides.any() or (problem.is_count | problem.is_laplace).any()
    ):
        cause = (
            f"the {problem.loss} loss cannot be used with counts, censored readings, Laplace noise or a "
            "`sigma` that is fitted"
        )
        raise values.error("loss", cause, "Remove it: those are fitted by their likelihood.")
    for columns in problem.pools:
        if problem.sides[columns[problem.column_of]].all():
            name = problem.columns[int(columns.argmax())]
            cause = f"every reading of `{name}` is censored, so its noise cannot be estimated"
            raise values.error(_data_key(values), cause, "Give its `sigma`.")


def _check_parameters(values: Group, problem: Problem) -> None:
    used = problem.modelled.union(*(each.parameters for each in problem.varying_sigmas))
    for name, given in values["parameters"].items():
        # One that a constant of zero takes out of the model is no slip, and is reported as undetermined.
        if (
            name not in used
            and name not in words_in([values[key] for key in _WITH_MODEL])
            and not (isinstance(given, Group) and given["prior"])
        ):
            cause = f"no equation or condition uses `{name}`"
            raise values["parameters"].error(name, cause, "Remove it, or use it.")
    # Where the noise is known, or kept from zero, a fit can still say which combinations so few readings fix.
    count, wanted = len(problem.values), len(problem.space.names)
    floors = problem.space.lower[problem.is_of_noise]
    is_floored = len(floors) and (floors > 0).all() and not problem.pools
    if count + len(problem.priors.places) < wanted and not (problem.is_noise_known or is_floored):
        cause = f"{counted(count, 'value')} cannot determine {counted(wanted, 'parameter')} and their noise"
        remedy = "Add data, give `sigma`, or move some parameters to `constants`."
        raise values.error(_data_key(values), cause, remedy)

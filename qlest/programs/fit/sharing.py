"""Reading and compiling a model once for all the experiments that differ only in their constants."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qlest.deck.kinds import Group
from qlest.errors import DeckError
from qlest.estimation.binding import Binding, binding
from qlest.estimation.forward.choice import can_collocate
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import Model
from qlest.formula.parser import Source
from qlest.formula.switches import switches
from qlest.formula.tree import ZERO, Expr, symbols
from qlest.formula.zeros import delicate_zeros
from qlest.model.scope import Scope
from qlest.programs.fit.experiments import words_in

ModelReader = Callable[[Group, Scope], Model]
_MODEL_KEYS = ("conditions", "events", "inputs", "domain", "history")  # those that an experiment may restate
_NUMERIC_KEYS = ("domain", "guess", "output", "parameters")  # where a constant has to be a number


def shared_models(
    experiments: Sequence[tuple[Group, Scope]], read: ModelReader
) -> tuple[list[Model], dict[int, Binding]]:
    """The model of each, from its keys and scope; and a binding for each that shares its model.

    A constant stays a number, and so divides the experiments, if it is a zero that changes the form of the
    model, or if it places a switch in a small one. Only marched models are shared: the others are read in a
    moment, or would be differentiated by every constant.
    """
    meanings = [scope.names() for _, scope in experiments]
    names = dict.fromkeys(name for own in meanings for name in own)
    varying = [name for name in names if any(own.get(name) is not meanings[0].get(name) for own in meanings)]
    numeric = words_in(
        [experiments[0][0][key] for key in _NUMERIC_KEYS] + [v["domain"] for v, _ in experiments]
    )
    models: dict[int, Model] = {}
    bindings: dict[int, Binding] = {}

    def share(members: Sequence[int], numeric: set[str], delicate: set[str]) -> None:
        families: dict[Hashable, list[int]] = {}
        for i in members:
            roles = tuple(_role(meanings[i].get(name), name in numeric, name in delicate) for name in varying)
            families.setdefault((roles, _as_written(experiments[i][0])), []).append(i)
        for family in (each for each in families.values() if len(each) > 1):
            found = {name: {meanings[i].get(name, ZERO) for i in family} for name in varying}
            lifted = {name: own for name, own in found.items() if len(own) > 1}
            zeros = {name for name, own in lifted.items() if ZERO in own}
            model = _lifted(*experiments[family[0]], lifted, read)
            marched = model and model.forward_of(MarchedForward)
            placing, zeros = (_placing(marched), _reshaping(marched, zeros)) if marched else (set(), zeros)
            if placing or zeros:
                share(family, numeric | placing, delicate | zeros)
            elif model:
                for i in family:
                    models[i] = model
                    if lifted:
                        bindings[i] = binding(model.scope.parameters, {n: meanings[i][n] for n in lifted})

    if all(values["conditions"] for values, _ in experiments):
        share(range(len(experiments)), numeric, set())
    return [models.get(i) or read(*each) for i, each in enumerate(experiments)], bindings


def _role(meaning: Expr | None, is_numeric: bool, is_delicate: bool) -> Hashable:
    """What experiments must agree on to share a model."""
    return meaning if meaning is None or is_numeric or (is_delicate and meaning is ZERO) else True


def _placing(marched: MarchedForward) -> set[str]:
    """The numbers that place a switch in a model that could be collocated, if that switch stood still."""
    if not can_collocate(marched.initial):
        return set()
    return set(symbols(*(each.argument for each in switches(marched.system.written)))) & marched.fixed


def _reshaping(marched: MarchedForward, zeros: set[str]) -> set[str]:
    """Those that may do more than take a term out: remove an unknown or a delay, or conserve a total."""
    initial, system = marched.initial, marched.system
    if system.invariants or system.pasts or initial.implicit:
        return zeros
    settling = symbols(*initial.prelude.system.rates) if initial.prelude else ()
    formulas = [*initial.formulas, *system.defined.values()]
    return zeros.intersection(settling) | delicate_zeros(formulas, zeros, {system.variable, *system.states})


def _as_written(values: Group) -> Hashable:
    """With the constants that a steady start of its own would work out anew from the others."""
    constants, parts = values["constants"] or {}, [values[key] for key in _MODEL_KEYS]
    if any(isinstance(condition, Group) for condition in values["conditions"]):
        parts.append({name: s for name, s in constants.items() if words_in([s]) & constants.keys()})
    return _frozen(parts)


def _frozen(value: Any) -> Hashable:
    """Equal for values that are written alike. A table is only like itself."""
    if isinstance(value, Source):
        return value.text
    if isinstance(value, Mapping):
        return frozenset((key, _frozen(part)) for key, part in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    return value if isinstance(value, str | int | float | None) else id(value)


def _lifted(values: Group, scope: Scope, names: Mapping[str, set[Expr]], read: ModelReader) -> Model | None:
    """The model with these constants as parameters, if it can be read so and is then marched. `names` has
    the values that each takes.
    """
    if len(scope.domain) != 1:
        return None
    general = replace(
        scope,
        constants={name: value for name, value in scope.constants.items() if name not in names},
        stand_ins={name: value for name, value in scope.stand_ins.items() if name not in names},
        parameters=tuple(dict.fromkeys((*scope.parameters, *names))),
    )
    with suppress(DeckError):  # reading each for itself then names the mistake, if it is one
        model = read(values, general)
        first, *others = model.forwards
        if isinstance(first, MarchedForward):
            fixed = frozenset(name for name, own in names.items() if all(each.op == "number" for each in own))
            return replace(model, forwards=(replace(first, fixed=fixed), *others))
    return None

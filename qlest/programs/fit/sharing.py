"""Reading and compiling a model once for all the experiments that differ only in their constants."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qlest.deck.kinds import Group
from qlest.errors import DeckError
from qlest.estimation.binding import Binding, binding
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import Model
from qlest.formula.parser import Source
from qlest.formula.switches import switches
from qlest.formula.tree import ZERO, Expr, symbols
from qlest.model.scope import Scope
from qlest.programs.fit.experiments import words_in

ModelReader = Callable[[Group, Scope], Model]
_MODEL_KEYS = ("conditions", "events", "inputs", "domain", "history")  # those that an experiment may restate
_NUMERIC_KEYS = ("domain", "guess", "output", "parameters")  # where a constant has to be a number


def shared_models(
    experiments: Sequence[tuple[Group, Scope]], read: ModelReader
) -> tuple[list[Model], dict[int, Binding]]:
    """The model of each, from its keys and scope; and a binding for each that shares its model.

    A constant stays a number, and so divides the experiments, if it is zero, which takes terms out of the
    model, or if it places a switch. Only marched models are shared: the others are read in a moment, or
    would be differentiated by every constant.
    """
    meanings = [scope.names() for _, scope in experiments]
    names = dict.fromkeys(name for own in meanings for name in own)
    varying = [name for name in names if any(own.get(name) is not meanings[0].get(name) for own in meanings)]
    numeric = words_in(
        [experiments[0][0][key] for key in _NUMERIC_KEYS] + [v["domain"] for v, _ in experiments]
    )
    models: dict[int, Model] = {}
    bindings: dict[int, Binding] = {}

    def share(members: Sequence[int], numeric: set[str]) -> None:
        families: dict[Hashable, list[int]] = {}
        for i in members:
            roles = tuple(_role(meanings[i].get(name), name in numeric) for name in varying)
            families.setdefault((roles, _as_written(experiments[i][0])), []).append(i)
        for first, *others in families.values():
            lifted = [
                n for n in varying if any(meanings[i].get(n) is not meanings[first].get(n) for i in others)
            ]
            model = _lifted(*experiments[first], lifted, read) if others else None
            if model is None:
                continue
            placing = set(symbols(*(each.argument for each in switches(model.formulas)))) - numeric
            if placing.intersection(lifted):
                share([first, *others], numeric | placing)
                continue
            for i in first, *others:
                models[i] = model
                if lifted:
                    bindings[i] = binding(
                        model.scope.parameters, {name: meanings[i][name] for name in lifted}
                    )

    if all(values["conditions"] for values, _ in experiments):
        share(range(len(experiments)), numeric)
    return [models.get(i) or read(*each) for i, each in enumerate(experiments)], bindings


def _role(meaning: Expr | None, is_numeric: bool) -> Hashable:
    """What experiments must agree on to share a model."""
    return meaning if meaning is None or meaning is ZERO or is_numeric else meaning.op == "number"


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
        return tuple((key, _frozen(part)) for key, part in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    return value if isinstance(value, str | int | float | None) else id(value)


def _lifted(values: Group, scope: Scope, names: Sequence[str], read: ModelReader) -> Model | None:
    """The model with these constants as parameters, if it can be read so and is then marched."""
    if len(scope.domain) != 1:
        return None
    general = replace(
        scope,
        constants={name: value for name, value in scope.constants.items() if name not in names},
        stand_ins={name: value for name, value in scope.stand_ins.items() if name not in names},
        parameters=tuple(dict.fromkeys((*scope.parameters, *names))),
    )
    with suppress(DeckError):  # reading each for itself then names the mistake, if it is one
        model, meanings = read(values, general), scope.names()
        first, *others = model.forwards
        if isinstance(first, MarchedForward):
            fixed = frozenset(name for name in names if meanings[name].op == "number")
            return replace(model, forwards=(replace(first, fixed=fixed), *others))
    return None

"""The forward models of all the experiments, run here or, where that pays, by the workers."""

from __future__ import annotations

import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from qlest.estimation.forward.model import ForwardModel, Prediction, Sample
from qlest.numerics.arrays import Array, Deferred
from qlest.workers.mapper import Mapper

_DEAR = 0.5  # seconds for one evaluation; less is not worth starting the workers and compiling there
_MOST_BATCHES = 32  # each carries the models with it


class PredictionJob(NamedTuple):
    """The arguments of one experiment's `predict`."""

    sample: Sample
    parameters: Array
    near: Any
    tolerance: float


@dataclass
class _Workers:
    mapper: Mapper
    differentiate: bool
    pay: bool = False


_workers: ContextVar[_Workers | None] = ContextVar("workers", default=None)


@contextmanager
def spread_over(mapper: Mapper | None, differentiate: bool) -> Iterator[None]:
    """Within this, experiments may go to the mapper's workers. A worker keeps nothing, so it finds the
    sensitivities at once, unless they are never to be asked for.
    """
    token = _workers.set(_Workers(mapper, differentiate) if mapper else None)
    try:
        yield
    finally:
        _workers.reset(token)


def predictions(forwards: Sequence[ForwardModel], requests: Sequence[PredictionJob]) -> list[Prediction]:
    """One for each experiment."""
    workers, began = _workers.get(), time.process_time()
    found: list[Prediction] = []
    for forward, request in zip(forwards, requests, strict=True):
        if workers and workers.pay and len(requests) - len(found) > 1:
            left = list(enumerate(requests))[len(found) :]
            size = -(-len(left) // _MOST_BATCHES)
            batches = [left[first : first + size] for first in range(0, len(left), size)]
            work = partial(_predicted, _pickled(tuple(forwards)), workers.differentiate)
            return found + [each for batch in workers.mapper("experiments", work, batches) for each in batch]
        found.append(forward.predict(*request))
        if workers and time.process_time() - began > _DEAR:
            workers.pay = True
    return found


# The same bytes each time, so that a worker keeps the models that it has compiled.
_pickled = lru_cache(maxsize=1)(pickle.dumps)
_unpickled = lru_cache(maxsize=1)(pickle.loads)


def _predicted(
    models: bytes, differentiate: bool, batch: Sequence[tuple[int, PredictionJob]]
) -> list[Prediction]:
    found = []
    for number, request in batch:
        prediction = _unpickled(models)[number].predict(*request)
        sensitivities = prediction.sensitivities if differentiate else np.empty(0)
        found.append(prediction._replace(differentiate=Deferred(sensitivities)))
    return found

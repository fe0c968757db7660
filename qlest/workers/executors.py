"""One way to map a function over inputs, wherever the calls are made."""

from __future__ import annotations

import logging
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

from qlest.errors import SolverError

Input = TypeVar("Input")
Output = TypeVar("Output")

MAX_JOBS = 512
CALLS_AHEAD = 3  # for each worker, so that none waits for the parent
WAKE_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait


class Executor:
    """Makes the calls in this process, one after another. A call that fails gives its exception."""

    shares_files = True  # whether a call sees this process's files

    def completed(
        self, function: Callable[[Input], Output], inputs: Iterable[Input]
    ) -> Iterator[tuple[int, Output | Exception]]:
        """Each input's position and result, as soon as it is ready. Inputs are drawn only as needed."""
        for position, argument in enumerate(inputs):
            try:
                result: Output | Exception = function(argument)
            except Exception as error:
                result = error
            yield position, result

    def in_order(
        self, function: Callable[[Input], Output], inputs: Iterable[Input]
    ) -> Iterator[Output | Exception]:
        early: dict[int, Output | Exception] = {}
        wanted = 0
        for position, result in self.completed(function, inputs):
            early[position] = result
            while wanted in early:
                yield early.pop(wanted)
                wanted += 1

    def close(self) -> None:
        """Stop the workers, busy or not."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Remote(Executor):
    """Makes the calls in worker processes, so the function and its inputs must pickle."""

    def submit(self, request: bytes) -> Any:
        """A future of a worker's reply."""
        raise NotImplementedError

    def capacity(self) -> int:
        """How many calls can run at once."""
        raise NotImplementedError

    def reply(self, future: Any) -> bytes:
        """Raises SolverError if this call was lost, and any other error if all of them are."""
        return future.result()

    def completed(
        self, function: Callable[[Input], Output], inputs: Iterable[Input]
    ) -> Iterator[tuple[int, Output | Exception]]:
        pickled = pickle.dumps(function)
        finished: SimpleQueue[Any] = SimpleQueue()
        positions: dict[Any, int] = {}

        def next_result() -> tuple[int, Any]:
            while True:
                with suppress(Empty):
                    future = finished.get(timeout=WAKE_SECONDS)
                    break
            return positions.pop(future), self._result(future)

        try:
            for position, argument in enumerate(inputs):
                future = self.submit(pickle.dumps((pickled, argument)))
                positions[future] = position
                future.add_done_callback(finished.put)
                while len(positions) >= CALLS_AHEAD * self.capacity() or not finished.empty():
                    yield next_result()
            while positions:
                yield next_result()
        finally:
            for future in positions:
                future.cancel()

    def _result(self, future: Any) -> Any:
        try:
            result, notes = pickle.loads(self.reply(future))
        except SolverError as error:
            return error
        for note in notes:
            _pass_on(note)
        return result


@lru_cache(maxsize=1000)
def _pass_on(note: str) -> None:
    """Once only, since every case of a sweep has the same to say about its files."""
    logging.getLogger("qlest").warning("%s", note)


class Pool(Remote):
    """Worker processes on this machine, with a thread to wait on each."""

    def __init__(self, jobs: int, time_limit: float | None = None) -> None:
        from concurrent.futures import ThreadPoolExecutor

        from qlest.workers.process import Crew

        self.jobs, self.time_limit = jobs or cores(), time_limit
        self.crew = Crew()
        self.threads = ThreadPoolExecutor(self.jobs)

    def submit(self, request: bytes) -> Any:
        return self.threads.submit(self.crew.ask, request, self.time_limit)

    def capacity(self) -> int:
        return self.jobs

    def close(self) -> None:
        self.crew.close()
        self.threads.shutdown(cancel_futures=True)


def cores() -> int:
    """Those that this process may use, which under a batch scheduler are not all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

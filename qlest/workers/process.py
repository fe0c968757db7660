"""Long-lived worker processes, each of which can crash or be stopped without harm to the others.

The standard library's pools cannot do that: one lost process fails every pending call, and a call
cannot be stopped. These are also plain subprocesses, which a Dask worker is allowed to start.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO

from qlest.errors import Place, SolverError

# The workers fill the cores between them; threads within each would only contend.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_LENGTH_BYTES = 8
WARM_UP = b"warm up"  # the one request that is not a pickled call


class WorkerLost(SolverError):
    """A call has no result, because its process ended."""

    def __init__(self, how: str, place: Place | None = None) -> None:
        remedy = "It may have run out of memory. Run it again, alone or with fewer --jobs."
        super().__init__(f"the worker process crashed ({how})", remedy, place)


class OutOfTime(SolverError):
    """A call was stopped at its time limit."""

    def __init__(self, seconds: float) -> None:
        super().__init__(
            f"stopped at the time limit of {seconds:g} s", "Raise --time-limit to let it finish."
        )


def send(stream: IO[bytes], message: bytes) -> None:
    stream.write(len(message).to_bytes(_LENGTH_BYTES, "little"))
    stream.write(message)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    length = int.from_bytes(stream.read(_LENGTH_BYTES), "little")
    message = stream.read(length)
    if not 0 < length == len(message):
        raise EOFError
    return message


class Worker:
    """One process, which answers one request at a time."""

    def __init__(self) -> None:
        # -P keeps a user's own `random.py` in the current folder from being imported.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "qlest.workers.serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            # Ctrl-C is for the parent alone, which then stops its workers.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.is_warm = False

    def ask(self, request: bytes, time_limit: float | None) -> bytes:
        if time_limit is None:
            return self._exchange(request)
        if not self.is_warm:  # a worker's first call is not charged for the imports
            self.is_warm = bool(self._exchange(WARM_UP))
        expired = threading.Event()

        def stop() -> None:
            expired.set()
            self.process.kill()

        timer = threading.Timer(time_limit, stop)
        timer.daemon = True
        timer.start()
        try:
            return self._exchange(request)
        except WorkerLost:
            if expired.is_set():
                raise OutOfTime(time_limit) from None
            raise
        finally:
            timer.cancel()
            timer.join()
            if expired.is_set():  # even if the reply came just in time
                self.close()

    def _exchange(self, request: bytes) -> bytes:
        assert self.process.stdin and self.process.stdout
        try:
            send(self.process.stdin, request)
            return receive(self.process.stdout)
        except (OSError, EOFError):
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(1)
            self.close()
            raise WorkerLost(_ending(self.process.returncode)) from None

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        for stream in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                stream.close()


def _ending(code: int) -> str:
    return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"


class Crew:
    """As many workers as there are threads asking at once. Each is started when first needed."""

    def __init__(self) -> None:
        self.idle: list[Worker] = []
        self.busy: set[Worker] = set()
        self.lock = threading.Lock()
        self.closed = False

    def ask(self, request: bytes, time_limit: float | None) -> bytes:
        worker = self._engage()
        try:
            return worker.ask(request, time_limit)
        finally:
            with self.lock:
                self.busy.remove(worker)
                self.idle.append(worker)
            if self.closed:
                self.dismiss_idle()

    def _engage(self) -> Worker:
        with self.lock:
            if self.closed:
                raise WorkerLost("the run has ended")
            while self.idle and self.idle[-1].process.poll() is not None:
                self.idle.pop().close()
            worker = self.idle.pop() if self.idle else Worker()
            self.busy.add(worker)
            return worker

    def dismiss_idle(self) -> None:
        with self.lock:
            while self.idle:
                self.idle.pop().close()

    def close(self) -> None:
        with self.lock:
            self.closed = True
            for worker in self.busy:
                worker.process.kill()
        self.dismiss_idle()

"""The same workers, on an existing Dask cluster.

A Dask task only hands its request to a worker process of ours beside it. So a crash or a time limit
costs one call, exactly as on one machine, and never takes down a Dask worker that others are using.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib import import_module
from typing import Any

from qlest.errors import DeckError, QlestError, SolverError, missing_extra, notify, quoted
from qlest.workers.executors import Remote
from qlest.workers.fingerprint import code_fingerprint
from qlest.workers.process import Crew, WorkerLost

CONNECT_SECONDS = 10
RECOUNT_SECONDS = 5  # workers come and go
_INSTALL = "Install the same version of qlest on the scheduler and on every worker."

_crews: dict[str, Crew] = {}  # in a Dask worker, one for each run that is using it


class Cluster(Remote):
    shares_files = False

    def __init__(self, address: str, time_limit: float | None = None) -> None:
        try:
            distributed = import_module("distributed")
        except ImportError:
            raise missing_extra("cluster", "--scheduler") from None
        for name in "distributed", "distributed.client":  # they log tracebacks for what is reported below
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self.address, self.time_limit, self.run = address, time_limit, uuid.uuid4().hex
        self.threads, self.recount_at = 0, 0.0
        try:
            self.client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            remedy = "Give the address that `dask scheduler` prints, such as tcp://host:8786."
            raise DeckError(f"cannot reach a Dask scheduler at {quoted(address)}: {error}", remedy) from None
        self.capacity()
        if not self.threads:
            notify(f"the scheduler at {address} has no workers yet; waiting for one.")

    def submit(self, request: bytes) -> Any:
        key = f"qlest-{uuid.uuid4().hex}"
        try:
            return self.client.submit(_ask, self.run, code_fingerprint(), request, self.time_limit, key=key)
        except Exception as error:
            raise self._broken(error) from None

    def capacity(self) -> int:
        if time.monotonic() >= self.recount_at:
            try:
                self.threads = sum(self.client.nthreads().values())
            except Exception as error:
                raise self._broken(error) from None
            self.recount_at = time.monotonic() + RECOUNT_SECONDS
        return max(self.threads, 1)

    def reply(self, future: Any) -> bytes:
        from distributed import KilledWorker

        try:
            reply = future.result()
        except KilledWorker:
            raise WorkerLost("and so did each Dask worker that tried it") from None
        except QlestError:
            raise
        except (Exception, CancelledError) as error:
            raise self._broken(error) from None
        future.release()
        if isinstance(reply, SolverError):
            raise reply
        return reply

    def _broken(self, error: BaseException) -> DeckError:
        if self.client.status != "running" or isinstance(error, CancelledError | OSError):
            cause = f"the connection to the scheduler at {self.address} was lost"
            return DeckError(cause, "Run the same command again once it is back.")
        return DeckError(f"the cluster cannot run qlest ({type(error).__name__}: {error})", _INSTALL)

    def close(self) -> None:
        # The results are in, or the run has failed; either way a cluster that has gone changes nothing.
        if self.client.status == "running":
            # `Client.run` has no time limit, and a worker that hangs must not hold us.
            farewell = threading.Thread(target=self._end_run_on_workers, daemon=True)
            farewell.start()
            farewell.join(CONNECT_SECONDS)
        with suppress(Exception):
            self.client.close(timeout=CONNECT_SECONDS)

    def _end_run_on_workers(self) -> None:
        with suppress(Exception, CancelledError):
            self.client.run(_end_run, self.run, on_error="ignore")


def _ask(run: str, expected: str, request: bytes, time_limit: float | None) -> bytes | SolverError:
    if code_fingerprint() != expected:
        raise DeckError("a Dask worker's qlest is not the same code as this one", _INSTALL)
    if run not in _crews:
        for crew in list(_crews.values()):  # a run that was killed could not dismiss its own
            crew.dismiss_idle()
    try:
        return _crews.setdefault(run, Crew()).ask(request, time_limit)
    except SolverError as error:
        return error  # raised, it would be logged as a fault of the cluster


def _end_run(run: str) -> None:
    # The closed crew stays, to turn away any task of that run that is still queued here.
    _crews.setdefault(run, Crew()).close()

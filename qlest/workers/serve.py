"""The life of a worker process: read a call, make it, write the reply."""

from __future__ import annotations

import logging
import os
import pickle
import threading
import traceback
from functools import lru_cache
from importlib import import_module
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import IO, Any

import numpy as np

from qlest.workers.process import WARM_UP, receive, send

_SLOW_IMPORTS = ("scipy.integrate", "scipy.linalg", "scipy.sparse.linalg", "scipy.special")

# Successive calls are mostly of one function, which may carry a whole model.
_function = lru_cache(maxsize=1)(pickle.loads)


def serve() -> None:
    # The pipes move aside, so that a library that prints cannot garble a reply.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()
    notes: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.getLogger("qlest").addHandler(QueueHandler(notes))
    np.seterr(all="ignore")  # as in `run_deck`
    while True:
        reply = _answer(requests.get(), notes)
        try:
            send(outgoing, reply)
        except OSError:
            os._exit(0)


def _listen(incoming: IO[bytes], requests: SimpleQueue[bytes]) -> None:
    """However the parent ends, its pipe closes, and this process ends with it, even in mid-call."""
    try:
        while True:
            requests.put(receive(incoming))
    finally:
        os._exit(0)


def _answer(request: bytes, notes: SimpleQueue[logging.LogRecord]) -> bytes:
    """The pickled result or exception of a call, with the notes that it left for the user."""
    if request == WARM_UP:
        for name in _SLOW_IMPORTS:
            import_module(name)
        return request
    result: Any
    try:
        function, argument = pickle.loads(request)
        result = _function(function)(argument)
    except Exception as error:
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        result = error
    messages = [notes.get().getMessage() for _ in range(notes.qsize())]
    try:
        return pickle.dumps((result, messages))
    except Exception as error:
        return pickle.dumps((RuntimeError(f"cannot return {type(result).__name__}: {error}"), messages))


if __name__ == "__main__":
    serve()

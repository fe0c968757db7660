"""How a run ended, as a message and an exit code."""

from __future__ import annotations

import errno
import sys
from collections.abc import Iterable

from qlest.errors import DeckError, QlestError, SolverError

INTERRUPTED = 130  # as a shell reports Ctrl-C
PIPE_CLOSED = 141  # and SIGPIPE


def is_closed_pipe(error: Exception) -> bool:
    """Whether the reader of our output has gone. Windows calls that an invalid argument."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or (is_invalid and sys.platform == "win32")


def describe_fault(error: Exception) -> tuple[str, int]:
    """The message and exit code for anything that a run can raise."""
    if isinstance(error, QlestError):
        return str(error), error.exit_code
    if isinstance(error, MemoryError):
        return "the machine ran out of memory. Ask for a smaller problem.", SolverError.exit_code
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space.", QlestError.exit_code
    message = f"a fault in qlest itself ({type(error).__name__}: {error}). "
    return (
        message + "Please report it with the deck; QLEST_DEBUG=1 shows where it arose.",
        SolverError.exit_code,
    )


def worst_exit_code(codes: Iterable[int]) -> int:
    """Of many decks. A bad deck comes first, since it must be mended before anything else means much."""
    return max(codes, key=lambda code: (code == DeckError.exit_code, code), default=0)

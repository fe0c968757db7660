"""Signs of life during long work: a bar on a terminal, a plain line now and then in a pipe."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

QUIET_SECONDS = 1.0  # work that is over sooner shows nothing, and does not pay for importing rich
REDRAW_SECONDS = 0.2
LINE_SECONDS = 20.0


class Progress:
    """The work only counts; a thread does the showing, on standard error."""

    def __init__(self, label: str, total: int | None = None) -> None:
        self.label, self.total, self.done = label, total, 0
        self._news = ""
        self._started = time.monotonic()
        self._over = threading.Event()
        self._lock = threading.Lock()
        self._bar: Any = None
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()
        self._erase()

    def tell(self, news: str) -> None:
        """Show this beside the count."""
        self._news = news and f"{news}, "

    @contextmanager
    def stage(self, label: str, total: int) -> Iterator[None]:
        """Count a part of the work under its own name."""
        before = self.label, self.total, self.done
        self.label, self.total, self.done = label, total, 0
        try:
            yield
        finally:
            self.label, self.total, self.done = before

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Take the bar away while something else is written."""
        with self._lock:
            self._erase()
            yield

    def _show(self) -> None:
        on_terminal = sys.stderr.isatty()
        pause = QUIET_SECONDS if on_terminal else LINE_SECONDS
        while not self._over.wait(pause):
            with self._lock:
                if on_terminal:
                    pause = REDRAW_SECONDS
                    self._draw()
                else:
                    with suppress(OSError):  # a closed log is no reason to stop the work
                        print(f"{self.label}: {self._state()}", file=sys.stderr, flush=True)

    def _state(self) -> str:
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        count = f"{self.done} of {self.total}, " if self.total else ""
        return f"{count}{self._news}{minutes}:{seconds:02d} elapsed"

    def _draw(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if self._bar is None:
            console = Console(stderr=True)
            self._bar = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
            self._bar.start()
            console.show_cursor(True)  # or a kill would leave it hidden
        line = Table.grid(padding=(0, 1))
        line.add_row(Text(self.label), ProgressBar(self.total, self.done, width=30), Text(self._state()))
        self._bar.update(line, refresh=True)

    def _erase(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

"""Progress on stderr: a bar on a terminal, and plain lines in a log."""

import sys
import time
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress as Bar, TextColumn

_LINE_EVERY = 10.0  # seconds


class Progress:
    def __init__(self, total: int, unit: str = "replicas") -> None:
        self._total, self._unit = total, unit
        self._done = self._untimed = 0
        self._started = self._last_line = time.monotonic()
        self._bar = Bar(
            BarColumn(bar_width=20),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            redirect_stdout=False,
            auto_refresh=False,
        )
        self._task = self._bar.add_task(self._text(), total=total)
        self._on_terminal = sys.stderr.isatty()

    def __enter__(self) -> Self:
        if self._on_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._total:
            self._show()
        if self._on_terminal:
            self._bar.stop()

    def advance(self, count: int) -> None:
        now = time.monotonic()
        if not self._done:  # the wait for the first result is start-up, not pace
            self._started, self._untimed = now, count
        self._done += count
        if now - self._last_line >= (0.1 if self._on_terminal else _LINE_EVERY):
            self._last_line = now
            self._show()

    def _show(self) -> None:
        if self._on_terminal:
            self._bar.update(
                self._task, completed=self._done, description=self._text(), refresh=True
            )
        else:
            print(self._text(), file=sys.stderr, flush=True)

    def _text(self) -> str:
        text = f"{self._done:,} of {self._total:,} {self._unit}"
        if self._done == self._untimed:
            return text
        rate = (self._done - self._untimed) / max(time.monotonic() - self._started, 1e-3)
        left = timedelta(seconds=round((self._total - self._done) / rate))
        return f"{text}, {rate:,.{0 if rate >= 10 else 2}f} a second, {left} left"

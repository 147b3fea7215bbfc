"""Tells on stderr how far the parse of a long file has got."""

import contextlib
import sys
import time
from typing import Self

from mpiqueue.core.printing import short

#: Seconds before the first word on a terminal and in a log. A log's lines then come ever rarer.
_TERMINAL_DELAY, _LOG_DELAY = 1.0, 5.0


class Progress:
    def __init__(self, name: str) -> None:
        self._name, self._start = name, time.monotonic()
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._due = _TERMINAL_DELAY if self._terminal else _LOG_DELAY
        self._shown = False

    def __enter__(self) -> Self:
        return self

    def show(self, rows: int, share: float) -> None:
        if (elapsed := time.monotonic() - self._start) < self._due:
            return
        self._due, self._shown = elapsed + (0.2 if self._terminal else min(elapsed, 600)), True
        text = f"Reading {short(self._name, 40)}: {share:.0%}, {rows:,} rows"
        self._write(f"\r{text}\x1b[K" if self._terminal else f"{text}\n")

    def __exit__(self, *_: object) -> None:
        if self._shown and self._terminal:
            self._write("\r\x1b[K")

    def _write(self, text: str) -> None:
        # A closed terminal or a log on a full disk must not cost the run.
        with contextlib.suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)

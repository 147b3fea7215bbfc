"""Progress on stderr: a bar on a terminal, sparse plain lines in a log."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpiqueue.core.numbers import duration, progress_words

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")
_BAR_DELAY, _BAR_INTERVAL = 0.3, 0.1
#: Lines come after 5 s, and then at doubling intervals of up to ten minutes.
_FIRST_LINE, _LONGEST_SILENCE = 5.0, 600.0


def _terminal_width() -> int | None:
    """The width of the terminal that stderr ends up on, if it does.

    A launcher gives each rank a pipe and copies it to its own stderr, so look there.
    """
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr.isatty():
            return os.get_terminal_size(sys.stderr.fileno()).columns or 80
        process = Path("/proc", str(os.getppid()))
        while process.name != "0" and Path("/proc/self/fd/2").is_fifo():
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                if not (process / "fd/2").is_char_device():
                    return None
                terminal = os.open(process / "fd/2", os.O_WRONLY | os.O_NOCTTY)
                try:
                    return os.get_terminal_size(terminal).columns or 80
                finally:
                    os.close(terminal)
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return None


class _Reporter:
    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None
        self._due = _BAR_DELAY
        self._width: int | None = None
        self._bar: Any = None

    def __call__(self, done: float, total: float) -> None:
        # A closed terminal or a log on a full disk must not cost the run.
        with contextlib.suppress(OSError):
            self._report(done, total)

    def _report(self, done: float, total: float) -> None:
        now = time.monotonic()
        if self._first is None:
            # Count from the first call: a resumed run starts part-way, and a trace is read first.
            self._first = (now, done)
            self._width = None if os.environ.get("TERM") == "dumb" else _terminal_width()
            self._due = _BAR_DELAY if self._width else _FIRST_LINE
        elapsed = now - self._first[0]
        if elapsed < self._due or not self._first[1] < done < total:
            return
        words = progress_words(done - self._first[1], elapsed, total - done)
        if self._width:
            self._due = elapsed + _BAR_INTERVAL
            self._draw(done / total, words)
        else:
            self._due = elapsed + min(elapsed, _LONGEST_SILENCE)
            print(
                f"{done / total:.0%} after {duration(elapsed)}, {words}",
                file=sys.stderr,
                flush=True,
            )

    def _draw(self, fraction: float, words: str) -> None:
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            console = Console(stderr=True, force_terminal=True, width=self._width)
            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TextColumn("{task.description}"),
                console=console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._bar.add_task(words, total=1)
            self._bar.start()
            console.show_cursor()  # a job that is killed could not restore it
        self._bar.update(self._task, completed=fraction, description=words, refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            with contextlib.suppress(OSError):
                self._bar.stop()
            # A launcher forwards stdout and stderr apart: let the bar go before the results come.
            time.sleep(0.05)


@contextlib.contextmanager
def reporting() -> Iterator[Callable[[float, float], None]]:
    """A function of (services done, services in all) that shows the progress."""
    reporter = _Reporter()
    try:
        yield reporter
    finally:
        reporter.close()

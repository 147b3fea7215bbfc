"""A progress bar for a run in a Jupyter notebook. It is plain HTML, so it needs no widgets."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from mpiqueue.core.numbers import progress_words
from mpiqueue.experiment.scheduler import Progress

#: Seconds before the bar appears, and between its updates.
_DELAY, _INTERVAL = 0.5, 0.2


class _Bar:
    def __init__(self) -> None:
        #: The time and the services done when the present run was first heard from.
        self._first: tuple[float, float] | None = None
        self._last, self._due = 0.0, time.monotonic() + _DELAY
        self._handle: Any = None

    def __call__(self, done: float, total: float) -> None:
        now = time.monotonic()
        # A resumed run starts part-way, and a search makes one run after another.
        if self._first is None or done < self._last:
            self._first = (now, done)
        self._last, (start, before) = done, self._first
        if now < self._due or now <= start or not before < done < total:
            return
        self._due = now + _INTERVAL
        words = f"{done / total:.0%}, {progress_words(done - before, now - start, total - done)}"
        self._show(f'<progress value="{done / total:.3f}"></progress> {words}', words)

    def _show(self, html: str, text: str) -> None:
        forms = {"text/html": html, "text/plain": text}
        if self._handle is None:
            display = sys.modules["IPython.display"].display
            self._handle = display(forms, raw=True, display_id=True)
        else:
            self._handle.update(forms, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self._show("", "")


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """What shows a run's progress in a notebook. Anywhere else there is None, and no output."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython and "IPython.display" in sys.modules else None
    if not hasattr(shell, "kernel"):
        yield None
        return
    with contextlib.closing(_Bar()) as bar:
        yield bar

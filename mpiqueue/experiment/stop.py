"""What tells a run to save its work and stop: a signal, or the end of its SLURM job."""

import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from mpiqueue.core.errors import Stopped

#: The exit status of a run that should be started again: EX_TEMPFAIL of sysexits.h.
REQUEUE = 75
_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
#: A terminal and a launcher may each pass on one Ctrl-C. Only a later one is a second.
_ECHO = 1.0
#: Seconds between looks at a watched file, which is on a file system that many tasks share.
_LOOK_EVERY = 1.0
_ACKNOWLEDGEMENT = b"\nstopping and saving the work; another Ctrl-C stops without saving\n"


class StopRequest:
    def __init__(self) -> None:
        self.signal: int | None = None
        self.deadline = math.inf  #: on the monotonic clock
        self._received, self._acknowledges = 0.0, False
        self._file, self._next_look = Path(), math.inf

    def raised(self) -> bool:
        now = time.monotonic()
        if now >= self._next_look and self.signal is None:
            self._next_look = now + _LOOK_EVERY
            with contextlib.suppress(OSError, KeyError):  # it may be absent, or still empty
                self._handle(signal.Signals[f"SIG{self._file.read_text().strip()}"], None)
        return self.signal is not None or now >= self.deadline

    def watch(self, file: Path) -> None:
        """Act on a signal whose name, such as USR1, appears in this file."""
        self._file, self._next_look = file, 0.0

    def expect_end(self, seconds: float) -> None:
        """Stop early enough to save the work before a time limit."""
        self.deadline = time.monotonic() + seconds - min(max(seconds / 10, 10), seconds / 2, 300)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self.signal is None:
            self.signal, self._received = number, time.monotonic()
            if number == signal.SIGINT and self._acknowledges:
                # Not through sys.stderr, which the interrupted code may be in the middle of.
                with contextlib.suppress(OSError):
                    os.write(2, _ACKNOWLEDGEMENT)
        elif number == signal.SIGINT and time.monotonic() > self._received + _ECHO:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def listening(self, *, acknowledges: bool = False) -> Iterator[None]:
        """Catch the signals, where Python can. One rank `acknowledges` a Ctrl-C."""
        self._acknowledges = acknowledges
        main = threading.current_thread() is threading.main_thread()
        handlers: dict[int, Any] = dict.fromkeys(_SIGNALS if main else (), self._handle)
        if main and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
            # Under nohup. It is set again, since an MPI library may have taken the signal over.
            handlers[signal.SIGHUP] = signal.SIG_IGN
        before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def stopped(self, outcome: str) -> Stopped:
        if self.signal is None:
            return Stopped(f"stopped before the time limit; {outcome}", None, REQUEUE)
        status = REQUEUE if self.signal == signal.SIGUSR1 else 128 + self.signal
        message = f"stopped by {signal.Signals(self.signal).name}; {outcome}"
        return Stopped(message, self.signal, status)

"""Stops a kernel in the middle of its work (src/common/interrupt.h).

Python runs signal handlers only between its own instructions, so a long kernel calls back twenty
times a second. If it is told to stop, its output is unfinished. The rank then skips all such
kernels until its group has agreed to abandon the stride (`mpiqueue.parallel.abandon`).
"""

import contextlib
import ctypes
import threading
from collections.abc import Callable, Iterator
from typing import Any

_QUERY = ctypes.CFUNCTYPE(ctypes.c_int)


class _Watch(threading.local):
    def __init__(self) -> None:
        self.wanted: Callable[[], bool] = lambda: False
        self.stopped = False
        self.raised: BaseException | None = None
        answers = self._answers()
        next(answers)
        self.query = _QUERY(answers.__next__)

    def poll(self) -> bool:
        self.stopped = self.stopped or self.wanted()
        return self.stopped

    def _answers(self) -> Iterator[bool]:
        """A signal handler's exception, such as KeyboardInterrupt, cannot pass through C and has
        to be caught. A function could meet it before its `try`; a generator resumes inside one."""
        while True:
            try:
                yield self.raised is not None or self.poll()
            except GeneratorExit:
                return
            except BaseException as error:
                self.raised = error


_watch = _Watch()


def poll() -> bool:
    """Whether to stop. Once true, it stays so until `watching` ends."""
    return _watch.poll()


def stopped() -> bool:
    """Whether some work may have been left undone, because `poll` was true."""
    return _watch.stopped


@contextlib.contextmanager
def watching(wanted: Callable[[], bool]) -> Iterator[None]:
    """Within this, the thread's kernels stop early once `wanted()` is true."""
    before, _watch.wanted = _watch.wanted, wanted
    try:
        yield
    finally:
        _watch.wanted, _watch.stopped = before, False


def call(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel whose last argument is a `stop_query`. Gives None if it did not finish."""
    if _watch.stopped:
        return None
    result = kernel(*arguments, _watch.query)
    error, _watch.raised = _watch.raised, None
    if error is not None:
        raise error
    return None if _watch.stopped else result

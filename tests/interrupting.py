"""Short strides, and ways to count them and to act at one of them."""

import contextlib
import os
import signal
from unittest import mock

from support import assert_same_result

from mpiqueue.experiment import loop, rounds


@contextlib.contextmanager
def strides(most=10**15, at=None, act=lambda: os.kill(os.getpid(), signal.SIGUSR1)):
    """Cut strides to `most` customers, and act after stride `at`. Gives each one's customers."""
    taken, batches = [], loop.batches

    def advance(*arguments):
        for customers in loop.advance(*arguments):
            taken.append(customers)
            if len(taken) == at:
                act()
            yield customers

    # Python's interface passes a signal on once the work is saved.
    before = signal.signal(signal.SIGUSR1, lambda *_: None)
    try:
        with (
            mock.patch.object(loop, "batches", lambda a, b, c: batches(a, b, min(c, most))),
            mock.patch.object(rounds, "advance", advance),
        ):
            yield taken
    finally:
        signal.signal(signal.SIGUSR1, before)


def assert_same_results(some, others):
    assert [result.swept for result in some] == [result.swept for result in others]
    for one, other in zip(some, others, strict=True):
        assert_same_result(one, other)

"""Short strides, and ways to count them and to act at one of them."""

import contextlib
import os
import signal
import time
from unittest import mock

from plain_network import rounds_of
from support import assert_same_result

from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.experiment import cycle, loop
from mpiqueue.parallel.abandon import AbandonedError

_ONE = {"customers": 30_000, "replications": 1, "warmup": 15_000}
_SERIES = {"arrivals": "exp:1", "service": "exp:0.5"}
#: A model for each place where a stride can be given up. Each has several strides.
SLOW = {
    "series": Tandem(**_SERIES, queues=700, record=777, **_ONE),
    "saturated": Tandem(service="bernoulli:1", queues=700, **_ONE),
    "lengths": Tandem(**_SERIES, queues=70, stats="lengths", max_length=9, **_ONE),
    "blocking": Tandem(**_SERIES, queues=300, capacity=9, record=777, **_ONE),
    "fork-join": ForkJoin(branches=700, record=777, **_ONE),
    "servers": Network(service="exp:95", servers=100, queues=2, **_ONE),
    "iterated": Network(method="psm-d", queues=2, capacity=5, **_ONE),
}


@contextlib.contextmanager
def strides(most=10**15, at=None, act=lambda: os.kill(os.getpid(), signal.SIGUSR1)):
    """Cut strides to `most` customers, and act after stride `at`. Gives each one's customers."""
    taken, chunks = [], loop.chunks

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
            mock.patch.object(loop, "chunks", lambda a, b, c: chunks(a, b, min(c, most))),
            mock.patch.object(cycle, "advance", advance),
        ):
            yield taken
    finally:
        signal.signal(signal.SIGUSR1, before)


@contextlib.contextmanager
def asking_often():
    """Have short runs reach the places where long ones ask whether to stop."""
    with rounds_of(2000), mock.patch("mpiqueue.engines.maxplus.series._UNASKED", 1):
        yield


@contextlib.contextmanager
def signal_within_a_stride(at=1, here=True):
    """Have USR1 come just as stride `at` begins. Gives a list that notes any abandoned stride."""
    begun, abandoned = [], []

    def advance(*arguments):
        steps = loop.advance(*arguments)
        while True:
            begun.append(True)
            if len(begun) == at and here:
                signal.raise_signal(signal.SIGUSR1)
                time.sleep(0.06)  # so that the kernels' next question is due
            try:
                yield next(steps)
            except StopIteration:
                return
            except AbandonedError:
                abandoned.append(True)
                raise

    before = signal.signal(signal.SIGUSR1, lambda *_: None)
    try:
        with mock.patch.object(cycle, "advance", advance):
            yield abandoned
    finally:
        signal.signal(signal.SIGUSR1, before)


def assert_same_results(some, others):
    assert [result.swept for result in some] == [result.swept for result in others]
    for one, other in zip(some, others, strict=True):
        assert_same_result(one, other)

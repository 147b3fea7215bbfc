"""Gives quicker ranks longer slices. Nodes differ, and so do cores that others also use."""

import contextlib
import time
from collections.abc import Iterator

import numpy as np

from mpiqueue.parallel.neighbours import Neighbours

#: No rank gets more than this many times an even share.
MOST = 2
#: Work that took less than this many seconds says little about a rank.
_SHORTEST = 1e-3
#: The weight of the latest round against all those before it.
_LATEST = 0.6


class LoadBalancer:
    """`weights` [rank] are the same on every rank. They change the speed, never the sample path."""

    def __init__(self, neighbours: Neighbours) -> None:
        self.weights = np.ones(neighbours.size)
        self._neighbours, self._work, self._seconds = neighbours, 0.0, 0.0

    @contextlib.contextmanager
    def timing(self, work: float) -> Iterator[None]:
        """Around some work, in any unit, that waits for no other rank."""
        start = time.perf_counter()
        yield
        self._work += work
        self._seconds += time.perf_counter() - start

    def compare(self) -> None:
        """Weigh the ranks by what was timed since the last call. Collective."""
        # On a crowded node the time goes to whoever else was running.
        if self._neighbours.group.crowded:
            return
        rate = self._work / self._seconds if self._seconds > _SHORTEST else 0
        rates, self._work, self._seconds = self._neighbours.gather(int(rate)), 0.0, 0.0
        if rates.all():
            latest = np.clip(rates / np.median(rates), MOST**-0.5, MOST**0.5)
            self.weights += _LATEST * (latest - self.weights)

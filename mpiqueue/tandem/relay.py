"""Shares a long series of queues among ranks as a wavefront, without a scan.

Slices go round the ranks in turn, and the stages are cut into legs. A rank takes its slice through
one leg and sends that leg's last departures to the next rank, which is a leg or more behind. With
twice as many legs as ranks, what a rank needs has usually arrived already.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mpiqueue.native.library import TILE
from mpiqueue.native.tandem import TandemKernel
from mpiqueue.parallel import cost, slices
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.parallel.pace import MOST, Pace
from mpiqueue.servers.stretch import Stretch


class Relay:
    """Making one is collective. The ranks' slices have at most `largest` customers on average."""

    @staticmethod
    def capacity(largest: int) -> int:
        """The customers that the kernel must have room for."""
        return MOST * largest + 2 * TILE

    def __init__(self, group: Group, kernel: TandemKernel, largest: int) -> None:
        self._group, self._kernel, self._largest = group, kernel, largest
        self._neighbours = Neighbours(group)
        self._pace = Pace(self._neighbours)
        count = cost.LEGS * group.size
        ends = (kernel.stages * leg // count for leg in range(count + 1))
        self._legs = list(itertools.pairwise(ends))

    def run(self, stretch: Stretch, first: int, count: int) -> None:
        rank, ranks, clock = self._group.rank, self._group.size, stretch.state["clock"][0]
        wanted = min(cost.relay_slice(count, self._kernel.stages, ranks), self._largest)
        weights = np.tile(self._pace.weights, math.ceil(count / wanted / ranks))
        ends = slices.in_proportion(first, count, weights)
        parts = [(low, high - low) for low, high in itertools.pairwise(ends) if high > low]
        sent: dict[int, Callable[[], None]] = {}
        for index in range(rank, len(parts), ranks):
            stretch.select(*parts[index])
            for start, end in self._legs:
                if start in sent:
                    sent.pop(start)()
                if index > 0:
                    self._neighbours.exchange({}, {(rank - 1) % ranks: clock[start:end]})
                with self._pace.timing(parts[index][1]):
                    self._kernel.leg(start, end)
                if index + 1 < len(parts):
                    sent[start] = self._neighbours.post(clock[start:end], (rank + 1) % ranks)
            stretch.keep()
        for complete in sent.values():
            complete()
        self._group.broadcast_array(clock, (len(parts) - 1) % ranks)
        self._pace.compare()

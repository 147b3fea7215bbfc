"""Shares a long series of queues among ranks as a wavefront, without a scan.

Slices go round the ranks in turn, and the stages are cut into bands. A rank takes its slice through
one band and sends that band's last departures to the next rank, which is a band or more behind.
With twice as many bands as ranks, what a rank needs has usually arrived already.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mpiqueue.engines.maxplus import cost
from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.native.library import TILE
from mpiqueue.native.tandem import TandemKernel
from mpiqueue.parallel import slices
from mpiqueue.parallel.balance import MOST, LoadBalancer
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours


class Wavefront:
    """Making one is collective. The ranks' slices have at most `largest` customers on average."""

    @staticmethod
    def capacity(largest: int) -> int:
        """The customers that the kernel must have room for."""
        return MOST * largest + 2 * TILE

    def __init__(self, group: Group, kernel: TandemKernel, largest: int) -> None:
        self._group, self._kernel, self._largest = group, kernel, largest
        self._neighbours = Neighbours(group)
        self._balancer = LoadBalancer(self._neighbours)
        count = min(cost.BANDS * group.size, kernel.stages - 1)
        ends = (kernel.stages * band // count for band in range(count + 1))
        self._bands = list(itertools.pairwise(ends))

    def run(self, stride: Stride, first: int, count: int) -> None:
        rank, ranks, clock = self._group.rank, self._group.size, stride.state["clock"][0]
        wanted = min(cost.wavefront_slice(count, self._kernel.stages, ranks), self._largest)
        weights = np.tile(self._balancer.weights, math.ceil(count / wanted / ranks))
        turns = slices.in_turn(first, count, weights, self._group)
        sent: dict[int, Callable[[], None]] = {}
        for own, receives, sends in turns.own:
            stride.select(*own)
            for start, end in self._bands:
                if start in sent:
                    sent.pop(start)()
                if receives:
                    self._neighbours.exchange({}, {(rank - 1) % ranks: clock[start:end]})
                with self._balancer.timing(own[1]):
                    self._kernel.run_stages(start, end)
                if sends:
                    sent[start] = self._neighbours.post(clock[start:end], (rank + 1) % ranks)
            stride.keep()
        for complete in sent.values():
            complete()
        self._group.broadcast_array(clock, turns.last)
        self._balancer.compare()

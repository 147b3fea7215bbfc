"""Shares a short series among many ranks with a scan that goes from neighbour to neighbour.

As in the plain scan, a rank reduces its slice at a stage to a pair before it knows where the slice
starts. Once the rank before has told it that, one step gives the slice's last departure, which it
sends on before it replays the slice. So each rank runs only a message behind the one before it, and
none waits for all the others. Slices go round the ranks in turn.
"""

import itertools
import math

import numpy as np

from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.native import interrupt
from mpiqueue.native.tandem import TandemKernel
from mpiqueue.parallel import slices
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours


class Chain:
    """Making one is collective. The kernel must have room for `largest` customers and two
    tiles more."""

    def __init__(self, group: Group, kernel: TandemKernel, largest: int, first_stage: int) -> None:
        self._group, self._kernel, self._largest = group, kernel, largest
        self._first_stage, self._ring = first_stage, Neighbours(group).ring(kernel.stages)

    def run(self, stride: Stride, first: int, count: int) -> None:
        rank, ranks, kernel = self._group.rank, self._group.size, self._kernel
        weights = np.ones(ranks * math.ceil(count / self._largest / ranks))
        ends = slices.in_proportion(first, count, weights)
        parts = [(low, high - low) for low, high in itertools.pairwise(ends) if high > low]
        clock, stages = stride.state["clock"][0], range(self._first_stage, kernel.stages)
        # The start comes in the clock, so nothing precedes it.
        kernel.preceding.fill(0)
        pair = memoryview(kernel.mine[0])
        ring, starts = self._ring, memoryview(clock)
        for index in range(rank, len(parts), ranks):
            stride.select(*parts[index])
            receives, sends = index > 0, index + 1 < len(parts)
            # A rank that has been told to stop must still pass the messages on.
            step = _skip if interrupt.poll() else kernel.step
            step(stages[0])
            for stage in stages:
                if receives:
                    starts[stage] = ring.receive()
                if sends:
                    ring.send(max(starts[stage] + pair[0], pair[1]))
                step(stage + 1)
            ring.flush()
            stride.keep()
        self._group.broadcast_array(clock, (len(parts) - 1) % ranks)


def _skip(_stage: int) -> None:
    pass

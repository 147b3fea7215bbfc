"""Shares a short series among many ranks with a scan that goes from neighbour to neighbour.

As in the plain scan, a rank reduces its slice at a stage to a pair before it knows where the slice
starts. Once the rank before has told it that, one step gives the slice's last departure, which it
sends on before it replays the slice. So each rank runs only a message behind the one before it, and
none waits for all the others. Slices go round the ranks in turn.
"""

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
        self._first_stage, self._ring = first_stage, Neighbours(group).ring()
        # The kernel works in this clock, so that each stage's words can be found once and for all.
        self._clock, ends = np.zeros((2, 1, kernel.stages), np.int64)
        starts, sent = memoryview(self._clock[0]), memoryview(ends[0])
        #: For each stage: where its start arrives, where its end is sent from, and the next stage.
        self._stages = [
            (starts[stage : stage + 1], sent[stage : stage + 1], stage + 1)
            for stage in range(first_stage, kernel.stages)
        ]

    def run(self, stride: Stride, first: int, count: int) -> None:
        ranks, kernel, clock = self._group.size, self._kernel, stride.state["clock"]
        weights = np.ones(ranks * math.ceil(count / self._largest / ranks))
        turns = slices.in_turn(first, count, weights, self._group)
        self._clock[:] = clock
        kernel.attach_clock(self._clock)
        # The start comes in the clock, so nothing precedes it.
        kernel.preceding.fill(0)
        for own, receives, sends in turns.own:
            stride.select(*own)
            self._relay(receives=receives, sends=sends)
            stride.keep()
        clock[:] = self._clock
        kernel.attach_clock(clock)
        self._group.broadcast_array(clock, turns.last)

    def _relay(self, *, receives: bool, sends: bool) -> None:
        """Take the selected slice through every stage."""
        before, after, receive, send, complete = self._ring
        pair, sent = memoryview(self._kernel.mine[0]), []
        # A rank that has been told to stop must still pass the messages on.
        step = _skip if interrupt.poll() else self._kernel.step
        step(self._first_stage)
        for start, end, following in self._stages:
            if receives:
                receive(start, before)
            if sends:
                busy, finish = start[0] + pair[0], pair[1]
                end[0] = busy if busy > finish else finish
                sent.append(send(end, after))
            step(following)
        complete(sent)


def _skip(_stage: int) -> None:
    pass

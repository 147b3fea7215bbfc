"""Shares a batch among ranks with one scan for all the stages, where queues forget their start.

Measured from the latest arrival, a slice of customers maps a queue's backlog b to
max(b + work − span, finish), where `finish` is the backlog that it leaves from an empty start. That
is a max-plus pair, and the source's span is one more.

A scan needs each slice's pairs before the slice can be replayed. Keeping its services until then
would outgrow the cache, and drawing them twice would waste most of a rank. But a queue forgets its
start once it has emptied. So a rank only skims the head of its slice, tallies the rest as if the
slice had started empty, scans, and runs the head from its true start. If that ends in the very
state which the rest started from, the rest was right; if not, it is run again.

The pairs are exact for queues that the source feeds. Behind another queue they hold only if the
slice forgets its start at some point, so then that is checked too.
"""

import math
from collections.abc import Callable

import numpy as np

from mpiqueue.native.library import BLOCK
from mpiqueue.native.servers import ServersKernel
from mpiqueue.parallel import slices
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.parallel.pace import Pace
from mpiqueue.servers.stretch import Stretch
from mpiqueue.stats.tallies import Tallies, add_into

#: The head is sized to be too short, on some queue of some rank, once in this many batches.
_BATCHES_PER_MISS = 100
#: How the head grows after a miss, and shrinks again. This changes the speed, never the result.
_GROWTH, _DECAY = 4, 0.9


def head_for(relaxation: float, queues: int) -> float:
    """Customers in which so many queues, on all the ranks, should all have emptied.

    Reflected Brownian motion stays above zero for t relaxation times with a chance of less than
    exp(−t/2).
    """
    return 2 * math.log(_BATCHES_PER_MISS * queues) * relaxation


class Forgetting:
    """`head` is the same on every rank. `blank` gives empty tallies for one replication."""

    def __init__(
        self, group: Group, kernel: ServersKernel, head: float, blank: Callable[[], Tallies]
    ) -> None:
        self.head = self._shortest = head
        self._group, self._kernel, self._blank = group, kernel, blank
        self._mine, self._preceding = np.zeros((2, kernel.stages, 2), np.int64)
        self._scan = group.scanner(self._mine, self._preceding)
        self._pace = Pace(Neighbours(group))

    def shorten(self) -> None:
        self.head = max(self.head * _DECAY, self._shortest)

    def run(self, stretch: Stretch, first: int, count: int) -> bool:
        """Simulate a batch. False, with the stretch as it was, if the pairs did not hold."""
        group, kernel = self._group, self._kernel
        ends = slices.in_proportion(first, count, self._pace.weights)
        batch, first, count = count, ends[group.rank], ends[group.rank + 1] - ends[group.rank]
        head = min(int(first + min(self.head, count)) // BLOCK * BLOCK + BLOCK - first, count)
        rest = (first + head, count - head)
        stretch.select(first, count)

        # Times count from the arrival before this slice, until the scan says when that was.
        empty, work = np.zeros((2, kernel.stages), np.int64)
        guessed, true = self._blank(), self._blank()
        kernel.skim(empty, first, head, work)
        assumed = empty.copy()
        kernel.tally_into(guessed.sums, guessed.histograms)
        with self._pace.timing(count - head):
            kernel.run(empty, *rest, work)
        span = empty[0]
        self._mine[:, 0], self._mine[:, 1] = work - span, empty - span
        self._mine[0] = span
        self._scan()

        clock = np.maximum(stretch.state["clock"][0] + self._preceding[:, 0], self._preceding[:, 1])
        origin, clock[0] = clock[0], 0
        promised = np.maximum(clock + work, empty)
        kernel.tally_into(true.sums, true.histograms)
        kernel.run(clock, first, head)
        forgot = np.array_equal(clock, assumed)
        if not forgot:
            kernel.run(clock, *rest)
        kernel.tally_into(stretch.tallies.sums, stretch.tallies.histograms)
        kernel.attach_clock(stretch.state["clock"])

        self._pace.compare()
        if not group.any(not forgot):
            self.shorten()
        else:
            self.head = _GROWTH * min(self.head + BLOCK, batch)
            if group.any(not forgot and not np.array_equal(clock, promised)):
                return False
        for part in (true, guessed)[: 1 + forgot]:
            add_into(stretch.tallies.sums, part.sums)
            add_into(stretch.tallies.histograms, part.histograms)
        kernel.departures += origin
        stretch.keep()
        # The last slice's last departures are where the next batch starts.
        stretch.state["clock"][0] = (empty if forgot else clock) + origin
        group.broadcast_array(stretch.state["clock"], group.size - 1)
        return True

"""Advances a fork-join queue: one max-plus scan a batch, for the source and all branches at once.

Measured from the latest arrival, a slice of jobs maps a branch's backlog b to
max(b + work − span, finish), where `finish` is the backlog that it leaves from an empty start. That
is a pair of the tandem's scan, and the source's span is one more.

A scan needs each slice's pair before the slice can be replayed. Keeping the services of every
branch until then would outgrow the cache, and drawing them twice would waste most of a rank. But a
queue forgets its start once it has emptied. So a rank only skims the head of its slice, tallies the
rest as if the slice had started empty, scans, and runs the head from its true start. If that ends
in the very state which the rest started from, the rest was right; if not, it is run again.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiqueue.description import Case
from mpiqueue.forkjoin.description import ForkJoin
from mpiqueue.native.draw import Samplers
from mpiqueue.native.forkjoin import ForkJoinKernel
from mpiqueue.native.library import BLOCK, TILE
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel import slices
from mpiqueue.parallel.group import Group
from mpiqueue.servers.engine import ServersEngine, queue_tallies
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import Arrays, Tallies, add_into

#: The head is sized to be too short, on some branch of some rank, once in this many batches.
_BATCHES_PER_MISS = 100
#: How the head grows after a miss, and shrinks again. This changes the speed, never the result.
_GROWTH, _DECAY = 4, 0.9


def _full_join_waits(sums: Arrays, totals: NDArray[np.uint64]) -> NDArray[np.float64]:
    """No task outlasts a full join, so its wait there is the response less its own delay.

    The floating sums would lose that to cancellation. The `totals` are exact but for multiples of
    2^64, and the floating sums say how many.
    """
    rough = sums["delay"][:, -1:, 0] - sums["wait"][..., 0] - sums["delay"][..., 0]
    exact = (totals[:, -1:] - totals).astype(float)
    return exact + 2.0**64 * np.rint((rough - exact) / 2.0**64)


class ForkJoinEngine(ServersEngine):
    model: ForkJoin
    kernel: ForkJoinKernel

    def __init__(self, model: ForkJoin, case: Case, group: Group) -> None:
        kernel = ForkJoinKernel(
            Samplers(case.samplers),
            model.law_of_stage(),
            model.seed,
            model.initial,
            quorum=model.needed,
            moments="moments" in model.stats,
            holds=model.held_tiles,
        )
        super().__init__(model, case, group, kernel)
        self.unit = BLOCK  # with thousands of branches, a whole tile would be a long stride
        self._mine, self._preceding = np.zeros((2, self.places, 2), np.int64)
        self._scan = group.scanner(self._mine, self._preceding)
        # Reflected Brownian motion stays above zero for t relaxation times with a chance of
        # less than exp(−t/2).
        units = 2 * math.log(_BATCHES_PER_MISS * model.width * group.size)
        head = units * model.relaxation() if model.traffic().max() < 1 else math.inf
        self._head = self._shortest_head = min(head, self.batch)

    def replication_bytes(self, case: Case) -> int:
        held = 8 * TILE * self.model.held_tiles  # shared by all the replications
        return super().replication_bytes(case) - held

    def empty_tallies(self, replications: int) -> Tallies:
        model, shape = self.model, (replications, self.places)
        tallies = queue_tallies(shape, percentiles="percentiles" in model.stats)
        if model.needed < model.width:
            tallies.sums["join"] = np.zeros(shape)
        else:
            tallies.sums["total"] = np.zeros(shape, np.uint64)
        if model.response_percentiles and not tallies.histograms:
            tallies.histograms["response"] = np.zeros((replications, 1, BINS), np.int64)
        return tallies

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        before = self._last_leaving(state)
        tallies = super().advance(state, replications, first, count)
        sums = tallies.sums
        sums["span"] = sums["elapsed"][:, 0] + (self._last_leaving(state) - before)
        if "total" in sums:
            sums["join"] = _full_join_waits(sums, sums.pop("total"))
        return tallies

    def _last_leaving(self, state: Arrays) -> Ticks:
        """When each replication's last job leaves, from its arrival. Jobs leave in order."""
        index = self.model.needed - 1
        return np.partition(state["clock"][:, 1:], index)[:, index]

    def share(self, first: int, count: int) -> tuple[int, int]:
        return slices.share(first, count, self.group, count)

    def run(self, state: Arrays, tallies: Tallies, first: int, count: int) -> None:
        clock, kernel = state["clock"][0], self.kernel
        if self.group.size == 1:
            kernel.run(state["clock"], first, count)
            return
        head = min(int(first + self._head) // BLOCK * BLOCK + BLOCK - first, count)
        rest = (first + head, count - head)

        # Times count from the arrival before this slice, until the scan says when that was.
        empty, work = np.zeros((2, self.places), np.int64)
        kernel.skim(empty, first, head, work)
        assumed, guess = empty.copy(), self.empty_tallies(1)
        kernel.tally_into(guess.sums, guess.histograms)
        kernel.run(empty, *rest, work)
        span = work[0]
        self._mine[:, 0], self._mine[:, 1] = work - span, empty - span
        self._mine[0] = span
        self._scan()

        clock[:] = np.maximum(clock + self._preceding[:, 0], self._preceding[:, 1])
        origin, clock[0] = clock[0], 0
        kernel.tally_into(tallies.sums, tallies.histograms)
        kernel.run(clock, first, head)
        if np.array_equal(clock, assumed):
            clock[:] = empty
            add_into(tallies.sums, guess.sums)
            add_into(tallies.histograms, guess.histograms)
            self._head = max(self._head * _DECAY, self._shortest_head)
        elif head < count:
            kernel.run(clock, *rest)
            self._head = _GROWTH * head
        clock += origin
        kernel.departures += origin
        # The last slice's last departures are where the next batch starts.
        self.group.broadcast_array(clock, self.group.size - 1)

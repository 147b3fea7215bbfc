"""Shares a round among ranks with one scan for all the stages, where queues forget their start.

Measured from the latest arrival, a slice of customers maps a queue's backlog b to
max(b + work − span, finish), where `finish` is the backlog that it leaves from an empty start. That
is a max-plus pair, and the source's span is one more.

A scan needs each slice's pairs before the slice can be replayed. Keeping its services until then
would outgrow the cache, and drawing them twice would waste most of a rank. But a queue forgets its
start once it has emptied. So a rank only skims the prefix of its slice, tallies the rest as if the
slice had started empty, scans, and runs the prefix from its true start. If that ends in the very
state which the rest started from, the rest was right; if not, it is run again.

The pairs are exact for queues that the source feeds. Behind another queue they hold only if the
slice forgets its start at some point, so then that is checked too.
"""

from collections.abc import Callable

import numpy as np

from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.native.library import BLOCK
from mpiqueue.native.scan import Ticks
from mpiqueue.native.servers import ServersKernel
from mpiqueue.parallel import slices
from mpiqueue.parallel.balance import LoadBalancer
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.parallel.scan import MaxPlusScan
from mpiqueue.stats.tallies import Arrays, Tallies, add_into

#: How the prefix grows after a miss, and shrinks again. This changes the speed, never the result.
_GROWTH, _DECAY = 4, 0.9


class Extra:
    """What else a slice's start holds, beyond the clocks. No scan gives it, so a rank takes its
    neighbour's word. Here there is nothing."""

    def start(self) -> None:
        """Start from empty, and tally nothing."""

    def tally_into(self, tallies: Tallies) -> None:
        pass

    def words(self, clock: Ticks) -> Ticks:
        """All of it, in a new array, with times that count from the latest arrival on `clock`."""
        return np.zeros(0, np.int64)

    def start_after(self, end: Ticks, state: Arrays) -> None:
        """Take the true start, given each rank's `words` at its end. Collective."""

    def finish(self, end: Ticks, state: Arrays) -> None:
        """Give `state`, whose clocks are up to date, the last rank's `words`. Collective."""


class Coupling:
    """`prefix` is the same on every rank. `blank` gives empty tallies for one replication."""

    def __init__(
        self,
        group: Group,
        kernel: ServersKernel,
        prefix: float,
        blank: Callable[[], Tallies],
        extra: Extra | None = None,
    ) -> None:
        self.prefix = self._shortest = prefix
        self._group, self._kernel, self._blank, self._extra = group, kernel, blank, extra or Extra()
        self._scan = MaxPlusScan(group, kernel.stages)
        self._balancer = LoadBalancer(Neighbours(group))

    def shorten(self) -> None:
        self.prefix = max(self.prefix * _DECAY, self._shortest)

    def run(self, stride: Stride, first: int, count: int) -> bool:
        """Simulate a round. False, with the stride as it was, if the pairs did not hold."""
        group, kernel, extra = self._group, self._kernel, self._extra
        ends = slices.in_proportion(first, count, self._balancer.weights)
        round_size, first, count = count, ends[group.rank], ends[group.rank + 1] - ends[group.rank]
        prefix = min(int(first + min(self.prefix, count)) // BLOCK * BLOCK + BLOCK - first, count)
        rest = (first + prefix, count - prefix)
        stride.select(first, count)

        # Times count from the arrival before this slice, until the scan says when that was.
        from_empty, work = np.zeros((2, kernel.stages), np.int64)
        guessed, true = self._blank(), self._blank()
        extra.start()
        kernel.skim(from_empty, first, prefix, work)
        assumed = np.append(from_empty, extra.words(from_empty))
        self._tally_into(guessed)
        with self._balancer.timing(count - prefix):
            kernel.run(from_empty, *rest, work)
        span, end = from_empty[0], extra.words(from_empty)
        pairs = self._scan.pairs
        pairs[:, 0], pairs[:, 1] = work - span, from_empty - span
        pairs[0] = span

        clock = self._scan.starts(stride.state["clock"][0])
        origin, clock[0] = clock[0], 0
        promised = np.append(np.maximum(clock + work, from_empty), end)
        extra.start_after(end, stride.state)
        self._tally_into(true)
        kernel.run(clock, first, prefix)
        coupled = np.array_equal(np.append(clock, extra.words(clock)), assumed)
        if not coupled:
            kernel.run(clock, *rest)
        kernel.tally_into(stride.tallies.sums, stride.tallies.histograms)
        kernel.attach_clock(stride.state["clock"])

        self._balancer.compare()
        if not group.any(not coupled):
            self.shorten()
        else:
            self.prefix = _GROWTH * min(self.prefix + BLOCK, round_size)
            kept = coupled or np.array_equal(np.append(clock, extra.words(clock)), promised)
            if group.any(not kept):
                return False
        for part in (true, guessed)[: 1 + coupled]:
            add_into(stride.tallies.sums, part.sums)
            add_into(stride.tallies.histograms, part.histograms)
        kernel.departures += origin
        stride.keep()
        # The last slice's last departures are where the next round starts.
        stride.state["clock"][0] = (from_empty if coupled else clock) + origin
        group.broadcast_array(stride.state["clock"], group.size - 1)
        extra.finish(end, stride.state)
        return True

    def _tally_into(self, tallies: Tallies) -> None:
        self._kernel.tally_into(tallies.sums, tallies.histograms)
        self._extra.tally_into(tallies)

"""Advances queues in series with blocking after service."""

import math
from typing import NamedTuple

import numpy as np

from mpiqueue.engines.maxplus import cost
from mpiqueue.engines.maxplus.engine import ServersEngine
from mpiqueue.engines.maxplus.segments import Segments
from mpiqueue.engines.maxplus.series import series_remainder, series_tallies
from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.model.description import Case
from mpiqueue.model.servers import Servers
from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import BLOCK, LANES
from mpiqueue.native.line import LineKernel
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel import abandon
from mpiqueue.parallel.group import Group
from mpiqueue.stats.lengths import RecentTimes, slice_lengths
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.stats.tallies import Arrays, Tallies, add_into

#: How a prefix grows after a miss, and shrinks again. This changes the speed, never the result.
_GROWTH, _DECAY = 4, 0.95
#: For lengths, a rank holds about this many times at once.
_PATHS = 1 << 21


class Blocking(NamedTuple):
    """What the engine needs to know of a line, beyond its laws."""

    capacities: Ticks  #: [queue], with 0 for no limit
    #: About how many customers the line takes to forget its start, for each way of `Segments`.
    #: It is infinite if that way cannot work.
    relaxation: dict[str, float]


def binding(capacities: Ticks, case: Case) -> Ticks:
    """The capacities, with 0 for those that the run has too few customers to fill."""
    return np.where(capacities < (case.cap or case.customers), capacities, 0)


class LineEngine(ServersEngine):
    """The state also holds `room` [replication, ...], the departures that make room for the next
    customers, and for lengths `recent`, as in `SeriesEngine`."""

    kernel: LineKernel

    def __init__(
        self, model: Servers, case: Case, group: Group, blocking: Blocking, longest: int
    ) -> None:
        capacities = np.append(0, binding(blocking.capacities, case))
        laws = Samplers(case.samplers), model.law_of_stage()
        kernel = LineKernel(*laws, model.seed, model.initial, capacities)
        self._longest = longest * ("lengths" in model.stats)
        super().__init__(model, case, group, kernel)
        self._chosen, self._segments = case.sharing, Segments(group, kernel)
        self._shortest = {
            way: cost.prefix_for(customers, LANES * group.size)
            for way, customers in blocking.relaxation.items()
        }
        self._prefixes = dict(self._shortest)
        if self._longest:
            self._recent = RecentTimes(group, longest)
            self.longest_round = min(self.longest_round, (_PATHS // self.places + 1) * group.size)
        # A long replication fills the lanes by itself, which pays sooner if there are few.
        prefixes = (8 if model.replications >= LANES else 2) * BATCHES * LANES
        if self._longest or case.customers > prefixes * min(map(self._prefix, self._prefixes)):
            self.pack = 1

    def replication_bytes(self, case: Case) -> int:
        bins = self.empty_tallies(1).histograms.values()
        return 24 * self.kernel.width + 256 * self.places + sum(x.nbytes for x in bins)

    def start(self, replications: range) -> Arrays:
        state = super().start(replications)
        state["room"] = np.zeros((len(replications), self.kernel.width - self.places), np.int64)
        if self._longest:
            state["recent"] = np.zeros((*state["clock"].shape, self._longest), np.int64)
        return state

    def empty_tallies(self, replications: int) -> Tallies:
        tallies = series_tallies(self.model, replications, self.targets, self._longest)
        tallies.sums["blocked"] = np.zeros((replications, self.places))
        return tallies

    def run(self, stride: Stride, first: int, count: int) -> None:
        state = stride.state
        states = np.hstack([state["clock"], state["room"]])
        way = "none"
        while len(states) == 1 and (way := self._quickest(count)) != "none":
            if self._run_in_segments(stride, states, first, count, way):
                break
            self._prefixes[way] = _GROWTH * self._prefix(way, count)
        if way == "none":
            self._run_on_leader(stride, states, first, count)
        self.shared[way] += count
        for way, shortest in self._shortest.items():
            self._prefixes[way] = max(_DECAY * self._prefixes[way], shortest)
        state["clock"][:], state["room"][:] = np.hsplit(states, [self.places])

    def _prefix(self, way: str, count: int = 0) -> float:
        """In a round of `count` customers. One that is a small part of it is cheap insurance."""
        least = max(BLOCK, count / (64 * LANES * self.group.size), self.kernel.width / self.places)
        return max(self._prefixes[way], least)

    def _quickest(self, count: int) -> str:
        segment = self._segments.shortest(count)
        times = {
            way: cost.line_passes(way, self._prefix(way, count), segment, self.group.size)
            for way in self._prefixes
        }
        if self._chosen and math.isfinite(times[self._chosen]) and self.group.size > 1:
            return self._chosen
        times["none"] = cost.line_passes("none", 0, segment, self.group.size)
        return min(times, key=times.__getitem__)

    def _run_in_segments(
        self, stride: Stride, states: Ticks, first: int, count: int, way: str
    ) -> bool:
        """Simulate a round. False, with nothing changed, if some guess was wrong."""
        kernel, segments, tallies = self.kernel, self._segments, self.empty_tallies(1)
        own = segments.cut(first, count, math.ceil(self._prefix(way, count)))
        stride.select(*own)
        paths = kernel.keep_paths() if self._longest else None
        shifts = segments.run(states[0], way, tallies)
        abandon.if_stopped(self.group)
        kernel.check()
        if shifts is None:
            return False
        add_into(stride.tallies.sums, tallies.sums)
        add_into(stride.tallies.histograms, tallies.histograms)
        kernel.departures += shifts(stride.selected)[:, None]
        stride.keep()
        if paths is not None:
            self._tally_lengths(stride, paths + shifts(np.arange(own[0], sum(own))))
        return True

    def _run_on_leader(self, stride: Stride, states: Ticks, first: int, count: int) -> None:
        """Simulate a round without a guess."""
        count *= self.group.leader
        self.kernel.tally_into(stride.tallies.sums, stride.tallies.histograms)
        stride.select(first, count)
        paths = self.kernel.keep_paths() if self._longest else None
        self.kernel.run(states, first, count)
        abandon.if_stopped(self.group)
        stride.keep()
        self.group.broadcast_array(states)
        if paths is not None:
            self._tally_lengths(stride, paths)

    def _tally_lengths(self, stride: Stride, paths: Ticks) -> None:
        recent, time = stride.state["recent"], stride.tallies.sums["length"][0]
        times = [self._recent.extend(*own) for own in zip(recent[0], paths, strict=True)]
        for place, (arrivals, departures) in enumerate(
            zip([*times[:-1], times[0]], [*times[1:], times[-1]], strict=True)
        ):
            time[place] += slice_lengths(arrivals, departures, self._longest)
        self.group.broadcast_array(recent, self.group.size - 1)

    def rebase(self, state: Arrays) -> Ticks:
        shift = super().rebase(state)
        state["room"] -= shift[:, None]
        if self._longest:
            np.maximum(state["recent"] - shift[:, None, None], 0, out=state["recent"])
        return shift

    def remainder(self, state: Arrays) -> Arrays:
        return series_remainder(state)

"""Advances queues in series: the max-plus scan of Greenberg, Schlunk and Whitt (1992), section 5.

For each round of customers and each queue, every rank reduces its slice to one pair, an exclusive
scan gives it the pair of all the slices before its own, and it replays its slice from there. That
serves every case. Others need fewer synchronisations: `Coupling` for stable queues, `Wavefront` for
long series, and `Chain` for short ones on many ranks.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.maxplus import cost
from mpiqueue.engines.maxplus.chain import Chain
from mpiqueue.engines.maxplus.coupling import Coupling
from mpiqueue.engines.maxplus.engine import ServersEngine, queue_tallies
from mpiqueue.engines.maxplus.recent import RecentDepartures
from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.engines.maxplus.wavefront import Wavefront
from mpiqueue.model.description import Case
from mpiqueue.model.servers import Servers
from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import BLOCK, TILE
from mpiqueue.native.scan import unpack
from mpiqueue.native.tandem import TandemKernel
from mpiqueue.parallel import abandon, slices
from mpiqueue.parallel.group import Group
from mpiqueue.stats.lengths import RecentTimes, draining_lengths, slice_lengths
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.theory.relaxation import relaxation

#: Stage by stage, the ranks ask whether to stop after this many services each.
_UNASKED = 1 << 22


def coupling_prefix(model: Servers, ranks: int) -> float:
    """Customers in which all the queues should forget their start, each after the one before."""
    traffic = model.traffic()
    if traffic.max() >= 1:
        return math.inf
    times = relaxation(traffic, model.variability())
    return cost.prefix_for(times.max(), ranks) + 2 * times.sum()


def series_tallies(model: Servers, replications: int, targets: int, longest: int) -> Tallies:
    """Empty tallies of queues in series."""
    stats, shape = model.stats, (replications, model.width + 1)
    tallies = queue_tallies(model, shape, targets)
    if "gaps" in stats:
        tallies.sums["gap"] = np.zeros((*shape, 4))
    if "lengths" in stats:
        tallies.sums["length"] = np.zeros((*shape, longest + 1))
    return tallies


def series_remainder(state: Arrays) -> Arrays:
    """The time at each length after the last arrival, if the state is one for lengths."""
    if "recent" not in state:
        return {}
    clock, recent = state["clock"], state["recent"]
    last_arrivals = np.hstack([clock[:, :-1], clock[:, :1]])
    return {"length": draining_lengths(last_arrivals, np.hstack([recent[:, 1:], recent[:, -1:]]))}


class SeriesEngine(ServersEngine):
    """For lengths, the state also holds `recent` [replication, stage, max_length], each stage's
    last few departures."""

    kernel: TandemKernel

    def __init__(self, model: Servers, case: Case, group: Group, longest: int) -> None:
        self._lengths, self._longest = "lengths" in model.stats, longest
        stages, forced = model.width + 1, slices.forced_slice()
        self._chosen = case.sharing
        # The way that serves wherever coupling does not.
        way = self._chosen if self._chosen != "coupling" else None
        quickest = cost.sharing(stages, group.size, math.inf, 0)
        as_wavefront = group.size > 1 and not self._lengths and (way or quickest) == "wavefront"
        banded = as_wavefront and cost.is_long(stages, group.size)
        scanned = forced or (
            cost.LONGEST_WAVEFRONT_SLICE
            if banded
            else cost.scanned_slice(group, case.customers, stages, chain=as_wavefront)
        )
        self._slice = min(scanned, case.customers + BLOCK)
        largest = self._slice + 2 * TILE * as_wavefront
        # Histograms and lengths have work to do at the end of each slice, so theirs are longer.
        alone = cost.ALONE * (2 if self._lengths else 4 if "percentiles" in model.stats else 1)
        kernel = TandemKernel(
            Samplers(case.samplers),
            model.law_of_stage(),
            model.seed,
            model.initial,
            alone=min(forced or alone, case.customers + BLOCK),
            largest=Wavefront.capacity(scanned) if banded else largest,
        )
        super().__init__(model, case, group, kernel)
        self._scan = group.scanner(kernel.mine, kernel.preceding)
        self._wavefront: Wavefront | Chain | None = None
        if banded:
            self._wavefront = Wavefront(group, kernel, scanned)
        elif as_wavefront:
            self._wavefront = Chain(group, kernel, self._slice, int(model.source is None))
        self._coupling, self._unasked = None, 0
        if (
            group.size > 1
            and not way
            and math.isfinite(prefix := coupling_prefix(model, group.size))
        ):
            extra = RecentDepartures(group, kernel, longest) if self._lengths else None
            self._coupling = Coupling(group, kernel, prefix, lambda: self.empty_tallies(1), extra)
        if self._lengths:
            self._recent = RecentTimes(group, longest)
        if banded:
            self.stride_services = cost.WAVEFRONT_STRIDE * cost.hops(group.size)
        elif group.size > 1:
            self.unit = min(self.longest_round, self._slice * group.size)

    def start(self, replications: range) -> Arrays:
        state = super().start(replications)
        if self._lengths:
            state["recent"] = np.zeros((*state["clock"].shape, self._longest), np.int64)
        return state

    def empty_tallies(self, replications: int) -> Tallies:
        return series_tallies(self.model, replications, self.targets, self._longest)

    def run(self, stride: Stride, first: int, count: int) -> None:
        group, coupling = self.group, self._coupling
        if coupling is not None:
            way = self._chosen or cost.sharing(self.places, group.size, coupling.prefix, count)
            if way != "coupling":
                coupling.shorten()
            elif coupling.run(stride, first, count):
                self.shared["coupling"] += count
                return
            else:
                abandon.if_stopped(group)
        if self._wavefront is not None:
            self.shared["wavefront"] += count
            self._wavefront.run(stride, first, count)
        elif group.size > 1:
            self.shared["scan"] += count
            for part in slices.chunks(first, count, self._slice * group.size):
                own = slices.share(*part, group, self._slice)
                stride.select(*own)
                self._step_through(stride.state, stride.tallies.sums, *own)
                stride.keep()
        else:
            if self._lengths:
                self.kernel.tally_lengths(stride.tallies.sums["length"], stride.state["recent"])
            stride.run_alone(first, count)

    def _step_through(self, state: Arrays, sums: Arrays, first: int, count: int) -> None:
        """Take this rank's slice of a round through every stage."""
        step = self.kernel.step
        stages = range(int(self.model.source is None), self.places)
        step(stages[0])
        if self._lengths:
            self._step_with_lengths(stages, state["recent"][0], sums["length"][0], first, count)
            self.group.broadcast_array(state["recent"], self.group.size - 1)
        else:
            for stage in stages:
                self._scan_stage()
                step(stage + 1)
        # The last slice's last departures are where the next round starts.
        self.group.broadcast_array(state["clock"], self.group.size - 1)

    def _scan_stage(self) -> None:
        self._unasked += self._slice
        if self._unasked >= _UNASKED:
            self._unasked = 0
            abandon.if_wanted(self.group)
        self._scan()

    def _step_with_lengths(
        self,
        stages: range,
        recent: NDArray[np.int64],
        time: NDArray[np.float64],
        first: int,
        count: int,
    ) -> None:
        longest = self._longest
        self.kernel.tally_lengths(None, recent)
        origins = arrivals = np.zeros(longest + count, np.int64)
        for stage in stages:
            self._scan_stage()
            self.kernel.step(stage + 1)
            times = self._recent.extend(recent[stage], unpack(self.kernel.times, first, count))
            if stage == 0:
                origins = times
            else:
                time[stage - 1] += slice_lengths(arrivals, times, longest)
            arrivals = times
        time[-1] += slice_lengths(origins, arrivals, longest)

    def rebase(self, state: Arrays) -> NDArray[np.int64]:
        shift = super().rebase(state)
        if self._lengths:
            np.maximum(state["recent"] - shift[:, None, None], 0, out=state["recent"])
        return shift

    def remainder(self, state: Arrays) -> Arrays:
        return series_remainder(state)

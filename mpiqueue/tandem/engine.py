"""Advances queues in series: the max-plus scan of Greenberg, Schlunk and Whitt (1992), section 5.

For each batch of customers and each queue, every rank reduces its slice to one pair, an exclusive
scan gives it the pair of all the slices before its own, and it replays its slice from there.
"""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.description import Case
from mpiqueue.errors import Error
from mpiqueue.native.draw import TOO_LONG, Samplers
from mpiqueue.native.library import LANES, TILE
from mpiqueue.native.scan import unpack
from mpiqueue.native.tandem import Outputs, TandemKernel
from mpiqueue.parallel import slices
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.lengths import RecentTimes, draining_lengths, slice_lengths
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.streams.clock import new_epoch
from mpiqueue.tandem.description import Tandem

#: Services for each rank in one stride.
_STRIDE = 1 << 28
#: Bytes that the tallies of a pack, or the records or trace rows of a stride, should stay under.
_ROOM = 1 << 24


class TandemEngine:
    """The state is `clock` [replication, stage], each stage's last departure since `epoch`, and
    for lengths `recent` [replication, stage, max_length], its last few. Stage 0 is the source."""

    def __init__(self, model: Tandem, case: Case, group: Group) -> None:
        self.model, self.clock, self.group = model, case.clock, group
        self.places = model.width + 1
        self._lengths = "lengths" in model.stats
        self._stepwise = group.size > 1 or self._lengths
        self._slice = slices.slice_size(group)
        self._recorded = None if model.record == "all" else model.recorded(case.customers) - 1

        samplers = Samplers(case.samplers)
        self._kernel = TandemKernel(
            samplers, model.law_of_stage(), model.seed, model.initial, self._slice
        )
        self._scan = group.scanner(self._kernel.mine, self._kernel.preceding)
        if self._lengths:
            self._recent = RecentTimes(group, model.max_length)

        self._batch = self.clock.longest_batch
        if self._stepwise:
            self._batch = min(self._batch, self._slice * group.size)
        elif samplers.replayed:
            self._batch = min(self._batch, max(_ROOM // 8 // len(samplers.replayed), TILE))

        fit = max(_ROOM // model.memory(case)[0], 1)
        # Whole tiles of replications, and enough of them to hide Python's share of the time.
        wanted = LANES * max(_STRIDE // (LANES * case.customers * self.places), 1)
        self.pack = 1 if self._stepwise else min(wanted, fit // LANES * LANES or fit)

    def stride(self, replications: int) -> int:
        services = _STRIDE * self.group.size
        if self._recorded is None:
            services = _ROOM // 8
        unit = self._batch if self._stepwise else TILE
        return max(services // (replications * self.places * unit), 1) * unit

    def start(self, replications: range) -> Arrays:
        shape = (len(replications), self.places)
        state = {"epoch": new_epoch(len(replications)), "clock": np.zeros(shape, np.int64)}
        if self._lengths:
            state["recent"] = np.zeros((*shape, self.model.max_length), np.int64)
        return state

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        clock, shape = state["clock"], state["clock"].shape
        tallies = self._empty_tallies(shape)
        sums, bins = tallies.sums, tallies.histograms
        outputs = Outputs(
            clock, sums["wait"], sums["delay"], sums.get("gap"), bins.get("wait"), bins.get("delay")
        )
        self._kernel.attach(replications, outputs)
        recorded = self._recorded_among(first, count)
        departures = np.zeros((len(replications), len(recorded), self.model.width))
        elapsed = -clock.astype(float)

        for start, size in slices.batches(first, count, self._batch):
            if self._stepwise:
                start, size = slices.share(start, size, self.group, self._slice)
            low, high = recorded.searchsorted([start, start + size])
            ticks = self._kernel.select(start, size, recorded[low:high])
            if self._stepwise:
                self._step_through(state, sums, start, size)
            else:
                self._kernel.alone()
            if self._kernel.overflow:
                raise Error(TOO_LONG)
            if high > low:
                departures[:, low:high] = self.clock.absolute(state["epoch"], ticks)
            elapsed += self._rebase(state)[:, None]

        if len(recorded):
            tallies.paths["departure"] = departures
        tallies.sum_to_leader(self.group)
        sums["elapsed"] = elapsed + clock
        sums["count"] = np.full(len(replications), float(count))
        return tallies

    def _empty_tallies(self, shape: tuple[int, ...]) -> Tallies:
        stats = self.model.stats
        names = ["wait", "delay", *(["gap"] if "gaps" in stats else [])]
        tallies = Tallies({name: np.zeros((*shape, 4)) for name in names})
        if self._lengths:
            tallies.sums["length"] = np.zeros((*shape, self.model.max_length + 1))
        if "percentiles" in stats:
            tallies.histograms = {name: np.zeros((*shape, BINS), np.int64) for name in names[:2]}
        return tallies

    def _recorded_among(self, first: int, count: int) -> NDArray[np.int64]:
        if self._recorded is None:
            return np.arange(first, first + count)
        low, high = self._recorded.searchsorted([first, first + count])
        return self._recorded[low:high]

    def _step_through(self, state: Arrays, sums: Arrays, first: int, count: int) -> None:
        """Take this rank's slice of a batch through every stage."""
        step, scan = self._kernel.step, self._scan
        stages = range(int(self.model.arrivals is None), self.places)
        step(stages[0])
        if self._lengths:
            self._step_with_lengths(stages, state["recent"][0], sums["length"][0], first, count)
            self.group.broadcast_array(state["recent"], self.group.size - 1)
        else:
            for stage in stages:
                scan()
                step(stage + 1)
        # The last slice's last departures are where the next batch starts.
        self.group.broadcast_array(state["clock"], self.group.size - 1)

    def _step_with_lengths(
        self,
        stages: range,
        recent: NDArray[np.int64],
        time: NDArray[np.float64],
        first: int,
        count: int,
    ) -> None:
        longest = self.model.max_length
        origins = arrivals = np.zeros(longest + count, np.int64)
        for stage in stages:
            self._scan()
            self._kernel.step(stage + 1)
            times = self._recent.extend(recent[stage], unpack(self._kernel.times, first, count))
            if stage == 0:
                origins = times
            else:
                time[stage - 1] += slice_lengths(arrivals, times, longest)
            arrivals = times
        time[-1] += slice_lengths(origins, arrivals, longest)

    def _rebase(self, state: Arrays) -> NDArray[np.int64]:
        """Count time from the last arrival. Returns how far that moved the clock."""
        shift = state["clock"][:, 0].copy()
        self.clock.rebase(state["epoch"], state["clock"], shift)
        if self._lengths:
            np.maximum(state["recent"] - shift[:, None, None], 0, out=state["recent"])
        return shift

    def remainder(self, state: Arrays) -> Arrays:
        if not self._lengths:
            return {}
        clock, recent = state["clock"], state["recent"]
        last_arrivals = np.hstack([clock[:, :-1], clock[:, :1]])
        return {
            "length": draining_lengths(last_arrivals, np.hstack([recent[:, 1:], recent[:, -1:]]))
        }

"""Advances queues in series: the max-plus scan of Greenberg, Schlunk and Whitt (1992), section 5.

For each batch of customers and each queue, every rank reduces its slice to one pair, an exclusive
scan gives it the pair of all the slices before its own, and it replays its slice from there. That
serves every case. Two kinds need fewer meetings: stable queues (`Forgetting`) and long series
(`Relay`).
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiqueue.description import Case
from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import BLOCK
from mpiqueue.native.scan import unpack
from mpiqueue.native.tandem import TandemKernel
from mpiqueue.parallel import abandon, cost, slices
from mpiqueue.parallel.group import Group
from mpiqueue.servers.engine import ServersEngine, queue_tallies
from mpiqueue.servers.forgetting import Forgetting, head_for
from mpiqueue.servers.stretch import Stretch
from mpiqueue.stats.lengths import RecentTimes, draining_lengths, slice_lengths
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.stats.warmup import relaxation
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.relay import Relay

#: Stage by stage, the ranks ask whether to stop after this many services each.
_UNASKED = 1 << 22


def forgetting_head(model: Tandem, ranks: int) -> float:
    """Customers in which all the queues should forget their start, each after the one before."""
    traffic = model.traffic()
    if traffic.max() >= 1:
        return math.inf
    times = relaxation(traffic, model.variability())
    return head_for(times.max(), ranks) + 2 * times.sum()


class TandemEngine(ServersEngine):
    """For lengths, the state also holds `recent` [replication, stage, max_length], each stage's
    last few departures."""

    model: Tandem
    kernel: TandemKernel

    def __init__(self, model: Tandem, case: Case, group: Group) -> None:
        self._lengths = "lengths" in model.stats
        stages, forced = model.width + 1, slices.forced_slice()
        scanned = forced or slices.scanned_slice(group, case.customers, stages)
        self._slice = min(scanned, case.customers + BLOCK)
        relayed = forced or cost.LONGEST_RELAY
        shared = group.size > 1 and not self._lengths
        relaying = shared and model.width >= cost.RELAY_QUEUES * group.size
        kernel = TandemKernel(
            Samplers(case.samplers),
            model.law_of_stage(),
            model.seed,
            model.initial,
            alone=min(forced or cost.ALONE, case.customers + BLOCK),
            largest=Relay.capacity(relayed) if relaying else self._slice,
        )
        super().__init__(model, case, group, kernel)
        self._scan = group.scanner(kernel.mine, kernel.preceding)
        self._relay = Relay(group, kernel, relayed) if relaying else None
        self._forgetting, self._unasked = None, 0
        if shared and math.isfinite(head := forgetting_head(model, group.size)):
            self._forgetting = Forgetting(group, kernel, head, lambda: self.empty_tallies(1))
        if self._lengths:
            self._recent, self.pack = RecentTimes(group, model.max_length), 1
        if relaying:
            self.stride_services = cost.RELAY_STRIDE
        elif group.size > 1 or self._lengths:
            self.unit = min(self.batch, self._slice * group.size)

    def start(self, replications: range) -> Arrays:
        state = super().start(replications)
        if self._lengths:
            state["recent"] = np.zeros((*state["clock"].shape, self.model.max_length), np.int64)
        return state

    def empty_tallies(self, replications: int) -> Tallies:
        stats, shape = self.model.stats, (replications, self.places)
        tallies = queue_tallies(shape, percentiles="percentiles" in stats)
        if "gaps" in stats:
            tallies.sums["gap"] = np.zeros((*shape, 4))
        if self._lengths:
            tallies.sums["length"] = np.zeros((*shape, self.model.max_length + 1))
        return tallies

    def run(self, stretch: Stretch, first: int, count: int) -> None:
        group, forgetting = self.group, self._forgetting
        if forgetting is not None:
            heads = cost.HEADS_TO_RELAY if self._relay else cost.HEADS_TO_SCAN
            if heads * (forgetting.head + BLOCK) * group.size > count:
                forgetting.shorten()
            elif forgetting.run(stretch, first, count):
                return
            else:
                abandon.if_stopped(group)
        if self._relay is not None:
            self._relay.run(stretch, first, count)
        elif group.size > 1 or self._lengths:
            for batch in slices.batches(first, count, self._slice * group.size):
                own = slices.share(*batch, group, self._slice)
                stretch.select(*own)
                self._step_through(stretch.state, stretch.tallies.sums, *own)
                stretch.keep()
        else:
            stretch.run_alone(first, count)

    def _step_through(self, state: Arrays, sums: Arrays, first: int, count: int) -> None:
        """Take this rank's slice of a batch through every stage."""
        step = self.kernel.step
        stages = range(int(self.model.arrivals is None), self.places)
        step(stages[0])
        if self._lengths:
            self._step_with_lengths(stages, state["recent"][0], sums["length"][0], first, count)
            self.group.broadcast_array(state["recent"], self.group.size - 1)
        else:
            for stage in stages:
                self._scan_stage()
                step(stage + 1)
        # The last slice's last departures are where the next batch starts.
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
        longest = self.model.max_length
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
        if not self._lengths:
            return {}
        clock, recent = state["clock"], state["recent"]
        last_arrivals = np.hstack([clock[:, :-1], clock[:, :1]])
        return {
            "length": draining_lengths(last_arrivals, np.hstack([recent[:, 1:], recent[:, -1:]]))
        }

"""Advances a fork-join queue: one max-plus scan a round, for the source and all branches."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.maxplus.cost import prefix_for
from mpiqueue.engines.maxplus.coupling import Coupling
from mpiqueue.engines.maxplus.engine import ServersEngine, queue_tallies
from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.model.description import Case
from mpiqueue.model.servers import Servers
from mpiqueue.native.draw import Samplers
from mpiqueue.native.forkjoin import ForkJoinKernel
from mpiqueue.native.library import BLOCK, TILE
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.theory.relaxation import relaxation


def _full_join_waits(sums: Arrays, totals: NDArray[np.uint64]) -> NDArray[np.float64]:
    """No task outlasts a full join, so its wait there is the response less its own delay.

    The floating sums would lose that to cancellation. The `totals` are exact but for multiples of
    2^64, and the floating sums say how many.
    """
    rough = sums["delay"][:, -1:, 0] - sums["wait"][..., 0] - sums["delay"][..., 0]
    exact = (totals[:, -1:] - totals).astype(float)
    return exact + 2.0**64 * np.rint((rough - exact) / 2.0**64)


class Join(NamedTuple):
    """How a job's tasks come together again."""

    quorum: int  #: the tasks that a job waits for
    tiles: int  #: that hold the tasks' departures until the quorum is picked from them
    binned: bool  #: whether the response time has a histogram


class ForkJoinEngine(ServersEngine):
    kernel: ForkJoinKernel

    def __init__(self, model: Servers, case: Case, group: Group, join: Join) -> None:
        self.join = join
        kernel = ForkJoinKernel(
            Samplers(case.samplers),
            model.law_of_stage(),
            model.seed,
            model.initial,
            quorum=join.quorum,
            moments="moments" in model.stats or model.controlled,
            holds=join.tiles,
        )
        super().__init__(model, case, group, kernel)
        self.unit = BLOCK  # with thousands of branches, a whole tile would be a long stride
        if group.size > 1:
            slowest = float(relaxation(model.traffic(), model.variability()).max())
            prefix = prefix_for(slowest, model.width * group.size)
            if model.traffic().max() >= 1 or case.sharing == "scan":
                prefix = math.inf
            self._coupling = Coupling(group, kernel, prefix, lambda: self.empty_tallies(1))

    def replication_bytes(self, case: Case) -> int:
        held = 8 * TILE * self.join.tiles  # shared by all the replications
        return super().replication_bytes(case) - held

    def empty_tallies(self, replications: int) -> Tallies:
        model, shape = self.model, (replications, self.places)
        tallies = queue_tallies(model, shape, self.targets)
        if self.join.quorum < model.width:
            tallies.sums["join"] = np.zeros(shape)
        else:
            tallies.sums["total"] = np.zeros(shape, np.uint64)
        if self.join.binned and not tallies.histograms:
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
        index = self.join.quorum - 1
        return np.partition(state["clock"][:, 1:], index)[:, index]

    def run(self, stride: Stride, first: int, count: int) -> None:
        if self.group.size == 1:
            stride.run_alone(first, count)
        else:
            # With a whole slice as the prefix, coupling is the plain scan: reduce, scan and replay.
            whole = self._coupling.prefix * self.group.size >= count
            self.shared["scan" if whole else "coupling"] += count
            # The source feeds every branch, so the pairs always hold.
            self._coupling.run(stride, first, count)

"""Advances one source and a row of FIFO servers, round by round, whatever their connection."""

from abc import ABC, abstractmethod
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.maxplus.cost import STRIDE
from mpiqueue.engines.maxplus.stride import Stride
from mpiqueue.model.description import Case
from mpiqueue.model.servers import Servers
from mpiqueue.native.clock import new_epoch
from mpiqueue.native.library import LANES, TILE
from mpiqueue.native.servers import ServersKernel
from mpiqueue.parallel import abandon, slices
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import CONTROL, Arrays, Tallies, zeroed

#: Bytes that the tallies of a pack, or the records or trace rows of a stride, should stay under.
_ROOM = 1 << 24


def queue_tallies(model: Servers, shape: tuple[int, int], targets: int) -> Tallies:
    """Empty tallies [replication, place] of waits and delays, and of levels for so many targets.

    At a queue, the first power of "delay" is the service alone (`queue_moments` in the C).
    """
    names = ("wait", "delay")
    sums = dict(zip(names, zeroed(len(names), *shape, 4), strict=True))
    if model.controlled:
        sums[CONTROL] = np.zeros(shape)
    percentiles = "percentiles" in model.stats
    return Tallies(
        sums | ({"level": np.zeros((*shape, targets))} if targets else {}),
        {name: np.zeros((*shape, BINS), np.int64) for name in names if percentiles},
    )


class ServersEngine(ABC):
    """The state is `clock` [replication, stage], each stage's last departure since `epoch`.
    Between rounds the epoch is the last arrival."""

    def __init__(self, model: Servers, case: Case, group: Group, kernel: ServersKernel) -> None:
        self.model, self.clock, self.group, self.kernel = model, case.clock, group, kernel
        self.places, self.targets = model.width + 1, len(case.targets)
        kernel.count_within(case.targets)
        #: The customers that the ranks have shared in each way.
        self.shared = Counter[str]()
        self._recorded = None if model.record == "all" else model.recorded(case.customers) - 1

        #: The most customers for one call of `run`, and what a stride is a multiple of.
        self.longest_round, self.unit = self.clock.longest_round, TILE
        self.stride_services = STRIDE
        if traces := len(kernel.samplers.replayed):
            self.longest_round = min(
                self.longest_round, max(_ROOM // 8 // traces, TILE) * group.size
            )

        fit = max(_ROOM // self.replication_bytes(case), 1)
        # Whole tiles of replications, and enough of them to hide Python's share of the time.
        wanted = LANES * max(STRIDE // (LANES * case.customers * self.places), 1)
        if model.steady:  # each phase has tallies of its own, which should stay in cache
            wanted = min(wanted, LANES * max(fit // (4 * LANES), 64))
        self.pack = 1 if group.size > 1 else min(wanted, fit // LANES * LANES or fit)

    @property
    def sharing(self) -> str:
        return max(self.shared, key=self.shared.__getitem__, default="none")

    def replication_bytes(self, case: Case) -> int:
        """What each replication adds to the memory of a pack."""
        return case.memory.working

    @abstractmethod
    def empty_tallies(self, replications: int) -> Tallies: ...

    @abstractmethod
    def run(self, stride: Stride, first: int, count: int) -> None:
        """Simulate this rank's part of a round, and leave the whole round's state. Collective."""

    def stride(self, replications: int) -> int:
        services = self.stride_services * self.group.size
        if self._recorded is None:
            services = _ROOM // 8
        return max(services // (replications * self.places * self.unit), 1) * self.unit

    def start(self, replications: range) -> Arrays:
        clock = np.zeros((len(replications), self.places), np.int64)
        return {"epoch": new_epoch(len(replications)), "clock": clock}

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        clock, tallies = state["clock"], self.empty_tallies(len(replications))
        recorded = self._recorded_among(first, count)
        stride = Stride(self.kernel, self.clock, replications, state, tallies, recorded)
        elapsed = np.negative(clock, dtype=float)
        before = {name: array.copy() for name, array in state.items()}

        try:
            for part in slices.chunks(first, count, self.longest_round):
                self.run(stride, *part)
                abandon.if_stopped(self.group)
                shift = self.rebase(state)
                if shift.any():
                    elapsed += shift[:, None]
        except abandon.AbandonedError:
            state.update(before)
            raise

        tallies.sum_to_leader(self.group)
        tallies.sums["elapsed"] = np.add(elapsed, clock, out=elapsed)
        tallies.sums["count"] = np.full(len(replications), float(count))
        return tallies

    def _recorded_among(self, first: int, count: int) -> NDArray[np.int64]:
        if self._recorded is None:
            return np.arange(first, first + count)
        low, high = self._recorded.searchsorted([first, first + count])
        return self._recorded[low:high]

    def rebase(self, state: Arrays) -> NDArray[np.int64]:
        """Count time from the last arrival. Returns how far that moved the clock."""
        shift = state["clock"][:, 0].copy()
        self.clock.rebase(state["epoch"], state["clock"])
        return shift

    def remainder(self, state: Arrays) -> Arrays:
        return {}

"""Lets queues in series be shared by coupling when the distribution of their lengths is wanted."""

import numpy as np

from mpiqueue.engines.maxplus.coupling import Extra
from mpiqueue.native.scan import Ticks
from mpiqueue.native.tandem import TandemKernel
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.tallies import Arrays, Tallies


class RecentDepartures(Extra):
    """Each stage's `longest` latest departures, which tell who is inside when a slice starts."""

    def __init__(self, group: Group, kernel: TandemKernel, longest: int) -> None:
        self._group, self._neighbours, self._kernel = group, Neighbours(group), kernel
        self._recent = np.zeros((1, kernel.stages, longest), np.int64)
        self._unwanted = np.zeros((1, kernel.stages, longest + 1))

    def start(self) -> None:
        self._recent.fill(0)
        self._kernel.tally_lengths(self._unwanted, self._recent)

    def tally_into(self, tallies: Tallies) -> None:
        self._kernel.tally_lengths(tallies.sums["length"], self._recent)

    def words(self, clock: Ticks) -> Ticks:
        # Those who left before the latest arrival no longer matter.
        return np.maximum(self._recent - clock[0], 0)

    def start_after(self, end: Ticks, state: Arrays) -> None:
        self._recent[:] = np.maximum(state["recent"] - state["clock"][0, 0], 0)
        self._neighbours.pass_on(end, self._recent, self._group.size)

    def finish(self, end: Ticks, state: Arrays) -> None:
        state["recent"][:] = end + state["clock"][0, 0]
        self._group.broadcast_array(state["recent"], self._group.size - 1)

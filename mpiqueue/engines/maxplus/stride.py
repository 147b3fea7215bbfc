"""The customers of one call of an engine's `advance`, which a rank works on slice by slice."""

import numpy as np

from mpiqueue.native.scan import Ticks
from mpiqueue.native.servers import ServersKernel
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.streams.clock import Clock


class Stride:
    """Points the kernel at the state and the tallies, and collects the recorded departures."""

    def __init__(
        self,
        kernel: ServersKernel,
        clock: Clock,
        replications: range,
        state: Arrays,
        tallies: Tallies,
        recorded: Ticks,
    ) -> None:
        self.state, self.tallies = state, tallies
        self._kernel, self._clock, self._recorded = kernel, clock, recorded
        self._rows = slice(0, 0)
        kernel.attach(replications, state["clock"])
        kernel.tally_into(tallies.sums, tallies.histograms)
        if len(recorded):
            shape = (len(replications), len(recorded), kernel.columns)
            tallies.paths["departure"] = np.zeros(shape)

    def select(self, first: int, count: int) -> None:
        """Give the kernel its next slice."""
        self._rows = slice(*self._recorded.searchsorted([first, first + count]))
        self._kernel.select(first, count, self.selected)

    @property
    def selected(self) -> Ticks:
        """The recorded customers of the slice."""
        return self._recorded[self._rows]

    def keep(self) -> None:
        """Take the departures of the slice that the kernel has finished."""
        self._kernel.check()
        if self._kernel.departures.size:
            times = self._clock.absolute(self.state["epoch"], self._kernel.departures)
            self.tallies.paths["departure"][:, self._rows] = times

    def run_alone(self, first: int, count: int) -> None:
        """Simulate a whole round on this rank."""
        self.select(first, count)
        self._kernel.run(self.state["clock"], first, count)
        self.keep()

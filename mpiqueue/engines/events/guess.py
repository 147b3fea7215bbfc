"""The guess that a rank's slice starts from: an empty network, whose sources, shifts and
breakdowns are as they will be there.

Stepping through all the earlier arrivals would find those, but on many ranks it would take longer
than the slice itself. So a rank first leaps over as many as it can.
"""

from collections.abc import Callable

import numpy as np

from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.native.events import NONE, Simulation
from mpiqueue.parallel.milestones import Gaps, Milestones, Position
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.tallies import Arrays

#: run(state, first, end, skipping) gives the state at `end`, and the tallies on the way. The state
#: is empty if the run was told to stop.
Run = Callable[[Arrays, int, int, bool], tuple[Arrays, Arrays]]

#: Each source gets up to this many milestones in a slice.
_MILESTONES = 64


class StoppedError(Exception):
    """The run was told to stop."""


def can_leap(net: Topology, *, timed: bool) -> bool:
    """Whether slices end at a customer, and an arrival's time is just the sum of the gaps."""
    return not timed and not any(entry.rates for entry in net.entries)


class Guess:
    """If the tallies are `dated`, as visits are, it must have the true time too."""

    def __init__(self, net: Topology, case: Case, simulation: Simulation, *, dated: bool) -> None:
        self._leaps = can_leap(net, timed=case.until is not None)
        #: Whether there is one source and nothing depends on the time, which can then be left out.
        self.timeless = (
            self._leaps
            and [source.copies for source in net.sources] == [1]
            and not (dated or net.schedules or any(route.slots for route in net.routes))
            and not any(place.failure for place in net.places)
        )
        self._sources = simulation.arrays["sources"]
        feeds = simulation.arrays["feeds"][self._sources["gaps"]]
        rates = [1 / x.arrivals.law.mean for x in net.sources for _ in range(x.copies)]
        seed, samplers = case.description.seed, simulation.samplers.address
        self._gaps = Gaps(samplers, seed, feeds["law"], feeds["stream"], np.array(rates))

    def leap(
        self, state: Arrays, replication: int, cuts: list[int], ranks: Neighbours
    ) -> tuple[Arrays, int]:
        """A state from which this rank's slice is soon reached, and how far along the run it is.

        `state` is at the first of the `cuts` between the slices. Collective.
        """
        first, most = cuts[0], max(cuts[ranks.rank] - 1 - cuts[0], 0)
        if self.timeless:
            return _later(state, most) | {"positions": state["positions"] + most}, first + most
        if not self._leaps:
            return state, first
        gaps, sizes = self._sources["gaps"], self._sources["sizes"]
        now = Position(state["positions"][0, gaps], state["next_arrivals"][0])
        milestones = Milestones.among(
            ranks, self._gaps, replication, now, cuts[-1] - first, _MILESTONES
        )
        if milestones is None:
            return state, first
        # The clock stays, and each source falls silent until the arrival at its milestone.
        sent, next_arrivals = milestones.within(most)
        positions, passed = state["positions"].copy(), sent - now.sent
        positions[0, gaps] = sent
        positions[0, sizes[sizes != NONE]] += passed[sizes != NONE]
        moved = {"positions": positions, "next_arrivals": next_arrivals[None]}
        return _later(state, int(passed.sum())) | moved, first + int(passed.sum())

    @staticmethod
    def at(start: int, run: Run, state: Arrays, first: int, most: int) -> Arrays:
        """Step on from `state`, which is at `first`, by at most `most` at a time."""
        for begin in range(first, start, most):
            if not (state := run(state, begin, min(begin + most, start), True)[0]):
                raise StoppedError
        return state


def _later(state: Arrays, customers: int) -> Arrays:
    return state | {"clock": state["clock"] + [0, 0, customers]}

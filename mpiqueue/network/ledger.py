"""The tallies of one round, kept apart for each stretch of customers that the run loop asks for."""

import itertools

import numpy as np

from mpiqueue.errors import Error
from mpiqueue.native import network as kernels
from mpiqueue.native.scan import Ticks, time_at_lengths
from mpiqueue.network.description import Network
from mpiqueue.network.exact import Visit
from mpiqueue.network.flow import NEVER
from mpiqueue.network.layout import EXIT
from mpiqueue.network.state import SERVED, State
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.streams.clock import RANGE

#: The columns that follow the kernel's. `left` counts those who left the network there. The last
#: two are weighted by customers.
_LEFT, _ELAPSED, _ITERATIONS, _UNJOINED = range(kernels.COLUMNS, kernels.COLUMNS + 4)
_COLUMNS: dict[str, int | slice] = {
    "arrived": kernels.ARRIVED,
    "served": kernels.SERVED,
    "busy": kernels.BUSY,
    "wait": kernels.WAIT,
    "delay": kernels.DELAY,
    "left": _LEFT,
    "elapsed": _ELAPSED,
    "iterations": _ITERATIONS,
    "unjoined": _UNJOINED,
    "length": slice(_UNJOINED + 1, None),
}


def named(sums: Arrays) -> Arrays:
    """The sums that `Ledger.between` gives as one table, which is quicker to add and to send."""
    arrays = {name: sums["table"][:, :, column].copy() for name, column in _COLUMNS.items()}
    return {name: array for name, array in arrays.items() if array.size}


class Ledger:
    """A stretch that has a tenth of the round's customers gets the matching tenth of each
    station's arrivals. The arrays are [place, stretch, ...], and the ranks' add up to the whole."""

    def __init__(self, model: Network, ranks: Neighbours, cuts: list[int]) -> None:
        self.cuts, self._ranks, self._model = cuts, ranks, model
        self._offsets = np.array([cut - cuts[0] for cut in cuts])
        stations, stretches = len(model.layout.stations), len(cuts) - 1
        lengths = (model.longest + 1) * ("lengths" in model.stats)
        self._table = np.zeros((stations + 1, stretches, _UNJOINED + 1 + lengths))
        self._length = self._table[..., _COLUMNS["length"]] if lengths else None
        #: The kernel's sums for all who stay at each station, and for those who leave from it.
        self._sums = np.zeros((2, stations, stretches, kernels.COLUMNS))
        #: For each place, how many it served and then how far each stretch takes its time.
        self._news = np.zeros((stations + 1, 1 + stretches), np.int64)
        #: For each station, its iterations and whether they say that paths did not join.
        self._passes = [(0, False)] * stations
        self._bins = None
        if "percentiles" in model.stats:
            self._bins = np.zeros((stations + 1, 2, stretches, BINS), np.int64)
        #: Responses are binned apart for each way out, as an outlet may have to start again.
        self._response_bins: list[Ticks] = []
        #: The stations that are their customers' only ones: a delay there is a response.
        self._only: list[int] = []
        self.outlets = [self._outlet(index) for index in range(stations)]

    def _outlet(self, index: int) -> kernels.Outlet:
        layout, address = self._model.layout, kernels.address
        outlet = kernels.Outlet(len(self.cuts) - 1, address(self._offsets))
        outlet.stays = address(self._sums[0, index])
        outlet.responses = address(self._sums[1, index])
        outlet.latest = address(self._news[index, 1:])
        # The latest departure of many servers is that of one long service, which would jolt the
        # time of each batch and so widen the intervals of rates. The latest start is steady.
        steady = self._model.steady and not layout.overloaded[index]
        outlet.by_starts = steady and layout.servers[index] > 1
        ways = layout.ways[index]
        if ways == [EXIT] and not layout.feeders[index]:
            self._only.append(index)
        else:
            outlet.leaving = ways == [EXIT]
        if self._bins is not None:
            outlet.wait_bins, outlet.delay_bins = map(address, self._bins[index])
            if EXIT in ways:
                self._response_bins.append(np.zeros_like(self._bins[-1, 1]))
                outlet.response_bins = address(self._response_bins[-1])
        return outlet

    def iterations(self, index: int, passes: int, batches: int) -> None:
        """A long round has more batches than were asked for, but that must not show here."""
        asked = self._model.batches
        self._passes[index] = (min(passes, asked), passes > max(min(batches, asked) // 2, 3))

    def lengths(self, index: int, visit: Visit, recent: Ticks) -> None:
        """The time at each length, up to each stretch's last arrival. Of earlier customers it
        takes only the latest departures: if they are all inside, the count is at its limit."""
        if self._length is None:
            return
        split = visit.split
        cuts = (self._offsets * split.items // self._offsets[-1]).clip(split.first, split.end)
        longest, stretches = len(recent) - 1, []
        for low, high in itertools.pairwise(cuts - split.first):
            table = np.empty((2, high - low + kernels.OVERRUN), np.int64)
            kept = kernels.keep(visit.departures[low:high], [visit.arrivals[low:high]], table)
            if visit.servers > 1:
                table[0, :kept].sort()
            stretches.append(table[:, :kept])

        def follow(earlier: Ticks, later: list[Ticks]) -> Ticks:
            """`recent` after some more of its own kind."""
            departures = np.sort(np.concatenate([earlier[1:], *(other[1:] for other in later)]))
            return np.append(max(other[0] for other in [earlier, *later]), departures[-longest:])

        ends = [np.append(own[1, -1], own[0, -longest:]) for own in stretches if own.size]
        everyone = self._ranks.gather(follow(np.zeros_like(recent), ends))
        before = follow(recent, list(everyone[: self._ranks.rank]))
        now, inside = int(before[0]), before[1:]
        for stretch, (departures, arrivals) in enumerate(stretches):
            if len(arrivals):
                departures = np.concatenate([inside, departures])
                if visit.servers > 1:
                    departures.sort(kind="stable")
                self._length[index, stretch] = time_at_lengths(arrivals, departures, now)
                now, inside = int(arrivals[-1]), departures[-longest:]
        recent[:] = follow(recent, list(everyone))

    def close(self, state: State, now: int) -> None:
        """Count each place's time up to its latest departure or start, or `now` if later."""
        table, (stays, responses) = self._table, self._sums
        for index in self._only:
            responses[index] = stays[index]
        table[:-1, :, : kernels.COLUMNS] = stays
        table[-1, :, : kernels.COLUMNS] = responses.sum(axis=0)
        table[:-1, :, _LEFT] = responses[..., kernels.SERVED]
        if self._bins is not None:
            self._bins[-1, 1] = sum([*self._response_bins, *self._bins[self._only, 1]])

        self._news[:, 0] = table[..., kernels.SERVED].sum(axis=1)
        everyone = self._ranks.gather(self._news)
        state.totals[SERVED] += everyone[..., 0].sum(axis=0)
        latest = everyone.max(axis=0)
        latest[:, 0] = state.latest
        np.maximum(latest[:, -1], now, out=latest[:, -1])
        latest[-1] = latest.max(axis=0)
        np.maximum.accumulate(latest, axis=1, out=latest)
        if latest[-1, -1] > RANGE:
            raise Error("the backlog passed the clock's range; run fewer customers")
        state.latest = latest[:, -1].copy()
        if self._ranks.rank:
            return
        table[..., _ELAPSED] = latest[:, 1:] - latest[:, :-1]
        customers = [[end - first] for first, end in itertools.pairwise(self.cuts)]
        table[:-1, :, _ITERATIONS : _UNJOINED + 1] = np.array(self._passes)[:, None] * customers
        if self._length is not None:
            for length, recent in zip(self._length, state.recent, strict=False):
                idle = np.append(recent[1:], NEVER)
                length[-1] += time_at_lengths(np.array([now]), idle, recent[0])

    def between(self, first: int, end: int) -> Tallies:
        """This rank's part of the tallies between two of the cuts."""
        chosen = slice(self.cuts.index(first), self.cuts.index(end))
        tallies = Tallies({"table": self._table[None, :, chosen].sum(axis=2)})
        if self._bins is not None:
            for kind, name in enumerate(("wait", "delay")):
                tallies.histograms[name] = self._bins[None, :, kind, chosen].sum(axis=2)
        return tallies

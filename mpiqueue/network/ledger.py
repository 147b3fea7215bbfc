"""The tallies of one round, kept apart for each stretch of customers that the run loop asks for."""

import itertools

import numpy as np

from mpiqueue.errors import Error
from mpiqueue.native import network as kernels
from mpiqueue.native.scan import Ticks, time_at_lengths
from mpiqueue.network.description import Network
from mpiqueue.network.exact import Visit
from mpiqueue.network.flow import NEVER, within
from mpiqueue.network.state import SERVED, State
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import Tallies
from mpiqueue.streams.clock import RANGE

#: `left` counts those who left the network there. The last two are weighted by customers.
_COUNTS = ("arrived", "left", "elapsed", "iterations", "unjoined")


class Ledger:
    """A stretch that has a tenth of the round's customers gets the matching tenth of each
    station's arrivals. The arrays are [place, stretch, ...], and the ranks' add up to the whole."""

    def __init__(self, model: Network, ranks: Neighbours, cuts: list[int]) -> None:
        self.cuts, self._ranks = cuts, ranks
        self._offsets = [cut - cuts[0] for cut in cuts]
        self._customers = np.array([end - first for first, end in itertools.pairwise(cuts)])
        shape = (len(model.layout.stations) + 1, len(cuts) - 1)
        self._sums = np.zeros((*shape, kernels.COLUMNS))
        #: For each place, how many it served and then how far each stretch takes its time.
        self._news = np.zeros((shape[0], 1 + shape[1]), np.int64)
        self._plain = {name: np.zeros(shape) for name in _COUNTS}
        if "lengths" in model.stats:
            self._plain["length"] = np.zeros((*shape, model.longest + 1))
        self._bins = None
        if "percentiles" in model.stats:
            self._bins = np.zeros((shape[0], 2, shape[1], BINS), np.int64)

    def _local(self, visit: Visit) -> Ticks:
        split = visit.split
        cuts = [offset * split.items // self._offsets[-1] for offset in self._offsets]
        return np.array(within(cuts, split.first, split.end))

    def _bins_of(self, place: int) -> Ticks | None:
        return None if self._bins is None else self._bins[place]

    def station(
        self, index: int, visit: Visit, iterations: int, recent: Ticks, *, by_starts: bool
    ) -> None:
        cuts = self._local(visit)
        times = (visit.arrivals, visit.services, visit.departures)
        into = (self._sums[index], self._news[index, 1:], self._bins_of(index))
        kernels.tally(*times, cuts, *into, by_starts=by_starts)
        self._plain["arrived"][index] = cuts[1:] - cuts[:-1]
        if self._ranks.rank == 0:
            self._plain["iterations"][index] = iterations * self._customers
            if iterations > max(visit.split.batches // 2, 3):
                self._plain["unjoined"][index] = self._customers
        if "length" in self._plain:
            self._lengths(index, visit, cuts, recent)

    def leaving(self, index: int, visit: Visit, entries: Ticks, departures: Ticks) -> None:
        """Tally the response times of those who leave the network from a station."""
        before = self._sums[-1, :, kernels.SERVED].copy()
        # The system's time is the latest of the stations'.
        into = (self._sums[-1], np.zeros_like(self._news[-1, 1:]), self._bins_of(-1))
        kernels.tally(entries, None, departures, self._local(visit), *into)
        self._plain["left"][index] = self._sums[-1, :, kernels.SERVED] - before

    def only(self, index: int) -> None:
        """The same for a station that is its customers' only one: their delay is the response."""
        self._sums[-1] += self._sums[index]
        self._plain["left"][index] = self._sums[index, :, kernels.SERVED]
        if self._bins is not None:
            self._bins[-1, 1] += self._bins[index, 1]

    def _lengths(self, index: int, visit: Visit, cuts: Ticks, recent: Ticks) -> None:
        """The time at each length, up to each stretch's last arrival. Of earlier customers it
        takes only the latest departures: if they are all inside, the count is at its limit."""
        longest, stretches = len(recent) - 1, []
        for low, high in itertools.pairwise(cuts):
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
                self._plain["length"][index, stretch] = time_at_lengths(arrivals, departures, now)
                now, inside = int(arrivals[-1]), departures[-longest:]
        recent[:] = follow(recent, list(everyone))

    def close(self, state: State, now: int) -> None:
        """Count each place's time up to its latest departure or start, or `now` if later."""
        self._news[:, 0] = self._sums[..., kernels.SERVED].sum(axis=1)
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
        if self._ranks.rank == 0:
            self._plain["elapsed"][:] = latest[:, 1:] - latest[:, :-1]
        for index, recent in enumerate(state.recent if "length" in self._plain else ()):
            if self._ranks.rank == 0:
                idle = time_at_lengths(np.array([now]), np.append(recent[1:], NEVER), recent[0])
                self._plain["length"][index, -1] += idle

    def between(self, first: int, end: int) -> Tallies:
        """This rank's part of the tallies between two of the cuts."""
        chosen = slice(self.cuts.index(first), self.cuts.index(end))
        sums = {name: array[:, chosen].sum(axis=1) for name, array in self._plain.items()}
        columns = self._sums[:, chosen].sum(axis=1)
        for name, column in (
            ("served", kernels.SERVED),
            ("busy", kernels.BUSY),
            ("wait", kernels.WAIT),
            ("delay", kernels.DELAY),
        ):
            sums[name] = columns[:, column].copy()
        tallies = Tallies({name: array[None] for name, array in sums.items()})
        if self._bins is not None:
            for kind, name in enumerate(("wait", "delay")):
                tallies.histograms[name] = self._bins[:, kind, chosen].sum(axis=1)[None]
        return tallies

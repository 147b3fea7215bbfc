"""The tallies of one round, kept apart for each stretch of customers that the run loop asks for."""

import itertools

import numpy as np

from mpiqueue.core.errors import Error
from mpiqueue.engines.feedforward import controls
from mpiqueue.engines.feedforward.exact import StationRound
from mpiqueue.engines.feedforward.flow import NEVER, Split
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.state import SERVED, State
from mpiqueue.native import network as kernels
from mpiqueue.native.flows import keep
from mpiqueue.native.library import address
from mpiqueue.native.scan import Ticks, time_at_lengths
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.tallies import CONTROL, Arrays, Tallies
from mpiqueue.streams.clock import RANGE


def named(sums: Arrays, count: int) -> Arrays:
    """A stride's sums as the run loop takes them, for `count` customers in each replication.

    Until now most were in "rows", to be added and sent as one.
    """
    rows = sums.pop("rows").view(kernels.ROW)[..., 0]
    replications, places = rows.shape
    sums["count"] = np.full(replications, float(count))
    # These two come from the state at the end.
    sums |= {"totals": np.zeros((replications, 2, places)), "inside": np.zeros(replications)}
    stays, responses = rows["stays"], rows["responses"]
    sums |= {name: stays[name].copy() for name in ("arrived", "served", "busy", "wait", "delay")}
    sums |= {name: rows[name].copy() for name in ("elapsed", "iterations", "unjoined")}
    sums["left"] = responses["served"].copy()
    for name in ("served", "delay"):
        sums[name][:, -1] = responses[name].sum(axis=1)
    return sums


def summed(
    chosen: slice, rows: Floats, levels: Floats, bins: Ticks | None, lengths: Floats | None
) -> Tallies:
    """The tallies of some stretches, from the kernels' arrays [replication, place, ...]."""
    tallies = Tallies({"rows": rows[:, :, chosen].sum(axis=2)})
    if lengths is not None:
        tallies.sums["length"] = lengths[:, :, chosen].sum(axis=2)
    if levels.size:
        waits, responses = np.moveaxis(levels[:, :, chosen].sum(axis=2), 2, 0)
        whole = responses.sum(axis=1, keepdims=True)
        tallies.sums["level"] = np.concatenate([waits[:, :-1], whole], axis=1)
    if bins is not None:
        for kind, name in enumerate(("wait", "delay")):
            tallies.histograms[name] = bins[:, :, kind, chosen].sum(axis=2)
    return tallies


class RoundTallies:
    """A stretch that has a tenth of the round's customers gets the matching tenth of each
    station's arrivals. The arrays are [place, stretch, ...], and the ranks' add up to the whole."""

    def __init__(
        self, settings: Settings, ranks: Neighbours, cuts: list[int], targets: Ticks
    ) -> None:
        self.cuts, self._ranks, self._segments = cuts, ranks, settings.segments
        self._offsets = np.array([cut - cuts[0] for cut in cuts])
        places, stretches = shape = (len(settings.layout.stations) + 1, len(cuts) - 1)
        self._rows = np.zeros((*shape, kernels.ROW.itemsize // 8))
        self._reports = np.zeros((places, kernels.LATEST + stretches), np.int64)
        self._length = (
            np.zeros((*shape, settings.longest + 1)) if "lengths" in settings.stats else None
        )
        #: Of the waits, and of the responses of those who leave the network from each station.
        self._levels, self._targets = np.zeros((*shape, 2, len(targets))), targets
        self._controls = None
        if settings.controlled:
            self._controls = np.zeros((places - 1, stretches, controls.SUMS.itemsize // 8))
        self._bins = None
        if "percentiles" in settings.stats:
            self._bins = np.zeros((places, 2, stretches, BINS), np.int64)
        #: Responses are binned apart for each way out, as an outlet may have to start again.
        self._response_bins: list[Ticks] = []

    def outlet(self, index: int, split: Split, *, exits: bool, only: bool) -> kernels.Outlet:
        """An outlet that tallies a station here. If some customers leave the network from it, it
        `exits`; if it is the `only` one for them all, their delays are their responses."""
        outlet = kernels.Outlet(
            len(self.cuts) - 1, address(self._offsets), split.items, split.first
        )
        outlet.rows, outlet.report = address(self._rows[index]), address(self._reports[index])
        if len(self._targets):
            outlet.levels, outlet.targets = address(self._levels[index]), address(self._targets)
            outlet.target_count = len(self._targets)
        if self._bins is not None:
            waits, delays = self._bins[index]
            outlet.wait_bins, outlet.delay_bins = address(waits), address(delays)
            if exits:
                self._response_bins.append(delays if only else np.zeros_like(delays))
                outlet.response_bins = address(self._response_bins[-1])
        return outlet

    def iterations(self, index: int, passes: int, segments: int) -> None:
        """A long round has more segments than were asked for, but that must not show here."""
        report = self._reports[index]
        report[kernels.PASSES] = min(passes, self._segments)
        report[kernels.UNJOINED] = passes > max(min(segments, self._segments) // 2, 3)

    def _own_cuts(self, split: Split) -> Ticks:
        """Where the stretches start and the last ends, among this rank's customers at a station."""
        cuts = self._offsets * split.items // self._offsets[-1]
        return cuts.clip(split.first, split.end) - split.first

    def controls(self, index: int, visit: StationRound, origins: Ticks, load: Ticks) -> None:
        assert self._controls is not None
        controls.tally(visit, origins, self._own_cuts(visit.split), load, self._controls[index])

    def lengths(self, index: int, visit: StationRound, recent: Ticks) -> None:
        """The time at each length, up to each stretch's last arrival. Of earlier customers it
        takes only the latest departures: if they are all inside, the count is at its limit."""
        if self._length is None:
            return
        longest, stretches = len(recent) - 1, []
        for low, high in itertools.pairwise(self._own_cuts(visit.split)):
            table = np.empty((2, high - low + kernels.OVERRUN), np.int64)
            kept = keep(visit.departures[low:high], visit.arrivals[low:high], table)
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

    def clocks(self, now: int) -> Ticks:
        """The clocks that `close` would leave on a rank alone, had they all started at 0."""
        served, clocks = np.zeros((2, len(self._reports)), np.int64)
        kernels.close(self._reports[None], self._offsets, now, served, clocks, None)
        return clocks

    def close(self, state: State, now: int) -> None:
        """Count each place's time up to its latest departure or start, or `now` if later."""
        reports, leader = self._ranks.gather(self._reports), self._ranks.rank == 0
        rows = self._rows if leader else None
        kernels.close(reports, self._offsets, now, state.totals[SERVED], state.latest, rows)
        if state.latest.item(-1) > RANGE:
            raise Error(kernels.OUT_OF_RANGE)
        if self._bins is not None:
            self._bins[-1, 1] = sum(self._response_bins)
        if self._length is not None and leader:
            for length, recent in zip(self._length, state.recent, strict=False):
                # A station's last arrival may be later than the last from outside.
                until, inside = np.array([max(now, recent[0])]), np.append(recent[1:], NEVER)
                length[-1] += time_at_lengths(until, inside, recent[0])

    def between(self, first: int, end: int) -> Tallies:
        """This rank's part of the tallies between two customers. Each is a cut, or is outside."""
        low, high = self.cuts[0], self.cuts[-1]
        chosen = slice(*(self.cuts.index(min(max(cut, low), high)) for cut in (first, end)))
        bins = None if self._bins is None else self._bins[None]
        lengths = None if self._length is None else self._length[None]
        tallies = summed(chosen, self._rows[None], self._levels[None], bins, lengths)
        if self._controls is not None:
            tallies.sums[CONTROL] = self._controls[None, :, chosen].sum(axis=2)
        return tallies

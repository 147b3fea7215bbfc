"""A station's part in a round: its arrivals are served, tallied and sent on their ways."""

from typing import NamedTuple

import numpy as np

from mpiqueue.engines.feedforward import exact, partial
from mpiqueue.engines.feedforward.draws import Draws, RoundStart, Router
from mpiqueue.engines.feedforward.exact import Queue, StationRound
from mpiqueue.engines.feedforward.flow import ENTRY, SIZE, TIME, Flow, Split
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.state import ARRIVED, State
from mpiqueue.engines.feedforward.tallies import RoundTallies
from mpiqueue.model.addresses import Use, stream
from mpiqueue.model.description import Case
from mpiqueue.model.layout import EXIT
from mpiqueue.native.network import Outlet
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.neighbours import Neighbours

#: A run no longer than this can afford to count exact's iterations by doing them.
RECOUNTED = 1 << 17


class Shared(NamedTuple):
    """What a run's stations have in common."""

    settings: Settings
    case: Case
    draws: Draws
    ranks: Neighbours
    round_size: int
    steady: bool


class StationEngine:
    def __init__(self, shared: Shared, index: int) -> None:
        settings, case, draws, ranks, round_size, steady = shared
        layout, station = settings.layout, settings.layout.stations[index]
        self._index, self._draws, self._ranks = index, draws, ranks
        self._servers, self._capacity = layout.servers[index], layout.capacities[index] or 0
        self._law = draws.index(station.service) if station.service else None
        self._stream = stream(Use.SERVICE, index)
        self._scale, self._router = station.scale, Router(station, layout, draws)
        self._method = settings.method
        if not self._capacity:
            self._method = "exact" if self._servers > 1 else "unlimited"
        self._entrance = not layout.feeders[index]
        self._by_starts = settings.by_starts(index, steady=steady)
        #: The row that control variates measure the backlog from, if there are any.
        since_entry = settings.controlled.get(index)
        self._origin = None if since_entry is None else ENTRY if since_entry else TIME
        self._recount = case.customers <= RECOUNTED
        if self._method == "psm-s" and station.service:
            self._service = round(case.clock.ticks(station.service.mean))

        self._most = round_size
        if self._method in ("exact", "unlimited"):
            self._most = settings.most_segments(index, round_size)
        self._segments = settings.segments
        #: Whether the kernel draws, serves and tallies by itself, and so keeps few departures.
        self._streams = (
            (ranks.size == 1 if self._method == "unlimited" else not self._recount)
            and self._method in ("exact", "unlimited")
            and layout.streams(index)
            and "lengths" not in settings.stats
            and index not in settings.controlled
        )
        #: Whether departures may take the place of the arrivals, which is quicker. It fails if a
        #: rank's start comes to matter beyond the segments that it holds.
        self.overwrites = True

    def visit(
        self, flow: Flow, segments: int, state: State, moment: RoundStart, tallies: RoundTallies
    ) -> dict[int, Flow]:
        """Use up the station's arrivals, and give the flows to the next stations."""
        index, ranks, ways = self._index, self._ranks, self._router.ways
        split = flow.even_out(ranks, min(segments, self._most))
        if not split.items:
            return {}
        before = state.totals.item(ARRIVED, index)
        state.totals[ARRIVED, index], first = before + split.items, before + split.first

        onward = flow if len(ways) == 1 and ways != [EXIT] else None
        if onward and self._streams and ranks.rank and not self.overwrites:
            onward = Flow(len(flow.table), flow.count)
        outlet = self._outlet(tallies, split, flow, onward)
        visit = StationRound(
            ranks, split, flow[TIME], state.queues[index], self._servers, self._capacity
        )
        flows = dict[int, Flow]()
        if self._streams and self._law is not None:
            supply = self._draws.supply(self._law, moment, self._stream, first)
            state.queues[index], passes = exact.stream(visit, supply, outlet)
        else:
            passes = self._hold(visit, flow.table, first, state, moment, tallies)
            outlet.discharge(visit.services, visit.departures)
        tallies.iterations(index, passes, split.segments)

        if onward:
            onward.narrow(outlet.start, outlet.end)
            flows[ways[0]] = onward
        elif len(ways) > 1:
            flows, leaving = self._router.split(
                visit.departures,
                outlet.entries,
                outlet.sizes,
                moment,
                stream(Use.ROUTE, index),
                first,
            )
            if leaving is not None:
                outlet.leave(leaving)
        return flows

    def foresee(
        self, tail: Ticks, first: int, state: State, moment: RoundStart, unwanted: RoundTallies
    ) -> None:
        """Serve some arrivals [row, customer] for the sake of `state` alone, on one rank. The first
        of them is the station's customer `first`."""
        if count := tail.shape[1]:
            split, queue = Split(count, 1, self._ranks), state.queues[self._index]
            visit = StationRound(
                self._ranks, split, tail[TIME], queue, self._servers, self._capacity
            )
            self._hold(visit, tail, first, state, moment, unwanted)

    def _hold(
        self,
        visit: StationRound,
        table: Ticks,
        first: int,
        state: State,
        moment: RoundStart,
        tallies: RoundTallies,
    ) -> int:
        """Serve the arrivals, and keep all their services and departures. Gives the passes."""
        index = self._index
        visit.services, visit.departures = Flow(2, table.shape[1], first=first).table
        if self._law is not None:
            self._draws.fill(visit.services, self._law, moment, self._stream, first)
        else:
            visit.services[:] = np.rint(table[SIZE] * self._scale) if self._scale else table[SIZE]
        state.queues[index], passes = self._serve(visit)
        tallies.lengths(index, visit, state.recent[index])
        if self._origin is not None:
            tallies.controls(index, visit, table[self._origin], state.loads[index])
        return passes

    def _outlet(
        self, tallies: RoundTallies, split: Split, flow: Flow, onward: Flow | None
    ) -> Outlet:
        exits, leaving = EXIT in self._router.ways, self._router.ways == [EXIT]
        outlet = tallies.outlet(self._index, split, exits=exits, only=leaving and self._entrance)
        outlet.by_starts, outlet.leaving = self._by_starts, leaving
        outlet.arrivals, outlet.entries, outlet.sizes = flow.addresses
        if self._entrance:
            outlet.entries = outlet.arrivals
        if onward:
            outlet.next_times, outlet.next_entries, outlet.next_sizes = onward.addresses
        return outlet

    def _serve(self, visit: StationRound) -> tuple[Queue, int]:
        match self._method:
            case "exact":
                return exact.full_matching(visit, recount=self._recount)
            case "unlimited":
                return exact.unlimited(visit)
            case "psm-s":
                return partial.psm_s(visit, self._service)
            case _:
                return partial.psm_d(visit, self._segments if self._method == "psm-d" else None)

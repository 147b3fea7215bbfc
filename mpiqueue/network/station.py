"""A station's part in a round: its arrivals are served, tallied and sent on their ways."""

import numpy as np

from mpiqueue.description import Case
from mpiqueue.native import network as kernels
from mpiqueue.network import exact, partial
from mpiqueue.network.description import Network
from mpiqueue.network.draws import Draws, Moment, Router, Use, stream
from mpiqueue.network.exact import FullMatching, Queue, Visit
from mpiqueue.network.flow import SIZE, TIME, Flow
from mpiqueue.network.layout import EXIT
from mpiqueue.network.ledger import Ledger
from mpiqueue.network.state import ARRIVED, State
from mpiqueue.parallel.neighbours import Neighbours

#: A run no longer than this can afford to count exact's iterations by doing them.
RECOUNTED = 1 << 17


class StationEngine:
    def __init__(
        self, model: Network, case: Case, index: int, draws: Draws, ranks: Neighbours
    ) -> None:
        layout, station = model.layout, model.layout.stations[index]
        self._index, self._draws, self._ranks = index, draws, ranks
        self._servers, self._capacity = layout.servers[index], layout.capacities[index] or 0
        self._law = draws.index(station.service) if station.service else None
        self._scale, self._router = station.scale, Router(station, layout, draws)
        self._method = model.method if self._capacity else "exact" if self._servers > 1 else "scan"
        self._entrance = layout.entrance(index)
        self._recount = case.customers <= RECOUNTED
        if self._method == "psm-s" and station.service:
            self._service = round(case.clock.ticks(station.service.mean))

        #: The most batches. Each of exact's copies a whole state, so an enormous one has fewer.
        self._most = model.round_size(case.clock)
        if self._method in ("exact", "scan"):
            self._most = max(self._most // (4 * max(self._capacity, self._servers)), 1)
        self._batches = model.batches
        #: Whether the kernel draws, serves and tallies by itself, and so keeps few departures.
        self._streams = (
            self._method == "exact"
            and layout.streams(index)
            and not (self._recount or "lengths" in model.stats)
        )

    def visit(
        self, flow: Flow, batches: int, state: State, moment: Moment, ledger: Ledger
    ) -> dict[int, Flow]:
        """Use up the station's arrivals, and give the flows to the next stations."""
        index, ranks, ways = self._index, self._ranks, self._router.ways
        split = flow.even_out(ranks, min(batches, self._most))
        if not split.items:
            return {}
        before = state.totals.item(ARRIVED, index)
        state.totals[ARRIVED, index], first = before + split.items, before + split.first

        onward = flow if len(ways) == 1 and ways != [EXIT] else None
        if onward and self._streams and ranks.rank:
            # This rank may have to stream its arrivals again, so it cannot overwrite them.
            onward = Flow(len(flow.table), flow.count)
        outlet = ledger.outlets[index]
        outlet.items, outlet.before = split.items, split.first
        outlet.arrivals, outlet.entries, outlet.sizes = flow.addresses
        if self._entrance:
            outlet.entries = outlet.arrivals
        if onward:
            outlet.next_times, outlet.next_entries, outlet.next_sizes = onward.addresses

        flows, queue, own = dict[int, Flow](), state.queues[index], stream(Use.SERVICE, index)
        station = (queue, self._servers, self._capacity)
        if self._streams and self._law is not None:
            matching = FullMatching(ranks, split, outlet.arrivals, *station)
            queue, passes = matching.stream(
                outlet, self._draws.supply(self._law, moment, own, first)
            )
        else:
            services, departures = Flow(2, flow.count, first=first).table
            if self._law is not None:
                self._draws.fill(services, self._law, moment, own, first)
            else:
                services[:] = np.rint(flow[SIZE] * self._scale) if self._scale else flow[SIZE]
            visit = Visit(ranks, split, flow[TIME], services, departures, *station)
            queue, passes = self._serve(visit)
            ledger.lengths(index, visit, state.recent[index])
            outlet.discharge(services, departures)
            if len(ways) > 1:
                route = stream(Use.ROUTE, index)
                flows, leaving = self._router.split(flow, departures, moment, route, first)
                if leaving is not None:
                    outlet.leave(leaving)
        state.queues[index] = queue
        ledger.iterations(index, passes, split.batches)
        if onward:
            onward.narrow(outlet.start, outlet.end)
            flows[ways[0]] = onward
        return flows

    def _serve(self, visit: Visit) -> tuple[Queue, int]:
        match self._method:
            case "exact":
                station = (
                    kernels.address(visit.arrivals),
                    visit.queue,
                    visit.servers,
                    visit.capacity,
                )
                matching = FullMatching(visit.ranks, visit.split, *station)
                return matching.serve(visit, recount=self._recount)
            case "scan":
                return exact.unlimited(visit)
            case "psm-s":
                return partial.psm_s(visit, self._service)
            case _:
                return partial.psm_d(visit, self._batches if self._method == "psm-d" else None)

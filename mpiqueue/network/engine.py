"""Advances a network, round by round.

A round takes the next customers from outside through the stations, one station after the other
(Wang and Abrams, 1992, section 4.4). At each, its arrivals are cut into the paper's P batches.
Rounds keep memory flat, and depend on the case alone, so that iterations do too. The run loop's
strides cut across them: the state stays at a round's start until all of it has been asked for,
and a run that resumes there simply does that round again.
"""

from collections import defaultdict

import numpy as np

from mpiqueue.description import Case
from mpiqueue.experiment.loop import stretch_ends
from mpiqueue.native.network import rebind
from mpiqueue.network import exact, partial
from mpiqueue.network.description import Network
from mpiqueue.network.draws import Draws, Moment, Router, Use, stream
from mpiqueue.network.exact import Queue, Visit
from mpiqueue.network.flow import ENTRY, NEVER, SIZE, TIME, Flow, merge
from mpiqueue.network.ledger import Ledger
from mpiqueue.network.sources import Sources
from mpiqueue.network.state import ARRIVED, State
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.lengths import draining_lengths
from mpiqueue.stats.tallies import Arrays, Tallies, add_into

#: Services for each rank in one stride.
_STRIDE = 1 << 26
#: A run no longer than this can afford to count exact's iterations by doing them.
RECOUNTED = 1 << 17


class NetworkEngine:
    pack = 1

    def __init__(self, model: Network, case: Case, group: Group) -> None:
        self.model, self.case, self.group, self.layout = model, case, group, model.layout
        rebind()
        self._ranks, self._draws = Neighbours(group), Draws(case)
        self._sources = Sources(self.layout, self._draws, self._ranks, model.batches)
        stations = self.layout.stations
        self._routers = [Router(station, self.layout, self._draws) for station in stations]
        self._laws = [self._draws.index(s.service) if s.service else None for s in stations]
        self._merges = [self.layout.merges(index) for index in range(len(stations))]
        self._size, self._drains = model.round_size(case.clock), not model.steady
        self._stretches = stretch_ends(case.warmup, case.customers, model.batched)
        #: The last round computed: its replication, its tallies and the state after it.
        self._memo: tuple[int, Ledger, State] | None = None
        # Once glibc has freed a block this large, it reuses smaller ones instead of mapping
        # fresh pages for each, which would take longer than the simulation.
        np.empty(31 << 20, np.uint8)

    def stride(self, replications: int) -> int:
        return max(_STRIDE * self.group.size // self.model.width, 2 * self._size)

    def start(self, replications: range) -> Arrays:
        recent = (self.model.longest + 1) * ("lengths" in self.model.stats)
        sources = self._sources
        return State.empty(len(sources.copies), len(self._laws), sources.rows, recent).pack()

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        current, total, end = State.unpack(state), Tallies(), first + count
        while first < end:
            ledger, after = self._round(current, replications.start, first, end)
            stop = min(end, after.done)
            part = ledger.between(first, stop)
            add_into(total.sums, part.sums)
            add_into(total.histograms, part.histograms)
            first = stop
            if stop == after.done:
                current = after
        state.update(current.pack())
        total.sum_to_leader(self.group)
        total.sums["count"] = np.array([float(count)])
        total.sums |= {"totals": np.zeros(state["totals"].shape), "inside": np.zeros(1)}
        return total

    def remainder(self, state: Arrays) -> Arrays:
        owed = {"totals": state["totals"], "inside": np.array([state["held"].shape[-1]])}
        if "lengths" in self.model.stats:
            recent = state["recent"]
            lengths = draining_lengths(recent[..., 0], recent[..., 1:])
            owed["length"] = np.pad(lengths, [(0, 0), (0, 1), (0, 0)])
        return owed

    def _round(self, state: State, replication: int, first: int, end: int) -> tuple[Ledger, State]:
        """The round that follows `state`, with cuts at `first` and, if it comes so far, `end`."""
        # The rounds that are left are made equal, so that the last is no stub.
        left = self.case.customers - state.done
        stop = state.done + (left // -(-left // self._size) if left > 0 else self._size)
        cuts = {state.done, first, min(end, stop), stop}
        if self._memo is not None:
            own, ledger, after = self._memo
            if own == replication and ledger.cuts[0] == state.done and cuts <= set(ledger.cuts):
                return ledger, after
        cuts.update(cut for cut in self._stretches if first < cut < stop)
        ledger, after = Ledger(self.model, self._ranks, sorted(cuts)), state.copy()
        self._simulate(after, Moment(replication, state.epoch), stop, ledger)
        self._memo = (replication, ledger, after)
        return ledger, after

    def _simulate(self, state: State, moment: Moment, stop: int, ledger: Ledger) -> None:
        layout, sources = self.layout, self._sources
        inputs: dict[int, list[tuple[int, Flow]]] = defaultdict(list)
        for index, tag, flow in sources.emit(stop - state.done, state.sent, state.last, moment):
            inputs[index].append((tag, flow))
        state.totals[ARRIVED, -1], now = stop, int(state.last.max())

        # No customer of a later round can leave a station before its horizon.
        outside = NEVER if self._drains and stop == self.case.customers else now
        horizons: dict[int, int] = {}
        for index in layout.order:
            limits = [horizons[other] for other, share in layout.feeders[index] if share]
            limits += [outside for _, share in layout.entries[index] if share]
            horizon, parts = min(limits, default=NEVER), inputs.pop(index, [])
            if self._merges[index]:
                flow, state.held[index] = merge(self._ranks, parts, state.held[index], horizon)
            else:
                flow = parts[0][1] if parts else Flow(sources.rows, 0)
            del parts
            for way, part in self._station(index, flow, state, moment, ledger).items():
                inputs[way].append((len(sources.copies) + index, part))
            horizons[index] = max(horizon, state.queues[index].free(layout.servers[index]))
        ledger.close(state, now)
        state.rebase(now)

    def _station(
        self, index: int, flow: Flow, state: State, moment: Moment, ledger: Ledger
    ) -> dict[int, Flow]:
        """Serve and tally a station's arrivals, and give the flows to the next stations."""
        servers, capacity = self.layout.servers[index], self.layout.capacities[index] or 0
        batches = self.model.batches
        if self.model.method == "exact" or not capacity:
            # Each batch copies a whole state, so an enormous one makes for fewer batches.
            batches = min(batches, max(self._size // (4 * max(capacity, servers)), 1))
        split = flow.even_out(self._ranks, batches)
        if not split.items:
            return {}
        first = int(state.totals[ARRIVED, index]) + split.first
        state.totals[ARRIVED, index] += split.items

        services, departures = Flow(2, flow.count, first=first).table
        law, scale = self._laws[index], self.layout.stations[index].scale
        if law is None:
            services[:] = flow[SIZE] if scale is None else np.rint(flow[SIZE] * scale)
        else:
            self._draws.fill(services, law, moment, stream(Use.SERVICE, index), first)
        queue = state.queues[index]
        visit = Visit(
            self._ranks, split, flow[TIME], services, departures, queue, servers, capacity
        )
        state.queues[index], iterations = self._serve(index, visit)
        # The latest departure of many servers is that of one long service, which would jolt the
        # time of each batch and so widen the intervals of rates. The latest start is steady.
        by_starts = servers > 1 and not self._drains and not self.layout.overloaded[index]
        ledger.station(index, visit, iterations, state.recent[index], by_starts=by_starts)

        route = stream(Use.ROUTE, index)
        flows, leaving = self._routers[index].send(flow, departures, moment, route, first)
        if not flows and not self.layout.feeders[index]:
            ledger.only(index)
        elif leaving is not None:
            ledger.leaving(index, visit, flow[ENTRY], leaving)
        return flows

    def _serve(self, index: int, visit: Visit) -> tuple[Queue, int]:
        method, service = self.model.method, self.layout.stations[index].service
        if not visit.capacity and visit.servers == 1:
            return exact.unlimited(visit)
        if not visit.capacity or method == "exact":
            return exact.full_matching(visit, recount=self.case.customers <= RECOUNTED)
        if method == "psm-s" and service is not None:
            return partial.psm_s(visit, round(self.case.clock.ticks(service.mean)))
        return partial.psm_d(visit, self.model.batches if method == "psm-d" else None)

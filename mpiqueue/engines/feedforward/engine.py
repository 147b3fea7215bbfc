"""Advances a network, round by round.

A round takes the next customers from outside through the stations, one station after the other
(Wang and Abrams, 1992, section 4.4). At each, its arrivals are cut into segments, which the paper
calls batches. Rounds keep memory flat, and depend on the case alone, so that iterations do too.

The run loop's strides cut across rounds. The state stays at a round's start until all of the round
has been asked for, and a run that resumes there simply does that round again.
"""

from bisect import bisect
from collections import defaultdict

import numpy as np

from mpiqueue.engines.feedforward.draws import Draws, RoundStart
from mpiqueue.engines.feedforward.exact import OverwrittenError
from mpiqueue.engines.feedforward.flow import NEVER, Flow
from mpiqueue.engines.feedforward.merge import Feed, merge
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.sources import Sources
from mpiqueue.engines.feedforward.state import ARRIVED, State
from mpiqueue.engines.feedforward.station import Shared, StationEngine
from mpiqueue.engines.feedforward.tallies import RoundTallies, named
from mpiqueue.model.description import Case
from mpiqueue.native.network import rebind
from mpiqueue.parallel import abandon
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.lengths import draining_lengths
from mpiqueue.stats.stretches import stretch_ends
from mpiqueue.stats.tallies import Arrays, Tallies, add_into

#: Services for each rank in one stride.
_STRIDE = 1 << 26
#: A visit to a station takes as long as one more service for every so many of its servers.
_SERVERS_PER_SERVICE = 64
#: The ranks ask whether to stop after this many services each, or at the latest this many stations.
_UNASKED_SERVICES, _UNASKED_STATIONS = 1 << 21, 16


class FeedForwardEngine:
    pack = 1

    def __init__(self, settings: Settings, case: Case, group: Group) -> None:
        self.settings, self.case, self.group, self.layout = settings, case, group, settings.layout
        self.sharing = "coupling" if settings.method == "exact" else settings.method
        rebind()
        self._ranks, draws = Neighbours(group), Draws(case)
        self._sources = Sources(self.layout, draws, self._ranks)
        self._size, self._drains = settings.round_size(case.clock), not case.description.steady
        shared = Shared(settings, case, draws, self._ranks, self._size, not self._drains)
        indexes = range(len(self.layout.stations))
        self._stations = [StationEngine(shared, index) for index in indexes]
        self._merges = [self.layout.merges(index) for index in indexes]
        self._stretches = stretch_ends(case.warmup, case.customers, case.description.batched)
        self._ask_every = min(_UNASKED_SERVICES * group.size // self._size + 1, _UNASKED_STATIONS)
        self._visits = 0
        #: The last round computed: its replication, its tallies and the state after it.
        self._memo: tuple[int, RoundTallies, State] | None = None
        #: The state that `advance` left last, which need not be unpacked if it comes back.
        self._packed: tuple[Arrays, State | None] = ({}, None)
        # Once glibc has freed a block this large, it reuses smaller ones instead of mapping
        # fresh pages for each, which would take longer than the simulation.
        np.empty(31 << 20, np.uint8)

    def stride(self, replications: int) -> int:
        cost = self.case.description.width + sum(
            c // _SERVERS_PER_SERVICE for c in self.layout.servers
        )
        return max(_STRIDE * self.group.size // cost, 2 * self._size)

    def start(self, replications: range) -> Arrays:
        recent = (self.settings.longest + 1) * ("lengths" in self.settings.stats)
        sources = self._sources
        return State.empty(len(sources.copies), len(self._stations), sources.rows, recent).pack()

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        total, end = Tallies(), first + count
        packed, current = self._packed
        if current is None or state["totals"] is not packed["totals"]:
            packed, current = state, State.unpack(state)
        while first < end:
            tallies, after = self._round(current, replications.start, first, end)
            stop = min(end, after.done)
            part = tallies.between(first, stop)
            add_into(total.sums, part.sums)
            add_into(total.histograms, part.histograms)
            first = stop
            if stop == after.done:
                packed, current = {}, after
        state.update(packed or current.pack())
        self._packed = (dict(state), current)
        total.sum_to_leader(self.group)
        total.sums = named(total.sums)
        total.sums["count"] = np.array([float(count)])
        total.sums |= {"totals": np.zeros(state["totals"].shape), "inside": np.zeros(1)}
        return total

    def remainder(self, state: Arrays) -> Arrays:
        owed = {"totals": state["totals"], "inside": np.array([state["held"].shape[-1]])}
        if "lengths" in self.settings.stats:
            recent = state["recent"]
            lengths = draining_lengths(recent[..., 0], recent[..., 1:])
            owed["length"] = np.pad(lengths, [(0, 0), (0, 1), (0, 0)])
        return owed

    def _round(
        self, state: State, replication: int, first: int, end: int
    ) -> tuple[RoundTallies, State]:
        """The round that follows `state`, with cuts at `first` and, if it comes so far, `end`."""
        # The rounds that are left are made equal, so that the last is no stub.
        left = self.case.customers - state.done
        stop = state.done + (left // -(-left // self._size) if left > 0 else self._size)
        cuts = {state.done, first, min(end, stop), stop}
        if self._memo is not None:
            own, tallies, after = self._memo
            if own == replication and tallies.cuts[0] == state.done and cuts <= set(tallies.cuts):
                return tallies, after
        cuts.update(self._stretches[bisect(self._stretches, first) : bisect(self._stretches, stop)])
        tallies, after = (
            RoundTallies(self.settings, self._ranks, sorted(cuts), self.case.targets),
            state.copy(),
        )
        try:
            self._simulate(after, RoundStart(replication, state.epoch), stop, tallies)
        except OverwrittenError:
            for station in self._stations:
                station.overwrites = False
            return self._round(state, replication, first, end)
        self._memo = (replication, tallies, after)
        return tallies, after

    def _simulate(self, state: State, moment: RoundStart, stop: int, tallies: RoundTallies) -> None:
        layout, sources = self.layout, self._sources
        inputs: dict[int, list[Feed]] = defaultdict(list)
        count = stop - state.done
        segments = self.settings.round_segments(count)
        emitted = sources.emit(count, segments, state.sent, state.last, moment)
        for index, feed in sources.route(emitted, moment):
            inputs[index].append(feed)
        del emitted
        state.totals[ARRIVED, -1], now = stop, max(state.last.tolist())

        # No customer of a later round can leave a station before its horizon.
        outside = NEVER if self._drains and stop == self.case.customers else now
        horizons: dict[int, int] = {}
        for index in layout.order:
            self._visits += 1
            if self._visits % self._ask_every == 0:
                abandon.if_wanted(self.group)
            limits = [horizons[other] for other, share in layout.feeders[index] if share]
            limits += [outside for _, share in layout.entries[index] if share]
            horizon, parts = min(limits, default=NEVER), inputs.pop(index, [])
            if self._merges[index]:
                flow, state.held[index] = merge(
                    self._ranks,
                    parts,
                    state.held[index],
                    horizon,
                    entries=bool(layout.feeders[index]),
                )
            else:
                flow = parts[0].flow if parts else Flow(sources.rows, 0)
            del parts
            flows = self._stations[index].visit(flow, segments, state, moment, tallies)
            for way in list(flows):
                inputs[way].append(
                    Feed.of(
                        flows.pop(way),
                        len(sources.copies) + index,
                        ordered=layout.servers[index] == 1,
                    )
                )
            horizons[index] = max(horizon, state.queues[index].free(layout.servers[index]))
        tallies.close(state, now)
        state.rebase(now)

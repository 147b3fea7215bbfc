"""Advances a network, round by round.

A round takes the next customers from outside through the stations, one station after the other
(Wang and Abrams, 1992, section 4.4). At each, its arrivals are cut into segments, which the paper
calls batches. Rounds keep memory flat, and depend on the case alone, so that iterations do too.

Ranks either share a round's segments, or take whole rounds each. A *step* is the one round, or all
those that are simulated at once. The run loop's strides cut across steps. The state stays at a
step's start until all of it has been asked for, and a run that resumes there does it again.
"""

import itertools
from bisect import bisect
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpiqueue.engines.feedforward.controls import load_words
from mpiqueue.engines.feedforward.exact import OverwrittenError
from mpiqueue.engines.feedforward.rounds import Rounds, Start
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.slices import Slices
from mpiqueue.engines.feedforward.state import State, owed
from mpiqueue.engines.feedforward.tallies import RoundTallies, named
from mpiqueue.engines.feedforward.whole_rounds import WholeRounds
from mpiqueue.model.description import Case
from mpiqueue.native.network import rebind
from mpiqueue.parallel.group import Group
from mpiqueue.stats.stretches import stretch_ends
from mpiqueue.stats.tallies import Arrays, Tallies, add_into

#: Services for each rank in one stride.
_STRIDE = 1 << 26
#: A visit to a station takes as long as one more service for every so many of its servers.
_SERVERS_PER_SERVICE = 1024


class _Step(NamedTuple):
    """One round, or several that were simulated at once."""

    replication: int
    cuts: list[int]  #: of all those rounds
    tallies: list[RoundTallies]  #: this rank's
    after: State


class FeedForwardEngine:
    pack = 1

    def __init__(self, settings: Settings, case: Case, group: Group) -> None:
        self.settings, self.case, self.group, self.layout = settings, case, group, settings.layout
        rebind()
        self._together, self._size = Rounds(settings, case, group), settings.round_size(case.clock)
        self._stretches = stretch_ends(case.warmup, case.customers, case.description.batched)
        #: Whether to go on trying to give each rank a round of its own.
        self._apart = group.size > 1 and settings.shares_whole_rounds and case.sharing != "scan"
        #: The customers that were shared in each way.
        self._ways = Counter[str]()
        self._memo: _Step | None = None
        #: The state that `advance` left last, which need not be unpacked if it comes back.
        self._packed: tuple[Arrays, State | None] = ({}, None)
        # Once glibc has freed a block this large, it reuses smaller ones instead of mapping
        # fresh pages for each, which would take longer than the simulation.
        np.empty(31 << 20, np.uint8)

    @property
    def sharing(self) -> str:
        return max(self._ways, key=self._ways.__getitem__, default="none")

    @cached_property
    def _whole_rounds(self) -> WholeRounds:
        return WholeRounds(self.settings, self.case, self.group)

    @cached_property
    def _slices(self) -> Slices:
        return Slices(self.settings, self.case, self.group)

    def stride(self, replications: int) -> int:
        cost = self.case.description.width + sum(
            c // _SERVERS_PER_SERVICE for c in self.layout.servers
        )
        # Two steps, so that no step is simulated before it is known where a stride ends within it.
        rounds = self.group.size * self.settings.rounds_each if self._apart else 1
        return max(_STRIDE * self.group.size // cost, 2 * rounds * self._size)

    def start(self, replications: range) -> Arrays:
        sources, stations = self._together.sources, len(self.layout.stations)
        load = load_words([self.layout.servers[index] for index in self.settings.controlled])
        return State.empty(
            len(sources.copies), stations, sources.rows, self.settings.lengths, load
        ).pack()

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        total, end = Tallies(), first + count
        packed, current = self._packed
        if "loads" not in state:  # an earlier release's checkpoint
            state["loads"] = self.start(replications)["loads"]
        if current is None or state["totals"] is not packed["totals"]:
            packed, current = state, State.unpack(state)
        while first < end:
            _, _, tallies, after = self._step(current, replications.start, first, end)
            stop = max(min(end, after.done), first)
            # A rank with no customers here still needs zeros to add.
            for own in [x for x in tallies if first < x.cuts[-1] and x.cuts[0] < stop] or tallies[
                :1
            ]:
                part = own.between(first, stop)
                add_into(total.sums, part.sums)
                add_into(total.histograms, part.histograms)
            first = stop
            if stop >= after.done:
                packed, current = {}, after
        state.update(packed or current.pack())
        self._packed = (dict(state), current)
        total.sum_to_leader(self.group)
        total.sums = named(total.sums, count)
        return total

    def remainder(self, state: Arrays) -> Arrays:
        return owed(state)

    def _step(self, state: State, replication: int, first: int, end: int) -> _Step:
        """The step that follows `state`, with cuts at `first` and `end` if it comes so far."""
        memo = self._memo
        same = memo and (memo.replication, memo.cuts[0]) == (replication, state.done)
        if memo and same and all(x >= memo.cuts[-1] or x in memo.cuts for x in (first, end)):
            return memo
        bounds = self._bounds(state.done)
        low, high = (bisect(self._stretches, bound) for bound in (first, bounds[-1]))
        cuts = {*bounds, min(first, bounds[-1]), min(end, bounds[-1]), *self._stretches[low:high]}
        ordered = sorted(cuts)
        if len(bounds) > 2:
            rounds = [
                ordered[bisect(ordered, start) - 1 : bisect(ordered, stop)]
                for start, stop in itertools.pairwise(bounds)
            ]
            sliced = self.settings.visits_all and len(rounds) >= self.group.size
            apart = self._slices if sliced else self._whole_rounds
            way, found = "coupling", apart.simulate(state, replication, rounds)
            self._apart = found is not None
        else:
            way, found = self._way_together(), self._share(state, replication, ordered)
        if found is None:
            return self._step(state, replication, first, end)
        self._ways[way] += bounds[-1] - bounds[0]
        self._memo = _Step(replication, ordered, *found)
        return self._memo

    def _bounds(self, done: int) -> list[int]:
        """Where each round of the next step starts, and the last one ends."""
        rounds = -(-(self.case.customers - done) // self._size)
        if rounds < 1:
            return [done, done + self._size]
        count = self.settings.rounds_at_once(rounds, self.group.size) if self._apart else 1
        if self._apart and self.case.sharing == "coupling" and self.settings.scans:
            count = min(rounds, self.group.size)
        if count == self.group.size > 1:
            count *= min(self.settings.rounds_each, rounds // count)
        bounds = [done]
        for _ in range(count):
            # The rounds that are left are made equal, so that the last is no stub.
            left = self.case.customers - bounds[-1]
            bounds.append(bounds[-1] + left // -(-left // self._size))
        return bounds

    def _share(
        self, state: State, replication: int, cuts: list[int]
    ) -> tuple[list[RoundTallies], State] | None:
        """One round on all the ranks together. None if it has to be done again."""
        start = Start(state.copy(), replication)
        try:
            return [self._together.simulate(start, cuts)], start.state
        except OverwrittenError:
            for station in self._together.stations:
                station.overwrites = False
            return None

    def _way_together(self) -> str:
        settings = self.settings
        if min(self.group.size, settings.segments) == 1:
            return "none"
        if settings.scans:
            return "scan"
        return (
            settings.method
            if settings.method != "exact" and any(self.layout.capacities)
            else "coupling"
        )

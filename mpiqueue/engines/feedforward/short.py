"""Runs of one short round, many replications at a time.

A visit to a station costs Python as much as ten thousand customers cost the kernels. So here one
kernel takes whole replications through the network. Its numbers are those of `engine`, and so are
its states, with the lists padded to the longest.
"""

import ctypes
from typing import NamedTuple

import numpy as np

from mpiqueue.engines.feedforward import station
from mpiqueue.engines.feedforward.draws import Draws, Router
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.state import ARRIVED, State, owed
from mpiqueue.engines.feedforward.tallies import named, summed
from mpiqueue.model.addresses import Use, stream
from mpiqueue.model.description import Case
from mpiqueue.model.nodes import Node
from mpiqueue.native import short_runs as kernels
from mpiqueue.native.library import address
from mpiqueue.native.network import ROW, rebind
from mpiqueue.native.scan import Ticks
from mpiqueue.native.short_runs import DEPARTURE_COUNT, DEPARTURES, HELD, HELD_COUNT, NO_LAW
from mpiqueue.parallel.abandon import AbandonedError
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.stretches import phase_ends, stretch_ends
from mpiqueue.stats.tallies import Arrays, Tallies, zeroed
from mpiqueue.streams.clock import RANGE

#: The most services in a pack, and the most bytes of its tallies.
_PACK_SERVICES, _PACK_BYTES = 1 << 20, 1 << 24
#: The parts of a state that the kernel moves on in place.
_MOVED = ("epoch", "sent", "last", "totals", "latest", "recent")


def supports(settings: Settings, case: Case, group: Group) -> bool:
    return (
        group.size == 1
        and case.customers <= min(station.RECOUNTED, settings.round_size(case.clock))
        and settings.method == "exact"
        and not (case.description.replayed or settings.controlled)
    )


class _Round(NamedTuple):
    replications: range
    cuts: list[int]
    rows: Floats
    levels: Floats
    bins: Ticks | None
    lengths: Floats | None
    after: Arrays


class ShortRuns:
    """An engine. As in `FeedForwardEngine`, the state moves on once all its round is asked for."""

    sharing = "none"

    def __init__(self, settings: Settings, case: Case, group: Group) -> None:
        self.settings, self.case, self.group, layout = settings, case, group, settings.layout
        rebind()
        self._draws, self._routers = Draws(case), list[Router]()
        self._sources, self._stations = self._source_table(), self._station_table()
        self._order = np.array(layout.order)
        self._sized = any(source.size for source in layout.sources)
        self._stretches = stretch_ends(case.warmup, case.customers, case.description.batched)
        self._binned = "percentiles" in settings.stats
        each = ROW.itemsize + 16 * (len(case.targets) + BINS * self._binned) + 8 * settings.lengths
        size = (len(layout.stations) + 1) * len(self._stretches) * each
        size += 16 * len(self._sources) + 8 * self._most_departures(case.customers)
        self.pack = max(min(_PACK_SERVICES // case.services(case.horizon), _PACK_BYTES // size), 1)
        self._memo: _Round | None = None

    def stride(self, replications: int) -> int:
        return self.case.customers

    def start(self, replications: range) -> Arrays:
        empty = State.empty(
            len(self._sources), len(self._stations), 2 + self._sized, self.settings.lengths, 0
        )
        return {name: x.repeat(len(replications), axis=0) for name, x in empty.pack().items()}

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        own, done, end = self._memo, state["totals"].item(0, ARRIVED, -1), first + count
        if not (
            own
            and (own.replications, own.cuts[0]) == (replications, done)
            and {first, end} <= set(own.cuts)
        ):
            case = self.case
            # Only the first replication is cut into batches.
            ends = (
                phase_ends(case.warmup, case.customers) if replications.start else self._stretches
            )
            cuts = sorted({done, first, end, *(x for x in ends if x > first)})
            own = self._memo = self._simulate(state, replications, cuts)
        chosen = slice(own.cuts.index(first), own.cuts.index(end))
        tallies = summed(chosen, own.rows, own.levels, own.bins, own.lengths)
        tallies.sums = named(tallies.sums, count)
        if end == own.cuts[-1]:
            state.update(own.after)
        return tallies

    def remainder(self, state: Arrays) -> Arrays:
        return owed(state)

    def _simulate(self, state: Arrays, replications: range, cuts: list[int]) -> _Round:
        count, targets = len(replications), self.case.targets
        shape, stretches = (count, len(self._stations) + 1), len(cuts) - 1
        rows = zeroed(*shape, stretches, ROW.itemsize // 8)
        levels = np.zeros((*shape, stretches, 2, len(targets)))
        bins = np.zeros((*shape, 2, stretches, BINS), np.int64) if self._binned else None
        lengths = (
            zeroed(*shape, stretches, self.settings.lengths) if self.settings.lengths else None
        )
        after, offsets = {name: state[name].copy() for name in _MOVED}, np.array(cuts) - cuts[0]
        before = _Lists.of(state)
        lists = _Lists(
            np.empty_like(before.extents),
            np.empty(count * self._most_departures(cuts[-1]), np.int64),
            np.empty((count * cuts[-1], before.held.shape[1]), np.int64),
        )
        run = kernels.Run(
            source_count=len(self._sources),
            station_count=len(self._stations),
            sized=self._sized,
            sources=ctypes.addressof(self._sources),
            stations=ctypes.addressof(self._stations),
            order=address(self._order),
            laws=self._draws.address,
            seed=self._draws.seed,
            segments=self.settings.segments,
            drains=not self.case.description.steady,
            range=RANGE,
            first=replications.start,
            count=count,
            stretches=stretches,
            offsets=address(offsets),
            before=kernels.Lists(*map(address, before)),
            after=kernels.Lists(*map(address, lists)),
            rows=address(rows),
            bins=address(bins) or 0,
            lengths=address(lengths) or 0,
            longest=self.settings.longest,
            levels=address(levels),
            targets=address(targets),
            target_count=len(targets),
            **{name: address(array) for name, array in after.items()},
        )
        if not run.simulate():
            raise AbandonedError
        return _Round(replications, cuts, rows, levels, bins, lengths, after | lists.packed())

    def _most_departures(self, customers: int) -> int:
        """How many departures to come a state can list, after so many customers."""
        stations = zip(self.settings.layout.servers, self.settings.layout.capacities, strict=True)
        return sum(min(capacity or servers, customers) for servers, capacity in stations)

    def _router(self, node: Node) -> kernels.Router:
        self._routers.append(Router(node, self.settings.layout, self._draws))
        return self._routers[-1].for_kernel()

    def _source_table(self) -> "ctypes.Array[kernels.Source]":
        layout, index, table = self.settings.layout, self._draws.index, []
        for number, source in enumerate(layout.sources):
            router, law = self._router(source), source.arrivals.law
            laws = index(law), index(source.size) if source.size else NO_LAW
            share = 1 / law.mean / layout.source_rates.sum()
            for copy in range(source.copies):
                streams = (stream(x, number, copy) for x in (Use.GAP, Use.SIZE, Use.FIRST_ROUTE))
                table.append(kernels.Source(router, *laws, *streams, share, min(law.scv, 100)))
        return (kernels.Source * len(table))(*table)

    def _station_table(self) -> "ctypes.Array[kernels.Station]":
        settings, layout = self.settings, self.settings.layout
        size, steady = settings.round_size(self.case.clock), self.case.description.steady
        table = [
            kernels.Station(
                to=self._router(own),
                law=self._draws.index(own.service) if own.service else NO_LAW,
                service_stream=stream(Use.SERVICE, index),
                route_stream=stream(Use.ROUTE, index),
                servers=layout.servers[index],
                capacity=layout.capacities[index] or 0,
                segments=settings.most_segments(index, size),
                merges=layout.merges(index),
                entrance=not layout.feeders[index],
                by_starts=settings.by_starts(index, steady=steady),
                scale=own.scale or 0,
            )
            for index, own in enumerate(layout.stations)
        ]
        return (kernels.Station * len(table))(*table)


class _Lists(NamedTuple):
    """The parts of some states whose sizes vary, as the kernel takes and gives them."""

    extents: Ticks  #: [replication, station, word]
    departures: Ticks
    held: Ticks  #: [customer, row]

    @classmethod
    def of(cls, state: Arrays) -> "_Lists":
        departures, held = state["departures"], state["held"].swapaxes(1, 2)
        counts = state["counts"][..., [0, 2]]
        pitches = np.array([departures.shape[1], held.shape[1]])
        starts = counts.cumsum(axis=1) - counts + np.arange(len(counts))[:, None, None] * pitches
        extents = np.stack([starts, counts], axis=-1).reshape(*counts.shape[:2], -1).copy()
        return cls(extents, departures.flatten(), held.flatten().reshape(-1, held.shape[2]))

    def packed(self) -> Arrays:
        extents = self.extents
        departures = _padded(
            self.departures, extents[..., DEPARTURES], extents[..., DEPARTURE_COUNT]
        )
        held = _padded(self.held, extents[..., HELD], extents[..., HELD_COUNT])
        return {
            "counts": extents.take([DEPARTURE_COUNT, DEPARTURE_COUNT, HELD_COUNT], axis=-1),
            "departures": departures,
            "held": np.ascontiguousarray(held.swapaxes(1, 2)),
        }


def _padded(items: Ticks, starts: Ticks, counts: Ticks) -> Ticks:
    """[replication, item, ...]: the lists at `starts` [replication, station], end to end."""
    totals, flat = counts.sum(axis=1), counts.ravel()
    indexes = (starts.ravel() - flat.cumsum() + flat).repeat(flat) + np.arange(flat.sum())
    table = np.zeros((len(totals), totals.max(), *items.shape[1:]), np.int64)
    table[np.arange(totals.max()) < totals[:, None]] = items[indexes]
    return table

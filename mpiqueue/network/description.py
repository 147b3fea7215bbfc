"""The description of a feed-forward network of queues."""

import functools
import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiqueue.core.errors import InputError, rounded_down, unknown
from mpiqueue.core.options import Option, count, one_or_each, optional
from mpiqueue.engines.feedforward.settings import (
    FEWEST_SEGMENTS,
    MOST_SEGMENTS,
    Settings,
    ample_segments,
)
from mpiqueue.model.description import Case, Description, Engine, statistics
from mpiqueue.model.layout import Layout
from mpiqueue.model.nodes import (
    MOST_NODES,
    Source,
    Station,
    nodes,
    parse_capacity,
    parse_servers,
    parse_sources,
)
from mpiqueue.model.servers import check_listed, fewer
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.records import Records
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import parse_laws

if TYPE_CHECKING:
    from mpiqueue.model.view import View
    from mpiqueue.model.words import Words
    from mpiqueue.stats.summary import Summary

METHODS = ("exact", "psm-d", "psm-s", "psm-scan")

#: A longer series is timed on about this many of its stations.
_TIMED_STATIONS = 50
#: Every round sorts again all who wait for a merge. This many get a warning, and are refused.
_LARGE_BACKLOG, _LARGEST_BACKLOG = 10**6, 2 * 10**7

#: A trial run, which measures the losses that no formula gives, has this many customers. In a
#: large network it has fewer, for about that many services.
_TRIAL, _SHORTEST_TRIAL, _TRIAL_SERVICES = 1 << 18, 1 << 12, 1 << 24


def _trial_losses(model: "Network") -> Floats | None:
    """Each station's loss in a short run. Its seed is fixed, so that the warm-up is too."""
    if model.replayed:
        return None
    customers = max(min(_TRIAL, _TRIAL_SERVICES // model.width), _SHORTEST_TRIAL)
    trial = model.replace(seed=0, stats=(), replications=1, warmup=customers // 4)
    trial.layout.measure_losses = None
    case = trial.case_of(customers, trial.load())
    engine, only = trial.engine(case, Group()), range(1)
    state = engine.start(only)
    engine.advance(state, only, 0, case.warmup)
    sums = engine.advance(state, only, case.warmup, customers - case.warmup).sums
    arrived, served = sums["arrived"][0, :-1], sums["served"][0, :-1]
    return (arrived - served) / np.maximum(arrived, 1)


def _method(value: Any) -> str:
    if value not in METHODS:
        raise InputError(unknown("method", str(value), METHODS))
    return value


class Network(Description):
    """A feed-forward network of FIFO stations, which lose the customers that find them full.

    The flags describe stations in series; without any, seven M/M/1/10 queues at traffic 1.
    For any other shape, list sources and stations, best in a job file.
    """

    model = "network"

    arrivals = Option(
        optional(parse_sources),
        None,
        "LAW",
        "the time between arrivals at the first station, where LAW,repeat=8 stands for eight "
        "independent sources (default exp:1)",
    )
    service = Option(
        optional(parse_laws),
        None,
        "LAW",
        "the service time: one law for all the stations, or one for each in turn (default exp:1)",
        many=True,
    )
    queues = Option(
        optional(count(1, MOST_NODES)), None, "N", "stations in series (default: one for each law)"
    )
    capacity = Option(
        optional(one_or_each(parse_capacity)),
        None,
        "K|none,...",
        "room at each station, counting those in service: one value for all, or one for each in "
        "turn (default: no limit)",
    )
    servers = Option(
        one_or_each(parse_servers),
        1,
        "C,...",
        "servers at each station: one number for all, or one for each in turn (default 1)",
    )
    source = Option(
        optional(nodes(Source)),
        None,
        "TABLE",
        'a source, such as \'{ arrivals = "exp:1", to = "a" }\'',
        many=True,
    )
    station = Option(
        optional(nodes(Station)),
        None,
        "TABLE",
        'a station, such as \'{ name = "a", service = "exp:1", to = { b = 0.5, c = 0.5 } }\'',
        many=True,
    )
    method = Option(
        _method,
        "exact",
        "|".join(METHODS),
        "exact (the default), or an approximation by partial state matching",
    )
    batches = Option(
        count(1, MOST_SEGMENTS),
        64,
        "P",
        "segments that are simulated side by side; allow about 32 for each rank (default 64)",
    )
    stats = Option(
        statistics("percentiles", "lengths"),
        (),
        "NAME,...",
        "costly statistics: percentiles, lengths (the queue-length distribution), or all",
        many=True,
    )
    max_length = Option(
        count(1, 10**7), 1000, "N", "where the queue-length distribution stops (default 1000)"
    )

    def check(self) -> None:
        if self.source is not None and self.arrivals is not None:
            raise InputError("the sources are listed; give each its own arrivals", "arrivals")
        for key in ("service", "queues"):
            if self.station is not None and getattr(self, key) is not None:
                raise InputError("is for stations in series, but the stations are listed", key)
        layout = self.layout
        for index, name in enumerate(layout.names):
            if self.method == "exact" or layout.capacities[index] is None:
                continue
            service = layout.stations[index].service
            if layout.servers[index] > 1:
                cause = f'is for single servers, and station "{name}" has more; use exact'
                raise InputError(cause, "method", self.method)
            if self.method == "psm-s" and (service is None or service.name != "det"):
                cause = f'needs det: service, which station "{name}" lacks; use exact or psm-d'
                raise InputError(cause, "method", self.method)

    @cached_property
    def layout(self) -> Layout:
        """The sources and stations with every default filled in, whichever way they were given."""
        stations = self._series() if self.station is None else self._listed(self.station)
        sources = [
            source if source.shares else source.replace(to=stations[0].name)
            for source in self.source or [Source(arrivals=self.arrivals or "exp:1")]
        ]
        layout = Layout(sources, stations)
        layout.measure_losses = functools.partial(_trial_losses, self.fresh())
        return layout

    def _listed(self, stations: Sequence[Station]) -> list[Station]:
        for key in ("servers", "capacity"):
            if isinstance(getattr(self, key), tuple):
                raise InputError("a list is for stations in series; give each station its own", key)
        return [
            x.replace(capacity=x.capacity or self.capacity, servers=x.servers or self.servers)
            for x in stations
        ]

    def _series(self) -> list[Station]:
        runs = self.service or parse_laws("exp:1")
        check_listed(runs, "queues", self.queues, MOST_NODES)
        plain = not (self.arrivals or self.service or self.source or self.capacity)
        laws = [run.law for run in runs for _ in range(run.repeat)]
        lists = {"servers": self.servers, "capacity": self.capacity}
        listed = [len(values) for values in lists.values() if isinstance(values, tuple)]
        if len(laws) == 1:
            laws *= self.queues or max(listed, default=7 if plain else 1)
        columns = []
        for key, values in lists.items():
            if isinstance(values, tuple) and len(values) != len(laws):
                cause = f"there are {len(laws):,} stations; give one value, or one for each"
                raise InputError(cause, key, ",".join(map(str, values)))
            columns.append(values if isinstance(values, tuple) else [values] * len(laws))
        return [
            Station(
                name=n,
                service=law,
                servers=servers,
                capacity=max(10, servers) if plain else capacity,
                to=n + 1 if n < len(laws) else None,
            )
            for n, (law, servers, capacity) in enumerate(zip(laws, *columns, strict=True), 1)
        ]

    def laws(self) -> Sequence[Law]:
        laws = [station.service for station in self.layout.stations]
        laws += [
            law for source in self.layout.sources for law in (source.arrivals.law, source.size)
        ]
        return list(dict.fromkeys(filter(None, laws)))

    def own_length(self) -> int:
        """Sources' traces add up, and one that runs out falls silent."""
        sources, stations = self.layout.sources, self.layout.stations
        rows = sum(source.copies * (source.length or 0) for source in sources)
        limits = [s.service.length for s in stations if s.service and s.service.length]
        limits += [rows] if all(source.length for source in sources) else []
        if limits and (self.customers or 0) > min(limits):
            raise InputError(
                f"the trace has only {min(limits):,} rows", "customers", self.customers
            )
        return self.customers or min(filter(None, [*limits, rows]), default=self.default_customers)

    @cached_property
    def width(self) -> int:
        """The visits of a customer who is never lost, so that rates compare with other models'."""
        rates = self.layout.source_rates
        return max(round(float(self.layout.visits(rates[:, None]).sum() / rates.sum())), 1)

    def watched(self, sums: Arrays) -> Floats:
        return np.stack([sums["wait"][..., 0], sums["arrived"] - sums["served"]], 1)[..., :-1]

    @property
    def longest(self) -> int:
        """Where the length distribution stops."""
        return min(self.max_length, max(k or self.max_length for k in self.layout.capacities) + 1)

    @cached_property
    def settings(self) -> Settings:
        """The network as the feed-forward engine takes it."""
        return Settings(self.layout, self.method, self.batches, self.stats, self.longest)

    def warmup_needed(self) -> float:
        if not self.steady:
            return 0
        layout = self.layout
        needed = max(4 * (layout.relaxation().sum() + layout.source_memory()), layout.filling())
        return math.ceil(needed) if math.isfinite(needed) else math.inf

    def check_length(self, customers: int, clock: Clock) -> None:
        layout = self.layout
        for node in (*layout.sources, *layout.stations):
            if node.slots and not len(node.slots) <= clock.ticks(node.cycle or 1) <= 2**57 / len(
                node.slots
            ):
                cause = f"a cycle of {node.cycle or 1:g} does not suit a tick of {clock.tick:g}"
                raise InputError(f"{cause}; give one nearer to the mean times")
        growth = rest = 0.0
        for load, capacity in zip(layout.loads, layout.capacities, strict=True):
            excess = max(load.traffic - 1, 0) / layout.source_rates.sum()
            if capacity is None:
                growth += excess
            else:
                rest += min(capacity * load.mean, customers * excess)
        clock.check_backlog(customers, growth, rest)
        if customers * sum(layout.backlogs) > _LARGEST_BACKLOG:
            most = _LARGEST_BACKLOG / sum(layout.backlogs)
            cure = f"give that one a capacity, or run at most about {rounded_down(most)}"
            raise InputError(f"{self._backlog(customers)}; {cure}", "customers", customers)

    def _backlog(self, customers: int) -> str:
        backlogs = self.layout.backlogs
        return (
            f"about {customers * sum(backlogs):.2g} customers would wait in memory to be merged at "
            f'station "{self.layout.names[backlogs.index(max(backlogs))]}", '
            "behind an overloaded station without a capacity"
        )

    def memory(self, case: Case) -> tuple[int, int]:
        layout = self.layout
        places = len(layout.stations) + 1
        words = 16 + 2 * len(self.within or ()) + (self.longest + 1) * ("lengths" in self.stats)
        bins = 2 * BINS * ("percentiles" in self.stats)
        # Customers are held one by one in a finite buffer, and on their way to a merge.
        held = case.customers * sum(layout.backlogs)
        for load, capacity in zip(layout.loads, layout.capacities, strict=True):
            if capacity is not None and load.traffic > 1:
                held += min(capacity, case.customers)
        size = min(self.settings.round_size(case.clock), case.customers)
        stretches = 2 + BATCHES * size // case.customers
        if self.replications == 1:
            # More segments are asked for so that more ranks can share a round.
            size = min(size, size * FEWEST_SEGMENTS // self.batches)
        flows = size * (6 if self.settings.streams and "lengths" not in self.stats else 16)
        working = flows + 16 * int(held) + places * stretches * (words + bins)
        kept = words * (1 + 2 * BATCHES // self.replications) + bins // self.replications
        return 8 * working, 8 * places * kept

    def advice(self, case: Case, ranks: int) -> str | None:
        if case.customers * sum(self.layout.backlogs) > _LARGE_BACKLOG:
            return f"{self._backlog(case.customers)}, and the run slows down as they gather"
        enough = ample_segments(ranks)
        # More segments make for longer rounds, which cannot help a run of one round.
        brief = case.customers <= self.settings.round_size(case.clock)
        if ranks == 1 or 2 * self.batches >= enough or brief:
            return None
        return (
            f"--batches {self.batches} is too few to keep {ranks:,} ranks busy; "
            f"use --batches {enough}, or more replications"
        )

    def engine(self, case: Case, group: Group) -> Engine:
        from mpiqueue.engines.feedforward.engine import FeedForwardEngine

        return FeedForwardEngine(self.settings, case, group)

    def shared_seconds(self, customers: int, ranks: int) -> float:
        return self.settings.seconds(customers, customers * self.width, ranks)

    def cost_shape(self) -> Hashable:
        layout = self.layout
        limited = (capacity is not None for capacity in layout.capacities)
        kinds = frozenset(zip(layout.servers, limited, strict=True))
        sources = sum(source.copies for source in layout.sources)
        return self.stats, self.method, self.batches, self.within is None, kinds, sources

    def miniature(self) -> Description:
        listed = isinstance(self.servers, tuple) or isinstance(self.capacity, tuple)
        if self.station is not None or listed or self.width <= _TIMED_STATIONS:
            return self
        if self.service is None or len(self.service) == self.service[0].repeat == 1:
            return self.replace(queues=_TIMED_STATIONS)
        return self.replace(service=fewer(self.service, _TIMED_STATIONS / self.width), queues=None)

    def view(self) -> "View":
        from mpiqueue.network.view import network_view

        return network_view(self)

    @classmethod
    def words(cls) -> type["Words"]:
        from mpiqueue.network.words import NetworkWords

        return NetworkWords

    def summarise(self, case: Case, records: Records) -> "Summary":
        from mpiqueue.network.summary import summarise

        return summarise(self, case, records)

"""The description of a network of queues."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mpiqueue.core import units
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, count, one_of, one_or_each, optional
from mpiqueue.engines.feedforward.settings import (
    MOST_SEGMENTS,
)
from mpiqueue.model.description import Case, Description, Engine, statistics
from mpiqueue.model.layout import Layout
from mpiqueue.model.nodes import (
    MOST_CLASSES,
    MOST_NODES,
    CustomerClass,
    Source,
    Station,
    nodes,
    parse_capacity,
    parse_discipline,
    parse_full,
    parse_servers,
    parse_sources,
)
from mpiqueue.model.schedules import parse_span
from mpiqueue.model.servers import check_listed
from mpiqueue.model.topology import Defaults, Topology, has_cycle
from mpiqueue.network.feedforward import FeedForward
from mpiqueue.parallel.group import Group
from mpiqueue.stats.records import Records
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import parse_law, parse_laws
from mpiqueue.theory.precision import Precision

if TYPE_CHECKING:
    from mpiqueue.model.view import ReplicationPlan, View
    from mpiqueue.model.visits import VisitRecord
    from mpiqueue.model.words import Words
    from mpiqueue.network.general.model import General
    from mpiqueue.stats.summary import Summary

#: Those of the feed-forward engine.
METHODS = ("exact", "psm-d", "psm-s", "psm-scan")
#: The keys that need the event engine, unless they have these values.
_GENERAL_KEYS = {"discipline": "fifo", "full": "lose"} | dict.fromkeys(
    ("class", "preempt", "patience", "baulk", "lost_to", "abandoned_to", "failure", "initial")
)
_GENERAL_KEYS |= dict.fromkeys(("rates", "shifts", "until", "window"))


def _warmup_time(value: Any) -> float:
    if (time := units.time(value)) < 0:
        raise InputError("cannot be negative")
    return time


class Network(Description):
    """A network of stations, with any routes, classes of customers, and rules of service.

    The flags describe stations in series; without any, seven M/M/1/10 queues at traffic 1.
    For any other shape, list sources, stations and classes, best in a job file.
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
        "servers at each station, or inf: one value for all, or one for each in turn (default 1)",
    )
    discipline = Option(
        optional(parse_discipline),
        None,
        "NAME",
        "who is served next: fifo (the default), lifo, random, priority, ps (processor sharing), "
        "sjf (shortest job) or srpt (shortest remaining time)",
    )
    patience = Option(
        optional(parse_law), None, "LAW", "a customer whose service has not begun by then leaves"
    )
    full = Option(
        optional(parse_full),
        None,
        "lose|block",
        "a customer who finds a station full is lost (the default), or keeps its server upstream",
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
    class_ = Option(
        optional(nodes(CustomerClass, MOST_CLASSES)),
        None,
        "TABLE",
        "a class of customers, such as '{ name = \"gold\", priority = 1 }'",
        many=True,
    )
    until = Option(
        optional(parse_span),
        None,
        "TIME",
        "run to this time instead of for some customers, as in 8h: the sources stop then, and "
        "those inside are served to the end",
    )
    warmup_time = Option(
        optional(_warmup_time), None, "TIME", "with until, leave out what arrives before this time"
    )
    window = Option(
        optional(parse_span), None, "TIME", "also estimate for each window of time of this length"
    )
    record = Option(
        optional(one_of("record", "all")),
        None,
        "all",
        "store a row for each visit: who came where, and when it arrived, started and left",
    )
    method = Option(
        one_of("method", *METHODS, "events"),
        "exact",
        "|".join((*METHODS, "events")),
        "exact (the default) takes the quickest engine, and events the event engine even if "
        "another could do; the rest approximate by partial state matching",
    )
    batches = Option(
        count(1, MOST_SEGMENTS),
        64,
        "P",
        "segments that are simulated side by side; a psm- method needs about 32 for each rank "
        "(default 64)",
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
        if self.method.startswith("psm-") and self._general_feature:
            raise InputError(
                "supports only feed-forward networks of FIFO stations that lose the customers who "
                f"find them full, and this one has {self._general_feature}; use exact",
                "method",
                self.method,
            )
        if self.method.startswith("psm-") and self.record:
            raise InputError(f"needs an exact method, not {self.method}", "record", self.record)
        self._check_times()
        # A file is sought only once the job's folder is known.
        if not self._columns:
            _ = self.kind  # which looks for its own faults

    def _check_times(self) -> None:
        if self.until is None:
            if self.warmup_time is not None:
                cause = "needs until; a run of so many customers takes a warmup of customers"
                raise InputError(cause, "warmup_time", self.warmup_time)
            return
        if self.customers is not None:
            raise InputError("give customers or until, not both", "until", self.until)
        if self.warmup not in ("auto", 0):
            raise InputError(
                "counts customers; with until, give warmup-time", "warmup", self.warmup
            )
        if (self.warmup_time or 0) >= self.until:
            cause = f"must be less than until, which is {self.until:g}"
            raise InputError(cause, "warmup_time", self.warmup_time)

    @property
    def _columns(self) -> list[Law]:
        """The files' columns that give rates or shifts."""
        listed = [x.rates for x in self.source or ()] + [x.shifts for x in self.station or ()]
        return [own for own in listed if isinstance(own, Law)]

    @cached_property
    def stations(self) -> list[Station]:
        """The stations with their servers and capacities, whichever way they were given."""
        return self._series() if self.station is None else self._listed(self.station)

    def _listed(self, stations: Sequence[Station]) -> list[Station]:
        for key in ("servers", "capacity"):
            if isinstance(getattr(self, key), tuple):
                raise InputError("a list is for stations in series; give each station its own", key)
        return [
            x.replace(
                capacity=x.capacity or self.capacity,
                servers=x.servers or (None if x.shifts else self.servers),
            )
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
                capacity=max(10, servers) if plain and servers != "inf" else capacity,
                to=n + 1 if n < len(laws) else None,
            )
            for n, (law, servers, capacity) in enumerate(zip(laws, *columns, strict=True), 1)
        ]

    @cached_property
    def _general_feature(self) -> str | None:
        """Something that only the event engine can run, in words."""
        for node in (self, *(self.source or ()), *(self.station or ())):
            for key, value in node.given().items():
                if key in _GENERAL_KEYS and value not in (None, _GENERAL_KEYS[key]):
                    words = f"{key} = {value}" if _GENERAL_KEYS[key] else f"the key {key}"
                    return "classes" if key == "class" else words
                if key == "repeat" and value and isinstance(node, Station):
                    return "a pool"
                if key == "to" and isinstance(value, tuple):
                    return "a choice among stations"
        if any(station.servers == "inf" for station in self.stations):
            return "unlimited servers"
        if self.station and has_cycle({station.name: station.shares for station in self.station}):
            return "a cycle"
        return None

    @cached_property
    def kind(self) -> "FeedForward | General":
        """The network as its engine sees it: the recursions if they can run it, as they are far
        quicker, and otherwise the event engine."""
        if not self._general_feature and self.method != "events":
            return FeedForward(self)
        from mpiqueue.network.general.model import General

        return General(self, self.topology())

    def topology(self) -> Topology:
        classes = self.class_ or ()
        closed = any(own.population for own in classes) and not self.arrivals
        sources = self.source or ([] if closed else [Source(arrivals=self.arrivals or "exp:1")])
        defaults = Defaults(self.discipline, self.full, self.patience)
        return Topology(sources, self.stations, classes, defaults)

    @property
    def layout(self) -> Layout:
        """The graph of a feed-forward network."""
        assert isinstance(self.kind, FeedForward)
        return self.kind.layout

    @property
    def engine_name(self) -> str:
        return self.kind.engine_name

    @cached_property
    def width(self) -> int:
        return self.kind.width

    def laws(self) -> Sequence[Law]:
        return self.kind.laws()

    def files(self) -> Sequence[Law]:
        return [*self.laws(), *self._columns]

    @property
    def batched(self) -> bool:
        return self.until is None

    def case_of(self, customers: int, clock: Clock, cap: int | None = None) -> Case:
        case = super().case_of(customers, clock, cap)
        if self.until is None:
            return case
        until, warmup = (round(clock.ticks(time or 0)) for time in (self.until, self.warmup_time))
        return dataclasses.replace(case, until=until, warmup=min(warmup, until - 1))

    def replication_plan(self, precision: Precision) -> "ReplicationPlan | None":
        """In a run to a time, the length is part of the model."""
        if self.until is None:
            return None
        from mpiqueue.network.general.replications import replication_plan

        return replication_plan(self, precision)

    def wants_replications(self, case: Case, records: Records) -> bool:
        from mpiqueue.network.general.replications import wants_more

        return wants_more(self, case, records)

    def visit_record(self, case: Case) -> "VisitRecord | None":
        if not self.record:
            return None
        from mpiqueue.network.visits import NetworkVisits

        return NetworkVisits(self, case)

    def own_length(self) -> int:
        return self.kind.own_length()

    def watched(self, sums: Arrays) -> Floats:
        return self.kind.watched(sums)

    def warmup_needed(self) -> float:
        return self.kind.warmup_needed()

    def check_length(self, customers: int, clock: Clock) -> None:
        self.kind.check_length(customers, clock)

    def memory(self, case: Case) -> tuple[int, int]:
        return self.kind.memory(case)

    def advice(self, case: Case, ranks: int) -> str | None:
        return self.kind.advice(case, ranks)

    def engine(self, case: Case, group: Group) -> Engine:
        return self.kind.engine(case, group)

    def sharing_obstacle(self, way: str) -> str | None:
        return self.kind.sharing_obstacle(way)

    def unshared_advice(self, ranks: int) -> str | None:
        if not isinstance(self.kind, FeedForward):
            return self.kind.unshared_advice(ranks)
        if not self.record:
            return None
        return (
            "ranks cannot share the record of a run on the feed-forward engine; use "
            f"--replications {ranks} or more, or --method events"
        )

    def shared_seconds(self, customers: int, ranks: int) -> float:
        if self.record and ranks > 1 and isinstance(self.kind, FeedForward):
            return math.inf  # nearly all the time goes on the record, which one rank makes
        return self.kind.shared_seconds(customers, ranks)

    def cost_shape(self) -> Hashable:
        return self.kind.cost_shape(), self.controlled

    def own_controls_obstacle(self) -> str | None:
        return self.kind.own_controls_obstacle()

    @property
    def controls_cost(self) -> float:
        return 2.5 if self.engine_name == "events" else 2.0

    def miniature(self) -> Description:
        return self.kind.miniature()

    def view(self) -> "View":
        return self.kind.view()

    @property
    def starts_empty(self) -> bool:
        closed = any(own.population for own in self.class_ or ())
        return not closed and not any(station.initial for station in self.stations)

    def predicted(self, metric: str, place: str | None) -> float:
        from mpiqueue.network.general.model import General
        from mpiqueue.network.general.theory import predicted

        if not self.steady:
            return math.nan
        if not isinstance(self.kind, FeedForward):
            return predicted(self.kind, metric, place)
        # The formulas of general networks know more than a feed-forward network's plan does.
        general = General(self, self.topology())
        found = predicted(general, metric, place)
        return super().predicted(metric, place) if math.isnan(found) else found

    def summarise(self, case: Case, records: Records) -> "Summary":
        return self.kind.summarise(case, records)

    @classmethod
    def words(cls) -> type["Words"]:
        from mpiqueue.network.words import NetworkWords

        return NetworkWords

"""A topology as the tables that the C engine reads (src/events/interface.h)."""

import graphlib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.addresses import Use, stream
from mpiqueue.model.checks import MOST_INSIDE
from mpiqueue.model.schedules import Schedule
from mpiqueue.model.topology import EXIT, Place, Route, Step, Topology, has_cycle
from mpiqueue.native import events
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.native.events import NEVER, NONE, UNLIMITED
from mpiqueue.streams.atoms import thresholds
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Law

#: With more candidates than this, a tree of their loads is quicker than looking at each.
_FEW_CANDIDATES = 12
#: Guides for each way of a route, at least. So few searches pass even one way.
_GUIDES = 16
#: An overloaded station whose customers retry for ever takes a time that grows as the square of
#: the run. A stride with this many retries, which take seconds, is taken for that.
_MOST_RETRIES = 3 * 10**7
#: Whose random words an origin addresses.
_SOURCE, _INITIAL, _SERVERS = range(3)


def origin(kind: int, first: int, second: int = 0) -> int:
    return kind << 40 | first << 20 | second


class Tables:
    """`laws` lists the topology's laws in the order of their samplers. The tables' own `samplers`
    follow those. If it `mimics` the feed-forward engine, it takes that one's sample path."""

    def __init__(self, net: Topology, laws: Sequence[Law], clock: Clock, *, mimics: bool) -> None:
        self._net, self._clock, self._mimics = net, clock, mimics
        self.samplers: list[Sampler] = []
        self._schedules: list[float] = []
        order = graphlib.TopologicalSorter({x.place: x.route.shares for x in net.steps * mimics})
        self._order = {place: i for i, place in enumerate(reversed([*order.static_order()]))}
        self._laws = {law: index for index, law in enumerate(laws)}
        self._rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in events.SPECS}
        self._guides: list[NDArray[np.intp]] = []
        self._members: list[int] = []
        self._baulk_words: list[int] = []
        self._known: dict[Hashable, int] = {}
        self._blocking = any(place.blocks for place in net.places)
        self._queues = self._servers = self._guide_count = 0
        #: For each feed that is a trace, its law and what it times, in words.
        self.traces: dict[int, tuple[Law, str]] = {}

        for index, place in enumerate(net.places):
            self._add_place(index, place)
        for step in net.steps:
            self._add_step(step)
        self._add_sources()
        for home, class_, count in net.initials:
            self._add("initials", net.step_of[home, class_], count, origin(_INITIAL, home, class_))

    def arrays(self) -> dict[str, NDArray[Any]]:
        net = self._net
        step_of = np.full((len(net.places), len(net.homes)), NONE, np.int32)
        step_of[tuple(np.array(list(net.step_of)).T)] = np.arange(len(net.steps))
        return {name: np.array(rows, events.SPECS[name]) for name, rows in self._rows.items()} | {
            "step_of": step_of,
            "homes": np.array([NONE if home is None else home for home in net.homes], np.int64),
            "guides": np.concatenate(self._guides).astype(np.int32),
            "members": np.array(self._members, np.int64),
            "schedules": np.array(self._schedules, float),
            "baulk_words": np.array(self._baulk_words, np.uint64),
        }

    def numbers(self) -> dict[str, int]:
        net = self._net
        onward: dict[int, set[int]] = {index: set() for index in range(len(net.places))}
        for step in net.steps if self._blocking else ():
            onward[step.place].update(step.route.shares)
        return {
            "n_queues": self._queues,
            "n_servers": self._servers,
            "can_deadlock": self._blocking and has_cycle(onward),
            "mimics": self._mimics,
            "most_inside": MOST_INSIDE,
            "most_retries": _MOST_RETRIES,
        }

    def _add(self, table: str, *row: Any) -> int:
        self._rows[table].append(row)
        return len(self._rows[table]) - 1

    def _feed(self, law: Law, own_stream: int, length: int | None = None) -> int:
        return self._add("feeds", self._laws[law], own_stream, length or law.length or NEVER)

    def _timing(self, law: Law | None, what: str, owner: Hashable) -> tuple[int, int]:
        """A law, and its feed if it is a trace. Steps with the same `owner` share the feed."""
        if law is None or law.length is None:
            return NONE if law is None else self._laws[law], NONE
        if (what, owner) not in self._known:
            feed = self._known[what, owner] = self._feed(law, 0)
            self.traces[feed] = law, what
        return self._laws[law], self._known[what, owner]

    def _schedule(self, schedule: Schedule | None, factor: float) -> tuple[int, int, int]:
        if schedule is None:
            return 0, 0, 0
        self._schedules += [value * factor for value in schedule.values]
        periods = len(schedule.values)
        return len(self._schedules) - periods, periods, schedule.ticks(self._clock)

    def _way_feed(self, route: Route, own_stream: int) -> int:
        """Each customer's index among the ways, as the feed-forward engine draws it."""
        if not self._mimics:
            return NONE
        shares = np.array([share for share in route.shares.values() if share])
        ways = np.arange(len(shares), dtype=float)
        self.samplers.append(Sampler(Kind.DISCRETE, 1.0, len(ways), ways, thresholds(shares)))
        return self._add("feeds", len(self._laws) + len(self.samplers) - 1, own_stream, NEVER)

    def _add_place(self, index: int, place: Place) -> None:
        net, dispatcher = self._net, NONE
        if place.queues > 1:
            dispatcher = self._dispatcher(place.dispatch, place.choices, [index], pool=True)
        preemption = "resume" if place.discipline == "srpt" else place.preempt
        onward = (x for step in net.steps_at[index] for x in net.steps[step].route.shares)
        self._add(
            "places",
            self._queues,
            place.queues,
            int(min(place.servers, UNLIMITED)),
            int(min(place.capacity, UNLIMITED)),
            events.DISCIPLINES.index(place.discipline),
            events.PREEMPTIONS.index(preemption),
            place.blocks,
            len(self._baulk_words),
            len(place.baulk),
            dispatcher,
            self._route(place.lost_to),
            self._route(place.abandoned_to),
            self._timing(place.failure, "failure", index),
            self._timing(place.repair, "repair", index),
            place.fails_when_idle,
            self._blocking and any(x != EXIT and net.places[x].blocks for x in onward),
            self._servers,
            origin(_SERVERS, index),
            self._schedule(place.shifts, 1),
            self._way_feed(net.steps[net.steps_at[index][0]].route, stream(Use.ROUTE, index)),
            self._order.get(index, 0),
        )
        self._baulk_words += [math.floor(math.ldexp(chance, 63)) for chance in place.baulk]
        self._queues += place.queues
        self._servers += int(place.queues * place.servers) if place.failure else 0

    def _add_step(self, step: Step) -> None:
        net = self._net
        service = self._timing(step.service, "service", step.service_owner)
        if step.service and service[1] == NONE and (self._mimics or self._in_order_of_entry(step)):
            # The same numbers as the recursions give it, so that a sweep across engines is paired.
            service = service[0], self._feed(step.service, stream(Use.SERVICE, step.place))
        self._add(
            "steps",
            step.place,
            step.class_,
            (net.classes[step.class_].priority or 0) if net.classes else 0,
            service,
            net.places[step.place].scale,
            self._timing(step.patience, "patience", step.patience_owner),
            self._route(step.route),
            NONE if list(step.become) == [step.class_] else self._random_route(step.become),
        )

    def _in_order_of_entry(self, step: Step) -> bool:
        """Whether a step's k-th arrival is the k-th customer of the network's only source."""
        net = self._net
        if net.classes or net.initials or [x.source.copies for x in net.entries] != [1]:
            return False
        if list(net.entries[0].route.shares) != [step.place]:
            return False
        own = net.step_of[step.place, step.class_]
        return not any(link.target == own for links in net.links for link in links)

    def _add_sources(self) -> None:
        for index, (source, class_, route, rates) in enumerate(self._net.entries):
            speeds = self._schedule(rates, source.arrivals.law.mean)
            cycle_gaps = math.fsum(self._schedules[speeds[0] :]) * speeds[2]
            for copy in range(source.copies):
                gaps = self._feed(source.arrivals.law, stream(Use.GAP, index, copy), source.length)
                sizes = NONE
                if source.size is not None:
                    sizes = self._feed(source.size, stream(Use.SIZE, index, copy))
                own = origin(_SOURCE, index, copy)
                ways = self._way_feed(route, stream(Use.FIRST_ROUTE, index, copy))
                row = gaps, sizes, self._route(route), class_, own, speeds, cycle_gaps, ways
                self._add("sources", *row)

    def _dispatcher(self, rule: str, choices: int | None, places: list[int], *, pool: bool) -> int:
        members = [self._net.places[index] for index in places]
        count = members[0].queues if pool else len(members)
        choices = choices if choices and choices < count else 0
        # See dispatch.c for when work can be kept in a tree.
        steady = not self._blocking and all(
            x.servers == 1 and not (x.failure or x.shifts) and (pool or x.queues == 1)
            for x in members
        )
        indexed = rule == "shortest" or (rule == "least-work" and steady)
        first = self._queues if pool else len(self._members)
        self._members += [] if pool else places
        return self._add(
            "dispatchers",
            events.RULES.index(rule),
            pool,
            first,
            count,
            choices,
            any(member.blocks for member in members),
            indexed and not choices and count > _FEW_CANDIDATES,
        )

    def _route(self, route: Route) -> int:
        if route not in self._known:
            self._known[route] = self._new_route(route)
        return self._known[route]

    def _new_route(self, route: Route) -> int:
        if route.slots:
            first = len(self._rows["ways"])
            self._rows["ways"] += [(0, place) for place in route.slots]
            cycle = round(self._clock.ticks(route.cycle))
            return self._add("routes", first, len(route.slots), 0, 0, cycle)
        if route.balance is None:
            return self._random_route(route.shares)
        # Senders can share a dispatcher, and so its tree, unless it remembers their turns.
        key = (
            route
            if route.balance == "round-robin"
            else (route.balance, route.choices, *route.shares)
        )
        if ("dispatcher", key) not in self._known:
            made = self._dispatcher(route.balance, route.choices, list(route.shares), pool=False)
            self._known["dispatcher", key] = made
        return self._random_route({len(self._net.places) + self._known["dispatcher", key]: 1.0})

    def _random_route(self, shares: Mapping[int, float]) -> int:
        """Each destination takes its share of the 2^64 words, in order."""
        taken = {destination: share for destination, share in shares.items() if share}
        starts = thresholds(np.array(list(taken.values()))).tolist() if len(taken) > 1 else []
        lasts = [max(start - 1, 0) for start in starts] + [2**64 - 1]
        bits = (_GUIDES * len(starts)).bit_length() or 1
        words = np.arange(1 << bits, dtype=np.uint64) << np.uint64(64 - bits)
        self._guides.append(np.array(lasts, np.uint64).searchsorted(words))
        first_way, first_guide = len(self._rows["ways"]), self._guide_count
        self._rows["ways"] += zip(lasts, taken, strict=True)
        self._guide_count += len(words)
        return self._add("routes", first_way, len(taken), first_guide, 64 - bits, 0)

"""A general network with every default filled in: who can go where, and what happens there.

A *place* is a station as it is listed, which may be a pool. A *step* is one class at one place.
Places and classes are numbered as listed, from 0. A network that lists no class has one, unnamed.
"""

import graphlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.model.nodes import COMPARING, MOST_NODES, SLACK, CustomerClass, Node, Source, Station
from mpiqueue.model.schedules import Schedule, schedule
from mpiqueue.streams.law import Law
from mpiqueue.streams.text import parse_law

#: The way out of the network, among the places' indexes.
EXIT = -1


@dataclass(frozen=True, eq=False)
class Route:
    """Where customers go next. Two senders never share one, as each has its own round robin."""

    #: The share of each place that is named, which may be 0, and last that of EXIT if any leave.
    #: With `balance`, the places are in the order given, and their shares nominally equal.
    shares: Mapping[int, float]
    balance: str | None = None
    choices: int | None = None
    slots: tuple[int, ...] = ()
    cycle: float = 1.0

    @property
    def leaves(self) -> bool:
        """Whether it names no station."""
        return list(self.shares) == [EXIT]

    @property
    def random(self) -> bool:
        """Whether each customer's way is independent of all else."""
        return not self.slots and self.balance in (None, "random")

    @property
    def fixed_shares(self) -> bool:
        """Whether the shares hold in the long run, whatever happens in the network."""
        return not self.slots and self.balance not in COMPARING


@dataclass(frozen=True)
class Place:
    """`servers` and `capacity` are those of each of its `queues`, and may be infinite."""

    name: str
    queues: int
    servers: float
    capacity: float
    discipline: str
    preempt: str | None
    blocks: bool
    baulk: tuple[float, ...]
    dispatch: str
    choices: int | None
    lost_to: Route
    abandoned_to: Route
    failure: Law | None
    repair: Law | None
    fails_when_idle: bool
    scale: float
    shifts: Schedule | None  #: of which `servers` is the largest

    @property
    def has_line(self) -> bool:
        """Whether anyone can have to wait."""
        return math.isfinite(self.servers) and self.discipline != "ps"

    @property
    def turns_away(self) -> bool:
        return math.isfinite(self.capacity) or any(self.baulk)

    @property
    def mean_servers(self) -> float:
        """Those on duty at all its queues, on average over time."""
        return self.queues * (self.shifts.mean if self.shifts else self.servers)

    @property
    def availability(self) -> float:
        """The share of time that a server would be up if it were never idle or off duty."""
        if self.failure is None or self.repair is None:
            return 1.0
        return self.failure.mean / (self.failure.mean + self.repair.mean)


class Step(NamedTuple):
    place: int
    class_: int
    service: Law | None  #: without one, the customer's size times the place's scale
    patience: Law | None
    route: Route
    become: Mapping[int, float]  #: the shares of the classes that its customers go on as
    #: Whose law each is, as (place, class), with None for any. Steps that share a trace share rows.
    service_owner: tuple[int, int | None]
    patience_owner: tuple[int | None, int | None]


class Entry(NamedTuple):
    """A source of customers from outside."""

    source: Source
    class_: int
    route: Route
    rates: Schedule | None

    @property
    def rate(self) -> float:
        """On average over time."""
        copies = self.source.copies
        return copies * self.rates.mean if self.rates else copies / self.source.arrivals.law.mean


class Initial(NamedTuple):
    """Customers at a place at time 0: a closed class's population, or a station's `initial`."""

    place: int
    class_: int
    customers: int


class Link(NamedTuple):
    """A move from a step to another, or to EXIT, for a share of those with some outcome there."""

    outcome: str  #: "served", "lost" (baulking included) or "abandoned"
    target: int
    share: float


@dataclass(frozen=True)
class Defaults:
    """The job's own keys, for the stations that do not give theirs."""

    discipline: str | None = None
    full: str | None = None
    patience: Law | None = None


@dataclass
class Topology:
    """Raises InputError for a name that is unknown. `model.checks` looks for all other faults."""

    sources: Sequence[Source]
    stations: Sequence[Station]
    classes: Sequence[CustomerClass] = ()
    defaults: Defaults = field(default_factory=Defaults)

    def __post_init__(self) -> None:
        self.names = [station.name for station in self.stations]
        self.class_names = [own.name for own in self.classes]
        self.station_numbers = _numbered("station", "stations", self.names)
        self._class_numbers = _numbered("class", "classes", self.class_names)
        self.places = [self._place(station) for station in self.stations]
        #: For each class, the place where it starts if it is closed, or else None.
        self.homes = [
            None if own.start is None else self._find_place(own.start, "class", own.name)
            for own in self.classes
        ] or [None]
        self.entries = [self._entry(n, source) for n, source in enumerate(self.sources, 1)]
        self.sources = [entry.source for entry in self.entries]
        if sum(source.copies for source in self.sources) > MOST_NODES:
            raise InputError(f"there can be at most {MOST_NODES:,} sources, repeats included")
        self.initials = list(self._initials())
        self._routes = [self._route(x, x.to, "station", x.name) for x in self.stations]
        #: For each place, the classes that have a table of their own there.
        self.tables = [
            {
                self._find_class(name, "station", x.name): own
                for name, own in (x.class_ or {}).items()
            }
            for x in self.stations
        ]
        #: The steps that some named route leads to, in order of place and class.
        self.steps = self._explore()
        self.step_of = {(step.place, step.class_): i for i, step in enumerate(self.steps)}

    def _find_place(self, name: str, key: str, label: object) -> int:
        if name not in self.station_numbers:
            raise InputError(unknown("station", name, self.names), key, label)
        return self.station_numbers[name]

    def _find_class(self, name: str, key: str, label: object) -> int:
        if name not in self._class_numbers:
            cure = "" if self.classes else "; list it in a [[class]] table"
            raise InputError(unknown("class", name, self.class_names) + cure, key, label)
        return self._class_numbers[name]

    def _route(self, node: Node, to: Any, key: str, label: object) -> Route:
        """The route of one of a node's keys. `to` itself may be replaced by slots."""
        if isinstance(to, tuple):
            shares = {self._find_place(name, key, label): 1 / len(to) for name in to}
            balance = node.balance or "random"
            return Route(shares, balance, node.choices if balance in COMPARING else None)
        slotted = node.slots is not None and to is None
        named = node.shares if slotted else {to: 1.0} if isinstance(to, str) else to or {}
        shares = dict(sorted((self._find_place(name, key, label), p) for name, p in named.items()))
        if (rest := 1 - math.fsum(shares.values())) > SLACK:
            shares[EXIT] = rest
        slots = tuple(self.station_numbers[name] for name in node.slots or ()) if slotted else ()
        return Route(shares, slots=slots, cycle=node.cycle or 1.0)

    def _place(self, station: Station) -> Place:
        defaults = self.defaults
        shifts = schedule(station.shifts, station.every, "shifts")
        servers = float(max(shifts.values) if shifts else station.servers or 1)
        capacity = station.capacity if isinstance(station.capacity, int) else math.inf
        discipline = station.discipline or defaults.discipline or "fifo"
        lost_to, abandoned_to = (
            Route({EXIT: 1.0}) if to is None else self._route(station, to, "station", station.name)
            for to in (station.lost_to, station.abandoned_to)
        )
        return Place(
            name=station.name,
            queues=station.repeat or 1,
            servers=servers,
            capacity=capacity,
            discipline=discipline if math.isfinite(servers) else "fifo",
            preempt=station.preempt,
            blocks=(station.full or defaults.full) == "block" and math.isfinite(capacity),
            baulk=station.baulk or (),
            dispatch=station.dispatch or "random",
            choices=station.choices if station.dispatch in COMPARING else None,
            lost_to=lost_to,
            abandoned_to=abandoned_to,
            failure=station.failure,
            repair=station.repair,
            fails_when_idle=station.failure_when != "busy",
            scale=station.scale or 1.0,
            shifts=shifts,
        )

    def _open_class(self, name: str | None, key: str, label: object, example: str) -> int:
        """The class of some customers who will leave. It need not be named if there is no other."""
        if name is not None:
            found = self._find_class(name, key, label)
            if self.homes[found] is not None:
                cause = f'class "{name}" is closed: its population is all the customers it has'
                raise InputError(cause, key, label)
            return found
        candidates = [index for index, home in enumerate(self.homes) if home is None]
        if not candidates:
            cause = "every class is closed; list a class without a population for these customers"
            raise InputError(cause, key, label)
        if len(candidates) > 1:
            cure = example.format(self.class_names[candidates[0]])
            raise InputError(f"needs the class of its customers, as in {cure}", key, label)
        return candidates[0]

    def _entry(self, number: int, source: Source) -> Entry:
        class_ = self._open_class(source.class_, "source", number, 'class = "{}"')
        to = source.to if source.shares else self.names[0]
        rates = schedule(source.rates, source.every, "rates")
        if rates and source.arrivals is None:
            source = source.replace(arrivals=f"exp:{1 / max(rates.values)}")
        return Entry(source, class_, self._route(source, to, "source", number), rates)

    def _initials(self) -> Iterator[Initial]:
        for index, (own, home) in enumerate(zip(self.classes, self.homes, strict=False)):
            if home is not None:
                yield Initial(home, index, own.population or 0)
        for place, station in enumerate(self.stations):
            given = station.initial
            counts: Mapping[Any, int] = {None: given} if isinstance(given, int) else given or {}
            for name, count in counts.items():
                example = "initial = {{ {} = 5 }}"
                yield Initial(
                    place, self._open_class(name, "station", station.name, example), count
                )

    def _step(self, place: int, class_: int) -> Step:
        station, own = self.stations[place], self.tables[place].get(class_)
        service, service_owner = (
            station.service,
            (place, None if not own or not own.service else class_),
        )
        route, become = self._routes[place], {class_: 1.0}
        if own is not None:
            service = own.service or service
            if own.to is not None or own.slots is not None:
                route = self._route(own, own.to, "station", station.name)
            if own.become is not None:
                named = {own.become: 1.0} if isinstance(own.become, str) else own.become
                become = {self._find_class(x, "station", station.name): p for x, p in named.items()}
                if (rest := 1 - math.fsum(become.values())) > SLACK:
                    become[class_] = become.get(class_, 0) + rest
                become = dict(sorted(become.items()))
        laws: dict[tuple[int | None, int | None], Law | None] = {
            (place, class_): own.patience if own else None,
            (None, class_): self.classes[class_].patience if self.classes else None,
            (place, None): station.patience or self.defaults.patience,
        }
        owner = next((key for key, law in laws.items() if law), (place, None))
        patience = laws[owner] if self.places[place].has_line else None
        return Step(place, class_, service, patience, route, become, service_owner, owner)

    def _moves(self, step: Step) -> Iterator[tuple[str, int, int, float]]:
        """Each way on from a step, as (outcome, place or EXIT, class, share)."""
        own = self.places[step.place]
        for place, share in step.route.shares.items():
            for class_, chance in step.become.items():
                yield "served", place, class_, share * chance
        for outcome, route, happens in (
            ("lost", own.lost_to, own.turns_away or not own.lost_to.leaves),
            ("abandoned", own.abandoned_to, step.patience is not None),
        ):
            for place, share in route.shares.items() if happens else ():
                yield outcome, place, step.class_, share * (outcome != "lost" or own.turns_away)

    def _explore(self) -> list[Step]:
        found: dict[tuple[int, int], Step] = {}
        todo = [(place, entry.class_) for entry in self.entries for place in entry.route.shares]
        todo += [(initial.place, initial.class_) for initial in self.initials]
        while todo:
            if (pair := todo.pop()) not in found and pair[0] != EXIT:
                found[pair] = self._step(*pair)
                todo += [(place, class_) for _, place, class_, _ in self._moves(found[pair])]
        return [found[pair] for pair in sorted(found)]

    @cached_property
    def links(self) -> list[list[Link]]:
        """For each step, its ways on. Those that are named but never taken have a share of 0."""
        return [
            [
                Link(outcome, EXIT if place == EXIT else self.step_of[place, class_], share)
                for outcome, place, class_, share in self._moves(step)
            ]
            for step in self.steps
        ]

    def first_steps(self, entry: Entry) -> dict[int, float]:
        """The share of a source's customers that each step gets."""
        return {self.step_of[place, entry.class_]: p for place, p in entry.route.shares.items()}

    def reached(self, starts: Iterable[int], *, named: bool = False) -> set[int]:
        """The steps that customers can get to from some, or that `named` routes lead to."""
        found, todo = set[int](), list(starts)
        while todo:
            if (step := todo.pop()) not in found and step != EXIT:
                found.add(step)
                todo += [link.target for link in self.links[step] if named or link.share]
        return found

    def starts(self, class_: int, *, named: bool = False) -> list[int]:
        """The steps at which the customers who begin in a class do so."""
        found = [self.step_of[x[:2]] for x in self.initials if x.class_ == class_]
        for entry in self.entries:
            if entry.class_ == class_:
                found += [step for step, p in self.first_steps(entry).items() if p or named]
        return found

    @cached_property
    def chains(self) -> dict[int, set[int]]:
        """For each class that customers begin in, the steps that those can reach."""
        begun = sorted({own.class_ for own in self.entries} | {x.class_ for x in self.initials})
        return {class_: self.reached(self.starts(class_)) for class_ in begun}

    @cached_property
    def steps_at(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in self.places]
        for index, step in enumerate(self.steps):
            found[step.place].append(index)
        return found

    @property
    def closed(self) -> list[int]:
        return [class_ for class_, home in enumerate(self.homes) if home is not None]

    def has_cycle(self) -> bool:
        """Whether a named route leads back to some station."""
        onward: dict[int, set[int]] = defaultdict(set)
        for step, links in zip(self.steps, self.links, strict=True):
            onward[step.place].update(self.steps[x.target].place for x in links if x.target != EXIT)
        return has_cycle(onward)

    @property
    def routes(self) -> list[Route]:
        """Those from the sources, and those after service."""
        return [entry.route for entry in self.entries] + [step.route for step in self.steps]

    @property
    def schedules(self) -> list[Schedule]:
        found = [entry.rates for entry in self.entries] + [place.shifts for place in self.places]
        return list(filter(None, found))

    def laws(self) -> list[Law]:
        laws = [law for step in self.steps for law in (step.service, step.patience)]
        laws += [law for place in self.places for law in (place.failure, place.repair)]
        laws += [law for source in self.sources for law in (source.arrivals.law, source.size)]
        # The clock must be fine enough for the gaps, whatever the mean of the law that shapes them.
        peaks = (max(entry.rates.values) for entry in self.entries if entry.rates)
        laws += [parse_law(f"exp:{1 / rate}") for rate in peaks]
        return list(dict.fromkeys(filter(None, laws)))


def _numbered(key: str, plural: str, names: Sequence[str]) -> dict[str, int]:
    numbers = {name: index for index, name in enumerate(names)}
    for index, name in enumerate(names):
        if numbers[name] != index:
            raise InputError(f"two {plural} have this name", key, name)
    return numbers


def trapped(successors: Mapping[int, Iterable[int]], goals: Iterable[int]) -> list[int]:
    """The nodes from which no path leads to any of the goals."""
    predecessors = defaultdict(list)
    for node, targets in successors.items():
        for target in targets:
            predecessors[target].append(node)
    free, todo = set[int](), list(goals)
    while todo:
        if (node := todo.pop()) not in free:
            free.add(node)
            todo += predecessors[node]
    return sorted(successors.keys() - free)


def has_cycle(successors: Mapping[Any, Iterable[Any]]) -> bool:
    try:
        graphlib.TopologicalSorter(successors).prepare()
    except graphlib.CycleError:
        return True
    return False

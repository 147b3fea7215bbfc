"""A network as a checked graph, and the mean flows through it."""

import functools
import graphlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.model.nodes import MOST_NODES, SLACK, Node, Source, Station
from mpiqueue.stats.tails import bounds, outlasting
from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory import erlang
from mpiqueue.theory import traffic as equations
from mpiqueue.theory.relaxation import relaxation

#: The way out of the network, among stations' indexes.
EXIT = -1
#: Above this traffic, a rough figure for a station's arrival rate is not good enough.
_HEAVY = 0.8
#: At the end of a warm-up, the busy servers may fall short by this share of their usual scatter.
_SHORTFALL = 0.01


class Load(NamedTuple):
    """What a station is offered. Behind a finite buffer the figures are rough."""

    rate: float
    mean: float  #: of the service time
    traffic: float  #: for each server
    variability: float  #: a cautious c²ₐ + c²ₛ
    passed: float  #: the rate of departures


class Layout:
    """Stations are numbered as listed, from 0. `order` puts each after all that feed it."""

    def __init__(self, sources: Sequence[Source], stations: Sequence[Station]) -> None:
        self.sources, self.stations = sources, stations
        #: Gives each station's loss from a short trial run, for where no formula does.
        self.measure_losses: Callable[[], Floats | None] | None = None
        self.names = [station.name for station in stations]
        self.servers = [int(station.servers or 1) for station in stations]
        self.capacities = [s.capacity if isinstance(s.capacity, int) else None for s in stations]
        self.index = {name: index for index, name in enumerate(self.names)}
        if len(self.index) < len(stations):
            twice = next(name for i, name in enumerate(self.names) if self.index[name] != i)
            raise InputError("two stations have this name", "station", twice)
        if sum(source.copies for source in sources) > MOST_NODES:
            raise InputError(f"there can be at most {MOST_NODES:,} sources, repeats included")

        #: For each station, the (index, share) of the sources and of the stations that feed it.
        self.entries = self._feeders(sources, "source", range(1, len(sources) + 1))
        self.feeders = self._feeders(stations, "station", self.names)
        self.order = self._sorted()
        #: For each station, the sources whose customers can reach it.
        self.origins: list[set[int]] = [{source for source, _ in own} for own in self.entries]
        for index in self.order:
            self.origins[index].update(*(self.origins[other] for other, _ in self.feeders[index]))
            self._check(index)

    def _feeders(
        self, senders: Sequence[Node], kind: str, labels: Sequence[object]
    ) -> list[list[tuple[int, float]]]:
        feeders: list[list[tuple[int, float]]] = [[] for _ in self.stations]
        for sender, node in enumerate(senders):
            for name, share in node.shares.items():
                if name not in self.index:
                    raise InputError(unknown("station", name, self.names), kind, labels[sender])
                feeders[self.index[name]].append((sender, share))
        return feeders

    def _sorted(self) -> list[int]:
        graph = {index: [other for other, _ in own] for index, own in enumerate(self.feeders)}
        return list(graphlib.TopologicalSorter(graph).static_order())

    def _check(self, index: int) -> None:
        name, capacity, servers = self.names[index], self.capacities[index], self.servers[index]
        if not self.origins[index]:
            raise InputError(
                "nothing leads to it; name it in a `to`, or remove it", "station", name
            )
        if capacity is not None and capacity < servers:
            raise InputError(
                f'station "{name}" has {servers} servers but a capacity of {capacity}; '
                "capacity counts those in service, so it must be at least the servers"
            )
        if self.stations[index].service is None:
            for source in self.origins[index]:
                if self.sources[source].size is None:
                    cause = f"needs a service law, or source {source + 1} needs a size"
                    raise InputError(cause, "station", name)

    def service_laws(self, index: int) -> list[Law]:
        """A station's own law, or else those of the sizes that reach it."""
        own = self.stations[index].service
        sizes = (self.sources[source].size for source in sorted(self.origins[index]))
        return [own] if own else list(filter(None, sizes))

    def routes(self, node: Node) -> dict[int, float]:
        """The share of each station that gets customers from a node, in the order listed, and last
        that of EXIT if any leave there."""
        shares = dict(sorted((self.index[name], p) for name, p in node.shares.items() if p > 0))
        if (rest := 1 - sum(shares.values())) > SLACK:
            shares[EXIT] = rest
        return shares

    @cached_property
    def ways(self) -> list[list[int]]:
        """Where each station's routes lead."""
        return [list(self.routes(station)) for station in self.stations]

    def merges(self, index: int) -> bool:
        """Whether a station's arrivals have to be put in order."""
        inputs = sum(self.sources[source].copies for source, _ in self.entries[index])
        return inputs + sum(self.servers[other] for other, _ in self.feeders[index]) > 1

    def streams(self, index: int) -> bool:
        """Whether a kernel can draw a station's service times, and pass all its customers on."""
        service = self.stations[index].service
        return service is not None and service.length is None and len(self.ways[index]) == 1

    @cached_property
    def source_rates(self) -> Floats:
        return np.array([source.copies / source.arrivals.law.mean for source in self.sources])

    def _entering(self, weights: Floats) -> Floats:
        """[station, column]: what enters each station from outside, of weights [source, column]."""
        outside = np.zeros((len(self.stations), weights.shape[1]))
        for index, entries in enumerate(self.entries):
            for source, share in entries:
                outside[index] += share * weights[source]
        return outside

    def visits(self, weights: Floats) -> Floats:
        """[station, column]: what would reach each station if nobody were lost, of the weights
        [source, column] that the sources send."""
        return equations.solve_in_order(self.order, self.feeders, self._entering(weights))

    @cached_property
    def loads(self) -> list[Load]:
        """The mean flows. A finite buffer loses what M/M/c/K would, unless that is inexact and
        could decide whether a later station is overloaded: then its loss is measured."""
        if self.measure_losses is not None and self._hangs_on_losses():
            return self.loads_with(self.measure_losses())
        return self.loads_with(None)

    @cached_property
    def uncertain(self) -> NDArray[np.bool_]:
        """The stations behind a finite buffer whose loss no formula gives."""
        behind, poisson = np.zeros((2, len(self.stations)), bool)
        for index in self.order:
            feeders = [other for other, share in self.feeders[index] if share]
            sources = [self.sources[source] for source, share in self.entries[index] if share]
            behind[index] = any(
                behind[other] or (self.capacities[other] and not poisson[other])
                for other in feeders
            )
            service = self.stations[index].service
            poisson[index] = (
                not feeders
                and all(x.arrivals.law.exponential and not x.slots for x in sources)
                and bool(service and service.exponential)
            )
        return behind

    def _hangs_on_losses(self) -> bool:
        unlimited = [i for i in np.flatnonzero(self.uncertain) if self.capacities[i] is None]
        most = self.loads_with(np.zeros(len(self.stations))) if unlimited else []
        return any(most[index].traffic > _HEAVY for index in unlimited)

    def loads_with(self, losses: Floats | None) -> list[Load]:
        """The traffic equations, with these shares lost at the finite buffers, or M/M/c/K's."""
        loads: dict[int, Load] = {}
        sizes = np.array([s.size.mean if s.size else 0.0 for s in self.sources])
        upstream: dict[int, float] = {}
        mmck = functools.cache(erlang.mmck)

        def passed(index: int, rates: Floats) -> float:
            station, servers, scv = self.stations[index], self.servers[index], 0.0
            for source, share in self.entries[index]:
                scv = max(scv, self.sources[source].arrivals.law.scv, 1 - share)
            for other, share in self.feeders[index]:
                scv = max(scv, upstream[other], 1 - share)
            rate, laws = float(rates.sum()), self.service_laws(index)
            mean, own = laws[0].mean, max(law.scv for law in laws)
            if station.service is None and rate:
                mean = float(rates @ sizes) / rate
                own = float(rates @ sizes**2) / rate / mean**2 * (1 + own) - 1 if mean else 0.0
                mean *= station.scale or 1
            traffic, capacity = rate * mean / servers, self.capacities[index]
            kept = 1 / max(traffic, 1)
            if capacity is not None and losses is not None:
                kept = min(kept, 1 - float(losses[index]))
            elif capacity is not None and traffic:
                kept = 1 - mmck(rate, mean, servers, capacity).loss
            upstream[index] = max(scv, own)
            loads[index] = Load(rate, mean, traffic, scv + own, rate * kept)
            return kept

        outside = self._entering(np.diag(self.source_rates))
        equations.solve_in_order(self.order, self.feeders, outside, passed)
        return [loads[index] for index in range(len(self.stations))]

    @cached_property
    def overloaded(self) -> list[bool]:
        """The stations whose queues grow without bound."""
        pairs = zip(self.loads, self.capacities, strict=True)
        return [load.traffic >= 1 - 1e-12 and capacity is None for load, capacity in pairs]

    @cached_property
    def backlogs(self) -> list[float]:
        """For each customer from outside, how many are left waiting for each station's merge.

        An overloaded station's departures run ahead of the clock outside, at some pace. They cannot
        be merged with a slower flow until that has caught up.
        """
        paces, backlogs = dict[int, float](), [0.0] * len(self.stations)
        for index in self.order:
            feeders = [(other, share) for other, share in self.feeders[index] if share]
            outside = any(share for _, share in self.entries[index])
            pace = 1.0 if outside else min((paces[other] for other, _ in feeders), default=1.0)
            ahead = sum(self.loads[i].passed * share * (paces[i] - pace) for i, share in feeders)
            backlogs[index] = ahead / float(self.source_rates.sum())
            paces[index] = pace * (self.loads[index].traffic if self.overloaded[index] else 1)
        return backlogs

    def poisson_fed(self) -> NDArray[np.bool_]:
        """The stations whose arrivals are a Poisson process. By Burke's theorem they stay one
        through random splits, merges and M/M/c stations that lose nobody."""
        fed, passes = np.zeros((2, len(self.stations)), bool)
        for index in self.order:
            station = self.stations[index]
            sources = [self.sources[source] for source, share in self.entries[index] if share]
            fed[index] = all(x.arrivals.law.exponential and not x.slots for x in sources) and all(
                passes[other] for other, share in self.feeders[index] if share
            )
            free = self.capacities[index] is None and not (station.slots or self.overloaded[index])
            passes[index] = (
                fed[index] and free and bool(station.service and station.service.exponential)
            )
        return fed

    def relaxation(self) -> Floats:
        """About how long each station remembers its state, in customers of the whole network."""
        times = np.zeros(len(self.stations))
        _, _, traffic, variability, _ = np.array(self.loads).T
        unlimited = np.where(traffic < 1, relaxation(traffic, variability), math.inf).tolist()
        rate = float(self.source_rates.sum())
        for index, (load, capacity) in enumerate(zip(self.loads, self.capacities, strict=True)):
            if not load.rate or self.overloaded[index]:
                continue
            own = unlimited[index]
            if capacity is not None:
                # A buffer is crossed by chance in about room² services, or filled by the excess.
                room = capacity - self.servers[index] + 1
                own = min(own, max(load.traffic, 1) * room**2 / 2)
                if load.traffic > 1:
                    own = min(own, room * load.traffic / (load.traffic - 1))
            in_service = load.rate * load.mean * (self.servers[index] > 1)
            times[index] = (own + in_service) * rate / load.rate
        return times

    def source_memory(self) -> float:
        """Customers until the sources, which all start at time 0, are out of step.

        That is the longest mean residual gap, but nearly regular sources take longer. Their phases
        diffuse, and the first harmonic of their bunching fades in 1 / (2π²·scv) gaps. Fixed gaps
        stay in step, as the model says they do.
        """
        if sum(source.copies for source in self.sources) == 1:
            return 0.0
        laws = [source.arrivals.law for source in self.sources]
        gaps = [
            law.mean * max((1 + law.scv) / 2, 1 / (2 * math.pi**2 * law.scv) if law.scv else 0)
            for law in laws
            if not law.exponential
        ]
        return max(gaps, default=0.0) * float(self.source_rates.sum())

    def filling(self) -> float:
        """Customers until the services under way are a steady state's, long ones and all.

        A station with several servers or finite room feels each server that its start left free.
        """
        longest, settle = 0.0, functools.cache(outlasting)
        for index, load in enumerate(self.loads):
            servers, laws = self.servers[index], self.service_laws(index)
            if not load.rate or self.overloaded[index]:
                continue
            if servers > 1 or (self.capacities[index] and max(law.scv for law in laws) > 1):
                share = _SHORTFALL / math.sqrt(max(min(load.rate * load.mean, servers), 1))
                times = [settle(law, share) for law in laws]
                longest = max(longest, max(times) * (self.stations[index].scale or 1))
        return longest * float(self.source_rates.sum())

    def never_waits(self) -> NDArray[np.bool_]:
        """The stations without waiting room, and those whose arrivals come too far apart."""
        free, gaps = np.zeros(len(self.stations), bool), np.zeros(len(self.stations))
        limits = functools.cache(bounds)
        for index in self.order:
            servers, scale = self.servers[index], self.stations[index].scale or 1
            lows, highs = zip(*map(limits, self.service_laws(index)), strict=True)
            low, high = min(lows) * scale, max(highs) * scale
            sources = [self.sources[source] for source, _ in self.entries[index]]
            inputs = [gaps[other] for other, _ in self.feeders[index]]
            inputs += [limits(x.arrivals.law)[0] * (x.copies == 1) for x in sources]
            gap = inputs[0] if len(inputs) == 1 else 0.0
            free[index] = self.capacities[index] == servers or high <= gap * servers
            gaps[index] = max((gap - (high - low)) * free[index], low * (servers == 1))
        return free

"""What a `Network` does if the recursions can run it: FIFO stations with no way back."""

import functools
import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpiqueue.core.errors import InputError, rounded_down
from mpiqueue.engines.feedforward.settings import FEWEST_SEGMENTS, Settings, ample_segments
from mpiqueue.model.description import Case, Description, Engine
from mpiqueue.model.layout import Layout
from mpiqueue.model.nodes import Source
from mpiqueue.model.servers import fewer
from mpiqueue.network.controls import Controls
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.records import Records
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law

if TYPE_CHECKING:
    from mpiqueue.model.view import View
    from mpiqueue.network.description import Network
    from mpiqueue.stats.summary import Summary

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
    trial = model.replace(seed=0, stats=(), controls="off", replications=1, warmup=customers // 4)
    trial.layout.measure_losses = None
    case = trial.case_of(customers, trial.load())
    engine, only = trial.engine(case, Group()), range(1)
    state = engine.start(only)
    engine.advance(state, only, 0, case.warmup)
    sums = engine.advance(state, only, case.warmup, customers - case.warmup).sums
    arrived, served = sums["arrived"][0, :-1], sums["served"][0, :-1]
    return (arrived - served) / np.maximum(arrived, 1)


class FeedForward:
    """The methods are those of `Description`. Raises InputError if the network has a fault."""

    engine_name = "feedforward"

    def __init__(self, model: "Network") -> None:
        self.model = model
        layout = self.layout
        for index, name in enumerate(layout.names):
            if model.method == "exact" or layout.capacities[index] is None:
                continue
            service = layout.stations[index].service
            if layout.servers[index] > 1:
                cause = f'is for single servers, and station "{name}" has more; use exact'
                raise InputError(cause, "method", model.method)
            if model.method == "psm-s" and (service is None or service.name != "det"):
                cause = f'needs det: service, which station "{name}" lacks; use exact or psm-d'
                raise InputError(cause, "method", model.method)
            if model.method == "psm-s" and service is not None and not service.mean:
                cause = f'needs a service time above 0 at station "{name}"; use exact or psm-d'
                raise InputError(cause, "method", model.method)

    @cached_property
    def layout(self) -> Layout:
        """The sources and stations with every default filled in, whichever way they were given."""
        stations = self.model.stations
        sources = [
            source if source.shares else source.replace(to=stations[0].name)
            for source in self.model.source or [Source(arrivals=self.model.arrivals or "exp:1")]
        ]
        layout = Layout(sources, stations)
        layout.measure_losses = functools.partial(_trial_losses, self.model.fresh())
        return layout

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
        if limits and (self.model.customers or 0) > min(limits):
            raise InputError(
                f"the trace has only {min(limits):,} rows", "customers", self.model.customers
            )
        return self.model.customers or min(
            filter(None, [*limits, rows]), default=self.model.default_customers
        )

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
        return min(
            self.model.max_length,
            max(k or self.model.max_length for k in self.layout.capacities) + 1,
        )

    @cached_property
    def settings(self) -> Settings:
        """The network as the feed-forward engine takes it."""
        model = self.model
        origins = self.controls.origins if model.controlled else {}
        return Settings(
            self.layout, model.method, model.batches, model.stats, self.longest, self.width, origins
        )

    @cached_property
    def controls(self) -> Controls:
        return Controls(self.layout)

    def own_controls_obstacle(self) -> str | None:
        if self.model.method != "exact":
            return "they need an exact method"
        if any(self.layout.overloaded):
            return "a station is overloaded"
        if not self.controls.followed:
            return "no station has both a service law of its own and few enough servers"
        return None

    def warmup_needed(self) -> float:
        if not self.model.steady:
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
        words = 16 + 2 * len(self.model.within or ()) + 10 * self.model.controlled
        words += (self.longest + 1) * ("lengths" in self.model.stats)
        bins = 2 * BINS * ("percentiles" in self.model.stats)
        # Customers are held one by one in a finite buffer, and on their way to a merge.
        held = case.customers * sum(layout.backlogs)
        for load, capacity in zip(layout.loads, layout.capacities, strict=True):
            if capacity is not None and load.traffic > 1:
                held += min(capacity, case.customers)
        size = min(self.settings.round_size(case.clock), case.customers)
        stretches = 2 + BATCHES * size // case.customers
        if self.model.replications == 1 and not self.settings.shares_whole_rounds:
            # More segments are asked for so that more ranks can share a round.
            size = min(size, size * FEWEST_SEGMENTS // self.model.batches)
        flows = size * (6 if self.settings.streams and "lengths" not in self.model.stats else 16)
        working = flows + 16 * int(held) + places * stretches * (words + bins)
        kept = (
            words * (1 + 2 * BATCHES // self.model.replications) + bins // self.model.replications
        )
        return 8 * working, 8 * places * kept

    def advice(self, case: Case, ranks: int) -> str | None:
        if case.customers * sum(self.layout.backlogs) > _LARGE_BACKLOG:
            return f"{self._backlog(case.customers)}, and the run slows down as they gather"
        enough = ample_segments(ranks)
        # More segments make for longer rounds, which cannot help a run of one round.
        brief = case.customers <= self.settings.round_size(case.clock)
        if (
            ranks == 1
            or 2 * self.model.batches >= enough
            or brief
            or self.settings.shares_whole_rounds
        ):
            return None
        return (
            f"--batches {self.model.batches} is too few to keep {ranks:,} ranks busy; "
            f"use --batches {enough}, or more replications"
        )

    def engine(self, case: Case, group: Group) -> Engine:
        from mpiqueue.engines.feedforward import short
        from mpiqueue.engines.feedforward.engine import FeedForwardEngine

        if short.supports(self.settings, case, group):
            return short.ShortRuns(self.settings, case, group)
        return FeedForwardEngine(self.settings, case, group)

    def sharing_obstacle(self, way: str) -> str | None:
        settings = self.settings
        if settings.method != "exact" and any(self.layout.capacities):
            return f"the method {settings.method} has its own way of sharing a run; use auto"
        if way == "wavefront":
            return "a network is not shared by a wavefront; use auto"
        if way == "scan" and not settings.scans:
            return "a scan needs single servers without a capacity; use coupling or auto"
        if way == "coupling" and settings.scans and not settings.shares_whole_rounds:
            return "this network can be shared only by a scan; use scan or auto"
        return None

    def shared_seconds(self, customers: int, ranks: int) -> float:
        return self.settings.seconds(customers, ranks)

    def cost_shape(self) -> Hashable:
        layout = self.layout
        limited = (capacity is not None for capacity in layout.capacities)
        kinds = frozenset(zip(layout.servers, limited, strict=True))
        sources = sum(source.copies for source in layout.sources)
        return (
            self.model.stats,
            self.model.method,
            self.model.batches,
            self.model.within is None,
            kinds,
            sources,
        )

    def miniature(self) -> Description:
        listed = isinstance(self.model.servers, tuple) or isinstance(self.model.capacity, tuple)
        if self.model.station is not None or listed or self.width <= _TIMED_STATIONS:
            return self.model
        if (
            self.model.service is None
            or len(self.model.service) == self.model.service[0].repeat == 1
        ):
            return self.model.replace(queues=_TIMED_STATIONS)
        return self.model.replace(
            service=fewer(self.model.service, _TIMED_STATIONS / self.width), queues=None
        )

    def view(self) -> "View":
        from mpiqueue.network.view import network_view

        return network_view(self.model)

    def summarise(self, case: Case, records: Records) -> "Summary":
        from mpiqueue.network.summary import summarise

        return summarise(self.model, case, records, lambda: self.controls)

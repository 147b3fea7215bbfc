"""What a `Tandem` does if some queue has a capacity.

A queue without one never blocks the server ahead, so it starts a new *section*. Its first queue
alone can grow without bound. A section passes customers more slowly than its slowest server would,
and its *cycle*, the mean time between departures when it is never starved, takes the place of a
mean service time in the traffic.
"""

import itertools
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.maxplus import cost
from mpiqueue.engines.maxplus.line import Blocking, LineEngine, binding
from mpiqueue.model.description import Case
from mpiqueue.native.library import BLOCK, LANES, TILE
from mpiqueue.parallel.group import Group
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import Repeated
from mpiqueue.tandem.blocking.pilot import run_pilot
from mpiqueue.theory.relaxation import relaxation, warmup_customers

if TYPE_CHECKING:
    from mpiqueue.model.view import View
    from mpiqueue.tandem.description import Tandem

Mask = NDArray[np.bool_]

#: The services of a pilot: the fewest, the fewest where the traffic is near 1, and bounds on the
#: most, which is otherwise a quarter of the run's.
_LEAST, _LEAST_NEAR_ONE, _MOST = 1 << 19, 1 << 25, (1 << 22, 1 << 27)
#: A cycle is taken to be within this many standard errors of the pilot's.
_ERRORS = 3.5


class Section(NamedTuple):
    """Some queues in a row, and how they behave when saturated. Memories are in customers."""

    queues: slice
    low: float  #: bounds on the cycle
    high: float
    warmup: float = 0
    relaxation: float = 0
    settled: bool = True  #: if not, those two are too short

    @property
    def cycle(self) -> float:
        return (self.low + self.high) / 2


class Load(NamedTuple):
    """Arrays over the queues. Only the first of a section can be `overloaded` or `close`."""

    gaps: Floats  #: the mean time between arrivals at its section, or 0 if all wait at time 0
    traffic: Floats  #: of its section, and infinite if all wait at time 0
    overloaded: Mask
    close: Mask  #: where the pilot cannot tell whether the traffic is below 1


class Line:
    """Methods without a docstring are those of `Description`."""

    def __init__(self, model: "Tandem") -> None:
        self.model, self.saturated = model, model.arrivals is None
        #: The first queue of each section.
        self.heads: Mask = model.capacities == 0

    @cached_property
    def clock(self) -> Clock:
        return Clock.for_laws(self.model.laws())

    @cached_property
    def sections(self) -> list[Section]:
        sections = self._sections(_LEAST)
        close = self._load(sections).close.any()
        return self._sections(_LEAST_NEAR_ONE) if close else sections

    @cached_property
    def load(self) -> Load:
        return self._load(self.sections)

    def spread(self, values: object) -> NDArray[np.float64]:
        """A value for each queue, from one for each section."""
        return np.asarray(values, float)[self.heads.cumsum() - 1]

    def _sections(self, least: int) -> list[Section]:
        model, found = self.model, dict[object, Section]()
        laws = [run.law for run in model.runs for _ in range(run.repeat)]
        sections = []
        for start, stop in itertools.pairwise([*np.flatnonzero(self.heads).tolist(), model.width]):
            own = tuple(laws[start:stop]), tuple(model.capacities[start + 1 : stop].tolist())
            if own not in found:
                found[own] = self._measured(*own, least)
            sections.append(found[own]._replace(queues=slice(start, stop)))
        return sections

    def _measured(self, laws: tuple[Law, ...], capacities: tuple[int, ...], least: int) -> Section:
        model, slowest = self.model, max(law.mean for law in laws)
        if len(laws) == 1 or model.replayed or not slowest:
            return Section(slice(0), slowest, slowest)
        runs = [Repeated(law, len(list(alike))) for law, alike in itertools.groupby(laws)]
        alone = type(model)(service=runs, capacity=capacities, queues=len(laws))
        services = math.inf if model.precision else model.own_length() * model.width / 4
        most = int(max(min(services, _MOST[1]), _MOST[0], least))
        pilot = run_pilot(alone, self.clock, np.zeros(len(laws) + 1, bool), least, most)
        warmup = pilot.warmup
        if not (pilot.settled or model.precision):
            warmup = max(warmup, model.own_length() // 10)

        # While a line fills, its first queue runs quicker than it will, and its last slower.
        cycles = self.clock.time(pilot.sums["elapsed"][:, [1, -1]]) / pilot.sums["count"][:, None]
        errors = _ERRORS * cycles.std(axis=0, ddof=1) / math.sqrt(len(cycles))
        low, high = np.maximum(cycles.mean(axis=0) + errors * [-1, 1], slowest)
        if all(law.scv == 0 for law in laws):
            low = high = slowest
        return Section(slice(0), low, max(low, high), warmup, pilot.relaxation.max(), pilot.settled)

    def _load(self, sections: list[Section]) -> Load:
        first = 0.0 if self.model.arrivals is None else self.model.arrivals.mean
        low, high = np.array([(section.low, section.high) for section in sections]).T
        gaps, shortest, longest = (
            np.maximum.accumulate(np.append(first, x[:-1])) for x in ((low + high) / 2, low, high)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            traffic = np.nan_to_num((low + high) / 2 / gaps, posinf=np.inf)
        overloaded, close = np.zeros((2, self.model.width), bool)
        overloaded[self.heads] = (low >= longest) & (high > 0)
        close[self.heads] = (high >= shortest) & (low < longest)
        overloaded[0] &= not self.saturated  # where customers enter only as there is room
        return Load(self.spread(gaps), self.spread(traffic), overloaded, close)

    def _stable_traffic(self) -> Floats:
        """[queue]: 0 in a section that is never starved. In any other, the first queue has the
        section's traffic, and the rest have their own."""
        load = self.load
        with np.errstate(divide="ignore", invalid="ignore"):
            own = np.where(self.heads, load.traffic, self.model.means() / load.gaps)
        return np.where(load.traffic < 1, np.nan_to_num(own), 0)

    def variability(self) -> Floats:
        """A cautious c²ₐ + c²ₛ for each queue, from the largest scvs up to its section's end."""
        scvs, starts = self.model.scvs(), np.flatnonzero(self.heads)
        own = np.maximum.reduceat(scvs, starts)
        first = 0.0 if self.model.arrivals is None else self.model.arrivals.scv
        return self.spread(np.maximum.accumulate(np.append(first, own[:-1])) + own)

    def relaxation(self) -> Floats:
        """[queue]: about how many customers each takes to forget its state."""
        full = self.spread([section.relaxation for section in self.sections])
        stable = relaxation(self._stable_traffic(), self.variability())
        return np.where(self.load.traffic < 1, stable, full)

    def warmup_needed(self) -> float:
        if not self.model.steady:
            return 0
        filling = sum(x.warmup for x in self.sections if self.load.traffic[x.queues.start] >= 1)
        initial = self.model.initial
        return filling + warmup_customers(self._stable_traffic(), self.variability(), initial)

    def reached_by(self, values: Floats | Mask) -> Floats:
        """[queue]: at the first of each section that has arrivals, the largest of some values
        among the servers whose long services pile up customers there."""
        own = np.maximum.reduceat(values.astype(float), np.flatnonzero(self.heads))
        cycles = np.array([section.cycle for section in self.sections])
        own[0] *= not self.saturated
        found = np.zeros(len(own))
        for value in np.unique(own[own > 0]):
            found[cycles >= np.minimum.accumulate(np.where(own == value, cycles, np.inf))] = value
        return np.maximum(self.spread(found), self.spread(own)) * self.heads

    def never_blocked(self) -> Mask:
        """The queues that have unlimited room behind them, or no customer who has to wait."""
        free = np.logical_and.accumulate(self.model.never_waits()[::-1])[::-1]
        return np.append((self.heads | free)[1:], True)

    def never_waits(self) -> Mask:
        found = (self.model.capacities == 1) | (self.model.never_waits() & self.never_blocked())
        found[0] |= self.saturated
        return found

    def check_length(self, customers: int, clock: Clock) -> None:
        model, self.clock = self.model, clock
        slowest = max(section.high for section in self.sections)
        first = self.sections[0].low if model.arrivals is None else model.arrivals.mean
        rest = float(model.means().sum()) + model.initial * slowest
        clock.check_backlog(customers, max(slowest - first, 0), rest)

    def working_memory(self, case: Case) -> int:
        """Bytes for a tile at each stage, and for the states of the lanes."""
        room = int(binding(self.model.capacities, case).sum())
        return 9 * TILE * (self.model.width + 1) + 8 * 8 * LANES * room

    @cached_property
    def blocking(self) -> Blocking:
        load, memories = self.load, np.nan_to_num(self.relaxation(), posinf=1e3)
        unstable = load.overloaded | load.close
        first = self.sections[0]
        behind = float(memories[first.queues.stop :].max(initial=0))
        ways = {
            "coupling": math.inf if unstable.any() else float(memories.max()),
            "scan": math.inf if unstable[1:].any() else max(first.relaxation, behind),
        }
        if self.saturated:
            del ways["scan"]
        return Blocking(self.model.capacities, ways)

    def engine(self, case: Case, group: Group) -> LineEngine:
        return LineEngine(self.model, case, group, self.blocking, self.model.max_length)

    def shared_seconds(self, customers: int, ranks: int) -> float:
        run = cost.Run(customers, self.model.width + 1, ranks, BATCHES)
        segment = customers / run.strides() / ranks / LANES - 3 * BLOCK
        passes = [
            cost.line_passes(way, max(cost.prefix_for(x, LANES * ranks), BLOCK), segment, ranks)
            for way, x in self.blocking.relaxation.items()
        ]
        alone = cost.line_passes("none", 0, segment, ranks)
        if ranks > 1 and min(passes) >= alone:
            return math.inf
        return cost.line_seconds(run, min(*passes, alone))

    def cost_shape(self) -> Hashable:
        """The memory to within a factor of about four, as it decides whether lanes can be used."""
        return round(math.log(1 + min(self.blocking.relaxation["coupling"], 1e12), 4))

    def miniature(self) -> "Tandem":
        return self.model

    def sharing_obstacle(self, way: str) -> str | None:
        ways = self.blocking.relaxation
        if math.isfinite(ways.get(way, math.inf)):
            return None
        cure = ", ".join(x for x in ways if math.isfinite(ways[x]))
        cure = f"use {cure} or auto" if cure else "use auto, and replications"
        if way == "wavefront":
            return f"with blocking, a queue cannot run ahead of the next; {cure}"
        if way not in ways:
            return f"a saturated line has no backlog to scan, only a shift of the clock; {cure}"
        return f"a line with an overloaded queue never forgets its start; {cure}"

    def advice(self, case: Case, ranks: int) -> str | None:
        if ranks == 1 or case.customers * self.model.width < 10**8 or self.model.replayed:
            return None
        if math.isfinite(self.shared_seconds(case.customers, ranks)):
            return None
        return f"this line forgets its start too slowly to share a run; use --replications {ranks}"

    @cached_property
    def _view(self) -> "View":
        from mpiqueue.tandem.blocking.view import measured_view

        return measured_view(self)

    def view(self) -> "View":
        return replace(self._view, cautions=list(self._view.cautions))

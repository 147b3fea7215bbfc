"""The description of queues in series."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from mpiqueue.description import Case, Description, Engine, statistics
from mpiqueue.errors import InputError
from mpiqueue.options import Option, count, items, optional
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.summary import BATCHES
from mpiqueue.stats.tallies import Record
from mpiqueue.stats.warmup import warmup_customers
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import MOST_REPEATS, Repeated, parse_arrivals, parse_law, parse_laws

if TYPE_CHECKING:
    from mpiqueue.stats.summary import Summary

_DEFAULT_QUEUES = 10


def _record(value: Any) -> tuple[int, ...] | Literal["all"]:
    chosen = items(value)
    return "all" if "all" in chosen else tuple(sorted(set(map(count(), chosen))))


class Tandem(Description):
    """Single-server FIFO queues in series, each with unlimited waiting room."""

    model = "tandem"

    arrivals = Option(
        optional(parse_arrivals),
        None,
        "LAW",
        "the time between arrivals (default: all customers wait at time 0)",
    )
    service = Option(
        optional(parse_laws),
        None,
        "LAW",
        "the service time: one law for all the queues, or one for each in turn, where "
        "LAW,repeat=8 stands for eight (default: ten queues of exp:1)",
        many=True,
    )
    queues = Option(
        optional(count(1, MOST_REPEATS)), None, "N", "queues in series (default: one for each law)"
    )
    initial = Option(count(0), 0, "N", "customers already waiting at the first queue at time 0")
    record = Option(
        _record,
        (),
        "K,K,...|all",
        "customers whose departure times are stored, besides the last",
        many=True,
    )
    stats = Option(
        statistics("percentiles", "lengths", "gaps"),
        (),
        "NAME,...",
        "costly statistics: percentiles, lengths (the queue-length distribution), "
        "gaps (between departures), or all",
        many=True,
    )
    max_length = Option(
        count(1, 10**7), 1000, "N", "where the queue-length distribution stops (default 1000)"
    )

    def check(self) -> None:
        listed = sum(run.repeat for run in self.service or ())
        if self.queues is not None and listed > 1 and listed != self.queues:
            cause = f"the service laws are for {listed:,} queues; give one law, or one for each"
            raise InputError(cause, "queues", self.queues)
        if listed > MOST_REPEATS:
            raise InputError(f"there can be at most {MOST_REPEATS:,} queues", "service")
        if self.initial and self.arrivals is None:
            cause = "needs arrivals; without them every customer is waiting at time 0"
            raise InputError(cause, "initial", self.initial)

    @cached_property
    def runs(self) -> tuple[Repeated, ...]:
        """The queues' service laws in order."""
        if self.service is None:
            return (Repeated(parse_law("exp:1"), self.queues or _DEFAULT_QUEUES),)
        if len(self.service) == 1 and self.queues is not None:
            return (Repeated(self.service[0].law, self.queues),)
        return self.service

    @cached_property
    def _distinct(self) -> dict[Law, int]:
        laws = dict.fromkeys(run.law for run in self.runs)
        return {law: index for index, law in enumerate(laws)}

    def laws(self) -> Sequence[Law]:
        return [*self._distinct, *filter(None, [self.arrivals])]

    def law_of_stage(self) -> NDArray[np.int32]:
        """The index in `laws()` for the source (-1 if there is none) and then for each queue."""
        source = -1 if self.arrivals is None else len(self._distinct)
        indexes = np.array([source, *(self._distinct[run.law] for run in self.runs)], np.int32)
        return np.repeat(indexes, [1, *(run.repeat for run in self.runs)])

    def each_queue(self, values: Sequence[Any]) -> NDArray[Any]:
        """Spread a value for each of `runs` over the queues."""
        return np.repeat(values, [run.repeat for run in self.runs])

    @cached_property
    def width(self) -> int:
        return sum(run.repeat for run in self.runs)

    @property
    def batched(self) -> bool:
        return self.arrivals is not None

    @property
    def steady(self) -> bool:
        """Whether the estimates are of a steady state, rather than of one start or one replay."""
        return self.arrivals is not None and all(law.length is None for law in self.laws())

    def traffic(self) -> Floats:
        """Each queue's traffic intensity. An overloaded queue meters the flow to those behind."""
        means = self.each_queue([run.law.mean for run in self.runs])
        first = 0.0 if self.arrivals is None else self.arrivals.mean
        with np.errstate(divide="ignore"):
            return means / np.maximum.accumulate(np.append(first, means[:-1]))

    def variability(self) -> Floats:
        """A cautious c²ₐ + c²ₛ for each queue: variability can pass through any number of lighter
        queues to a bottleneck (Suresh and Whitt, 1990), so c²ₐ is the largest scv upstream."""
        scvs = self.each_queue([run.law.scv for run in self.runs])
        first = 0.0 if self.arrivals is None else self.arrivals.scv
        return np.maximum.accumulate(np.append(first, scvs[:-1])) + scvs

    def warmup_needed(self) -> float:
        if not self.steady:
            return 0
        traffic = self.traffic()
        # Those waiting at the start clear once initial / (1 − ρ) customers have come.
        clearing = self.initial / (1 - traffic.max(initial=0, where=traffic < 1))
        return math.ceil(clearing) + warmup_customers(traffic, self.variability())

    def recorded(self, customers: int) -> NDArray[np.int64]:
        """The customers, counted from 1, whose departures are stored."""
        if self.record == "all":
            return np.arange(1, customers + 1)
        chosen = {*self.record, customers}
        if "gaps" in self.stats:
            # The smoothed gap after customer k needs k + 1 too.
            chosen |= {min(k + 1, customers) for k in chosen} | {max(customers - 1, 1)}
        return np.array(sorted(chosen), np.int64)

    def check_length(self, customers: int, clock: Clock) -> None:
        if self.record != "all" and self.record and self.record[-1] > customers:
            raise InputError(f"there are only {customers:,} customers", "record", self.record[-1])
        if self.initial > customers:
            raise InputError(f"there are only {customers:,} customers", "initial", self.initial)
        if self.initial and self.arrivals is not None and self.arrivals.length is not None:
            cause = "a trace gives every arrival time itself; add those customers to it"
            raise InputError(cause, "initial", self.initial)
        slowest = max(run.law.mean for run in self.runs)
        passage = sum(run.law.mean * run.repeat for run in self.runs)
        growth = slowest - (0 if self.arrivals is None else self.arrivals.mean)
        # The last departure of a saturated series is near (√(k·mean) + √(n·mean))².
        rest = passage + self.initial * slowest
        rest += 2 * math.sqrt(customers * slowest * passage) if growth >= 0 else 0
        clock.check_backlog(customers, max(growth, 0), rest)

    def memory(self, case: Case) -> tuple[int, int]:
        places = self.width + 1
        words = 10 + 4 * ("gaps" in self.stats) + (self.max_length + 1) * ("lengths" in self.stats)
        bins = 2 * BINS * ("percentiles" in self.stats)
        records = case.customers if self.record == "all" else len(self.recorded(case.customers))
        batches = 2 * BATCHES * self.batched // self.replications
        kept = words * (1 + batches) + records + bins // self.replications
        return 8 * places * (2 * words + bins), 8 * places * kept

    def engine(self, case: Case, group: Group) -> Engine:
        from mpiqueue.tandem.engine import TandemEngine

        return TandemEngine(self, case, group)

    def summarise(self, case: Case, record: Record) -> "Summary":
        from mpiqueue.tandem.summary import summarise

        return summarise(self, case, record)

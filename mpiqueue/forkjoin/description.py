"""The description of a fork-join queue."""

import itertools
import math
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, count, optional
from mpiqueue.engines.maxplus import cost
from mpiqueue.model.description import Case, Engine, statistics
from mpiqueue.model.servers import Servers, check_listed
from mpiqueue.native.library import LANES, TILE
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.records import Records
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import MOST_REPEATS, Repeated, parse_arrivals, parse_laws
from mpiqueue.theory.relaxation import relaxation, warmup_customers

if TYPE_CHECKING:
    from mpiqueue.model.view import View
    from mpiqueue.model.words import Words
    from mpiqueue.stats.summary import Summary

_DEFAULT_BRANCHES = 5
#: In more replications than this, each shorter than that, histograms would take most of the time.
_MANY, _SHORT = 100, 10_000
#: Up to this many branches, a tile for each stays in cache.
_CACHED_BRANCHES = 64


class ForkJoin(Servers):
    """A job sends one task to each of several FIFO servers, and leaves when they are done."""

    model = "forkjoin"

    arrivals = Option(parse_arrivals, "exp:2", "LAW", "the time between jobs (default exp:2)")
    service = Option(
        parse_laws,
        "exp:1",
        "LAW",
        "a task's service time: one law for all the branches, or one for each in turn, where "
        "LAW,repeat=8 stands for eight (default exp:1)",
        many=True,
    )
    branches = Option(
        optional(count(1, MOST_REPEATS)),
        None,
        "N",
        "servers in parallel (default: one for each law, or five for a single law)",
    )
    quorum = Option(
        optional(count(1, MOST_REPEATS)),
        None,
        "K",
        "a job leaves once K of its tasks are done; the rest still run (default: all)",
    )
    stats = Option(
        statistics("percentiles", "moments"),
        (),
        "NAME,...",
        "costly statistics of each branch's wait and delay: percentiles, moments, or all",
        many=True,
    )

    def check(self) -> None:
        check_listed(self.service, "branches", self.branches)
        if self.needed > self.width:
            cause = f"must be at most the number of branches, which is {self.width:,}"
            raise InputError(cause, "quorum", self.quorum)

    @property
    def source(self) -> Law:
        return self.arrivals

    @cached_property
    def runs(self) -> tuple[Repeated, ...]:
        first = self.service[0]
        if len(self.service) == 1 and first.repeat == 1:
            return (Repeated(first.law, self.branches or _DEFAULT_BRANCHES),)
        return self.service

    @property
    def needed(self) -> int:
        """The tasks that a job waits for."""
        return self.quorum or self.width

    @property
    def response_percentiles(self) -> bool:
        """Whether the response time has a histogram."""
        brief = self.replications > _MANY and (self.customers or _SHORT) < _SHORT
        return "percentiles" in self.stats or not brief

    def traffic(self) -> Floats:
        return self.means() / self.arrivals.mean

    def variability(self) -> Floats:
        return self.scvs() + self.arrivals.scv

    def relaxation(self) -> float:
        """The relaxation time of the stable branch that settles last, in customers."""
        return float(relaxation(self.traffic(), self.variability()).max())

    def warmup_needed(self) -> float:
        if not self.steady:
            return 0
        traffic, variability = self.traffic(), self.variability()
        # The branch that relaxes last, and the one that clears its initial customers last.
        last = {relaxation(traffic, variability).argmax(), (traffic * (traffic < 1)).argmax()}
        alone = max(warmup_customers(traffic[i], variability[i], self.initial) for i in last)
        # The longest of K backlogs lies about log K relaxation times further from the start.
        further = math.log(self.width) * self.relaxation() if self.width > 1 else 0
        return alone + float(np.ceil(further))

    def check_length(self, customers: int, clock: Clock) -> None:
        self.check_customers(customers)
        slowest = max(run.law.mean for run in self.runs)
        growth = max(slowest - self.arrivals.mean, 0)
        clock.check_backlog(customers, growth, (self.initial + 1) * slowest)

    @cached_property
    def held_tiles(self) -> int:
        """Tiles that hold the tasks' departures until a quorum is picked from them: one for each
        branch or, for many branches, one for each LANES neighbours with the same law."""
        if self.needed == self.width:
            return 1
        alike = itertools.groupby(self.runs, lambda run: run.law)
        shared = sum(-(-sum(run.repeat for run in runs) // LANES) for _, runs in alike)
        return shared if _CACHED_BRANCHES < self.width > 4 * shared else self.width

    def memory(self, case: Case) -> tuple[int, int]:
        places = self.width + 1
        words = places * (
            11 + len(self.within or ()) + 2 * len(self.percents) * ("percentiles" in self.stats)
        )
        words += places * self.controlled
        bins = BINS * (self.response_percentiles + 2 * places * ("percentiles" in self.stats))
        records = places * self.count_recorded(case.customers)
        kept = words * (1 + 2 * BATCHES // self.replications) + records + bins // self.replications
        return 8 * (3 * words + 2 * bins + TILE * self.held_tiles), 8 * kept

    @property
    def engine_name(self) -> str:
        return "maxplus"

    def engine(self, case: Case, group: Group) -> Engine:
        from mpiqueue.engines.maxplus.forkjoin import ForkJoinEngine, Join

        join = Join(self.needed, self.held_tiles, self.response_percentiles)
        return ForkJoinEngine(self, case, group, join)

    def shared_seconds(self, customers: int, ranks: int) -> float:
        """The source feeds every branch, so one scan serves them all, whatever their traffic."""
        prefix = min(cost.prefix_for(self.relaxation(), self.width * ranks), customers / ranks)
        return cost.Machine().seconds(
            cost.Run(customers, self.width + 1, ranks, prefix=prefix).coupling()
        )

    def sharing_obstacle(self, way: str) -> str | None:
        if way == "wavefront":
            return "a wavefront needs queues in series; use scan, coupling or auto"
        if way == "coupling" and not (self.traffic().max() < 1 and self.relaxation() < math.inf):
            return (
                "a branch with traffic of 1 or more, or an infinite variance, may never forget "
                "its start; use scan or auto"
            )
        return None

    def cost_shape(self) -> Hashable:
        return super().cost_shape(), self.quorum is None

    def view(self) -> "View":
        from mpiqueue.forkjoin.view import forkjoin_view

        return forkjoin_view(self)

    @classmethod
    def words(cls) -> type["Words"]:
        from mpiqueue.forkjoin.words import ForkJoinWords

        return ForkJoinWords

    def summarise(self, case: Case, records: Records) -> "Summary":
        from mpiqueue.forkjoin.summary import summarise

        return summarise(self, case, records)

"""The description of queues in series."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, count, one_or_each, optional
from mpiqueue.model.description import Case, Description, Engine, statistics
from mpiqueue.model.nodes import parse_capacity
from mpiqueue.model.servers import Servers, check_listed
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.records import Records
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.stats.tails import bounds
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import MOST_REPEATS, Repeated, parse_arrivals, parse_law, parse_laws
from mpiqueue.tandem.series import Series
from mpiqueue.theory.precision import Precision

if TYPE_CHECKING:
    from mpiqueue.model.view import ReplicationPlan, View
    from mpiqueue.model.words import Words
    from mpiqueue.stats.summary import Summary
    from mpiqueue.tandem.blocking.line import Line

_DEFAULT_QUEUES, _DEFAULT_LAW = 10, parse_law("exp:1")
#: With blocking, every queue needs a tile of its own, even in the pilot.
_MOST_BLOCKING = 10_000


class Tandem(Servers):
    """Single-server FIFO queues in series, with unlimited room or with blocking."""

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
    capacity = Option(
        optional(one_or_each(parse_capacity)),
        None,
        "K|none,...",
        "room at each queue after the first, counting the one in service: one value for all, or "
        "one for each in turn. A customer who finds no room keeps its server (default: no limit)",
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
        check_listed(self.service or (), "queues", self.queues)
        if self.initial and self.arrivals is None:
            cause = "needs arrivals; without them every customer is waiting at time 0"
            raise InputError(cause, "initial", self.initial)
        if self.capacity is not None:
            self._check_capacity()

    def _check_capacity(self) -> None:
        rooms = self.capacity if isinstance(self.capacity, tuple) else (self.capacity,)
        if self.width == 1 and rooms != ("none",):
            cause = (
                "is for the queues after the first, and there are none; add queues, or use "
                "python -m mpiqueue.network for a queue that turns customers away"
            )
        elif self.width > _MOST_BLOCKING and set(rooms) != {"none"}:
            cause = (
                f"blocking is for at most {_MOST_BLOCKING:,} queues, and there are {self.width:,}"
            )
        elif len(rooms) == 1:
            return
        elif rooms[0] == "none" and not self._counted:
            cause = "give --queues too, to say whether the list starts at the first queue"
        elif len(rooms) == self.width - 1 or (len(rooms) == self.width and rooms[0] == "none"):
            return
        else:
            cause = (
                f"the first of the {self.width:,} queues has no limit; give one value, or one for "
                f"each of the other {self.width - 1:,}"
            )
        raise InputError(cause, "capacity", ",".join(map(str, rooms)))

    @property
    def _counted(self) -> bool:
        """Whether the options other than the capacity say how many queues there are."""
        return bool(self.queues) or sum(run.repeat for run in self.service or ()) > 1

    @cached_property
    def capacities(self) -> NDArray[np.int64]:
        """Each queue's capacity, with 0 for no limit."""
        rooms = self.capacity if isinstance(self.capacity, tuple) else (self.capacity,)
        found = np.zeros(self.width, np.int64)
        if self.width > 1:
            found[1:] = [x if isinstance(x, int) else 0 for x in rooms[1 - self.width :]]
        return found

    @cached_property
    def line(self) -> "Line | None":
        """The queues as a line with blocking, or None if no queue can block another."""
        if self.capacity is None or not self.capacities.any():
            return None
        from mpiqueue.tandem.blocking.line import Line

        return Line(self)

    @cached_property
    def kind(self) -> "Line | Series":
        """What does the work that differs with blocking and without."""
        return self.line or Series(self)

    @property
    def batched(self) -> bool:
        return self.arrivals is not None or self.line is not None

    @property
    def aims_at_makespan(self) -> bool:
        """Whether a precision is that of the makespan, rather than of a steady state."""
        named = any(goal.startswith("makespan") for goal in self.precision_of or ())
        return self.arrivals is None and (self.line is None or named)

    @property
    def source(self) -> Law | None:
        return self.arrivals

    @cached_property
    def runs(self) -> tuple[Repeated, ...]:
        queues = self.queues
        if isinstance(self.capacity, tuple) and not self._counted:
            queues = len(self.capacity) + 1
        if self.service is None:
            return (Repeated(_DEFAULT_LAW, queues or _DEFAULT_QUEUES),)
        if len(self.service) == 1 and queues is not None:
            return (Repeated(self.service[0].law, queues),)
        return self.service

    def traffic(self) -> Floats:
        """Each queue's traffic intensity. An overloaded queue meters the flow to those behind."""
        means = self.means()
        first = 0.0 if self.arrivals is None else self.arrivals.mean
        with np.errstate(divide="ignore"):
            return means / np.maximum.accumulate(np.append(first, means[:-1]))

    def variability(self) -> Floats:
        """A cautious c²ₐ + c²ₛ for each queue: variability can pass through any number of lighter
        queues to a bottleneck (Suresh and Whitt, 1990), so c²ₐ is the largest scv upstream."""
        scvs = self.scvs()
        first = 0.0 if self.arrivals is None else self.arrivals.scv
        return np.maximum.accumulate(np.append(first, scvs[:-1])) + scvs

    def behind_long_services(self, order: int) -> NDArray[np.bool_]:
        """The queues that a service time without this moment reaches. The backlog behind a long
        service piles up again at any later queue that is no faster."""
        means = self.means()
        return means >= np.minimum.accumulate(np.where(self.lacks_moment(order), means, np.inf))

    def unseen_upstream(self, draws: float) -> Floats:
        """Each queue's largest `unseen_tails` among the service times that reach it likewise."""
        means, own = self.means(), self.unseen_tails(draws)
        shares = own.copy()
        for share in np.unique(own[own > 0]):
            reached = means >= np.minimum.accumulate(np.where(own == share, means, np.inf))
            shares[reached] = np.maximum(shares[reached], share)
        return shares

    def never_waits(self) -> NDArray[np.bool_]:
        """The queues whose longest service is no longer than the shortest gap that can reach them.

        A queue shortens a gap by at most the range of its service time, if nobody waits there, and
        its own departures are at least a service apart.
        """
        gap, found = 0.0 if self.arrivals is None else bounds(self.arrivals)[0], []
        for run in self.runs:
            low, high = bounds(run.law)
            free = np.zeros(run.repeat, bool)
            for index in range(run.repeat):
                free[index] = high <= gap
                after = max(gap - (high - low), low) if free[index] else low
                if after == gap:
                    free[index:] = free[index]
                    break
                gap = after
            found.append(free)
        return np.concatenate(found)

    @property
    def wants_controls(self) -> bool:
        return self.controls == "on" if self.line else super().wants_controls

    def own_controls_obstacle(self) -> str | None:
        return "they do not cover blocking" if self.line else super().own_controls_obstacle()

    def watched(self, sums: Arrays) -> Floats:
        waits = super().watched(sums)
        return np.hstack([waits, sums["blocked"][:, None, :-1]]) if self.line else waits

    def warmup_needed(self) -> float:
        return self.kind.warmup_needed()

    def replication_plan(self, precision: Precision) -> "ReplicationPlan | None":
        """Without arrivals the customers are part of the model, so replications are added."""
        if not self.aims_at_makespan:
            return None
        from mpiqueue.tandem.makespan import replication_plan

        return replication_plan(self, precision)

    def recorded(self, customers: int) -> NDArray[np.int64]:
        chosen = super().recorded(customers)
        if "gaps" not in self.stats or self.record == "all":
            return chosen
        # The smoothed gap after customer k needs k + 1 too.
        return np.unique(np.r_[chosen, np.minimum(chosen + 1, customers), max(customers - 1, 1)])

    def check_length(self, customers: int, clock: Clock) -> None:
        self.check_customers(customers)
        self.kind.check_length(customers, clock)

    def memory(self, case: Case) -> tuple[int, int]:
        places = self.width + 1
        words = 10 + 4 * ("gaps" in self.stats) + (self.max_length + 1) * ("lengths" in self.stats)
        words += 2 * len(self.percents) * ("percentiles" in self.stats)
        words += len(self.within or ()) + (self.controlled or self.line is not None)
        bins = 2 * BINS * ("percentiles" in self.stats)
        records = self.count_recorded(case.customers)
        batches = 2 * BATCHES * self.batched // self.replications
        kept = words * (1 + batches) + records + bins // self.replications
        more = self.kind.working_memory(case)
        return 8 * places * (2 * words + bins) + more, 8 * places * kept

    @property
    def engine_name(self) -> str:
        return "maxplus"

    def engine(self, case: Case, group: Group) -> Engine:
        return self.kind.engine(case, group)

    def shared_seconds(self, customers: int, ranks: int) -> float:
        return self.kind.shared_seconds(customers, ranks)

    def sharing_obstacle(self, way: str) -> str | None:
        return self.kind.sharing_obstacle(way)

    def advice(self, case: Case, ranks: int) -> str | None:
        return self.kind.advice(case, ranks)

    def cost_shape(self) -> Hashable:
        return super().cost_shape(), self.kind.cost_shape()

    def miniature(self) -> Description:
        return self.kind.miniature()

    def view(self) -> "View":
        return self.kind.view()

    @classmethod
    def words(cls) -> type["Words"]:
        from mpiqueue.tandem.words import TandemWords

        return TandemWords

    def summarise(self, case: Case, records: Records) -> "Summary":
        from mpiqueue.tandem.summary import summarise

        return summarise(self, case, records)

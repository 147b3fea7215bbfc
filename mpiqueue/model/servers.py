"""The description of one source and a row of FIFO servers, however they are connected."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, count, items
from mpiqueue.model.description import Description
from mpiqueue.stats.tails import bounds, unseen_share
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import MOST_REPEATS, Repeated


def _record(value: Any) -> tuple[int, ...] | Literal["all"]:
    chosen = items(value)
    return "all" if "all" in chosen else tuple(sorted(set(map(count(), chosen))))


def check_listed(
    service: Sequence[Repeated], key: str, wanted: int | None, most: int = MOST_REPEATS
) -> None:
    """Refuse service laws that do not match the `wanted` number of places, the option `key`."""
    listed = sum(run.repeat for run in service)
    if wanted is not None and listed > 1 and listed != wanted:
        cause = f"the service laws are for {listed:,} {key}; give one law, or one for each"
        raise InputError(cause, key, wanted)
    if listed > most:
        raise InputError(f"there can be at most {most:,} {key}", "service")


def fewer(runs: Sequence[Repeated], share: float) -> list[Repeated]:
    """The same laws in turn, each for only a share of its queues."""
    return [Repeated(run.law, math.ceil(run.repeat * share)) for run in runs]


class Servers(Description):
    """Stage 0 is the source, and stage q is the server of queue q."""

    initial = Option(count(0), 0, "N", "customers already waiting at time 0")
    record = Option(
        _record,
        (),
        "K,K,...|all",
        "customers whose departure times are stored, besides the last",
        many=True,
    )

    #: The costly statistics asked for. Each model declares the option, with those that it offers.
    stats: Option[tuple[str, ...]]

    @property
    @abstractmethod
    def source(self) -> Law | None:
        """The law of the time between arrivals, or None if all customers wait at time 0."""

    @property
    @abstractmethod
    def runs(self) -> tuple[Repeated, ...]:
        """The queues' service laws in order."""

    @abstractmethod
    def traffic(self) -> Floats:
        """Each queue's traffic intensity."""

    @abstractmethod
    def variability(self) -> Floats:
        """Each queue's c²ₐ + c²ₛ."""

    @cached_property
    def _distinct(self) -> tuple[list[Law], list[int]]:
        """The service laws, each once, and the index among them for each of `runs`."""
        found: dict[Law, int] = {}
        indexes = [found.setdefault(run.law, len(found)) for run in self.runs]
        return list(found), indexes

    def laws(self) -> Sequence[Law]:
        return self._distinct[0] + ([] if self.source is None else [self.source])

    def law_of_stage(self) -> NDArray[np.int32]:
        """The index in `laws()` for the source (-1 if there is none) and then for each queue."""
        laws, indexes = self._distinct
        stages = np.array([-1 if self.source is None else len(laws), *indexes], np.int32)
        return stages.repeat([1, *(run.repeat for run in self.runs)])

    def each_queue(self, values: Sequence[Any]) -> NDArray[Any]:
        """Spread a value for each of `runs` over the queues."""
        return np.repeat(values, [run.repeat for run in self.runs])

    def means(self) -> Floats:
        """Each queue's mean service time."""
        return self.each_queue([run.law.mean for run in self.runs])

    def scvs(self) -> Floats:
        """The scv of each queue's service time."""
        return self.each_queue([run.law.scv for run in self.runs])

    def exponential(self) -> NDArray[np.bool_]:
        """The queues whose service time is exponential."""
        return self.each_queue([run.law.exponential for run in self.runs])

    def lacks_moment(self, order: int) -> NDArray[np.bool_]:
        """The queues whose service time has no finite moment of this order."""
        return self.each_queue([math.isinf(run.law.moment(order)) for run in self.runs])

    @cached_property
    def width(self) -> int:
        return sum(run.repeat for run in self.runs)

    @property
    def batched(self) -> bool:
        return self.source is not None

    def unseen_tails(self, draws: float, order: int = 2) -> Floats:
        """Each queue's `unseen_share` of its own service time."""
        laws, indexes = self._distinct
        shares = [unseen_share(law, draws, order) for law in laws]
        return self.each_queue([shares[index] for index in indexes])

    def never_waits(self) -> NDArray[np.bool_]:
        """The queues whose longest service is no longer than the source's shortest gap."""
        gap = 0.0 if self.source is None else bounds(self.source)[0]
        return self.each_queue([bounds(run.law)[1] <= gap for run in self.runs])

    def own_controls_obstacle(self) -> str | None:
        if self.traffic().max() >= 1:
            return "a queue is overloaded"
        if self.warmup != "auto" and self.warmup < self.initial:
            return "the warm-up ends before the initial customers do"
        return None

    def cost_shape(self) -> Hashable:
        plain = self.within is None, self.source is None, self.record == "all"
        return self.stats, self.controlled, plain

    def recorded(self, customers: int) -> NDArray[np.int64]:
        """The customers, counted from 1, whose departures are stored."""
        if self.record == "all":
            return np.arange(1, customers + 1)
        return np.array(sorted({*self.record, customers}), np.int64)

    def carried_paths(self, paths: Arrays, customers: int, longer: int) -> Arrays:
        kept = np.isin(self.recorded(customers), self.recorded(longer))
        return {name: array[:, kept] for name, array in paths.items()}

    def count_recorded(self, customers: int) -> int:
        return customers if self.record == "all" else len(self.recorded(customers))

    def check_customers(self, customers: int) -> None:
        """Refuse options that name customers whom the run does not have."""
        if self.record != "all" and self.record and self.record[-1] > customers:
            raise InputError(f"there are only {customers:,} customers", "record", self.record[-1])
        if self.initial > customers:
            raise InputError(f"there are only {customers:,} customers", "initial", self.initial)
        if self.initial and self.source is not None and self.source.length is not None:
            cause = "a trace gives every arrival time itself; add those customers to it"
            raise InputError(cause, "initial", self.initial)

"""What every model provides, and the options that all of them take."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, NoSteadyState, unknown
from mpiqueue.core.options import Option, Options, count, items, optional
from mpiqueue.model.requests import parse_percents, parse_targets
from mpiqueue.native.draw import STREAM_VERSION, Sampler
from mpiqueue.parallel.group import Group
from mpiqueue.stats.datasets import MEANS
from mpiqueue.stats.histogram import PERCENTS
from mpiqueue.stats.records import Records
from mpiqueue.stats.tallies import Arrays, Tallies
from mpiqueue.streams.clock import RANGE, Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import laws_in
from mpiqueue.theory.precision import Precision, parse_goals, parse_precision

if TYPE_CHECKING:
    from mpiqueue.model.view import ReplicationPlan, View
    from mpiqueue.model.visits import VisitRecord
    from mpiqueue.model.words import Words
    from mpiqueue.stats.summary import Summary

#: The keys of a run to a time, and what the models without them say.
TIME_KEYS = ("until", "warmup_time", "window")
FOR_NETWORKS = (
    "is for the network model; python -m mpiqueue.network takes the same --arrivals, --service "
    "and --queues for stations in series"
)
MOST_REPLICATIONS = 2**32 - 1
#: Controls need this many batches or replications, and their fit has room for this many places.
FEWEST_CONTROLLED, _MOST_CONTROLLED = 10, 10_000
_SORTED = json.JSONEncoder(sort_keys=True)


class Engine(Protocol):
    """Simulates one case on one group of ranks, which all make the same calls.

    A state is a dictionary of arrays whose first axis is the replication. It is the same on every
    rank and says nothing of ranks or slices, so a run can go on from it on any other group.
    Positions along a run are in the unit of `Case.horizon`: customers, or ticks in a run to a time.

    An engine that shares a replication among ranks also has the attribute `sharing`, which names
    the way that it has done most of its work so far, or is "none" if one rank did most of it.
    """

    #: How many replications to advance together.
    pack: int

    def stride(self, replications: int) -> int:
        """How far one call of `advance` should go: a fraction of a second's work."""

    def start(self, replications: range) -> Arrays:
        """The state before the first customer. Replications count from 0 here."""

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        """Move `state` on over the positions [first, first + count), which count from 0.

        Only the tallies of the group's leader are complete. Their sum "count" has the customers.
        """

    def remainder(self, state: Arrays) -> Arrays:
        """Sums still owed for the customers inside, were the run to end at `state`."""


class Memory(NamedTuple):
    working: int  #: bytes that each rank needs
    kept: int  #: bytes in the record of one replication


@dataclass(frozen=True)
class Case:
    """A description made ready to run: traces read, defaults settled and samplers built.

    One rank makes it and sends it to the others.
    """

    description: "Description"
    customers: int
    warmup: int
    clock: Clock
    samplers: tuple[Sampler, ...]  #: one for each of `description.laws()`
    #: With a precision, `customers` is the length so far, and this is the most it may grow to.
    cap: int | None = None
    #: The end of a run to a time, in ticks. `warmup` is then in ticks too, and `customers` is
    #: about how many arrive, which serves to foresee the run's cost.
    until: int | None = None
    #: How ranks must share a replication, or None for the quickest way. It changes no number.
    sharing: str | None = None

    @property
    def horizon(self) -> int:
        """Where each replication ends: after so many customers, or else so many ticks."""
        return self.customers if self.until is None else self.until

    def services(self, span: int) -> int:
        """About how many services take one replication this far towards its horizon."""
        return -(-span * self.customers * self.description.width // self.horizon)

    @cached_property
    def targets(self) -> NDArray[np.int64]:
        """The times of `within` in whole ticks, rounded down so that the counts are exact."""
        exact = (Decimal(repr(x)).scaleb(self.clock.digits) for x in self.description.within or ())
        return np.array([min(int(ticks), RANGE) for ticks in exact], np.int64)

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the result."""
        return digest([self.description.model, self.options, self.inputs, STREAM_VERSION])

    @cached_property
    def options(self) -> dict[str, Any]:
        return self.description.as_dict()

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The SHA-256 of each file that the case reads."""
        return {name: x for law in self.description.files() for name, x in law.checksums().items()}

    @cached_property
    def input_notes(self) -> list[str]:
        """What to say about the laws and those files, such as rows that were left out."""
        return list(dict.fromkeys(x for law in self.description.files() for x in law.notes()))

    @cached_property
    def memory(self) -> Memory:
        return Memory(*self.description.memory(self))


def digest(what: Any) -> str:
    return hashlib.sha256(_SORTED.encode(what).encode()).hexdigest()


def _warmup(value: Any) -> int | Literal["auto"]:
    if str(value).lower() == "auto":
        return "auto"
    return count(0)(value)


def _on_or_off(value: Any) -> str:
    word = {"true": "on", "false": "off"}.get(str(value).lower(), str(value).lower())
    if word not in ("on", "off"):
        raise InputError("expected on or off")
    return word


def statistics(*names: str) -> Callable[[Any], tuple[str, ...]]:
    """A parser of `--stats`, for a model that offers these costly statistics."""

    def parse(value: Any) -> tuple[str, ...]:
        chosen = [str(item) for item in items(value)]
        for name in chosen:
            if name not in (*names, "all"):
                raise InputError(unknown("statistic", name, (*names, "all")))
        return tuple(name for name in names if name in chosen or "all" in chosen)

    return parse


class Description(Options, ABC):
    """A model and how long to run it: everything that decides the numbers, and nothing else."""

    model: ClassVar[str]
    default_customers: ClassVar[int] = 10**7

    customers = Option(
        optional(count()),
        None,
        "N",
        "customers in each replication, the warm-up included (default 1e7, or a trace's length); "
        "with a precision, the most to run (default 100 times the length planned without controls)",
    )
    precision = Option(
        optional(parse_precision),
        None,
        "P%|X",
        "run until the half-width of the 95% interval is at most P% of the estimate, or at most X",
    )
    precision_of = Option(
        optional(parse_goals),
        None,
        "METRIC[:PLACE]",
        "what the precision applies to, such as delay_p99 or wait:3 (default: every mean delay, "
        "or without arrivals a tandem's makespan, or its throughput if it has a capacity)",
        many=True,
    )
    controls = Option(
        optional(_on_or_off),
        None,
        "on|off",
        "sharpen mean waits, delays, responses and lengths with control variates (default: on with "
        "a precision for one of those, and otherwise off)",
    )
    replications = Option(count(1, MOST_REPLICATIONS), 1, "R", "independent runs (default 1)")
    warmup = Option(
        _warmup,
        "auto",
        "N|auto",
        "leave the first N customers out of the statistics (default auto: enough to reach "
        "steady state, and none in a model without one)",
    )
    within = Option(
        optional(parse_targets),
        None,
        "T,...",
        "service levels: the share of customers whose wait, and whose response, is at most each "
        "time T, as in 0,20s,2min",
        many=True,
    )
    percentiles = Option(
        optional(parse_percents),
        None,
        "P,...",
        "the percentiles to estimate, as in 80,99.5 (default, with --stats percentiles: "
        "50,90,95,99,99.9,99.99)",
        many=True,
    )
    seed = Option(count(0, 2**64 - 1), 1, "SEED", "the same seed gives the same run (default 1)")

    def __init__(self, **values: Any) -> None:
        for key in (x for x in TIME_KEYS if x in values and x not in self.options()):
            raise InputError(FOR_NETWORKS, key, values[key])
        if values.get("percentiles") is not None and "stats" in self.options():
            values["stats"] = [*items(values.get("stats") or ()), "percentiles"]
        super().__init__(**values)

    @property
    def percents(self) -> tuple[float, ...]:
        """The percentiles that are estimated wherever there is a histogram."""
        return self.percentiles or PERCENTS

    def prepare(self) -> Case:
        """Settle all that needs files or tables, and refuse what cannot run.

        The case has the model's own length. With a precision, `planning` chooses another.
        """
        clock = self.load()
        return self.case_of(self.own_length(), clock)

    def load(self) -> Clock:
        """Read the laws' files as they now are, and choose a clock that holds all the laws."""
        laws = self.laws()
        for law in laws:
            law.load(laws)
        # What a trace reads depends on the others, so an equal one must not load by itself.
        if files := {law: law for law in laws if law.checksums()}:
            for law in laws_in(self):
                law.load_like(files.get(law, law))
        return Clock.for_laws(laws)

    def case_of(self, customers: int, clock: Clock, cap: int | None = None) -> Case:
        """The case of this many customers, whatever the options say of the length."""
        if self.warmup == "auto":
            warmup = int(min(self.warmup_needed(), customers // 2))
        elif self.warmup < customers:
            warmup = self.warmup
        else:
            raise InputError(
                f"must be less than the {customers:,} customers", "warmup", self.warmup
            )
        self.check_length(customers, clock)
        samplers = tuple(law.sampler(clock) for law in self.laws())
        return Case(self, customers, warmup, clock, samplers, cap)

    @cached_property
    def replayed(self) -> bool:
        """Whether any law is a trace, rather than independent draws."""
        return any(law.length is not None for law in self.laws())

    def own_length(self) -> int:
        """The customers that the options and the traces give, a precision aside."""
        lengths = [law.length for law in self.laws() if law.length is not None]
        if not lengths:
            return self.customers or self.default_customers
        if self.customers is not None and self.customers > min(lengths):
            cause = f"the trace has only {min(lengths):,} rows"
            raise InputError(cause, "customers", self.customers)
        return self.customers or min(lengths)

    @abstractmethod
    def laws(self) -> Sequence[Law]:
        """The distributions and traces that the model draws from."""

    def files(self) -> Sequence[Law]:
        """The laws, and any other columns of files that the model reads."""
        return self.laws()

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many services a customer takes; rates count these."""

    @property
    def batched(self) -> bool:
        """Whether stretches of one run are alike enough to serve as batch means."""
        return True

    @property
    def steady(self) -> bool:
        """Whether the estimates are of a steady state, rather than of one start or one replay."""
        return self.batched and not self.replayed

    @property
    def wants_controls(self) -> bool:
        if self.controls is not None or self.precision is None or not self.batched:
            return self.controls == "on"
        return any(goal.partition(":")[0] in MEANS for goal in self.precision_of or MEANS)

    @cached_property
    def controls_obstacle(self) -> str | None:
        """Why the model can have no controls, if so: words that follow "as"."""
        if self.replayed:
            return "a trace has no known mean"
        if not self.steady:
            return "they are for a steady state"
        if any(math.isinf(law.moment(4)) for law in self.laws()):
            return "a time has an infinite fourth moment"
        if self.width > _MOST_CONTROLLED:
            return f"there are more than {_MOST_CONTROLLED:,} queues"
        return self.own_controls_obstacle()

    def own_controls_obstacle(self) -> str | None:
        """The part of `controls_obstacle` that depends on the kind of model."""
        return "this kind of model has none"

    @property
    def controls_cost(self) -> float:
        """About how many times as long a customer takes with controls."""
        return 1.4

    def declining_controls(self) -> Self:
        """The same options, and so the same key, for a run whose controls would only slow it."""
        twin = self.fresh()
        vars(twin)["controls_obstacle"] = "a pilot run showed that they would not repay their cost"
        return twin

    @property
    def controlled(self) -> bool:
        """Whether the engine is to keep the sum CONTROL. That never changes the path."""
        return self.wants_controls and self.controls_obstacle is None

    @property
    def starts_empty(self) -> bool:
        """Whether nobody is there at time 0, so that a short run understates the congestion."""
        return not getattr(self, "initial", 0)

    def watched(self, sums: Arrays) -> Floats:
        """The sums [unit, kind, place] to test for drift, at the model's own places. The first
        kind is the one that grows in an overloaded queue."""
        return sums["wait"][:, None, :-1, 0]

    @abstractmethod
    def warmup_needed(self) -> float:
        """Customers until steady state; 0 if there is none to reach, and possibly infinite."""

    @abstractmethod
    def check_length(self, customers: int, clock: Clock) -> None:
        """Raise InputError if the model cannot run this many customers."""

    @abstractmethod
    def memory(self, case: Case) -> tuple[int, int]:
        """Bytes that each rank needs to work, and that one replication's record keeps."""

    @abstractmethod
    def engine(self, case: Case, group: Group) -> Engine:
        """The fastest engine that supports the model."""

    @property
    def engine_name(self) -> str:
        """That engine's name, for the result."""
        return self.model

    def shared_seconds(self, customers: int, ranks: int) -> float:
        """About how long one replication takes on a group of ranks. Only the ratios matter, and an
        infinite time says that its engine cannot share a replication among so many."""
        return 1.0 if ranks == 1 else math.inf

    def sharing_obstacle(self, way: str) -> str | None:
        """Why ranks cannot share a replication in this way, and the cure. None if they can."""
        return f"a {self.model} has no choice of how a run is shared; use auto"

    def cost_shape(self) -> Hashable:
        """What the cost of one service depends on, beside the laws and the size of the run. Cases
        that agree on it share one timing."""
        return repr(self)

    def miniature(self) -> "Description":
        """A model with the same cost for each service, and small enough to time quickly."""
        return self

    def view(self) -> "View":
        """What the planner needs: the model's queues, and a forecast of each metric."""
        raise NoSteadyState("no formula describes this model")

    def predicted(self, metric: str, place: str | None) -> float:
        """What a formula quickly gives for a metric in steady state, or else NaN. Without a place
        it is at the system, or at the first place that has it."""
        if not self.steady:
            return math.nan
        view = self.view()
        view.add_levels(self.within or ())
        return view.predicted(metric, place)

    def replication_plan(self, precision: Precision) -> "ReplicationPlan | None":
        """How many replications reach a precision, if the length of each is part of the model.
        None if the replications should be made longer instead."""
        return None

    def wants_replications(self, case: Case, records: Records) -> bool:
        """Whether a run to a time is short of its precision, and should go on."""
        return False

    @classmethod
    def words(cls) -> type["Words"]:
        """What a report says of the model."""
        from mpiqueue.model.words import Words

        return Words

    def visit_record(self, case: Case) -> "VisitRecord | None":
        """The source of a row for each visit, if one was asked for."""
        return None

    def advice(self, case: Case, ranks: int) -> str | None:
        """What to change, if the case would use this many ranks poorly."""
        return None

    def unshared_advice(self, ranks: int) -> str | None:
        """What to change, if one rank did most of a run that so many could have worked on."""
        return None

    def carried_paths(self, paths: Arrays, customers: int, longer: int) -> Arrays:
        """What a run that goes on to `longer` customers keeps of the paths of its first ones."""
        return paths

    @abstractmethod
    def summarise(self, case: Case, records: Records) -> "Summary":
        """The datasets, estimates and notes of a finished run."""

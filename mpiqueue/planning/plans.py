"""What to expect of a case, at the length that it asks for or at any other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpiqueue.core.errors import InputError, NoSteadyState
from mpiqueue.model.controls import significant
from mpiqueue.model.description import Description
from mpiqueue.model.view import ReplicationPlan, View
from mpiqueue.planning.cost import core_seconds
from mpiqueue.planning.length import Planner, about
from mpiqueue.stats.intervals import student
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.theory.precision import Precision, parse_precision

#: Below this traffic the heavy-traffic mean can be out by a multiple (Whitt, 1989, Table 4).
_LIGHT_TRAFFIC = 0.5
#: With fewer replications, Student's t costs over a quarter more customers than with one run.
_FEW_REPLICATIONS = 10
LONGEST = 10**15
ONE_PERCENT = Precision(1.0, relative=True)


@dataclass(frozen=True)
class Plan:
    """What to expect of a case. NaN or empty text stands for what the formulas cannot give."""

    #: In each replication, the warm-up included.
    customers: int
    warmup: int
    replications: int
    #: For all the replications on one core of this machine.
    core_seconds: float
    #: The place with the most traffic, and the number waiting there to start with, (41).
    bottleneck: str = ""
    traffic: float = math.nan
    starting_length: float = math.nan
    #: The estimate that is slowest to become precise, and what is predicted of it.
    metric: str = ""
    place: str = ""
    mean: float = math.nan
    exact: bool = False
    asymptotic_variance: float = math.nan
    half_width: float = math.nan
    bias: float = math.nan
    #: After the warm-up in each replication, for the precision (or 1%) by (9) or (10) alone.
    #: Neither this nor `asymptotic_variance` counts on controls.
    formula_customers: float = math.nan
    #: With a precision, where the run first measures its intervals, and how far it may go on.
    start: int | None = None
    cap: int | None = None
    notes: list[str] = field(default_factory=list)


def plan(model: Description, precision: str | float | Precision | None = None) -> Plan:
    """Predict a run without making it: the customers that a precision takes or, if neither the
    argument nor the model has one, the precision that the model's customers buy."""
    return CasePlanner(model).plan(
        model.precision if precision is None else parse_precision(precision)
    )


class CasePlanner:
    """One case, ready to be planned at any length."""

    def __init__(self, description: Description) -> None:
        if not isinstance(description, Description):
            raise InputError(f"expected a model such as mpiqueue.Tandem(...), not {description!r}")
        self.description = description
        # Means that no clock can hold would overflow the formulas too.
        self.clock = description.load()
        self.planner: Planner | None = None
        self.view: View | None = None
        self.obstacle = ""
        try:
            planner = Planner.of(description)
            self.view = planner.view
            planner.check_finite()
            self.planner = planner
        except NoSteadyState as error:
            self.obstacle = error.cause

    def need_planner(self, key: str, value: object) -> Planner:
        if self.planner is None:
            raise InputError(self.obstacle, key, str(value))
        return self.planner

    def plan(self, precision: Precision | None) -> Plan:
        if precision is None:
            return self.at(None, ONE_PERCENT)
        if (replicated := self.description.replication_plan(precision)) is not None:
            return self._of_replications(replicated)
        planner = self.planner = self.need_planner("precision", precision).for_precision(precision)
        self.description = planner.description
        needed = planner.customers(precision)
        if self.description.replayed:
            note = (
                f"±{precision} would take a trace of {about(needed)} rows. A replay cannot go "
                "on, so run it without a precision."
            )
            return self.at(None, precision, notes=[note])
        cap, notes = planner.cap(precision), []
        if needed <= cap and 1.1 * planner.needs(precision).max() < planner.shortest:
            notes = [
                f"Fewer customers would reach ±{precision}, but the interval would hold less often "
                "than it claims. The plan is the shortest run for an honest one."
            ]
        if needed > cap:
            notes = [f"±{precision} takes {about(needed)} customers, beyond the cap of {cap:,}."]
        start = int(min(planner.start(precision), cap))
        return replace(self.at(min(needed, cap), precision, notes), start=start, cap=cap)

    def _of_replications(self, planned: ReplicationPlan) -> Plan:
        count = planned.replications
        model = self.description.replace(replications=count)
        case = model.case_of(self.description.own_length(), self.clock)
        return Plan(
            case.customers,
            case.warmup if case.until is None else 0,
            count,
            core_seconds(case),
            metric=planned.metric,
            place=planned.place,
            mean=planned.mean,
            exact=planned.exact,
            half_width=student(count - 1) * planned.deviation / math.sqrt(count),
            notes=[planned.note],
        )

    def at(
        self,
        customers: float | None,
        precision: Precision,
        notes: Sequence[str] = (),
    ) -> Plan:
        """The plan at some length, or at the description's own."""
        model = self.description
        length = model.own_length() if customers is None else int(min(customers, LONGEST))
        case = model.case_of(length, self.clock)
        warmup = case.warmup if case.until is None else 0
        found = Plan(case.customers, warmup, model.replications, core_seconds(case))
        planner, view, notes = self.planner, self.view, [*case.input_notes, *notes]
        if view is not None:
            busiest = int(view.traffic.argmax())
            found = replace(
                found, bottleneck=str(view.names[busiest]), traffic=view.traffic.max().item()
            )
        if planner is None or view is None:
            return replace(
                found, notes=[*case.input_notes, f"No mean is predicted: {self.obstacle}."]
            )

        needs, kept = planner.needs(precision), case.customers - case.warmup
        hardest = int(needs.argmax())
        place, metric = planner.places[hardest], str(planner.metrics[hardest])
        wait, throughput = (view.forecasts[name].mean[busiest] for name in ("wait", "throughput"))
        notes = [*notes, *self._cautions(planner, hardest, busiest)]
        plain = planner.plain_needs(precision)
        if planner.gains.max() > 1 and plain.max() > (left := (plain / planner.gains).max()):
            fixed = " A run of fixed length needs --controls on for that." * (not model.controls)
            notes.append(
                "The plan counts on controls, with which a short pilot run needed about "
                f"{significant(plain.max() / left)} times fewer customers for a precision.{fixed}"
            )
        if kept < planner.shortest - 1:
            notes.append(
                "The run is short for an honest interval, which takes "
                f"{about(planner.shortest)} customers after the warm-up."
            )
        return replace(
            found,
            starting_length=math.nan if view.measured else float(1.5 * wait * throughput),
            metric=metric,
            place=view.label(place),
            mean=float(planner.forecast.mean[hardest]),
            exact=planner.exact(hardest),
            asymptotic_variance=float(planner.forecast.variance[hardest]),
            half_width=float(planner.half_widths(kept)[hardest]),
            bias=float(planner.bias(case.warmup, kept)[hardest]),
            formula_customers=float(plain[hardest]),
            notes=notes,
        )

    def _cautions(self, planner: Planner, hardest: int, busiest: int) -> list[str]:
        """Where the heavy-traffic formulas are poor, and what stands in for them."""
        view, replications = planner.view, self.description.replications
        place = planner.places[hardest] if planner.places[hardest] < len(view.names) else busiest
        notes = []
        if view.traffic[place] < _LIGHT_TRAFFIC and not view.measured:
            outcome = "The mean and the length may be out by a large factor."
            if view.solved[place] and not view.erratic[place]:
                outcome = "Exact ones stand in here for all but the warm-up and the bias."
            notes.append(
                f"The heavy-traffic formulas are poor in light traffic, as at {view.name(place)}. "
                f"{outcome}"
            )
        if view.bounded.any():
            notes.append(
                "The heavy-traffic formulas do not hold for finite buffers. The plan scales "
                "M/M/m/K instead, which is exact only for Poisson arrivals and exponential service."
            )
        if not (view.measured or np.isfinite(planner.forecast.variance).all()):
            notes.append(
                "The formulas give no run length where a law has an infinite variance, or a vast "
                "buffer has traffic near 1. A run with a precision starts from a guess."
            )
        elif view.erratic.any():
            notes.append(
                f"The service time at {view.name(int(view.erratic.argmax()))} has an infinite "
                "fourth moment, so the mean wait's true asymptotic variance is infinite. Expect a "
                "far longer run than planned, and an interval that is too narrow."
            )
        if "_p" in planner.metrics[hardest]:
            notes.append("A percentile's forecast is rough: it assumes an exponential tail.")
        if 1 < replications < _FEW_REPLICATIONS:
            waste = (student(replications - 1) / student(BATCHES - 1)) ** 2
            notes.append(
                f"An interval from {replications} replications takes {waste:.3g} times the "
                "customers of one from a single run."
            )
        return [*notes, *view.cautions]

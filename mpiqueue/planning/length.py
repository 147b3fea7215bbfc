"""How many customers a precision takes, and what precision some customers buy."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, NoSteadyState, unknown
from mpiqueue.core.runs import equal_runs
from mpiqueue.model.description import FEWEST_CONTROLLED, Case, Description
from mpiqueue.model.view import Mask, View
from mpiqueue.planning.controls import controlled_variances
from mpiqueue.stats.intervals import student
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory.brownian import rbm_covariance
from mpiqueue.theory.forecasts import Forecast
from mpiqueue.theory.precision import Precision

#: Without --customers, the cap is this many times the planned length, within these bounds.
_CAP_FACTOR, _LOWEST_CAP, _HIGHEST_CAP = 100, 10**8, 10**13
#: Customers in all the replications: at the least, and where the formulas give no length.
_FEWEST, _BLIND = 10**4, 10**6
#: Relaxation times in a batch or a replication; a little over what a summary asks of a batch.
_RELAXATIONS = 22
#: Customers beyond a percentile in each batch or replication; twice what its interval needs.
_TAIL_CUSTOMERS = 20
#: Separate excursions past a percentile in each unit. A relaxation time has 2 × the tail of them.
_TAIL_EXCURSIONS = 20
#: A short run's mean delay is skewed, and a low one comes with a narrow interval: at ±10%, only
#: 92% of intervals hold. So a run is as long as the first of these takes, or with heavy tails up to
#: the second, however little was asked.
_LOOSEST = (Precision(5, relative=True), Precision(2.5, relative=True))
#: Estimates that are neither skewed nor biased as a queue's length is.
_FLOWS = ("utilisation", "throughput", "visits", "downtime")
#: At just the length needed, half of all runs would stop because their variance came out low, at a
#: cost of 1% of coverage. With this margin nine in ten stop at once, for the same mean length.
_MARGIN = 1.3
#: The bias of the start may be this share of the half-width, which costs 0.1% of coverage.
_BIAS_SHARE = 0.1
#: A plan lists this many estimates.
MOST_SHOWN = 12


def view_of(description: Description) -> View:
    view = description.view()
    view.add_levels(description.within or ())
    if description.replayed:
        view.cautions.append(
            "The variability is estimated from the trace, which the formulas take to be "
            "stationary. They are poor if it has trends, rush hours or closed periods."
        )
    return view


def goals(description: Description, view: View) -> dict[str, Mask]:
    """The places at which each metric must become precise."""
    chosen: dict[str, Mask] = {}
    for goal in description.precision_of or view.goals:
        metric, _, place = goal.partition(":")
        try:
            where = _places(view, metric, place)
        except InputError as error:
            raise InputError(error.cause, "precision_of", goal) from None
        chosen[metric] = chosen.get(metric, False) | where
    return chosen


def _places(view: View, metric: str, place: str) -> Mask:
    if metric not in view.forecasts:
        if "_p" in metric and not any("_p" in name for name in view.forecasts):
            raise InputError("a percentile needs --stats percentiles")
        if "_within_" in metric:
            raise InputError(f"a service level needs --within {metric.rpartition('_')[2]}")
        if re.fullmatch(r"(wait|delay|response)_p[\d.]+", metric):
            raise InputError(f"it needs --percentiles {metric.rpartition('_p')[2]}")
        if metric == "loss":
            raise InputError("nobody is lost where the waiting room is unlimited")
        if metric == "makespan":
            raise InputError("has a precision only in a tandem without arrivals")
        near = unknown("metric", metric, view.forecasts)
        raise InputError(near.replace("unknown metric", "a precision cannot apply to", 1))
    where = view.applies(metric)
    if not place:
        return where
    named = view.places == place
    if not named.any():
        numbered = view.names.dtype.kind == "i" and len(view.names) > 3
        choices = [f"1 to {len(view.names)}", "system"] if numbered else view.places.tolist()
        raise InputError(unknown(view.noun, place, choices))
    if not (where & named).any():
        raise InputError(f"{view.name(int(named.argmax()))} has no {metric}")
    return named


def _distinct_places(view: View, metric: str, where: Mask) -> NDArray[np.intp]:
    """The indexes of the places `where`. Of many alike in a row, only the first MOST_SHOWN."""
    own = (values[:-1] for values in (where, *view.forecasts[metric]))
    starts, lengths = equal_runs(*own, view.traffic, view.relaxation)
    early = np.arange(len(view.names)) - np.repeat(starts, lengths) < MOST_SHOWN
    return np.flatnonzero(where & np.append(early, True))


@dataclass
class Planner:
    """The estimates that a case aims at, in one flat list. Of many alike in a row, it holds only
    the first MOST_SHOWN."""

    description: Description
    view: View
    metrics: np.ndarray
    places: np.ndarray  #: indexes, where the last is the system
    forecast: Forecast
    count: int  #: of the estimates, those left out included

    @classmethod
    def of(cls, description: Description) -> "Planner":
        view = view_of(description)
        chosen = goals(description, view)
        places = {metric: _distinct_places(view, metric, where) for metric, where in chosen.items()}
        parts = [[values[where] for values in view.forecasts[m]] for m, where in places.items()]
        return cls(
            description,
            view,
            np.repeat(list(chosen), [len(indexes) for indexes in places.values()]),
            np.concatenate(list(places.values())),
            Forecast(*map(np.concatenate, zip(*parts, strict=True))),
            sum(int(where.sum()) for where in chosen.values()),
        )

    def name(self, index: int) -> str:
        place = self.view.name(self.places[index])
        return f"the {self.metrics[index]} {'of' if place == 'the system' else 'at'} {place}"

    def exact(self, index: int) -> bool:
        """Whether the predicted mean is exact."""
        exact = self.view.exact.get(self.metrics[index])
        return exact is not None and bool(exact[self.places[index]])

    def check_finite(self) -> None:
        """Raise InputError if some estimate has no steady-state value to close in on."""
        infinite = np.isinf(self.forecast.mean)
        if not infinite.any():
            return
        view, index = self.view, int(infinite.argmax())
        if view.overloaded.any() and np.append(view.overloaded, True)[self.places[index]]:
            worst = int(np.where(view.overloaded, view.traffic, 0).argmax())
            raise NoSteadyState(
                f"{self.name(index)} has no steady state, as the traffic at {view.name(worst)} is "
                f"{view.traffic[worst]:.4g}; lower the traffic, or name another metric or place "
                "with --precision-of"
            )
        raise NoSteadyState(
            f"{self.name(index)} has an infinite mean, as a service time has infinite variance; "
            "aim at a percentile, as with --stats percentiles --precision-of delay_p99"
        )

    @property
    def units(self) -> int:
        """The batches or replications behind an interval."""
        replications = self.description.replications
        return replications if replications > 1 else BATCHES

    @cached_property
    def relaxation(self) -> Floats:
        """Each estimate's, in customers; the system's is that of its slowest queue."""
        own = np.where(np.isfinite(self.view.relaxation), self.view.relaxation, 0)
        return np.append(own, own.max())[self.places]

    @property
    def _pilots(self) -> bool:
        """Whether the run will have controls, and a pilot can measure them."""
        model = self.description
        if not model.controlled or self.units < FEWEST_CONTROLLED:
            return False
        unsettled = model.replications > 1 and self.warmup < model.warmup_needed()
        bounded = math.isfinite(self.warmup + self.shortest) and self.view.least <= _FEWEST
        return bounded and not unsettled

    @cached_property
    def gains(self) -> Floats:
        """The factor by which controls cut each estimate's variance. It is rounded down to a power
        of √2, so that the last digits of the pilot's sums do not decide a run's length."""
        model, gains = self.description, np.ones(len(self.places))
        if not self._pilots:
            return gains
        left = controlled_variances(model, self.shortest * model.replications)
        with np.errstate(all="ignore"):
            for metric, relative in left.items():
                own = self.metrics == metric
                plain = self.forecast.variance[own] / self.forecast.mean[own] ** 2
                gains[own] = np.exp2(np.floor(2 * np.log2(plain / relative[self.places[own]])) / 2)
        return np.where(np.isfinite(gains), np.maximum(gains, 1), 1)

    def half_widths(self, kept: float) -> Floats:
        """From this many customers after the warm-up in each replication."""
        total = kept * self.description.replications
        return self.forecast.half_width(total, z=student(self.units - 1)) / np.sqrt(self.gains)

    def bias(self, warmup: float, kept: float) -> Floats:
        """What an empty start takes from each estimate, by RBM: Whitt (1989), section 4.6."""
        growing = ~np.isin(self.metrics, _FLOWS) & (self.relaxation > 0)
        unit = np.where(growing, self.relaxation, 1)
        lost = rbm_covariance((warmup + kept) / unit) - rbm_covariance(warmup / unit)
        # Only the waiting is biased, not the service.
        waits = self.view.forecasts["wait"].mean[self.places]
        means = np.where(np.isin(self.metrics, ("delay", "response")), waits, self.forecast.mean)
        with np.errstate(invalid="ignore"):
            return np.where(growing, 2 * means * lost * unit / kept, 0)

    @cached_property
    def warmup(self) -> float:
        """The warm-up of a long run, which is infinite if no formula bounds it."""
        chosen = self.description.warmup
        return self.description.warmup_needed() if chosen == "auto" else chosen

    def _unskewed(self) -> float:
        """The customers in all the replications that make the mean delays near enough normal."""
        places = self.places[~np.isin(self.metrics, _FLOWS)]
        pairs = zip(self.view.forecasts["delay"], self.view.forecasts["response"], strict=True)
        delays = Forecast(*(np.fmax(own[places], whole[places]) for own, whole in pairs))
        lengths = [delays.run_length(loosest, z=student(BATCHES - 1)) for loosest in _LOOSEST]
        light, heavy = (length.max(initial=0, where=np.isfinite(length)) for length in lengths)
        return min(max(light, *map(_customers_to_even_out, self.description.laws())), heavy)

    @cached_property
    def shortest(self) -> float:
        """The fewest customers after the warm-up, in each replication, for an honest interval."""
        tail = min(1 - float(m.partition("_p")[2] or 0) / 100 for m in np.unique(self.metrics))
        relaxations = max(_RELAXATIONS, _TAIL_EXCURSIONS / (2 * tail))
        unit = max(relaxations * self.relaxation.max(), _TAIL_CUSTOMERS / tail)
        return max(unit * self.units, self._unskewed(), _FEWEST) / self.description.replications

    def needs(self, precision: Precision) -> Floats:
        """For each estimate, the customers after the warm-up in each replication. Where the
        shortest run is enough even without controls, no pilot is made to count on them."""
        plain = self.plain_needs(precision)
        return plain if plain.max() <= self.shortest else plain / self.gains

    def for_precision(self, precision: Precision) -> "Planner":
        """Without controls that are on only by default, if they would cost more than they save."""
        model, plain = self.description, self.plain_needs(precision).max()
        tried = self._pilots and plain > self.shortest
        if (
            model.controls
            or not tried
            or plain >= model.controls_cost * self.needs(precision).max()
        ):
            return self
        return replace(self, description=model.declining_controls())

    def plain_needs(self, precision: Precision) -> Floats:
        """`needs` without controls."""
        total = self.forecast.run_length(precision, z=student(self.units - 1))
        unknown = ~np.isfinite(self.forecast.variance) | ~(self.forecast.mean >= 0)
        return np.where(unknown, _BLIND, total) / self.description.replications

    def customers(self, precision: Precision, needs: Floats | None = None) -> float:
        """The planned length of each replication, the warm-up included."""
        needs = self.needs(precision) if needs is None else needs
        kept, warmup = max(needs.max(), self.shortest), self.warmup
        if math.isinf(warmup) or math.isinf(kept):
            return max(2 * kept, self.view.least)
        # More replications narrow the interval but leave the bias, which only length removes.
        allowed = _BIAS_SHARE * precision.half_width(self.forecast.mean)
        with np.errstate(invalid="ignore", divide="ignore"):
            kept *= np.fmax.reduce(np.abs(self.bias(warmup, kept)) / allowed, initial=1)
        # An automatic warm-up stops at half of the run.
        kept = max(kept, warmup) if self.description.warmup == "auto" else kept
        return max(round_up(warmup + kept), self.view.least)

    def cap(self, precision: Precision) -> int:
        """The most customers to go on to. It leaves room for a run whose controls turn out void."""
        model = self.description
        planned = self.customers(precision, self.plain_needs(precision))
        usual = max(_CAP_FACTOR * planned, _LOWEST_CAP // model.replications)
        return model.customers or int(min(usual, _HIGHEST_CAP))

    def start(self, precision: Precision) -> float:
        """Where a run first measures its intervals."""
        return self.customers(Precision(precision.size / math.sqrt(_MARGIN), precision.relative))


def _customers_to_even_out(law: Law) -> float:
    """A long service S adds about S² to the waits. This many S² have a sum of skewness 1."""
    if not law.mean:
        return 0.0
    fourth, sixth = (law.moment(order) / law.mean**order for order in (4, 6))
    return (sixth / fourth) ** 2 / fourth if sixth < 1e100 else math.inf


def round_up(customers: float) -> float:
    """To three significant digits."""
    if math.isinf(customers):
        return customers
    step = 10 ** max(len(str(int(customers))) - 3, 0)
    return math.ceil(customers / step) * step


def about(customers: float) -> str:
    if customers < 1e9:
        return f"about {round_up(customers):,}"
    return f"about {customers:.2g}" if math.isfinite(customers) else "countless"


def first_case(description: Description) -> Case:
    """The case that a run starts with. A precision decides its length or its replications."""
    precision = description.precision
    if precision is None:
        if description.precision_of is not None:
            cause = "needs a precision, such as 1%"
            raise InputError(cause, "precision_of", list(description.precision_of))
        return description.prepare()
    clock = description.load()
    if (found := description.replication_plan(precision)) is not None:
        replicated = description.replace(replications=found.replications)
        return replicated.case_of(description.own_length(), clock)
    description, customers, cap = _planned(description, precision)
    return description.case_of(customers, clock, cap)


def _planned(description: Description, precision: Precision) -> tuple[Description, int, int]:
    """The model to run, the customers to start with, and the most to go on to."""
    try:
        if description.replayed:
            raise NoSteadyState(
                "a trace has a fixed length, so it cannot go on; resample it with empirical:"
            )
        planner = Planner.of(description)
        planner.check_finite()
    except NoSteadyState as error:
        raise InputError(error.cause, "precision", str(precision)) from None
    planner = planner.for_precision(precision)
    planned = planner.customers(precision)
    cap = planner.cap(precision)
    if planned > cap and description.customers is None:
        cause = (
            f"takes {about(planned)} customers, beyond the default cap of {cap:.0e}; "
            "ask for less, or set a cap with --customers"
        )
        raise InputError(cause, "precision", str(precision))
    return planner.description, int(min(planner.start(precision), cap)), cap

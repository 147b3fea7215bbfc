"""Builds a run's estimates, each with its interval and its theory, and the datasets to store.

Most of them are kept as functions of the tallies. So those that nobody reads cost nothing, and the
replications can come a part at a time. Such a function must not refer to the Summary: that cycle
would keep the tallies in memory after the result has gone.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mpiqueue.stats import drift, histogram, intervals
from mpiqueue.stats.datasets import TABLES, Estimate, Variable
from mpiqueue.stats.drift import Drift
from mpiqueue.stats.histogram import PERCENTS, percentile_name
from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.metrics import Metric, Metrics, Ratio, Where
from mpiqueue.stats.places import Places
from mpiqueue.stats.records import Records, Rows
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import Clock

PLACES, WHOLE, EVERYWHERE = slice(0, -1), slice(-1, None), slice(None)

#: Gives values [unit, ...] from rows [unit, ...].
Values = Callable[[Arrays], NDArray[Any]]

#: Fewer batches than this give no interval.
_FEWEST_BATCHES = 4
#: A batch should last this many relaxation times: a batch of t understates the variance by 1/t.
_RELAXATIONS = 20
#: A percentile's interval needs this many customers beyond it in each batch or replication.
_TAIL_CUSTOMERS = 10
#: It also needs this many separate excursions beyond it in the whole run. With fewer than the
#: second number in each unit, the units' own percentiles scatter too little.
_FEWEST_EXCURSIONS, _AMPLE_EXCURSIONS = 12, 10
#: A percentile that this share of the units reach by themselves is passed often enough.
_COMMON = 0.4
#: Replications' own estimates are kept for paired comparisons, up to this many numbers.
_MOST_UNIT_VALUES = 2 * 10**6

_MEANINGS = {
    "estimate": "NaN where the metric does not apply",
    "half_width": "of the 95% confidence interval",
    "theory": "the value that queueing theory gives",
    "theory_exact": "1 where the theory is exact, 0 where it is an approximation",
}


class Summary:
    """A model's `summarise` fills one in."""

    def __init__(self, records: Records, clock: Clock, places: Places) -> None:
        self.records, self.clock, self.places = records, clock, places
        self.title = ""
        #: What to run more of, for narrower intervals.
        self.effort = "customers"
        #: Whether a replication's length is part of the model, as in a run to a time.
        self.fixed_length = False
        self.notes: list[str] = []
        #: The notes which say that some estimate or interval on show may be wrong.
        self.cautions: list[str] = []
        #: Notes for a run that several ranks have shared.
        self.rank_notes: list[str] = []
        #: Metrics of the method rather than the model, which the printed summary leaves out.
        self.diagnostics: list[str] = []
        self.variables = {"replication": Variable(("replication",), records.numbers)}
        self._sizes = {"replication": records.count, "place": len(places)}
        self._replicated = records.count > 1
        #: Sums of the batches that stand in for replications, or none.
        self.batches = {} if self._replicated else _regroup(records.batches)
        #: How many independent units are behind the intervals.
        self.units = records.count if self._replicated else len(self.batches.get("count", ()))
        self.metrics = Metrics(records, len(places))
        #: The places whose batches look too correlated for their intervals to hold.
        self.doubtful = np.zeros(len(places), bool)
        #: For each metric, the places with any other caution that a longer run would lift.
        self.too_short: dict[str, NDArray[np.bool_]] = {}
        #: The places whose traffic is sure to be 1 or more, or that such a place holds up.
        self.overloaded = np.zeros(len(places), bool)
        #: Those whose mean wait is infinite, because a service time's variance is.
        self.infinite = np.zeros(len(places), bool)
        self._scarce_tail = self._clustered_tail = False

    def estimate(self, metric: str, place: int) -> Estimate:
        """At the place with this index."""
        value, width, theory, exact = self.metrics.columns(metric, TABLES)[:, place].tolist()
        label = str(self.places.labels()[place])
        return Estimate(
            metric, label, value, width, theory, None if math.isnan(theory) else exact > 0
        )

    def estimates(self, metric: str) -> tuple[Floats, Floats]:
        """A metric's estimates and half-widths [place], with NaN where there is none."""
        estimate, width = self.metrics.columns(metric, TABLES[:2])
        return estimate, width

    def applies(self, metric: str) -> NDArray[np.bool_]:
        """The places that have a metric, even if no customer came there."""
        found = np.zeros(len(self.places), bool)
        found[self.metrics[metric].where] = True
        return found

    def binned(self, metric: str) -> NDArray[np.bool_]:
        """The places where a histogram's bins set the width of a percentile's interval."""
        found, own = np.zeros(len(self.places), bool), self.metrics[metric]
        if own.centre is not None:
            found[own.where] = self.estimates(metric)[1][own.where] == own.resolution
        return found

    def coordinate(self, name: str, values: ArrayLike, meaning: str = "") -> None:
        self.dataset(name, (name,), values, meaning)
        self._sizes[name] = len(self.variables[name].data)

    def dataset(self, name: str, dimensions: Sequence[str], data: ArrayLike, meaning: str) -> None:
        self.variables[name] = Variable(tuple(dimensions), np.asarray(data), meaning)

    def rows(
        self,
        name: str,
        dimensions: Sequence[str],
        values: Values,
        meaning: str,
        dtype: DTypeLike = float,
    ) -> None:
        """Store values [replication, *dimensions], whose coordinates are in place."""

        def fill(out: Any, rows: slice, part: Arrays) -> None:
            out[rows] = values(part)

        dimensions = ("replication", *dimensions)
        shape = tuple(map(self._sizes.__getitem__, dimensions))
        self.variables[name] = Variable(dimensions, Rows(self.records, shape, dtype, fill), meaning)

    def moments(self, name: str, dimensions: Sequence[str], sums: Ratio, meaning: str) -> None:
        """Store raw moments [replication, ..., order], from sums of powers of ticks and counts."""
        if "order" not in self.variables:
            self.coordinate("order", np.arange(1, 5))
        self.rows(name, (*dimensions, "order"), partial(_moments, sums, self.clock.tick), meaning)

    def evaluate(self, ratio: Ratio) -> tuple[Floats, Floats | None]:
        """A ratio that is no metric: its estimate, and its half-width if there are units."""
        found = self.metrics.settled(Metric(EVERYWHERE, ratio, self.batches))
        return found.estimate, found.half_width if self.units else None

    def ratio(self, metric: str, where: Where, ratio: Ratio, *, watch: bool = False) -> None:
        """Estimate a ratio of sums. With `watch`, test its batches for correlation."""
        own = self.metrics[metric] = Metric(where, ratio, self.batches)
        if watch and self.batches:
            varies = self.metrics.settled(own).standard_error > 1e-6 * np.abs(own.estimate)
            self.doubtful[where] |= intervals.correlated(own.residuals(self.batches)) & varies

    def mean(self, metric: str, where: Where, values: Values) -> None:
        """Estimate the mean of values [replication, place] that each replication gives once."""
        self.metrics[metric] = Metric(where, unweighted(values), {})

    def percentiles(
        self, metric: str, where: Where, name: str, rows: Where, percents: Sequence[float]
    ) -> None:
        """Estimate `metric`_p50 and so on from some rows of the histogram `name` [row, bin].

        The estimate is the pooled percentile, and the interval comes from the scatter of the
        units' own percentiles about it ("sectioning").
        """
        counts, time = self.records.histograms[name][rows], self.clock.time
        customers, indexes = counts.sum(axis=-1), np.arange(len(self.places))[where]
        pooled = time(
            np.where(customers[:, None] > 0, histogram.percentiles(counts, percents), np.nan)
        )
        blur = time(histogram.blur(counts, percents))
        # Long times come in clusters, of about as many customers as the correlation multiplies
        # the variance of the mean by. This many clusters are as good as independent.
        variance = time(time(histogram.variance(counts)))
        clusters = np.fmin(divide(variance, self.standard_errors(metric)[where] ** 2), customers)
        clusters[variance == 0] = customers[variance == 0]
        # The slope of the tail at a percentile is taken from the usual one well before it.
        earlier = [
            max((x for x in PERCENTS if 100 - x > 1.5 * (100 - p)), default=p) for p in percents
        ]
        rises = pooled - time(histogram.percentiles(counts, earlier))
        for index, percent in enumerate(percents):
            tail = 1 - percent / 100

            def own(sums: Arrays, index: int = index) -> tuple[Floats, Floats]:
                return time(sums[f"{name}_percentiles"][:, rows, index]), sums["count"][:, None]

            found = Metric(where, own, self.batches, pooled[:, index])
            self.metrics[percentile_name(metric, percent)] = found
            found.resolution = blur[:, index]
            if not self.units:
                continue
            excursions = np.where(pooled[:, index] > 0, clusters * tail, np.inf)
            if (excursions < _AMPLE_EXCURSIONS * self.units).any() and self.units >= BATCHES // 2:
                # A heavy tail makes the clusters seem long. Units that each reach the percentile
                # by themselves show that it is common.
                excursions[self._reaching(found) > _COMMON * self.units] = np.inf
            # Days cannot be made longer, so many of them must do for a few long ones.
            units = min(self.units, BATCHES) if self.fixed_length else self.units
            scarce = customers * min(tail, 1 - tail) < _TAIL_CUSTOMERS * units
            clustered = ~scarce & (excursions < _FEWEST_EXCURSIONS) & (tail < 0.5)
            if (scarce | clustered).any():
                found.withdrawn.append(indexes[scarce | clustered])
                self._scarce_tail |= bool(scarce.any())
                self._clustered_tail |= bool(clustered.any())
            if earlier[index] < percent:
                # The count of excursions is about Poisson. The tail's slope turns that into time.
                slope = rises[:, index] / math.log((100 - earlier[index]) / (100 - percent))
                error = divide(slope, np.sqrt(excursions))
                few = excursions < _AMPLE_EXCURSIONS * self.units
                found.least = np.where(few, intervals.student(BATCHES - 1) * error, 0)
            short = ~scarce & (customers * min(tail, 1 - tail) < _TAIL_CUSTOMERS * self.units)
            if short.any():
                # Such a day's own percentile says little. At worst, it is all on one side.
                reach = histogram.reach(counts, percent, np.fmin(clusters, self.units))
                found.least = np.where(short, np.fmax(found.least, time(reach)), found.least)

    def _reaching(self, percentile: Metric) -> NDArray[np.int64]:
        """How many units have a percentile of their own that is at least the pooled one."""
        parts = [self.batches] if self.batches else self.records
        level = np.asarray(percentile.centre)
        own = (divide(*percentile.ratio(part)) >= level for part in parts)
        return np.sum([reached.sum(axis=0) for reached in own], axis=0)

    def histograms(self, named: dict[str, NDArray[np.int64]]) -> None:
        """Store histograms [place, bin], cut to the bins from the first in use to the last."""
        used = np.flatnonzero(sum(counts.sum(axis=0) for counts in named.values()))
        beyond_zero = used[used > 0]
        kept = np.r_[0, beyond_zero[0] : beyond_zero[-1] + 1] if len(beyond_zero) else np.r_[0]
        self.coordinate("bin", self.clock.time(histogram.edges()[kept]), "where the bin starts")
        for name, counts in named.items():
            meaning = f"customers by {name}, all replications together"
            self.dataset(f"{name}_histogram", ("place", "bin"), counts[:, kept], meaning)

    def length_distribution(self, name: str) -> None:
        """Store the share of time at each length, from the sum `name` [unit, place, length]."""
        share, width = self.evaluate(lambda s: (s[name], s[name].sum(axis=-1, keepdims=True)))
        self.coordinate("length", np.arange(share.shape[-1]), "the last stands for all above it")
        meaning = "share of time with this many customers present"
        self.dataset("length_probability", ("place", "length"), share, meaning)
        if width is not None:
            self.dataset("length_half_width", ("place", "length"), width, "95% half-width")
        full = share[:, -1] > 1e-3
        if full.any():
            self.note(
                f"The length at {self.name(full)} often passed {share.shape[-1] - 1}, where its "
                "distribution is cut off. Raise max-length to see the rest."
            )

    def timeline(self, ratio: Ratio, meaning: str) -> None:
        """Store a ratio [batch, place] along the first replication, the warm-up included."""
        parts = [sums for sums in (self.records.warmup, self.records.batches) if sums]
        if parts:
            ends = np.concatenate([sums["count"] for sums in parts]).cumsum().astype(np.int64)
            means = np.concatenate([divide(*ratio(sums)) for sums in parts])
            self.coordinate("batch", ends, "the batch's last customer")
            self.dataset("batch_mean", ("batch", "place"), means, meaning)

    def theory(self, metric: str, where: Where, values: ArrayLike, exact: ArrayLike) -> None:
        """Put theory beside an estimate. NaN stands for none."""
        if metric in self.metrics:
            self.metrics[metric].theory.append((where, values, exact))

    def withdraw(self, metrics: Sequence[str], where: Where, *, percentiles: bool) -> None:
        """Take the interval from estimates that have no finite steady-state value. `percentiles`
        takes it from those metrics' percentiles and service levels too."""
        for label, metric in self.metrics.items():
            if label in metrics or (percentiles and re.split("_p|_within_", label)[0] in metrics):
                metric.withdrawn.append(where)
        if "delay" in metrics:
            self.doubtful[where] = False

    def withdrawn(self, metric: str) -> NDArray[np.bool_]:
        """The places where a metric has lost its interval. There are none if the run lacks it."""
        found = np.zeros(len(self.places), bool)
        for where in self.metrics[metric].withdrawn if metric in self.metrics else ():
            found[where] = True
        return found

    def check_batch_length(self, relaxation: Floats) -> None:
        """Doubt the intervals at the places whose relaxation, in customers, outlasts a batch."""
        if self.batches:
            self.doubtful[PLACES] |= self.batches["count"].mean() < _RELAXATIONS * relaxation

    def standard_errors(self, metric: str, *, withdrawn: bool = False) -> Floats:
        """[place], with NaN where the metric has no interval, unless that was only `withdrawn`."""
        errors, own = np.full(len(self.places), np.nan), self.metrics[metric]
        if self.metrics.has_interval(own):
            errors[own.where] = self.metrics.settled(own).standard_error
            for where in () if withdrawn else own.withdrawn:
                errors[where] = np.nan
        return errors

    def has_empty_units(self, metric: str, *, or_full: bool = False) -> NDArray[np.bool_]:
        """The places where some batch or replication has a value of 0, `or_full` of 1."""
        found, own = np.zeros(len(self.places), bool), self.metrics[metric]
        for part in [own.batches] if own.batches else self.records:
            amounts, whole = own.ratio(part)
            found[own.where] |= ((amounts == 0) | (or_full & (amounts == whole))).any(axis=0)
        return found

    def allow(self, metric: str, errors: Floats) -> None:
        """Widen a metric's intervals to cover errors [place] that the units do not show."""
        if own := self.metrics.get(metric):
            own.allowance = np.nan_to_num(errors[own.where])

    def mark_skewed(self, metrics: Iterable[str]) -> None:
        """Widen the intervals of those metrics, if the run has them, by `skew_factor`."""
        for name in self.metrics.keys() & set(metrics):
            self.metrics[name].skewed = True

    def drift(self, watched: Values) -> Drift | None:
        """Test the replications, or the batches, for drift. None if there are too few."""
        if self.batches:
            return drift.of_batches(watched(self.batches) / self.batches["count"][:, None, None])
        return drift.of_replications(self.records.phases) if self._replicated else None

    def caution(self, text: str) -> None:
        if text not in self.notes:
            self.cautions.append(text)
        self.note(text)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def name(self, chosen: NDArray[np.bool_]) -> str:
        """Some places in words: "queue 3", "queues 1, 2 and the system"."""
        return self.places.in_words(chosen)

    @property
    def method(self) -> str:
        """Where the intervals come from."""
        kind = "replications" if self._replicated else "batch means"
        return f"{self.units:,} {kind}" if self.units else "none"

    def finish(self, *, replayed: bool = False) -> None:
        """Add the last notes. A `replayed` run is of a trace, so cannot be made longer."""
        longer = "" if replayed else f" Run more {self.effort}."
        if self._scarce_tail and self.fixed_length:
            self.note(f"A percentile with too few customers beyond it has no interval.{longer}")
        elif self._scarce_tail:
            unit = "replication" if self._replicated else "batch"
            self.note(
                f"A percentile with fewer than {_TAIL_CUSTOMERS} customers beyond it in each "
                f"{unit} has no interval.{longer}"
            )
        if self._clustered_tail:
            self.note(
                f"A percentile that the queue passed in fewer than {_FEWEST_EXCURSIONS} separate "
                f"excursions has no interval.{longer}"
            )
        if self.batches and self.doubtful.any():
            self.caution(
                f"The batches at {self.name(self.doubtful)} are too correlated for the "
                f"intervals to hold: they are probably too narrow.{longer}"
            )
        if not self.units and replayed:
            self.note("The trace is too short, or too unlike a steady flow, to give intervals.")
        elif not self.units:
            self.note("One run gives no confidence interval here. Ask for 2 or more replications.")

    def datasets(self) -> tuple[dict[str, Variable], Callable[[str, str], Estimate | None]]:
        """All the datasets, with the estimates as tables [metric, place]; and a function that finds
        one estimate, by its metric and place, without making those tables."""
        metrics, places, variables = self.metrics, self.places, self.variables
        names = partial(np.array, list(metrics), np.dtypes.StringDType())
        variables["metric"] = Variable(("metric",), names)
        variables["place"] = Variable(("place",), places.labels)
        for name, meaning in _MEANINGS.items():
            variables[name] = Variable(("metric", "place"), partial(metrics.table, name), meaning)
        if 0 < self.units * len(places) <= _MOST_UNIT_VALUES:
            numbers = partial(np.arange, 1, self.units + 1)
            variables["unit"] = Variable(("unit",), numbers, "replication or batch")
            shape = (len(metrics), self.units, len(places))
            variables["residual"] = Variable(
                ("metric", "unit", "place"),
                Rows(self.records, shape, float, metrics.fill_residuals),
                "each unit's own estimate less the overall one, for paired comparisons",
            )

        def find(metric: str, place: str) -> Estimate | None:
            if metric not in metrics or (index := places.index(place)) is None:
                return None
            return Estimate.of(metric, place, metrics.columns(metric, TABLES)[:, index].tolist())

        return variables, find


def unweighted(values: Values) -> Ratio:
    """The ratio that is the mean of some values over the units."""

    def ratio(rows: Arrays) -> tuple[Floats, Floats]:
        own = values(rows)
        return own, np.ones((len(own),) + (1,) * (own.ndim - 1))

    return ratio


def _moments(sums: Ratio, tick: float, part: Arrays) -> Floats:
    powers, count = sums(part)
    moments = divide(powers, count.reshape(count.shape + (1,) * (powers.ndim - count.ndim)))
    flat = moments.reshape(len(moments), -1)  # NumPy is slow to broadcast along a short axis
    flat *= np.tile([tick**order for order in range(1, 5)], flat.shape[1] // 4)
    return flat.reshape(moments.shape)


def _regroup(batches: Arrays) -> Arrays:
    """Join neighbouring batches into at most BATCHES of about equal size."""
    if not batches or len(batches["count"]) < _FEWEST_BATCHES:
        return {}
    counts = batches["count"]
    if len(counts) <= BATCHES:
        return batches
    groups = ((counts.cumsum() - counts / 2) * BATCHES // counts.sum()).astype(int)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    return {name: np.add.reduceat(array, starts) for name, array in batches.items()}

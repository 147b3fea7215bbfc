"""Builds a run's estimates, each with its interval and its theory, and the datasets to store."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.stats import histogram, intervals
from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.tallies import Arrays, Record
from mpiqueue.store.result import SYSTEM, Variable
from mpiqueue.streams.clock import Clock

#: Indexes of places: the model's own in order, and then the system.
Where = int | slice | NDArray[Any]
PLACES, WHOLE, EVERYWHERE = slice(0, -1), slice(-1, None), slice(None)

#: Gives the numerators and denominators [unit, place] of a ratio from sums [unit, ...].
Ratio = Callable[[Arrays], tuple[Floats, Floats]]

#: One run is cut into about this many batches.
BATCHES = 32
#: Fewer batches than this give no interval.
_FEWEST_BATCHES = 4
#: A batch should last this many relaxation times: a batch of t understates the variance by 1/t.
_RELAXATIONS = 20
#: A percentile's interval needs this many customers beyond it in each batch or replication.
_TAIL_CUSTOMERS = 10
#: Replications' own estimates are kept for paired comparisons, up to this many numbers.
_MOST_UNIT_VALUES = 2 * 10**6


class Summary:
    """A model's `summarise` fills one in. `noun` says what its places are, such as "queue"."""

    def __init__(self, record: Record, clock: Clock, noun: str, names: ArrayLike) -> None:
        self.record, self.clock, self.noun = record, clock, noun
        self.places = np.append(np.asarray(names).astype(np.dtypes.StringDType()), SYSTEM)
        self.title = ""
        self.notes: list[str] = []
        self.variables: dict[str, Variable] = {}
        self._replicated = len(record.replications) > 1
        #: Sums of the independent units behind the intervals, or none.
        self.units = record.sums if self._replicated else _regroup(record.batches)
        self._columns: dict[str, dict[str, NDArray[Any]]] = {
            name: {} for name in ("estimate", "half_width", "theory", "theory_exact", "residual")
        }
        #: The places whose batches look too correlated for their intervals to hold.
        self.doubtful = np.zeros(len(self.places), bool)
        #: For each percentile, the places where the histogram's bins set the interval's width.
        self.binned: dict[str, NDArray[np.bool_]] = {}
        self._scarce_tail = False
        self.coordinate("replication", np.array(record.replications) + 1)

    @property
    def unit_count(self) -> int:
        return len(self.units["count"]) if self.units else 0

    @property
    def metrics(self) -> list[str]:
        return list(self._columns["estimate"])

    def estimates(self, metric: str) -> tuple[Floats, Floats]:
        """A metric's estimates and half-widths [place], with NaN where there is none."""
        none = np.full(len(self.places), np.nan)
        return self._columns["estimate"][metric], self._columns["half_width"].get(metric, none)

    def coordinate(self, name: str, values: ArrayLike, meaning: str = "") -> None:
        self.dataset(name, (name,), values, meaning)

    def dataset(self, name: str, dimensions: Sequence[str], data: ArrayLike, meaning: str) -> None:
        self.variables[name] = Variable(tuple(dimensions), np.asarray(data), meaning)

    def moments(
        self, name: str, dimensions: Sequence[str], sums: Floats, count: Floats, meaning: str
    ) -> None:
        """Store raw moments [replication, ..., order], from sums of powers of ticks."""
        self.coordinate("order", np.arange(1, 5))
        counts = np.where(count == 0, np.nan, count)
        moments = sums / counts.reshape(count.shape + (1,) * (sums.ndim - count.ndim))
        for order in range(4):  # NumPy is slow to broadcast along so short an axis
            moments[..., order] *= self.clock.tick ** (order + 1)
        self.dataset(name, ("replication", *dimensions, "order"), moments, meaning)

    def _set(self, column: str, metric: str, where: Where, values: ArrayLike) -> None:
        rows = self._columns[column]
        if metric not in rows:
            units = (self.unit_count,) if column == "residual" else ()
            rows[metric] = np.full((*units, len(self.places)), np.nan)
        rows[metric][..., where] = values

    def _interval(self, metric: str, where: Where, errors: Floats, least: ArrayLike = 0) -> None:
        self._set("half_width", metric, where, np.maximum(intervals.half_width(errors), least))
        if self.unit_count * len(self.places) <= _MOST_UNIT_VALUES:
            self._set("residual", metric, where, errors)

    def evaluate(self, ratio: Ratio) -> tuple[Floats, Floats | None]:
        """A ratio's estimate, and its residuals [unit, ...] if there are units."""
        numerators, denominators = ratio(self.record.sums)
        estimate = divide(numerators.sum(axis=0), denominators.sum(axis=0))
        if not self.units:
            return estimate, None
        if not self._replicated:
            numerators, denominators = ratio(self.units)
        return estimate, intervals.residuals(numerators, denominators, estimate)

    def ratio(self, metric: str, where: Where, ratio: Ratio, *, watch: bool = False) -> None:
        """Estimate a ratio of sums. With `watch`, test its batches for correlation."""
        estimate, errors = self.evaluate(ratio)
        self._set("estimate", metric, where, estimate)
        if errors is not None:
            self._interval(metric, where, errors)
            if watch and not self._replicated:
                varies = intervals.half_width(errors) > 1e-6 * np.abs(estimate)
                self.doubtful[where] |= intervals.correlated(errors) & varies

    def mean(self, metric: str, where: Where, values: Floats) -> None:
        """Estimate the mean of values [replication, place] that each replication gives once."""
        self._set("estimate", metric, where, values.mean(axis=0))
        if self._replicated:
            self._interval(metric, where, values - values.mean(axis=0))

    def percentiles(self, metric: str, where: Where, name: str, rows: Where) -> None:
        """Estimate `metric`_p50 and so on from some rows of the histogram `name` [row, bin].

        The estimate is the pooled percentile, and the interval comes from the scatter of the
        units' own percentiles about it ("sectioning").
        """
        counts = self.record.histograms[name][rows]
        customers = counts.sum(axis=-1)
        pooled = np.where(customers[:, None] > 0, histogram.percentiles(counts), np.nan)
        blur = self.clock.time(histogram.blur(counts))
        for index, percent in enumerate(histogram.PERCENTS):
            label, estimate = f"{metric}_p{percent}", self.clock.time(pooled[:, index])
            self._set("estimate", label, where, estimate)
            if not self.units:
                continue
            sums = self.clock.time(self.units[f"{name}_percentiles"][:, rows, index])
            errors = intervals.residuals(sums, self.units["count"][:, None], estimate)
            scarce = customers * (1 - percent / 100) < _TAIL_CUSTOMERS * self.unit_count
            self._interval(label, where, np.where(scarce, np.nan, errors), blur[:, index])
            binned = self.binned.setdefault(label, np.zeros(len(self.places), bool))
            binned[where] = self.estimates(label)[1][where] == blur[:, index]
            self._scarce_tail |= bool(scarce.any())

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
        share, errors = self.evaluate(lambda s: (s[name], s[name].sum(axis=-1, keepdims=True)))
        self.coordinate("length", np.arange(share.shape[-1]), "the last stands for all above it")
        meaning = "share of time with this many customers present"
        self.dataset("length_probability", ("place", "length"), share, meaning)
        if errors is not None:
            width = intervals.half_width(errors)
            self.dataset("length_half_width", ("place", "length"), width, "95% half-width")
        full = share[:, -1] > 1e-3
        if full.any():
            self.note(
                f"The length at {self.name(full)} often passed {share.shape[-1] - 1}, where its "
                "distribution is cut off. Raise max-length to see the rest."
            )

    def timeline(self, ratio: Ratio, meaning: str) -> None:
        """Store a ratio [batch, place] along the first replication, the warm-up included."""
        parts = [sums for sums in (self.record.warmup, self.record.batches) if sums]
        if parts:
            ends = np.concatenate([sums["count"] for sums in parts]).cumsum().astype(np.int64)
            means = np.concatenate([divide(*ratio(sums)) for sums in parts])
            self.coordinate("batch", ends, "the batch's last customer")
            self.dataset("batch_mean", ("batch", "place"), means, meaning)

    def theory(self, metric: str, where: Where, values: ArrayLike, exact: ArrayLike) -> None:
        """Put theory beside an estimate. NaN stands for none."""
        if metric in self._columns["estimate"]:
            self._set("theory", metric, where, values)
            self._set("theory_exact", metric, where, exact)

    def withdraw(self, metrics: Sequence[str], where: Where, *, percentiles: bool) -> None:
        """Take the interval from estimates that have no finite steady-state value."""
        for column in ("half_width", "residual"):
            for label, row in self._columns[column].items():
                if label in metrics or (percentiles and label.rpartition("_p")[0] in metrics):
                    row[..., where] = np.nan
        self.doubtful[where] = False

    def check_batch_length(self, relaxation: Floats) -> None:
        """Doubt the intervals at the places whose relaxation, in customers, outlasts a batch."""
        if self.units and not self._replicated:
            self.doubtful[PLACES] |= self.units["count"].mean() < _RELAXATIONS * relaxation

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def name(self, chosen: NDArray[np.bool_]) -> str:
        """Some places in words: "queue 3", "queues 1, 2 and the system"."""
        indexes = np.flatnonzero(chosen)
        own = indexes[indexes < len(self.places) - 1]
        words = [str(name) for name in self.places[own[:5]]]
        if words:
            plural = "es" if self.noun.endswith("ch") else "s"
            words[0] = f"{self.noun}{plural if len(own) > 1 else ''} {words[0]}"
        words += [f"{len(own) - 5:,} more"] if len(own) > 5 else []
        words += ["the system"] if len(own) < len(indexes) else []
        return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))

    @property
    def method(self) -> str:
        """Where the intervals come from."""
        kind = "replications" if self._replicated else "batch means"
        return f"{self.unit_count:,} {kind}" if self.units else "none"

    def finish(self, *, replayed: bool = False) -> dict[str, Variable]:
        """All the datasets, with the estimates as tables [metric, place].

        A `replayed` run is of a trace, so the notes must not tell its user to make it longer.
        """
        longer = "" if replayed else " Run more customers."
        if self._scarce_tail:
            unit = "replication" if self._replicated else "batch"
            self.note(
                f"A percentile with fewer than {_TAIL_CUSTOMERS} customers beyond it in each "
                f"{unit} has no interval.{longer}"
            )
        if self.doubtful.any():
            self.note(
                f"The batches at {self.name(self.doubtful)} are too correlated for the "
                f"intervals to hold: they are probably too narrow.{longer}"
            )
        if not self.units and replayed:
            self.note("The trace is too short, or too unlike a steady flow, to give intervals.")
        elif not self.units:
            self.note("One run gives no confidence interval here. Ask for 2 or more replications.")
        metrics = self.metrics
        self.coordinate("metric", np.array(metrics, np.dtypes.StringDType()))
        self.coordinate("place", self.places)
        for column, meaning in (
            ("estimate", "NaN where the metric does not apply"),
            ("half_width", "of the 95% confidence interval"),
            ("theory", "the value that queueing theory gives"),
            ("theory_exact", "1 where the theory is exact, 0 where it is an approximation"),
        ):
            self.dataset(column, ("metric", "place"), self._table(column, metrics), meaning)
        if self._columns["residual"]:
            self.coordinate("unit", np.arange(1, self.unit_count + 1), "replication or batch")
            table = self._table("residual", metrics, self.unit_count)
            meaning = "each unit's own estimate less the overall one, for paired comparisons"
            self.dataset("residual", ("metric", "unit", "place"), table, meaning)
        return self.variables

    def _table(self, column: str, metrics: list[str], *middle: int) -> Floats:
        rows = self._columns[column]
        missing = np.broadcast_to(np.nan, (*middle, len(self.places)))
        if not rows:
            return np.broadcast_to(missing, (len(metrics), *missing.shape))
        return np.stack([rows.get(metric, missing) for metric in metrics])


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

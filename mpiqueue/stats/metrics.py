"""A run's metrics, each worked out from the tallies when it is first asked for."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.stats.intervals import Floats, Scatter, divide, skew_factor
from mpiqueue.stats.records import Records
from mpiqueue.stats.tallies import Arrays

#: Indexes of places: the model's own in order, and then the system.
Where = int | slice | NDArray[Any]
#: Gives the numerators and denominators [unit, place] of a ratio from rows [unit, ...].
Ratio = Callable[[Arrays], tuple[Floats, Floats]]


class Metric:
    """A ratio of sums at the places `where`.

    Its interval comes from the replications or, in a lone one, from any `batches`. A `centre`
    takes the ratio's place as the estimate.
    """

    def __init__(
        self, where: Where, ratio: Ratio, batches: Arrays, centre: Floats | None = None
    ) -> None:
        self.where, self.ratio, self.batches, self.centre = where, ratio, batches, centre
        #: The half-width is no less than this, and no run narrows it below `resolution`.
        self.least: Floats | float = 0.0
        self.resolution: Floats | float = 0.0
        #: An error that the units' scatter does not show, and that the interval must also cover.
        self.allowance: Floats | float = 0.0
        #: Whether it is a steady-state mean that a queue's long excursions dominate.
        self.skewed = False
        #: A further factor on the half-width that the units' scatter gives.
        self.widening: Floats | float = 1.0
        #: Places, values and whether those are exact.
        self.theory: list[tuple[Where, ArrayLike, ArrayLike]] = []
        #: Places that get no interval.
        self.withdrawn: list[Where] = []
        self.settled = False

    def settle(self, estimate: Floats, scatter: Scatter | None) -> None:
        """Take the ratio over all replications, and their scatter if there are several."""
        self.estimate = estimate if self.centre is None else self.centre
        if self.batches:
            scatter = Scatter.of(*self.ratio(self.batches))
        if scatter is not None:
            self.scatter = scatter
            self._scale = divide(np.array(scatter.units, float), scatter.denominator)
        self.settled = True

    @property
    def half_width(self) -> Floats:
        own = self.scatter.half_width(self.estimate) * self.widening
        if self.skewed:
            own *= skew_factor(self.estimate, self.standard_error)
        return np.maximum(np.hypot(own, self.allowance), np.maximum(self.least, self.resolution))

    @property
    def standard_error(self) -> Floats:
        return self.scatter.standard_error(self.estimate)

    def residuals(self, units: Arrays) -> Floats:
        """Each unit's share [unit, ...] in the error of the estimate, by the delta method."""
        numerators, denominators = self.ratio(units)
        errors = self.estimate * denominators
        np.subtract(numerators, errors, out=errors)
        return np.multiply(errors, self._scale, out=errors)


class Metrics(dict[str, Metric]):
    """The metrics by name, and their tables [metric, place]."""

    def __init__(self, records: Records, places: int) -> None:
        self._records, self._places = records, places

    def settled(self, metric: Metric) -> Metric:
        """One pass through files serves every metric so far; in memory, the others can wait."""
        if not metric.settled:
            self._settle([metric] if self._records.held else [metric, *self.values()])
        return metric

    def _settle(self, metrics: Iterable[Metric]) -> None:
        waiting = {metric for metric in metrics if not metric.settled}
        scatters: dict[Metric, Scatter] = {}
        for part in self._records if waiting else ():
            for metric in waiting:
                numerators, denominators = metric.ratio(part)
                if self._records.count == 1:
                    metric.settle(divide(numerators[0], denominators[0]), None)
                else:
                    own = Scatter.of(numerators, denominators)
                    scatters[metric] = scatters[metric].plus(own) if metric in scatters else own
        for metric, scatter in scatters.items():
            metric.settle(divide(scatter.numerator, scatter.denominator), scatter)

    def has_interval(self, metric: Metric) -> bool:
        return self._records.count > 1 or bool(metric.batches)

    def _entries(self, metric: Metric, column: str) -> list[tuple[Where, ArrayLike]]:
        """Places and their values in one table. Later entries override earlier ones."""
        if column == "estimate":
            return [(metric.where, self.settled(metric).estimate)]
        if column == "half_width":
            if not self.has_interval(metric):
                return []
            gaps = [(where, np.nan) for where in metric.withdrawn]
            return [(metric.where, self.settled(metric).half_width), *gaps]
        return [(where, x if column == "theory" else exact) for where, x, exact in metric.theory]

    def _spread(self, rows: list[list[tuple[Where, ArrayLike]]]) -> Floats:
        if not any(rows):
            return np.broadcast_to(np.nan, (len(rows), self._places))
        table = np.full((len(rows), self._places), np.nan)
        for index, entries in enumerate(rows):
            for where, values in entries:
                table[index, where] = values
        return table

    def columns(self, name: str, columns: Iterable[str]) -> Floats:
        """[column, place] for one metric, with NaN where there is no value."""
        return self._spread([self._entries(self[name], column) for column in columns])

    def table(self, column: str) -> Floats:
        """[metric, place] for one column."""
        if column in ("estimate", "half_width"):
            self._settle(self.values())
        return self._spread([self._entries(metric, column) for metric in self.values()])

    def fill_residuals(self, out: Any, rows: slice, part: Arrays) -> None:
        """Fill [metric, unit, place] for some replications, or for all the batches of one."""
        self._settle(self.values())
        if self._records.count == 1:
            rows = slice(0, out.shape[1])
        block = np.empty((rows.stop - rows.start, self._places))
        for index, metric in enumerate(self.values()):
            block.fill(np.nan)
            if self.has_interval(metric):
                block[:, metric.where] = metric.residuals(metric.batches or part)
                for where in metric.withdrawn:
                    block[:, where] = np.nan
            out[index, rows] = block

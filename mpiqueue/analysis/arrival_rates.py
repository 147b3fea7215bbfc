"""A trace's rate of arrival over time, and the ways in which it is no Poisson process.

Each test uses one fact: given how many Poisson arrivals fall in some spans of time together, they
are shared among the spans at random, in proportion to the expected numbers. Counts, unlike gaps,
are not upset by rounded time stamps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from mpiqueue.core.errors import InputError
from mpiqueue.streams.law import Floats
from mpiqueue.streams.traces import Trace

HOUR, DAY = 3600, 86400
FEWEST_ARRIVALS = 50
_MOST_SPANS, _MOST_RATES = 1 << 22, 10_080
#: A departure from Poisson counts if chance would give it less often than this, and it is large.
_LEVEL = 0.001
_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, HOUR)


class Dispersion(NamedTuple):
    """The variance of the counts in windows of time, over that of Poisson counts."""

    window: float
    ratio: float
    significant: bool


class Rates:
    """The rate in each period of length `every`, averaged over the cycles that the trace covers.

    The cycle is a day if the trace is in seconds and lasts as long. Without one, the periods run
    once from `start`, which is the beginning of the first arrival's period.
    """

    def __init__(self, trace: Trace, every: float | None, cycle: float | None) -> None:
        self._trace, self.count, self.dated = trace, trace.length, trace.column.dated
        self.in_seconds, self._step = trace.in_seconds, trace.resolution()
        ends = np.array([(block.min(), block.max()) for block in trace.clock_times()])
        self._first, self._last = float(ends.min()), float(ends.max())
        self.span = self._last - self._first
        if cycle is None and self.in_seconds and self.span >= DAY and self._step <= HOUR:
            cycle = DAY if every is None or every < DAY else None
        if cycle is not None and cycle > self.span:
            raise InputError(f"is longer than the trace, which lasts {self.span:g}", "cycle", cycle)
        self.cycle, self.every = cycle, every or self._usual_period(cycle)
        length = cycle or self.every
        self.start = self._first // length * length
        lengths = int((self._last - self.start) // length) + 1
        periods = round(cycle / self.every) if cycle else lengths
        if cycle and not math.isclose(periods * self.every, cycle):
            raise InputError(f"must divide the cycle, which is {cycle:g}", "every", f"{every:g}")
        cycles = lengths if cycle else 1
        if periods > _MOST_RATES or periods * cycles > _MOST_SPANS:
            cause = f"gives {periods * cycles:,} periods; choose a longer one"
            raise InputError(cause, "every", f"{self.every:g}")

        #: Arrivals, and the time observed, by [cycle, period].
        self.counts = self._counts(self.every, periods * cycles).reshape(cycles, periods)
        edges = self.start + self.every * np.arange(periods * cycles + 1)
        # The first and last arrival mark the ends, so half a gap is added beyond each.
        margin = self.span / (self.count - 1) / 2
        observed = np.diff(np.clip(edges, self._first - margin, self._last + margin))
        self.observed = observed.reshape(cycles, periods)
        # Where a cycle brings many arrivals, one with none is a day off or a hole in the log.
        empty = self.counts.sum(axis=1) == 0
        self.empty_cycles = int(empty.sum()) if self.count >= 10 * (~empty).sum() else 0
        if self.empty_cycles:
            self.observed[empty] = 0
        self.cycles = cycles - self.empty_cycles
        self.rates = self.counts.sum(axis=0) / np.maximum(self.observed.sum(axis=0), 1e-300)
        self.mean = self.count / float(self.observed.sum())
        self.bursts = self._bursts()

    def _usual_period(self, cycle: float | None) -> float:
        if cycle:
            return HOUR if self.in_seconds and cycle % DAY == 0 else cycle / 24
        wanted = self.span / min(max(self.count // 20, 1), 16)
        if self.in_seconds and 1 <= wanted <= HOUR:
            return max(next(x for x in _ROUND_SECONDS if x >= wanted), self._step)
        unit = (DAY if wanted > DAY / 2 else HOUR) if self.in_seconds and wanted > 1 else 1
        power = 10.0 ** math.floor(math.log10(max(wanted / unit, 1 if unit > 1 else 0)))
        return max(
            next(x * power * unit for x in (1, 2, 5, 10) if x * power * unit >= wanted), self._step
        )

    def _counts(self, width: float, spans: int) -> Floats:
        """The arrivals in each of so many spans of time from `start`."""
        counts, nudge = np.zeros(spans), min(self._step, width) * 1e-3
        for block in self._trace.clock_times():
            # Nudged, so that a time on an edge is never rounded down into the span before.
            which = np.minimum((block - self.start + nudge) // width, spans - 1).astype(np.int64)
            counts += np.bincount(which, minlength=spans)
        return counts

    def _bursts(self) -> Dispersion:
        """In windows that hold about 4 arrivals, or about 32 if the trace has enough of those."""
        usual_rate = float(self.rates @ self.counts.sum(axis=0)) / self.count
        width = max(4 / usual_rate, (self._last - self.start) / _MOST_SPANS)
        if self.count >= 200 * 64 and 8 * width <= self.every / 8:
            width *= 8
        width = math.ceil(width / self._step) * self._step
        spans = int((self._last - self.start) // width) + 1
        edges = self.start + width * np.arange(spans + 1)
        periods = self.start + self.every * np.arange(self.counts.size + 1)
        due = np.append(0, np.tile(self.rates * self.every, len(self.counts)).cumsum())
        counts, expected = self._counts(width, spans), np.diff(np.interp(edges, periods, due))

        # Each window is compared with its neighbour, so slow changes of the rate cancel.
        whole = slice(int((self._first - self.start) // width) + 1, spans - 1)
        pairs = len(counts[whole]) // 2
        counts, expected = (x[whole][: 2 * pairs].reshape(-1, 2) for x in (counts, expected))
        totals, shares = (
            counts.sum(axis=1),
            expected[:, 0] / np.maximum(expected.sum(axis=1), 1e-300),
        )
        used = (totals > 1) & (np.abs(shares - 0.5) < 0.2)
        if not (degrees := int(used.sum())):
            return Dispersion(width, 1.0, False)
        totals, shares = totals[used], shares[used]
        squares = (counts[used, 0] - totals * shares) ** 2 / (totals * shares * (1 - shares))
        ratio, tail = float(squares.mean()), stats.chi2.sf(squares.sum(), degrees)
        unlikely = min(tail, 1 - tail) < _LEVEL / 2
        return Dispersion(width, ratio, bool(unlikely and not 0.8 < ratio < 1.25))

    def _excess(self, counts: Floats, expected: Floats, floor: float) -> float:
        """By what share the counts' means differ from `expected`; 0 if chance may explain it, or
        if it is below `floor`."""
        counts, expected = counts[expected > 0], expected[expected > 0]
        if (degrees := len(counts) - 1) < 1:
            return 0.0
        # Bursts alone would scatter the counts this much more.
        scatter = max(self.bursts.ratio, 1.0)
        squares = float(((counts - expected) ** 2 / expected).sum())
        excess = math.sqrt(max(squares - degrees * scatter, 0) / self.count)
        return (
            excess if stats.chi2.sf(squares / scatter, degrees) < _LEVEL and excess > floor else 0.0
        )

    @property
    def varies(self) -> bool:
        """Whether the rate differs from period to period."""
        return (
            self._excess(self.counts.sum(axis=0), self.mean * self.observed.sum(axis=0), 0.05) > 0
        )

    @property
    def between_cycles(self) -> float:
        """The coefficient of variation of a whole cycle's rate, or 0 if there is no sign of any."""
        return self._excess(self.counts.sum(axis=1), self.observed @ self.rates, 0.05)

    @property
    def peak(self) -> int:
        """The period with the highest rate, among those observed for at least half their length."""
        times = self.observed.sum(axis=0)
        return int(np.where(times >= min(self.every / 2, times.max()), self.rates, -1).argmax())

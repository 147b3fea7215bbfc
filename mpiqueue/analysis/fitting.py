"""Statistics of a trace's durations or gaps, and the laws that fit them best.

Every law has the trace's mean, since waits depend on nothing more strongly. Its scv, on which they
depend next, stays within two standard errors of the trace's, and within that range is chosen for
the smallest Kolmogorov-Smirnov distance.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import parse_law
from mpiqueue.streams.traces import Trace

LAGS = 20
_BLOCK, _POINTS, _MOST_VALUES = 1 << 20, 2000, 8
#: The families that take any mean, with the range of scv that each is tried in.
_FAMILIES = {
    "gamma": (1e-6, 1e3),
    "lognormal": (1e-6, 1e6),
    "weibull": (1e-4, 1e3),
    "h2": (1.05, 1e6),
    "uniform": (1e-6, 0.333),
    "pareto": (1e-3, 1e6),
}


class Fit(NamedTuple):
    law: Law
    #: The largest difference between its distribution function and the trace's.
    distance: float


class Sample:
    """A trace's values. They are read a block at a time, so any length will do."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.mean, self.scv = trace, trace.mean, trace.scv
        self.count = sum(trace.column.counts)
        self.values, self.weights = trace.quadrature()
        #: The step to which the values are rounded, such as 60 for whole minutes.
        self.resolution = trace.resolution()
        self._below = np.append(0, self.weights.cumsum())
        # Comparing at a few thousand quantiles finds the distance to within 1 / _POINTS.
        points = np.unique(self._below[1:].searchsorted(np.linspace(0, 1, _POINTS)))
        self._points = np.minimum(points, len(self.values) - 1)

    @property
    def noise(self) -> float:
        """The distance from its own law that a sample of this size exceeds one time in twenty."""
        return 1.358 / math.sqrt(self.count)

    def quantile(self, probability: float) -> float:
        index = min(int(self._below[1:].searchsorted(probability)), len(self.values) - 1)
        return float(self.values[index])

    def autocorrelations(self) -> Floats:
        """At lags 1 to LAGS, or as far as the sample allows."""
        lags = min(LAGS, self.count - 1) if len(self.values) > 1 else 0
        sums, held = np.zeros(lags + 1), np.zeros(lags)
        # An arrival at time 0 ends no gap.
        for first in range(self.trace.length - self.count, self.trace.length, _BLOCK):
            block = self.trace.read(first, _BLOCK) - self.mean
            joined = np.append(held, block)
            sums += [block @ joined[lags - lag : len(joined) - lag] for lag in range(lags + 1)]
            held = joined[len(joined) - lags :]
        return sums[1:] / sums[0] if lags else sums[1:]

    def distance(self, law: Law) -> float:
        """A rounded value stands for all that round to it, so rounding alone is no misfit."""
        values = self.values[self._points]
        half = max(min(self.resolution, self.mean) / 2, 1e-9 * self.mean)
        after = self._below[self._points + 1] - law.cdf(values + half)
        before = self._below[self._points] - law.cdf(np.maximum(values - half, 0)) * (values > half)
        return float(max(np.abs(after).max(), np.abs(before).max()))

    def fits(self) -> list[Fit]:
        """The laws that can have the sample's mean and scv, the closest first."""
        mean = _text(self.mean)
        if len(self.values) == 1:
            return [Fit(parse_law(f"det:{self.mean:.10g}"), 0.0)]
        texts = [f"exp:{mean}"]
        if (phases := round(1 / max(self.scv, 1e-3))) > 1 and self._within(1 / phases):
            texts.append(f"erlang:{mean},k={phases}")
        texts += filter(None, [*map(self._best_of, _FAMILIES), self._best_two_phases()])
        found = []
        for text in texts:
            with contextlib.suppress(InputError):
                law = parse_law(text)
                law.sampler(Clock.for_laws([law]))  # refuses what a run would refuse
                found.append(Fit(law, self.distance(law)))
        if len(self.values) <= min(_MOST_VALUES, self.count / 5):
            found.append(Fit(self._discrete(), 0.0))
        # A second parameter always gains a little. The exponential has formulas, so it goes first
        # if it passes Lilliefors's (1969) test at 5%.
        passed = 1.06 / math.sqrt(self.count) if self._within(1) else -1
        return sorted(
            found, key=lambda x: (not (x.law.exponential and x.distance < passed), x.distance)
        )

    def _scv_range(self) -> tuple[float, float]:
        """Two standard errors either side of the scv, by the delta method."""
        x = self.values / self.mean
        influence = x**2 - 2 * (1 + self.scv) * x
        variance = self.weights @ (influence - self.weights @ influence) ** 2
        factor = math.exp(min(2 * math.sqrt(variance / self.count) / max(self.scv, 1e-12), 1))
        return self.scv / factor, self.scv * factor

    def _within(self, scv: float) -> bool:
        low, high = self._scv_range()
        return low <= scv <= high

    def _closest(self, text: Callable[[float], str], low: float, high: float) -> str | None:
        """The law `text(x)` with the smallest distance, for x from `low` to `high`."""
        from scipy.optimize import minimize_scalar

        if low > high:
            return None
        try:
            best = minimize_scalar(
                lambda x: self.distance(parse_law(text(math.exp(x)))),
                bounds=(math.log(low), math.log(high)),
                options={"xatol": 2e-3},
            )
        except InputError:
            return None
        return text(math.exp(best.x))

    def _best_of(self, family: str) -> str | None:
        (least, most), (low, high) = _FAMILIES[family], self._scv_range()
        start = f"{family}:{_text(self.mean)},scv="
        return self._closest(lambda scv: start + _text(scv, 3), max(low, least), min(high, most))

    def _best_two_phases(self) -> str | None:
        """Two exponential phases with the sample's mean and scv, which leaves one choice.

        The phases' means have the mean 1 and the variance (scv - 1) / 2, in units of the sample's
        mean. If one lies d below 1, the other lies variance / d above.
        """
        variance = (self.scv - 1) / 2
        if variance <= 0 or self._within(1):
            return None

        def text(fast: float) -> str:
            slow = 1 + variance / (1 - fast)
            share = float(_text((1 - fast) / (slow - fast), 3))
            rates = "/".join(_text(1 / (x * self.mean)) for x in (slow, fast))
            return f"hyperexp:{_text(self.mean)},probs={share:g}/{1 - share:.12g},rates={rates}"

        return self._closest(text, 1e-3, 0.99)

    def _discrete(self) -> Law:
        shares = np.diff(np.round(self._below, 6))
        values, probs = ("/".join(f"{x:.7g}" for x in row) for row in (self.values, shares))
        return parse_law(f"discrete:values={values},probs={probs}")


def correlated(autocorrelations: Floats, count: int) -> bool:
    """Whether the first ten lags add up to more than chance, and to enough to change a queue."""
    first = autocorrelations[:10]
    return abs(float(first.sum())) > max(3.3 * math.sqrt(len(first) / count), 0.1)


def _text(value: float, digits: int = 4) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"

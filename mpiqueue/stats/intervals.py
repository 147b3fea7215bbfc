"""95% confidence intervals from independent units: replications, or batches of one run."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@functools.cache
def student(degrees: int) -> float:
    """The two-sided 95% point of Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 0.975))


def divide(numerator: Floats, denominator: Floats) -> Floats:
    """A ratio that is NaN, without a warning, where there is nothing to divide by."""
    return numerator / _unless_zero(denominator, np.nan)


def _unless_zero(values: Floats, instead: float) -> Floats:
    return np.where(values == 0, instead, values)


class Scatter(NamedTuple):
    """What the interval of a ratio Σx / Σy needs of some units. Those of several parts add up.

    The residuals r = x − centre · y are about the part's own ratio, so that nothing large cancels.
    """

    units: int
    numerator: Floats
    denominator: Floats
    centre: Floats
    rr: Floats
    ry: Floats
    yy: Floats

    @staticmethod
    def of(x: Floats, y: Floats) -> "Scatter":
        """From numerators and denominators [unit, ...]."""
        # Along a short last axis, einsum is several times as fast as sum.
        numerator, denominator = np.einsum("i...->...", x), np.einsum("i...->...", y)
        centre = numerator / _unless_zero(denominator, np.inf)
        r = centre * y
        np.subtract(x, r, out=r)
        products = (np.einsum("i...,i...->...", a, b) for a, b in ((r, r), (r, y), (y, y)))
        return Scatter(len(x), numerator, denominator, centre, *products)

    def _about(self, centre: Floats) -> tuple[Floats, Floats]:
        """Σr² and Σry for another centre."""
        shift = self.centre - centre
        ry = self.ry + shift * self.yy
        return self.rr + shift * (self.ry + ry), ry

    def plus(self, other: "Scatter") -> "Scatter":
        x, y = self.numerator + other.numerator, self.denominator + other.denominator
        centre = x / _unless_zero(y, np.inf)
        rr, ry = map(np.add, self._about(centre), other._about(centre))
        return Scatter(self.units + other.units, x, y, centre, rr, ry, self.yy + other.yy)

    def standard_error(self, estimate: Floats) -> Floats:
        """By the delta method, for two or more units."""
        spread = np.sqrt(np.maximum(self._about(estimate)[0], 0))
        return divide(math.sqrt(self.units / (self.units - 1)) * spread, self.denominator)

    def half_width(self, estimate: Floats) -> Floats:
        return student(self.units - 1) * self.standard_error(estimate)


def skew_factor(estimate: Floats, standard_error: Floats) -> Floats:
    """How much wider than Student's t the interval of a mean wait, or the like, has to be.

    Such a mean is skewed in proportion to its relative error: a run that misses the longest
    excursions has both a low mean and a low variance. The slope was fitted to the coverage of
    short runs of M/G/1 and M/M/c. Below a relative error of 2.5% none is needed.
    """
    relative = np.minimum(standard_error / _unless_zero(np.abs(estimate), np.inf), 1)
    return 1 + 2.5 * np.maximum(relative - 0.025, 0)


def half_width(errors: Floats) -> Floats:
    """The half-width of the interval for the mean of two or more residuals [unit, ...]."""
    units = len(errors)
    return student(units - 1) * np.sqrt((errors**2).sum(axis=0) / (units * (units - 1)))


def correlated(errors: Floats) -> NDArray[np.bool_]:
    """Where neighbouring batches are too alike to pass for independent.

    Von Neumann's ratio test, one-sided. Its level, 0.5%, is shared among the columns, so that a
    long series of sound queues raises no more false alarms than one queue.
    """
    from scipy.special import ndtri

    units = len(errors)
    if units < 8:
        return np.zeros(errors.shape[1:], bool)
    spread = 2 * ((errors - errors.mean(axis=0)) ** 2).sum(axis=0)
    statistic = 1 - divide((np.diff(errors, axis=0) ** 2).sum(axis=0), spread)
    limit = -ndtri(0.005 / errors[0].size) * math.sqrt((units - 2) / (units**2 - 1))
    return statistic > min(limit, 0.8)

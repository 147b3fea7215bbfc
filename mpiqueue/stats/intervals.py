"""95% confidence intervals from independent units: replications, or batches of one run."""

import functools
import math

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
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(numerator, np.where(denominator == 0, np.nan, denominator))


def residuals(numerators: Floats, denominators: Floats, estimate: Floats) -> Floats:
    """Each unit's share [unit, ...] in the error of a ratio estimate, by the delta method."""
    return divide(numerators - estimate * denominators, denominators.mean(axis=0))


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

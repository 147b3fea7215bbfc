"""Canonical reflected Brownian motion (RBM): drift −1, diffusion coefficient 1, stationary mean ½.

Equation numbers are those of Whitt (1989). Every function takes numbers or arrays.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.options import amounts
from mpiqueue.streams.law import Floats

#: All that decays with time has underflowed by now.
_FOREVER = 2000.0


def _normal(time: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """t, 1 − Φ(√t) and √t φ(√t)."""
    from scipy.special import ndtr

    t = np.minimum(amounts(time, "time"), _FOREVER)
    return t, ndtr(-np.sqrt(t)), np.sqrt(t / (2 * math.pi)) * np.exp(-t / 2)


def rbm_covariance(lag: ArrayLike) -> Floats:
    """The stationary covariance, (26) in closed form. Twice its integral is ½, which is (27)."""
    t, tail, density = _normal(np.abs(lag))
    return ((1 - 2 * t - t**2) * tail + (1 + t) * density) / 2


def rbm_mean(time: ArrayLike) -> Floats:
    """The exact mean at some time after a start at 0, which (39) approximates."""
    t, tail, density = _normal(time)
    return 0.5 - (1 + t) * tail + density


def rbm_bias(length: ArrayLike, deleted: ArrayLike = 0) -> Floats:
    """The exact bias of the average over [deleted, deleted + length] after a start at 0.

    For a long run with nothing deleted it is −1/(4·length): (40), with its sign restored.
    """
    length, deleted = amounts(length, "length", zero=False), amounts(deleted, "deleted")
    # The integral of ½ − rbm_mean from t onwards is the covariance at lag t.
    return (rbm_covariance(deleted + length) - rbm_covariance(deleted)) / length


def rbm_average_variance(length: ArrayLike) -> Floats:
    """The exact variance of a stationary average over `length`, (38). It nears 1/(2·length)."""
    # (26) is a mixture of exponentials, and its weight √(x(1 − x)) suits Gauss-Chebyshev.
    angles = np.linspace(0, math.pi, 202)[1:-1]
    weights = np.sin(angles) ** 2 / (2 * (len(angles) + 1))
    decay = np.asarray(amounts(length, "length", zero=False))[..., None] / (1 + np.cos(angles))
    return 2 * ((decay + np.expm1(-decay)) / decay**2) @ weights


def percentile_inflation(tail: float) -> float:
    """The asymptotic variance of the level exceeded a share `tail` of the time, over the mean's.

    It follows from the Poisson equation of RBM for the indicator of that level.
    """
    return (1 - tail + tail * math.log(tail)) / tail

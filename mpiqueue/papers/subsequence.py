"""The longest increasing subsequence among a Poisson number of uniform points."""

import math

import numpy as np

from mpiqueue.stats.intervals import Floats


def longest_cdf(points: float) -> Floats:
    """P(L ≤ m) for m = 0, 1, … until it is 1, where `points` is the Poisson mean. Exact.

    It is the Fredholm determinant on {m, m + 1, …} of the discrete Bessel kernel
    K(x, y) = Σ J(x + s) J(y + s) over s ≥ 1, with J of those orders at 2√points.
    """
    from scipy.special import jv

    edge = 2 * math.sqrt(points)
    orders = np.arange(math.ceil(edge + 10 * edge ** (1 / 3) + 5))
    bessel = jv(orders[:, None] + orders + 1, edge)
    complement = np.eye(len(orders)) - bessel @ bessel.T
    return np.clip([np.linalg.det(complement[m:, m:]) for m in orders], 0, 1)


def longest_moments(points: float) -> tuple[float, float]:
    """The mean and the standard deviation of L."""
    beyond = 1 - longest_cdf(points)
    mean = float(beyond.sum())
    return mean, math.sqrt((2 * np.arange(len(beyond)) + 1) @ beyond - mean**2)

"""Tests from a run's own data whether it has reached steady state.

Every replication is tallied in four phases: the two halves of its warm-up, and the two halves of
the rest. A *level* is an amount for each customer in a phase, such as the wait at one place. In
steady state, the levels of all the phases have the same mean.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.tallies import Arrays

PHASES = 4
#: The chance that a run in steady state is said to drift, over all its places.
_FALSE_ALARMS = 0.005
#: A bias of this many standard errors leaves a 95% interval a coverage of 92%.
_TOLERATED_BIAS = 0.5
#: A queue's transient decays ever more slowly. After Whitt's warm-up, reflected Brownian motion has
#: twice the bias left that a geometric decay through the warm-up's two halves would leave.
_SLOWER_THAN_GEOMETRIC = 2
_SLOWEST_DECAY = 0.8
#: The later half's level over the earlier one's. An overloaded queue that starts empty gives 3.
_GROWTH = 2
#: One run's batches are not independent if it drifts, so only a very plain rise counts.
_PLAIN_RISE = 7


class Drift(NamedTuple):
    """Masks over a model's own places."""

    biased: NDArray[np.bool_]  #: where the start still shows in the estimates
    growing: NDArray[np.bool_]  #: where the level rises as it would in an overloaded queue


def pooled(amounts: Floats, customers: Floats) -> Arrays:
    """What the test needs of some replications. Those of several parts add up.

    `amounts` is [replication, phase, kind, place] and `customers` is [phase]. The first three
    contrasts are a phase's level less the last phase's, and the fourth is the level after the
    warm-up.
    """
    levels = amounts / np.maximum(customers, 1)[:, None, None]
    contrasts = levels - levels[:, -1:]
    contrasts[:, -1] = (amounts[:, 2] + amounts[:, 3]) / customers[2:].sum()
    contrasts[:, customers == 0] = 0
    return {
        "replications": np.array([float(len(amounts))]),
        "customers": customers * len(amounts),
        "sums": contrasts.sum(axis=0),
        "squares": np.einsum("i...,i...->...", contrasts, contrasts),
    }


def of_replications(phases: Arrays) -> Drift | None:
    """From the `pooled` phases of two or more replications."""
    from scipy.special import stdtrit

    count = int(phases["replications"][0]) if phases else 0
    if count < 2:
        return None
    customers, means = phases["customers"] / count, phases["sums"] / count
    errors = np.sqrt(np.maximum(phases["squares"] / count - means**2, 0) / (count - 1))
    early, late, rise, level = means[0], means[1], -means[2], means[3]
    limit = -stdtrit(count - 1, _FALSE_ALARMS / (4 * level.size))
    # Rounding alone must not count, where every replication is the same.
    real = np.abs(means) > np.maximum(limit * errors, 1e-6 * np.abs(level))

    # What is left of the transient is too faint to see, so it is extrapolated from the warm-up.
    # Noise must not pass for a slow decay, so each half is given the benefit of the doubt.
    decay = divide(np.abs(late) - errors[1], np.abs(early) + errors[0])
    decay = np.clip(np.nan_to_num(decay), 0, _SLOWEST_DECAY)
    left = _SLOWER_THAN_GEOMETRIC * np.abs(late) * customers[1] * decay / (1 - decay)
    lingers = real[1] & (left / customers[2:].sum() > _TOLERATED_BIAS * errors[3])
    growing = real[2] & (level + rise / 2 > _GROWTH * (level - rise / 2))
    return Drift((lingers | real[2]).any(axis=0), growing[0])


def of_batches(levels: Floats) -> Drift:
    """From the levels [batch, kind, place] of one run. A bias there shows as correlated batches."""
    half = len(levels) // 2
    first, second = levels[:half, 0], levels[-half:, 0]
    early, late = first.mean(axis=0), second.mean(axis=0)
    growing = late > _GROWTH * early
    if growing.any():
        error = np.sqrt(first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / math.sqrt(half)
        growing &= (late - early > _PLAIN_RISE * error) & (half >= 8)
    return Drift(np.zeros_like(growing), growing)

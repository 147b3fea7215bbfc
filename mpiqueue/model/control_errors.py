"""The errors that a controlled estimate's own scatter does not show.

A plain interval is wide enough to hide them. Once the terms have taken out the noise, they may be
most of what is left.
"""

import math

import numpy as np

from mpiqueue.model.description import Case
from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.summary import Summary
from mpiqueue.theory.brownian import rbm_covariance

#: A run that saw few waits at some place may have missed this many, each as long as a delay there.
_MISSED_WAITS = 4
#: The events that cut a long excursion short.
_LIMITS = ("loss", "abandonment", "baulking", "blocked")
#: A warm-up that is just long enough lasts this many relaxation times.
_RELAXATIONS = 4
#: In standard errors, the start biases a controlled estimate up to twice as much as a plain one. An
#: interval that is widened by this multiple of the plain bias covers that.
_START_MARGIN = 1.5


def hidden(summary: Summary, bias: Floats | float, metric: str) -> Floats:
    """The error [place] to allow for, as a share of the estimate, with the terms' own `bias`. It is
    infinite where the estimate must stay plain."""
    return np.hypot(np.hypot(_missed_waits(summary), _missed_limits(summary, metric)), bias)


def _missed_waits(summary: Summary) -> Floats:
    """Without the noise of its services, a delay is only as well known as its wait. So it stays
    plain where waits are rare, and the system allows for a few more of them."""
    rare = summary.withdrawn("wait")
    errors = np.where(rare, np.inf, 0)
    if rare.any():
        longest = np.fmax.reduce(summary.estimates("delay")[0][rare], initial=0)
        response = summary.metrics.settled(summary.metrics["response"])
        share = divide(np.array(_MISSED_WAITS * longest), response.scatter.numerator)
        errors[response.where] += np.nan_to_num(share)
    return errors


def _missed_limits(summary: Summary, metric: str) -> Floats | float:
    """If a limit such as a full buffer was seldom met, the fit takes the queue to have none.

    A limit at x mean lengths lowers the mean by a share x·exp(−x). A run whose plain estimate has
    the relative variance v meets it about 4·exp(−x)/v times, so can miss it only if exp(−x) < v.
    """
    if not any(summary.withdrawn(name).any() for name in _LIMITS):
        return 0.0
    relative = np.nan_to_num(divide(summary.standard_errors(metric), summary.estimates(metric)[0]))
    variance = np.clip(relative**2, 1e-30, 1 / math.e)
    return -variance * np.log(variance)


def start_factor(case: Case, replications: int) -> float:
    """How much wider an interval must be for the bias that each replication's warm-up leaves.

    That is from reflected Brownian motion (Whitt, 1989, section 4.6). It matters only where there
    are more replications than customers in each.
    """
    relaxation = case.description.warmup_needed() / _RELAXATIONS
    if replications == 1 or not relaxation:
        return 1.0
    left = float(rbm_covariance(case.warmup / relaxation))
    errors = left * math.sqrt(2 * relaxation * replications / (case.customers - case.warmup))
    return math.hypot(1, _START_MARGIN * errors)

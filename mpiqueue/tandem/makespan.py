"""A precision for a tandem without arrivals: the replications that pin down its makespan."""

import math

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.model.description import MOST_REPLICATIONS
from mpiqueue.model.view import ReplicationPlan
from mpiqueue.stats.intervals import student
from mpiqueue.stats.summary import Summary
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.theory.saturated import LARGEST_EXACT, quick_moments
from mpiqueue.theory.precision import Precision

_SATURATED = "Without arrivals, the precision is that of the makespan, and sets the replications."
#: Fewer replications than this give too rough a variance.
_FEWEST = 10
#: The chance that a sample's variance comes out too large for the precision, and the margin on a
#: standard deviation for heavy tails or unlike queues.
_RISK, _MARGIN = 0.001, 1.2


def forecast(model: Tandem, customers: int) -> tuple[float, float, bool]:
    """The makespan's mean and standard deviation, and whether the service is exponential.

    For any other they are cautious, and serve only to choose the replications.
    """
    law, *others = model.laws()
    means, variances = model.means(), model.scvs() * model.means() ** 2
    fixed = float(means.sum() + (customers - 1) * means.max())
    if others or model.line or law.moment(4) > 24.001 * law.mean**4:
        # The makespan is the longest path through the services: take the most variable path.
        return (
            fixed,
            _MARGIN * math.sqrt(variances.sum() + (customers - 1) * variances.max()),
            False,
        )
    # With a tail no heavier than the exponential's, scale the scatter of that one.
    mean, deviation = (law.mean * x for x in quick_moments(customers, model.width))
    spread = math.sqrt(law.scv)
    return fixed + spread * (mean - fixed), spread * deviation, law.exponential


def _replications(deviation: float, half_width: float) -> float:
    """Enough that the measured interval is all but sure to be this narrow."""
    from scipy.special import chdtri

    count = max(math.ceil(min((1.96 * deviation / half_width) ** 2, 1e30)), _FEWEST)
    while count <= MOST_REPLICATIONS:
        variance = deviation**2 * chdtri(count - 1, _RISK) / (count - 1)
        if student(count - 1) * math.sqrt(variance / count) <= half_width:
            break
        count += math.ceil(count / 100)
    return count


def _planned(model: Tandem, customers: int, precision: Precision) -> int:
    """The replications to run, which are at least as many as the model asks for."""
    for goal in model.precision_of or ():
        if goal not in ("makespan", "makespan:system"):
            cause = "without arrivals, a precision applies only to the makespan"
            raise InputError(cause, "precision_of", goal)
    if model.replayed:
        cause = "a trace gives every replication the same times; resample it with empirical:"
    elif np.isinf(model.scvs()).any():
        cause = "the makespan has infinite variance, so no interval holds; leave out the precision"
    else:
        mean, deviation, _ = forecast(model, customers)
        count = _replications(deviation, float(precision.half_width(mean)))
        if count <= MOST_REPLICATIONS:
            return max(int(count), model.replications)
        cause = f"takes more than the {MOST_REPLICATIONS:,} replications of a run; ask for less"
    raise InputError(cause, "precision", str(precision))


def replication_plan(model: Tandem, precision: Precision) -> ReplicationPlan:
    customers = model.own_length()
    found = ReplicationPlan(_planned(model, customers, precision), "makespan", _SATURATED)
    mean, deviation, known = forecast(model, customers)
    if not known:
        return found
    exact = min(customers, model.width) <= LARGEST_EXACT
    return found._replace(mean=mean, deviation=deviation, exact=exact)


def conclude(summary: Summary, precision: Precision) -> None:
    """Note whether the replications reached the precision."""
    estimate, width = (float(column[-1]) for column in summary.estimates("makespan"))
    if not (estimate and math.isfinite(width)):
        return
    count, target = summary.units, float(precision.half_width(estimate))
    found = f"the makespan is at ±{precision.scaled(width / target)}"
    if width <= target:
        summary.note(f"Reached the precision of ±{precision} in {count:,} replications: {found}.")
    else:
        needed = _replications(width * math.sqrt(count) / student(count - 1), target)
        summary.note(
            f"Stopped at {count:,} replications, short of the precision of ±{precision}: {found}. "
            f"Raise replications to about {needed:,.0f} to reach it."
        )

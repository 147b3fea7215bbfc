"""When a run with a precision has gone far enough.

The answers depend only on the case and its estimates, and lengths come from a coarse ladder, so
sums that differ in their last digits from one rank count to another stop at the same customer.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpiqueue.model.description import Case, Description
from mpiqueue.model.view import Mask
from mpiqueue.planning.length import goals, round_up, view_of
from mpiqueue.stats.summary import Summary
from mpiqueue.theory.precision import Precision

#: Each further look is another chance to stop on an interval that is narrow by luck, so a run
#: grows by at least a half. A noisy variance cannot send it beyond the last rung at once.
_LADDER = (1.5, 2, 3, 4, 6, 8, 12, 16)
#: Aim this far beyond the length that the measured variance calls for.
_MARGIN = 1.15
#: The growth while an interval is missing or cannot be trusted.
_UNMEASURED, _CORRELATED = 4, 2


class _Worst(NamedTuple):
    """The estimate that is furthest from its target."""

    growth: float  #: the factor on the length that would reach the target
    name: str
    state: str
    measured: bool
    #: Whether it is a percentile that misses the target only by the width of its bin.
    stuck: bool


def next_length(case: Case, summary: Summary) -> int | None:
    """The customers to go on to in each replication, or None to stop."""
    precision = case.description.precision
    if precision is None or case.cap is None or case.customers >= case.cap:
        return None
    growth = _worst(case, summary, precision).growth
    if growth <= 1:
        return None
    rung = next((rung for rung in _LADDER if rung >= growth * _MARGIN), _LADDER[-1])
    return int(min(round_up(case.warmup + rung * (case.customers - case.warmup)), case.cap))


def conclude(case: Case, summary: Summary) -> None:
    """Note whether the run reached its precision."""
    precision = case.description.precision
    if precision is None:
        return
    worst, target = _worst(case, summary, precision), f"±{precision}"
    if worst.stuck:
        summary.note(
            f"Stopped after {case.customers:,} customers, short of the precision of {target}: "
            f"{worst.name} {worst.state}. Many customers share that time, and no run narrows its "
            "bin of the histogram."
        )
        return
    if worst.growth <= 1 and summary.cautions:
        summary.note(
            f"Stopped after {case.customers:,} customers, where {worst.name} {worst.state}. That "
            f"would meet the precision of {target}, but is not assured while a caution stands."
        )
        return
    if worst.growth <= 1:
        summary.note(
            f"Reached the precision of {target} after {case.customers:,} customers, within the "
            f"cap of {case.cap:,}: {worst.name} {worst.state}."
        )
        return
    cure = "Raise customers to go further."
    if worst.measured and math.isfinite(worst.growth):
        needed = case.warmup + worst.growth * (case.customers - case.warmup)
        cure = f"Raise customers to about {needed * _MARGIN:.1e} to reach it."
    summary.note(
        f"Stopped at the cap of {case.customers:,} customers, short of the precision of {target}: "
        f"{worst.name} {worst.state}. {cure}"
    )


def _worst(case: Case, summary: Summary, precision: Precision) -> _Worst:
    return max(_worst_place(summary, precision, *goal) for goal in _goals(case.description))


@functools.lru_cache(maxsize=8)
def _goals(description: Description) -> list[tuple[str, Mask, Mask]]:
    """Each metric, the places at which it must be precise, and those at which it can be 0."""
    view = view_of(description)
    return [
        (metric, where, (view.forecasts[metric].mean == 0) & (metric != "loss") | ("_p" in metric))
        for metric, where in goals(description, view).items()
    ]


def _worst_place(
    summary: Summary, precision: Precision, metric: str, where: Mask, may_vanish: Mask
) -> _Worst:
    estimate, width = summary.estimates(metric)
    with np.errstate(all="ignore"):
        measured = np.where(width == 0, 0, (width / precision.half_width(estimate)) ** 2)
    # A rare wait or loss that has not happened yet gives 0 ± 0, which is no relative precision.
    unseen = (estimate == 0) & ((~may_vanish & precision.relative) | np.isnan(width))
    correlated = np.append(summary.doubtful[:-1], summary.doubtful.any())
    doubtful = correlated | summary.too_short.get("*", False) | summary.too_short.get(metric, False)
    growth = np.where(np.isnan(measured) | unseen, _UNMEASURED, measured)
    stuck = summary.binned(metric) & (measured > 1)
    growth = np.where(stuck, 1, growth)
    growth = np.where(doubtful, np.maximum(growth, _CORRELATED), growth)
    index = int(np.where(where, growth, -1).argmax())

    place = summary.name(np.arange(len(where)) == index)
    name = f"the {metric} {'of' if index == len(where) - 1 else 'at'} {place}"
    if unseen[index]:
        state = "is 0 so far"
    elif np.isnan(measured[index]):
        state = "has no interval yet"
    elif correlated[index] and measured[index] <= 1:
        state = "comes from batches that are too correlated"
    elif doubtful[index] and measured[index] <= 1:
        state = "has a caution"
    else:
        state = f"is the least precise, at ±{precision.scaled(measured[index] ** 0.5)}"
    needed = float(growth[index])
    return _Worst(needed, name, state, needed == measured[index], stuck[index] and needed == 1)

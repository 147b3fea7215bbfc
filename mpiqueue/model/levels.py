"""Service levels: the share of customers whose wait, or whose response, is within a target."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model import cautions
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.summary import PLACES, WHOLE, Summary, Values
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.law import spell

#: About a millionth of the services round to no ticks at all, so a smaller share means nothing.
_ROUNDED = 1e-5


def level_name(time: str, target: float) -> str:
    """Such as wait_within_20."""
    return f"{time}_within_{spell(target)}"


def add_levels(summary: Summary, targets: Sequence[float], arrivals: Values) -> None:
    """Estimate the levels from the sum "level" [unit, place, target], which counts waits, or at
    the system responses. `arrivals` gives all the customers [unit, place], the lost included."""
    for time, where in ("wait", PLACES), ("response", WHOLE):
        for index, target in enumerate(targets):

            def share(
                sums: Arrays, index: int = index, own: slice = where
            ) -> tuple[Floats, Floats]:
                return sums["level"][:, own, index], arrivals(sums)[:, own]

            summary.ratio(level_name(time, target), where, share)


def add_exponential_theory(
    summary: Summary, targets: Sequence[float], waiting: Floats, scale: Floats
) -> None:
    """The exact levels at places where a share of the customers are `waiting` for an exponential
    time of mean `scale`, as in GI/M/c. With NaN for the scale, only a target of 0 gets one."""
    for target in targets:
        late = waiting * np.exp(-target / scale) if target else waiting
        summary.theory(level_name("wait", target), PLACES, 1 - late, True)


def check_levels(
    summary: Summary, targets: Sequence[float], never_waits: Callable[[], NDArray[np.bool_]]
) -> None:
    """Doubt the levels that only a few excursions missed, or met. Where a customer `never_waits`
    and is never lost, a level of 1 is certain."""
    for target in targets:
        cautions.rare_misses(summary, level_name("wait", target), never_waits)
        response = level_name("response", target)
        if target:
            cautions.rare_misses(summary, response, None)
        elif summary.estimates(response)[0][-1] < _ROUNDED:
            summary.withdraw([response], WHOLE, percentiles=False)

"""Withdraws or qualifies the steady-state claims that do not hold, and says why."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiqueue.description import Case
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.warmup import relaxation

#: The metrics that grow with a backlog.
_GROWING = ("wait", "delay", "response", "length")


def short_batches(summary: Summary, traffic: Floats, variability: Floats) -> None:
    """Doubt the intervals at the places that relax too slowly for the batches."""
    settling = np.where(np.isfinite(variability), relaxation(traffic, variability), 0)
    summary.check_batch_length(settling)


def overload(summary: Summary, traffic: Floats, *, system: bool) -> None:
    """Places whose traffic is 1 or more. `system` says whether they hold up the whole system."""
    overloaded = traffic >= 1
    if overloaded.any():
        summary.withdraw(_GROWING, np.append(overloaded, system), percentiles=True)
        summary.note(
            f"The traffic at {summary.name(overloaded)} is 1 or more (up to {traffic.max():.4g}), "
            "so there is no steady state. Waits, delays and lengths there "
            f"{'and end to end ' * system}describe this run only, and have no interval."
        )


def heavy_tails(summary: Summary, infinite: NDArray[np.bool_], erratic: NDArray[np.bool_]) -> None:
    """Places, and then the system, that a service time without a second moment reaches
    (`infinite`), or one without a fourth (`erratic`)."""
    if infinite.any():
        summary.withdraw(_GROWING, infinite, percentiles=False)
        summary.note(
            f"A service time with infinite variance makes the mean wait at "
            f"{summary.name(infinite[:-1])} infinite. Those means describe this run only, and have "
            "no interval; use percentiles."
        )
    if erratic.any():
        summary.note(
            "A service time with an infinite fourth moment makes the mean wait at "
            f"{summary.name(erratic)} converge slowly: its interval is probably too narrow."
        )


def erratic_flows(summary: Summary, case: Case) -> None:
    """A sum of times with infinite variance is not normal, however long."""
    if any(math.isinf(law.scv) for law in case.description.laws()):
        summary.note(
            "A time with infinite variance makes utilisations, throughputs and lengths converge "
            "slowly: their intervals are probably too narrow."
        )


def short_warmup(summary: Summary, case: Case) -> None:
    """An automatic warm-up that the length of the run has cut short."""
    needed = case.description.warmup_needed()
    if case.description.warmup == "auto" and case.warmup < needed:
        length = (
            f"about {needed:,.0f} customers"
            if math.isfinite(needed)
            else "a time that has no bound"
        )
        summary.note(
            f"Reaching steady state takes {length}, but the warm-up stops at half of the run. "
            "The estimates may be biased by the start."
        )

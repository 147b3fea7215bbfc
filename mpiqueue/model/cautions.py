"""Withdraws or qualifies the steady-state claims that do not hold, and says why."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.description import Case
from mpiqueue.stats.datasets import MEANS
from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.summary import Summary
from mpiqueue.theory.relaxation import relaxation

#: The metrics that grow with a backlog.
GROWING = MEANS
#: The metrics that are made of rare events in a lightly loaded queue, and what such an event is.
_EVENTS = {
    "wait": "Nobody waited",
    "loss": "Nobody was lost",
    "abandonment": "Nobody gave up",
    "baulking": "Nobody baulked",
    "blocked": "Nobody was blocked",
    "downtime": "No server was down",
}
_SKEWED = (*GROWING, *_EVENTS, "join_wait", "response_m2", "response_m3", "response_m4")
#: A standard error of a fifth of the estimate is that of this many independent events.
_FEWEST_EVENTS = 25
#: Of two or three units, a large standard error says little.
_FEWEST_UNITS = 4
#: An interval allows for this many times the part of a tail that a run has probably missed.
_UNSEEN = 2


def as_noun(metric: str) -> str:
    """A metric's name as it reads after "the"."""
    if "_within_" in metric:
        return f"service level {metric}"
    counts = {"arrivals": "number of arrivals", "visits": "number of visits"}
    return (counts | {"blocked": "time blocked"}).get(metric, metric)


def short_batches(summary: Summary, traffic: Floats, variability: Floats) -> None:
    """Doubt the intervals at the places that relax too slowly for the batches."""
    settling = np.where(np.isfinite(variability), relaxation(traffic, variability), 0)
    summary.check_batch_length(settling)


def overload(summary: Summary, traffic: Floats, *, system: bool) -> None:
    """Places whose traffic is 1 or more. `system` says whether they hold up the whole system."""
    overloaded = traffic >= 1
    if overloaded.any():
        summary.overloaded |= np.append(overloaded, system)
        summary.withdraw(GROWING, np.append(overloaded, system), percentiles=True)
        summary.note(
            f"The traffic at {summary.name(overloaded)} is 1 or more (up to {traffic.max():.4g}), "
            "so there is no steady state. Waits, delays and lengths there "
            f"{'and end to end ' * system}describe this run only, and have no interval."
        )


def near_overload(summary: Summary, close: NDArray[np.bool_]) -> None:
    """Places whose measured traffic has an interval that reaches 1."""
    if close.any():
        summary.withdraw(GROWING, np.append(close, True), percentiles=True)
        summary.note(
            f"The traffic at {summary.name(close)} is too near 1 for this run to show a steady "
            "state. Waits, delays and lengths there and end to end describe this run only, and "
            "have no interval."
        )


def heavy_tails(summary: Summary, infinite: NDArray[np.bool_], erratic: NDArray[np.bool_]) -> None:
    """Places, and then the system, that a service time without a second moment reaches
    (`infinite`), or one without a fourth (`erratic`)."""
    if infinite.any():
        summary.infinite |= infinite
        summary.withdraw(GROWING, infinite, percentiles=False)
        summary.note(
            f"A service time with infinite variance makes the mean wait at "
            f"{summary.name(infinite[:-1])} infinite. Those means describe this run only, and have "
            "no interval; use percentiles."
        )
    if erratic.any():
        summary.caution(
            "A service time with an infinite fourth moment makes the mean wait at "
            f"{summary.name(erratic)} converge slowly: its interval is probably too narrow."
        )


def erratic_flows(summary: Summary, case: Case) -> None:
    """A sum of times with infinite variance is not normal, however long."""
    if any(math.isinf(law.scv) for law in case.description.laws()):
        summary.caution(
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
        cause = "the warm-up stops at half of the run"
        if case.warmup < case.customers // 2:
            cause = f"another release ran stored replications with a warm-up of {case.warmup:,}"
        summary.caution(
            f"Reaching steady state takes {length}, but {cause}. "
            "The estimates may be biased by the start."
        )


def unseen_tails(summary: Summary, shares: Floats, *, system: bool = True) -> None:
    """Widen the intervals at places whose mean wait has these `unseen_share`s. `system` says
    whether a long wait at one of them holds up the whole system."""
    if not shares.any():
        return
    wait, throughput = (summary.estimates(metric)[0] for metric in ("wait", "throughput"))
    errors = np.nan_to_num(allowance(shares) * wait[:-1])
    lengths = np.nan_to_num(errors * throughput[:-1])
    # Many places together draw more times than one, so their errors do not simply add up.
    whole = float(np.linalg.norm(lengths)) * system
    for metric in ("wait", "delay", "response"):
        summary.allow(metric, np.append(errors, divide(np.array(whole), throughput[-1])))
    summary.allow("length", np.append(lengths, whole))


def allowance(shares: Floats) -> Floats:
    """The relative error to allow for, in an estimate that probably lacks these shares."""
    return _UNSEEN * shares / (1 - shares)


def from_the_data(summary: Summary, case: Case, *, system: bool = True) -> None:
    """The checks of a steady-state run that need no formula. `system` is as in `overload`."""
    summary.mark_skewed(_SKEWED)
    _drifting(summary, case, system)


def _drifting(summary: Summary, case: Case, system: bool) -> None:
    """Judge whether the run has reached steady state."""
    found = summary.drift(case.description.watched)
    if found is None or not (found.biased.any() or found.growing.any()):
        return
    claimed = ~np.isnan(summary.standard_errors("delay")[:-1])
    growing, biased = found.growing & claimed, found.biased & claimed & ~found.growing
    if growing.any():
        summary.withdraw(GROWING, np.append(growing, system), percentiles=True)
        summary.note(
            f"The wait at {summary.name(growing)} grows all through the run, so there is no "
            "steady state or the run is far too short to reach it. Waits, delays and lengths "
            f"there {'and end to end ' * system}describe this run only, and have no interval."
        )
    if biased.any():
        summary.too_short["*"] = np.append(biased, True)
        summary.caution(
            f"The replications have not settled at {summary.name(biased)} by the end of the "
            "warm-up: the start biases the estimates by more than their intervals allow for. "
            "Run fewer, longer replications, or set a longer warm-up."
        )


def rare_events(summary: Summary, metric: str, impossible: Callable[[], NDArray[np.bool_]]) -> None:
    """A mean of waits or losses that happened in only a few separate excursions, or in none.

    `impossible` gives the model's own places at which no such event can happen. It may add the
    system; otherwise an event anywhere counts as one there.
    """
    if not summary.units:
        return
    estimate, error = summary.estimates(metric)[0], summary.standard_errors(metric)
    few = estimate**2 <= _FEWEST_EVENTS * error**2
    if few.any():
        exact = impossible()
        few &= ~np.append(exact, exact.all())[: len(few)]
    if not few.any():
        return
    cause = None if estimate[few].any() else _EVENTS[metric]
    _doubt_rare(summary, metric, few, summary.has_empty_units(metric), cause)


def rare_misses(
    summary: Summary, metric: str, certain: Callable[[], NDArray[np.bool_]] | None
) -> None:
    """A share of customers that is near 1, or near 0, with only a few excursions to the other side.

    `certain` gives the model's own places at which the share must be 1.
    """
    if not summary.units:
        return
    share, error = summary.estimates(metric)[0], summary.standard_errors(metric)
    few = np.minimum(share, 1 - share) ** 2 <= _FEWEST_EVENTS * error**2
    if few.any() and certain is not None:
        few &= ~np.append(certain(), False)
    if few.any():
        cause = "Nobody missed the target" if (share[few] == 1).all() else None
        _doubt_rare(summary, metric, few, summary.has_empty_units(metric, or_full=True), cause)


def _doubt_rare(
    summary: Summary,
    metric: str,
    few: NDArray[np.bool_],
    empty: NDArray[np.bool_],
    unseen: str | None,
) -> None:
    """Withdraw the intervals where some unit is also `empty` of the event, and doubt the others.

    `unseen` says that the event never happened, if so.
    """
    noun = as_noun(metric)
    if (patchy := few & empty).any():
        summary.withdraw([metric], patchy, percentiles=False)
        where = summary.name(_own(patchy))
        cause = f"The {noun} at {where} comes from too few separate excursions, so it"
        if unseen:
            cause = f"{unseen} at {where}, so the {noun} there"
        summary.note(
            f"{cause} has no interval. To measure so rare an event, run more {summary.effort}."
        )
    few = few & ~patchy & (summary.units >= _FEWEST_UNITS)
    if few.any():
        for name in GROWING if metric == "wait" else [metric]:
            summary.too_short[name] = few
        summary.caution(
            f"The {noun} at {summary.name(_own(few))} comes from too few separate excursions "
            f"for its interval to hold: it is probably too narrow. Run more {summary.effort}."
        )


def _own(places: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Without the system, unless it is the only one."""
    return places[:-1] if places[:-1].any() else places

"""Tests one run against one requirement.

Every run has at least 32 independent replications. Their scatter gives an honest interval for what
a run of that length measures, even where that is not yet the steady state.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.model.cautions import GROWING
from mpiqueue.model.description import Case
from mpiqueue.sizing.candidates import WARMUPS
from mpiqueue.sizing.question import Requirement
from mpiqueue.stats.datasets import SYSTEM, Estimate
from mpiqueue.stats.intervals import student
from mpiqueue.stats.summary import Summary
from mpiqueue.theory.precision import Precision

#: "open" wants a longer run, "tied" is within the tolerance of the bound, and "unknown" is neither
#: after the longest run.
Verdict = Literal["meets", "fails", "open", "tied", "unknown"]

CONFIDENCE = 0.95
#: Half of the risk is spent on this many tests.
_USUAL_TESTS = 20
#: A standard error above this share of an estimate says that it comes from a few rare events.
_RARE = 0.2
#: A run must last as long as this many of its slowest law's times, such as those to a failure.
_SLOWEST_TIMES = 100
#: The fewest customers that one burst of rare events is taken to involve.
_BURST = 30
#: No tie is called on fewer services than this, as a longer run is cheap and may break it.
_TIE_SERVICES = 1 << 22
#: A run of fewer services takes hardly longer than its test, so it is doubled twice.
_BRIEF_SERVICES = 1 << 20
#: These are left out of a summary if they must be 0, as abandonment is without a waiting room.
_OPTIONAL = ("abandonment", "baulking", "blocked", "downtime", "loss")
#: Margins are logarithms, in which 0 counts as this share of the bound.
_NOTHING = 1e-3
_FLATTERED = "even from empty"


class Check(NamedTuple):
    verdict: Verdict
    #: How far the estimate is on the good side of the bound, on a scale that is about straight.
    margin: float
    #: How far the test's interval reaches towards the bound, on that scale.
    noise: float = 0.0
    #: How many times the run should be doubled before the next test.
    doublings: int = 2
    #: Why the verdict needs no interval for the steady state, if so: "overloaded", "infinite mean",
    #: "halts", or "even from empty".
    reason: str = ""

    @property
    def unbounded(self) -> bool:
        """Whether there is no steady-state value, so that the margin serves only to rank it."""
        return self.reason not in ("", _FLATTERED)


def risk_of(test: int) -> float:
    """The chance of a wrong verdict that the test with this number, from 0, may take. However many
    tests there are, these add up to less than 1 − CONFIDENCE (Bonferroni's inequality)."""
    return (1 - CONFIDENCE) * _USUAL_TESTS / ((test + _USUAL_TESTS) * (test + _USUAL_TESTS + 1))


def margin_of(wanted: Requirement, value: float) -> float:
    def straightened(x: float) -> float:
        if wanted.bound == 0 or (wanted.is_share and wanted.bound == 1):
            return x
        own = math.log(max(x, _NOTHING * wanted.bound))
        return own - math.log(max(1 - x, _NOTHING * (1 - wanted.bound))) if wanted.is_share else own

    return wanted.sign * (straightened(value) - straightened(wanted.bound))


def _place(wanted: Requirement, summary: Summary) -> int:
    """The index of the requirement's place. Raises InputError if the run has no such estimate."""
    try:
        if wanted.metric not in summary.metrics:
            raise InputError(unknown("metric", wanted.metric, list(summary.metrics)))
        having, labels = summary.applies(wanted.metric), summary.places.labels()
        if wanted.place is None and (having[-1] or having.sum() == 1):
            return int(np.flatnonzero(having)[-1])
        index = None if wanted.place is None else summary.places.index(wanted.place)
        if index is not None and having[index]:
            return index
        if index is None and wanted.place is not None:
            raise InputError(unknown("place", wanted.place, labels[-20:].tolist()))
        choices = ", ".join(f"{wanted.metric}:{x}" for x in labels[having][:5])
        raise InputError(f"the {wanted.place or 'system'} has no {wanted.metric}; try {choices}")
    except InputError as error:
        raise InputError(error.cause, "require", str(wanted)) from None


def check(
    wanted: Requirement, case: Case, summary: Summary, risk: float, tolerance: Precision
) -> tuple[Check, Estimate]:
    """`risk` is the chance that a verdict of "meets" or "fails" may be wrong."""
    if wanted.metric in _OPTIONAL and wanted.metric not in summary.metrics:
        none = Estimate(wanted.metric, wanted.place or SYSTEM, 0.0, 0.0, math.nan, None)
        return Check("meets" if wanted.holds(0) else "fails", margin_of(wanted, 0)), none
    place = _place(wanted, summary)
    found = _check(wanted, case, summary, place, risk, tolerance)
    return found, summary.estimate(wanted.metric, place)


def _check(
    wanted: Requirement, case: Case, summary: Summary, place: int, risk: float, tolerance: Precision
) -> Check:
    estimate = float(summary.estimates(wanted.metric)[0][place])
    if math.isnan(estimate):  # nobody has come there yet
        return Check("open", 0.0, math.inf)
    margin = margin_of(wanted, estimate)
    mean = wanted.metric in GROWING
    overloaded = summary.overloaded[place] and (mean or _withheld(wanted, summary, place))
    if overloaded or (mean and summary.infinite[place]):
        reason = "overloaded" if overloaded else "infinite mean"
        if wanted.limits_congestion:
            return Check("fails", min(margin, 0) - 1, reason=reason)
        return Check("meets", max(margin, 0) + 1, reason=reason)

    low, high, trusted = _interval(wanted, case, summary, place, risk)
    worst, best = (low, high)[:: wanted.sign]
    noise = abs(margin_of(wanted, worst if margin > 0 else best) - margin)
    short = _shortfall(wanted, case, summary, place)
    trusted &= short <= 1
    # A start from empty flatters a queue. If even so it is too congested, it fails.
    flattered = wanted.limits_congestion and case.description.starts_empty
    if (trusted or flattered) and not wanted.holds(best):
        return Check("fails", margin, noise, reason=_FLATTERED * (short > 1))
    if not trusted:
        doublings = max(math.ceil(math.log2(short)), 2) if margin > 0 and short > 1 else 2
        return Check("open", margin, noise, doublings)
    if wanted.holds(worst):
        return Check("meets", margin, noise)

    allowed = wanted.tolerance(tolerance)
    near = wanted.bound - allowed <= low and high <= wanted.bound + allowed
    services = summary.records.count * case.services(case.horizon)
    if near and services >= _TIE_SERVICES:
        return Check("tied", margin, noise)
    if summary.binned(wanted.metric)[place] and services >= _TIE_SERVICES:
        return Check("unknown", margin, noise)
    return Check("open", margin, noise, 2 if services < _BRIEF_SERVICES else 1)


def _withheld(wanted: Requirement, summary: Summary, place: int) -> bool:
    """Whether it is a percentile or a level that has lost its interval."""
    timed = wanted.is_level or "_p" in wanted.metric
    return timed and math.isnan(summary.estimates(wanted.metric)[1][place])


def _interval(
    wanted: Requirement, case: Case, summary: Summary, place: int, risk: float
) -> tuple[float, float, bool]:
    """Bounds that each fail with a chance of `risk`, and whether the summary stands by them."""
    from scipy.special import stdtrit

    estimate, usual = (float(x[place]) for x in summary.estimates(wanted.metric))
    error = float(summary.standard_errors(wanted.metric, withdrawn=True)[place])
    error = math.inf if math.isnan(error) else error
    degrees = summary.units - 1
    width = -float(stdtrit(degrees, risk)) * float(np.fmax(error, usual / student(degrees)))
    trusted = not math.isnan(usual)
    if case.description.replayed and width <= 1e-12 * abs(estimate):
        return estimate, estimate, True

    # A run that has had too few long queues has both a low estimate and a low variance, so the
    # interval reaches further towards more of whatever is scarce.
    mirrored = wanted.is_share and estimate > 0.5
    scarce = 1 - estimate if mirrored else estimate
    more = scarce * math.expm1(min(width / scarce, 5)) if scarce > 0 else 0.0
    more = max(more, width)
    counts = not wanted.is_flow and "_p" not in wanted.metric
    if counts and error >= _RARE * scarce:
        # The scatter says little of bursts that were hardly seen. Allow for as many as a Poisson
        # count can hide.
        more += -math.log(risk) * _burst(wanted, case, summary)
        trusted = trusted or not _grows(summary, place)
    below, above = (more, width) if mirrored else (width, more)
    return estimate - below, estimate + above, trusted


def _grows(summary: Summary, place: int) -> bool:
    """Whether the summary doubts that the place has a finite mean length."""
    return "length" in summary.metrics and math.isnan(summary.estimates("length")[1][place])


def _burst(wanted: Requirement, case: Case, summary: Summary) -> float:
    """What one more burst of congestion could add to the estimate.

    A burst involves at most the customers of a warm-up, which is how long the model remembers.
    Without a steady state, it may be a whole replication.
    """
    model, share = case.description, 1 / summary.records.count
    if model.steady:
        share *= min(max(case.warmup, _BURST) / (case.customers - case.warmup), 1)
    if wanted.is_share:
        return share
    usual = "length" if wanted.metric == "length" else "response"
    size = summary.estimates(usual)[0][-1] if usual in summary.metrics else math.nan
    return share * float(np.fmax(size, wanted.bound))


def _shortfall(wanted: Requirement, case: Case, summary: Summary, place: int) -> float:
    """How many times as long the run should be to speak for the steady state, if more than 1."""
    model = case.description
    if not model.steady:
        return 0.0
    needed = model.warmup_needed()
    # Where nothing bounds the warm-up, no length would do, and the answer carries the caution.
    short = WARMUPS * needed / case.customers if math.isfinite(needed) else 0.0
    if "throughput" in summary.metrics and (rate := summary.estimates("throughput")[0][-1]) > 0:
        slowest = max(law.mean for law in model.laws() if math.isfinite(law.mean))
        seen = summary.records.count * case.customers / rate / slowest if slowest else math.inf
        short = max(short, _SLOWEST_TIMES / seen)
    drifts = summary.too_short.get("*")
    return max(short, 2.0) if drifts is not None and drifts[place] else short

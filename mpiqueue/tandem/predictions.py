"""Puts theory beside a run's estimates."""

import math

import numpy as np

from mpiqueue.model.description import Case
from mpiqueue.model.levels import add_exponential_theory, level_name
from mpiqueue.stats.histogram import percentile_name
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary
from mpiqueue.streams.law import Floats, Law
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.theory import saturated, series
from mpiqueue.theory.single import gim1_no_wait

#: The most unlike queues for which the response time's percentiles are worked out.
_MOST_PHASES = 50


def add_theory(summary: Summary, model: Tandem, case: Case) -> None:
    if model.replayed:
        return  # theory assumes independent draws, which a trace is not
    if model.arrivals is None:
        _saturated(summary, model, case)
    else:
        _means(summary, model, model.arrivals)
        if model.stats or model.within:
            _distributions(summary, model, model.arrivals)


def _saturated(summary: Summary, model: Tandem, case: Case) -> None:
    customers, laws = summary.records.horizon, model.laws()
    first = model.runs[0].law.mean
    ahead = (case.warmup + customers - 1) / 2
    summary.theory("wait", 0, first * ahead, True)
    summary.theory("delay", 0, first * (ahead + 1), True)

    k, n = sorted((customers, model.width))
    law, exact = laws[0], True
    if customers == 1 or model.width == 1 or all(other.scv == 0 for other in laws):
        passage = sum(run.law.mean * run.repeat for run in model.runs)
        makespan = passage + (customers - 1) * max(other.mean for other in laws)
    elif len(laws) > 1:
        return
    elif law.exponential:
        makespan, exact = law.mean * saturated.quick_moments(k, n)[0], k <= saturated.LARGEST_EXACT
    elif 10 * k <= n and math.isfinite(law.scv):
        limit = saturated.brownian_limit(k)[0] if k <= saturated.LARGEST_EXACT else 2 * math.sqrt(k)
        makespan, exact = law.mean * (n + max(math.sqrt(law.scv * n) * limit, k - 1)), False
    else:
        return
    summary.theory("makespan", WHOLE, makespan, exact)
    summary.theory("scaled_makespan", WHOLE, (makespan / law.mean - n) / math.sqrt(k * n), exact)


def _means(summary: Summary, model: Tandem, source: Law) -> None:
    traffic = model.traffic()
    means = model.means()
    gaps = np.maximum.accumulate(np.maximum(means, source.mean))
    waits, exact = series.best_waits(model, source)
    # An overloaded queue has no steady state, and two moments say nothing without a second one.
    waits[(traffic >= 1) | (~exact & np.isinf(waits))] = np.nan
    exact = np.append(exact, exact.all())
    delays = waits + means
    summary.theory("wait", EVERYWHERE, np.append(waits, waits.sum()), exact)
    summary.theory("delay", PLACES, delays, exact[:-1])
    summary.theory("response", WHOLE, delays.sum(), exact[-1])
    summary.theory("length", EVERYWHERE, np.append(delays / gaps, (delays / gaps).sum()), exact)
    summary.theory("utilisation", PLACES, means / gaps, True)
    summary.theory("throughput", EVERYWHERE, 1 / np.append(gaps, gaps[-1]), True)
    summary.theory("gap", PLACES, gaps, True)

    if not exact[-1]:
        methods = {
            name + "-klb" * refined: series.approximate_waits(model, source, method, refined)
            for name, method in series.METHODS.items()
            for refined in (False, True)
            if not (refined and name == "jackson")
        }
        summary.coordinate("method", np.array(list(methods), np.dtypes.StringDType()))
        meaning = "the mean wait by each two-moment approximation"
        summary.dataset("wait_approximation", ("method", "queue"), list(methods.values()), meaning)


def _distributions(summary: Summary, model: Tandem, source: Law) -> None:
    """Where a queue is GI/M/1, its delay is exponential and its length geometric."""
    traffic, first = model.traffic(), model.runs[0].law
    means = model.means()
    exponential = model.exponential()
    markov = series.poisson_fed(model, source) & exponential
    markov &= np.logical_and.accumulate(traffic < 1)
    no_wait = np.where(markov, 1 - traffic, np.nan)
    if first.exponential and traffic[0] < 1:
        no_wait[0] = gim1_no_wait(source, 1 / first.mean)
    delays = means / no_wait
    summary.theory("gap_square", PLACES, np.where(markov, 2 * source.mean**2, np.nan), True)

    if model.within:
        # Poisson arrivals find any single server busy for a share of the time that is its traffic.
        poisson = series.poisson_fed(model, source) & np.logical_and.accumulate(traffic < 1)
        waiting = np.where(poisson, traffic, 1 - no_wait)
        add_exponential_theory(summary, model.within, waiting, delays)
        for target in model.within if np.isfinite(delays).all() else ():
            summary.theory(level_name("response", target), WHOLE, 1 - _beyond(delays, target), True)
    if "percentiles" in model.stats:
        tails = 1 - np.array(model.percents) / 100
        responses, exact = _sum_percentiles(delays, tails)
        for percent, tail, response in zip(model.percents, tails, responses, strict=True):
            waits = delays * np.log(np.maximum((1 - no_wait) / tail, 1))
            summary.theory(percentile_name("wait", percent), PLACES, waits, True)
            summary.theory(
                percentile_name("delay", percent), PLACES, -delays * math.log(tail), True
            )
            summary.theory(percentile_name("response", percent), WHOLE, response, exact)
    if "lengths" in model.stats and not np.isnan(no_wait).all():
        shares = np.full((model.width + 1, model.max_length + 1), np.nan)
        at_least = traffic[:, None] * (1 - no_wait[:, None]) ** np.arange(model.max_length)
        shares[:-1] = -np.diff(at_least, prepend=1, append=0)
        shares[:-1][np.isnan(no_wait)] = np.nan
        summary.dataset("length_theory", ("place", "length"), shares, "exact, where it is known")


def _beyond(means: Floats, time: float) -> float:
    """The chance that a sum of independent exponentials exceeds a time. NaN for many unlike."""
    from scipy import linalg, special

    if np.ptp(means) == 0:
        return float(special.gammaincc(len(means), time / means[0]))
    if len(means) > _MOST_PHASES:
        return math.nan
    generator = np.diag(-1 / means) + np.diag(1 / means[:-1], 1)
    return float(linalg.expm(generator * min(time, 800 * means.sum()))[0].sum())


def _sum_percentiles(means: Floats, tails: Floats) -> tuple[Floats, bool]:
    """The percentiles of a sum of independent exponentials, and whether they are exact. The
    delays along a series of M/M/1 queues are independent (Reich, 1957)."""
    from scipy import optimize, special

    scale = (means**2).sum() / means.sum()
    gamma = scale * special.gammainccinv(means.sum() / scale, tails)
    if not np.ptp(means) > 0 or len(means) > _MOST_PHASES:
        return gamma, bool(np.ptp(means) == 0)

    def excess(time: float, tail: float) -> float:
        return _beyond(means, time) - tail

    found = [
        optimize.brentq(excess, 0, 3 * max(x, means.sum()), (tail,))
        for x, tail in zip(gamma, tails, strict=True)
    ]
    return np.array(found), True

"""Puts theory beside a fork-join run's estimates."""

import math

import numpy as np

from mpiqueue.forkjoin import theory
from mpiqueue.forkjoin.description import ForkJoin
from mpiqueue.model.levels import add_exponential_theory
from mpiqueue.stats.histogram import percentile_name
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary
from mpiqueue.streams.law import Law
from mpiqueue.theory.single import gg1_wait, gim1_wait


def add_theory(summary: Summary, model: ForkJoin) -> None:
    source, traffic = model.arrivals, model.traffic()
    means = model.means()
    known = {law: branch_wait(source, law) for law in {run.law for run in model.runs}}
    waits, exact = (model.each_queue([known[run.law][i] for run in model.runs]) for i in (0, 1))
    delays, gaps = waits + means, np.maximum(means, source.mean)
    summary.theory("wait", PLACES, waits, exact)
    summary.theory("delay", PLACES, delays, exact)
    summary.theory("length", PLACES, delays / gaps, exact)
    summary.theory("utilisation", PLACES, means / gaps, True)
    slowest = np.sort(gaps)[model.needed - 1]
    summary.theory("throughput", EVERYWHERE, 1 / np.append(gaps, slowest), True)
    # A GI/M/1 queue's delay is exponential, and so is its wait if there is one.
    scale = np.where(model.exponential() & np.isfinite(delays), delays, np.nan)
    if model.within:
        waiting = np.where(source.exponential & (traffic < 1), traffic, waits / scale)
        add_exponential_theory(summary, model.within, waiting, scale)
    if "percentiles" in model.stats:
        for percent in model.percents:
            tail = 1 - percent / 100
            waited = scale * np.log(np.maximum(waits / scale / tail, 1))
            summary.theory(percentile_name("wait", percent), PLACES, waited, exact)
            summary.theory(
                percentile_name("delay", percent), PLACES, -scale * math.log(tail), exact
            )

    if len(known) > 1 or traffic[0] >= 1 or not math.isfinite(delays[0]):
        return
    law = model.runs[0].law
    response, sure = mean_response(model, law, float(delays[0]), bool(exact[0]))
    summary.theory("response", WHOLE, response, sure)
    summary.theory("length", WHOLE, response / source.mean, sure)
    if model.needed == model.width:
        joining = max(response - delays[0], 0)
        summary.theory("join_wait", EVERYWHERE, joining, sure or model.width == 1 or law.scv == 0)
        _approximations(summary, source, law, model.width)


def branch_wait(source: Law, law: Law) -> tuple[float, bool]:
    """A branch's mean wait, and whether that is exact. A branch alone is a GI/G/1 queue."""
    traffic = law.mean / source.mean
    if traffic >= 1:
        return math.nan, False
    if law.exponential and not source.exponential:
        return gim1_wait(source, 1 / law.mean), True
    if source.scv == law.scv == 0:
        return 0.0, True
    wait = float(gg1_wait(traffic, law.mean, source.scv, law.scv, refined=True))
    if math.isinf(wait):
        return (wait, True) if math.isinf(law.scv) else (math.nan, False)
    return wait, source.exponential


def mean_response(model: ForkJoin, law: Law, delay: float, exact: bool) -> tuple[float, bool]:
    """The mean response of identical branches with this mean delay, and whether it is exact."""
    source, branches = model.arrivals, model.width
    if branches == 1 or law.scv == 0:
        return delay, exact
    if source.scv == 0 and law.exponential:
        # Regular arrivals leave the branches independent, each with an exponential delay.
        return delay * float((1 / np.arange(branches, branches - model.needed, -1)).sum()), True
    if model.needed < branches or math.isinf(source.scv):
        return math.nan, False
    markov = source.exponential and law.exponential
    return theory.response(source, law, branches), markov and branches == 2


def _approximations(summary: Summary, source: Law, law: Law, branches: int) -> None:
    """Store every approximation that applies, and the limits that they interpolate."""
    limits = {"light-value": theory.light_traffic(law, branches)}
    methods = {"order-0": theory.interpolation(source, law, branches)}
    if source.exponential:
        limits["light-derivative"] = theory.light_traffic_derivative(law, branches)
        methods["order-1"] = theory.interpolation(source, law, branches, 1)
        if law.exponential and branches > 1:
            rates = (1 / source.mean, 1 / law.mean)
            methods["nelson-tantawi"] = theory.nelson_tantawi(*rates, branches)
    limits["heavy"] = theory.heavy_traffic(source.scv, law.scv, branches)
    for name, dimension, values, meaning in (
        ("response_approximation", "method", methods, "the mean response by each approximation"),
        ("traffic_limit", "limit", limits, "T(0), T′(0), and (μ − λ)·T as λ rises to μ"),
    ):
        summary.coordinate(dimension, np.array(list(values), np.dtypes.StringDType()))
        summary.dataset(name, (dimension,), list(values.values()), meaning)

"""The datasets, estimates and cautions of a run of a fork-join queue."""

from functools import partial

import numpy as np

from mpiqueue.forkjoin.description import ForkJoin
from mpiqueue.forkjoin.predictions import add_theory
from mpiqueue.model import cautions, controls
from mpiqueue.model.description import Case
from mpiqueue.model.estimates import (
    flows,
    levels,
    makespans,
    mean_time,
    moments,
    percentiles,
    service_text,
    start,
    times,
)
from mpiqueue.model.levels import check_levels
from mpiqueue.model.servers_controls import server_terms
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary
from mpiqueue.stats.tallies import Arrays


def summarise(model: ForkJoin, case: Case, records: Records) -> Summary:
    summary = start(model, case, records, "branch", "place")
    summary.title = _title(model)

    times(summary, PLACES, lambda s: s["wait"][:, :-1, 0])
    mean_time(summary, "join_wait", EVERYWHERE, _join_waits)
    levels(summary, model)
    flows(summary, lambda s: np.column_stack([s["elapsed"][:, 1:], s["span"]]))
    moments(summary, each_queue="moments" in model.stats)
    summary.mean("makespan", WHOLE, makespans)
    _percentiles(summary, model)
    _response_spread(summary)
    if model.steady:
        _cautions(summary, model, case)
        add_theory(summary, model)
    controls.apply(summary, case, partial(server_terms, model, case.clock, False))
    return summary


def _title(model: ForkJoin) -> str:
    branches = "1 branch" if model.width == 1 else f"{model.width:,} branches"
    quorum = f", quorum {model.needed:,}" if model.needed < model.width else ""
    laws = f"arrivals {model.arrivals}; service {service_text(model.runs)}"
    return f"Fork-join queue of {branches}{quorum}; {laws}"


def _join_waits(sums: Arrays) -> Floats:
    """[unit, place]: the system's is the mean over a job's tasks."""
    waits = sums["join"][:, :-1]
    return np.column_stack([waits, waits.mean(axis=1)])


def _percentiles(summary: Summary, model: ForkJoin) -> None:
    histograms = summary.records.histograms
    if "delay" in histograms:
        percentiles(summary, model.percents)
        counts = summary.variables["delay_histogram"].data[-1]
    elif "response" in histograms:
        summary.percentiles("response", WHOLE, "response", WHOLE, model.percents)
        summary.histograms(histograms)
        counts = summary.variables["response_histogram"].data[-1]
    else:
        return
    meaning = "jobs by response time, all replications together"
    summary.dataset("response_histogram", ("bin",), counts, meaning)


def _response_spread(summary: Summary) -> None:
    """The response time's higher raw moments, as estimates with intervals."""
    tick = summary.clock.tick
    for order in (2, 3, 4):

        def power(sums: Arrays, order: int = order) -> tuple[Floats, Floats]:
            total = sums["delay"][:, -1:, order - 1] * tick**order
            return total, sums["count"][:, None]

        summary.ratio(f"response_m{order}", WHOLE, power)


def _cautions(summary: Summary, model: ForkJoin, case: Case) -> None:
    traffic = model.traffic()
    stable = traffic < 1
    # The stable branches that a job can do without. Below zero, jobs pile up.
    spare = int(stable.sum()) - model.needed

    def unbounded(order: int) -> bool:
        """Whether the response has no such moment, as a wait has one fewer than its service."""
        return spare < 0 or (spare == 0 and bool((model.lacks_moment(order + 1) & stable).any()))

    infinite = model.lacks_moment(2) & stable
    erratic = model.lacks_moment(4) & stable & ~infinite
    cautions.short_batches(summary, traffic, model.variability())
    cautions.overload(summary, traffic, system=spare < 0)
    cautions.heavy_tails(
        summary, np.append(infinite, infinite.any() and unbounded(1)), np.append(erratic, False)
    )
    if 0 < spare < infinite.sum():
        summary.caution(
            "The quorum needs some of those branches, so the mean response may be infinite too, "
            "and its interval is probably too narrow."
        )
    cautions.erratic_flows(summary, case)
    cautions.short_warmup(summary, case)
    if unbounded(1):
        summary.withdraw(["join_wait"], EVERYWHERE, percentiles=False)
    for order in filter(unbounded, (2, 3, 4)):
        summary.withdraw([f"response_m{order}"], WHOLE, percentiles=False)
    cautions.from_the_data(summary, case, system=spare <= 0)
    draws = case.customers * summary.records.count
    cautions.unseen_tails(summary, model.unseen_tails(draws), system=spare == 0)
    cautions.rare_events(summary, "wait", model.never_waits)
    check_levels(summary, model.within or (), model.never_waits)
    if spare == 0:
        for metric, order in {"join_wait": 1, **{f"response_m{k}": k for k in (2, 3, 4)}}.items():
            if (shares := model.unseen_tails(draws, order + 1)).any():
                relative = cautions.allowance(shares).max()
                summary.allow(metric, relative * summary.estimates(metric)[0])

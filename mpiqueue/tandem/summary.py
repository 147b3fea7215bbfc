"""The datasets, estimates and cautions of a run of queues in series."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model import cautions, controls
from mpiqueue.model.description import Case
from mpiqueue.model.estimates import (
    flows,
    levels,
    makespans,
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
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary, unweighted
from mpiqueue.stats.tallies import Arrays
from mpiqueue.tandem.blocking import summary as blocking
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.predictions import add_theory


def summarise(model: Tandem, case: Case, records: Records) -> Summary:
    summary = start(model, case, records, "queue", "queue")
    summary.title = _title(model)

    add_estimates(summary, model)
    moments(summary, each_queue=True)
    _makespan(summary, model)
    if "percentiles" in model.stats:
        percentiles(summary, model.percents)
    if "lengths" in model.stats:
        summary.length_distribution("length")
    if "gaps" in model.stats:
        _gaps(summary, model.recorded(records.horizon))
    if model.line is not None:
        blocking.qualify(summary, model.line, case)
    else:
        if model.steady:
            _cautions(summary, model, case)
        add_theory(summary, model, case)
    controls.apply(summary, case, partial(server_terms, model, case.clock, True))
    return summary


def add_estimates(summary: Summary, model: Tandem) -> None:
    """The means and the shares."""
    times(summary, EVERYWHERE, _waits)
    levels(summary, model)
    flows(summary, _elapsed, blocking=model.line is not None)


def _title(model: Tandem) -> str:
    queues = "1 queue" if model.width == 1 else f"{model.width:,} queues in series"
    source = (
        "all customers waiting at time 0"
        if model.arrivals is None
        else f"arrivals {model.arrivals}"
    )
    title = f"{queues}; {source}; service {service_text(model.runs)}"
    return title if model.line is None else f"{title}; {blocking.title(model.line)}"


def _waits(sums: Arrays) -> Floats:
    """[unit, place]: the system's wait is the sum of the queues'."""
    waits = sums["wait"][:, :-1, 0]
    return np.hstack([waits, waits.sum(axis=1, keepdims=True)])


def _elapsed(sums: Arrays) -> Floats:
    """[unit, place]: the time between last departures, from a place's own server or the last."""
    return np.hstack([sums["elapsed"][:, 1:], sums["elapsed"][:, -1:]])


def _makespan(summary: Summary, model: Tandem) -> None:
    summary.mean("makespan", WHOLE, makespans)
    if model.aims_at_makespan and model.precision is not None:
        from mpiqueue.tandem.makespan import conclude

        conclude(summary, model.precision)
    laws = model.laws()
    if model.arrivals is None and len(laws) == 1 and model.line is None:
        # Greenberg, Schlunk and Whitt's (D − n)/√(kn), in units of the mean service time.
        # Customers and queues can swap roles (their section 3), and n is the larger number.
        k, n, mean = summary.records.horizon, model.width, laws[0].mean
        summary.mean(
            "scaled_makespan", WHOLE, lambda s: (makespans(s) / mean - max(k, n)) / math.sqrt(k * n)
        )


def _gaps(summary: Summary, customers: NDArray[np.int64]) -> None:
    time, meaning = summary.clock.time, "raw moments of the time between departures"
    summary.moments("gap_moment", ["queue"], lambda s: (s["gap"][:, :-1], s["count"]), meaning)
    summary.ratio("gap", PLACES, lambda s: (time(s["gap"][:, :-1, 0]), s["count"][:, None]))
    summary.ratio(
        "gap_square", PLACES, lambda s: (time(time(s["gap"][:, :-1, 1])), s["count"][:, None])
    )

    followed = np.flatnonzero(np.diff(customers) == 1)
    if not len(followed):
        return

    def smoothed(rows: Arrays, chosen: NDArray[np.intp] = followed) -> Floats:
        """Greenberg, Schlunk and Whitt (1992), (4.5): the mean over j of (Δ(k, j) / √j)^m."""
        scaled = rows["departure"][:, chosen + 1] - rows["departure"][:, chosen]
        scaled /= np.sqrt(np.arange(1, scaled.shape[-1] + 1))
        return np.stack([(scaled**order).mean(axis=-1) for order in range(1, 5)], axis=-1)

    summary.coordinate("gap_customer", customers[followed], "k, for the gap from k to k + 1")
    dimensions, meaning = ("gap_customer", "order"), "mean over j of (gap at j / √j)^order"
    summary.rows("smoothed_gap_moment", dimensions, smoothed, meaning)
    summary.mean("smoothed_gap", WHOLE, lambda s: smoothed(s, followed[-1:])[:, 0, :1])
    if (
        summary.records.count > 1
        and (width := summary.evaluate(unweighted(smoothed))[1]) is not None
    ):
        summary.dataset("smoothed_gap_half_width", dimensions, width, "95% half-width of the mean")


def _cautions(summary: Summary, model: Tandem, case: Case) -> None:
    """Withdraw or qualify each steady-state claim that does not hold."""
    traffic = model.traffic()
    infinite, erratic = (model.behind_long_services(order) & (traffic < 1) for order in (2, 4))
    erratic &= ~infinite
    cautions.short_batches(summary, traffic, model.variability())
    cautions.overload(summary, traffic, system=True)
    cautions.heavy_tails(summary, np.append(infinite, infinite.any()), np.append(erratic, False))
    cautions.erratic_flows(summary, case)
    cautions.short_warmup(summary, case)
    cautions.from_the_data(summary, case)
    cautions.unseen_tails(summary, model.unseen_upstream(case.customers * summary.records.count))
    cautions.rare_events(summary, "wait", model.never_waits)
    check_levels(summary, model.within or (), model.never_waits)

"""The datasets, estimates and cautions of a run of queues in series."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiqueue.description import Case
from mpiqueue.stats.intervals import Floats, half_width
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary
from mpiqueue.stats.tallies import Arrays, Record
from mpiqueue.stats.warmup import relaxation
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.theory.beside import annotate

_GROWING = ("wait", "delay", "response", "length")


def summarise(model: Tandem, case: Case, record: Record) -> Summary:
    queues = np.arange(1, model.width + 1)
    summary = Summary(record, case.clock, "queue", queues)
    summary.title = _title(model)
    summary.coordinate("queue", queues)
    summary.coordinate("customer", model.recorded(record.customers))
    departures = record.paths["departure"]
    summary.dataset("departure", ("replication", "customer", "queue"), departures, "departure time")

    _means(summary)
    _makespan(summary, model, departures[:, -1, -1:])
    if "percentiles" in model.stats:
        summary.percentiles("wait", PLACES, "wait", PLACES)
        summary.percentiles("delay", PLACES, "delay", PLACES)
        summary.percentiles("response", WHOLE, "delay", WHOLE)
        summary.histograms(record.histograms)
    if "lengths" in model.stats:
        summary.length_distribution("length")
    if "gaps" in model.stats:
        _gaps(summary, model.recorded(record.customers), departures)
    if model.steady:
        _cautions(summary, model, case)
    annotate(summary, model, case)
    return summary


def _title(model: Tandem) -> str:
    laws = [str(run.law) + (f" × {run.repeat:,}" if run.repeat > 1 else "") for run in model.runs]
    if len(laws) > 4:
        laws[3:] = ["…", laws[-1]]
    queues = "1 queue" if model.width == 1 else f"{model.width:,} queues in series"
    service = str(model.runs[0].law) if len(model.runs) == 1 else ", ".join(laws)
    source = (
        "all customers waiting at time 0"
        if model.arrivals is None
        else f"arrivals {model.arrivals}"
    )
    return f"{queues}; {source}; service {service}"


def _waits(sums: Arrays) -> Floats:
    """[unit, place]: the system's wait is the sum of the queues'."""
    waits = sums["wait"][:, :-1, 0]
    return np.hstack([waits, waits.sum(axis=1, keepdims=True)])


def _delays(sums: Arrays) -> Floats:
    """[unit, place]. For a queue, the kernel keeps the service apart from the wait."""
    return sums["wait"][..., 0] + sums["delay"][..., 0]


def _elapsed(sums: Arrays) -> Floats:
    """[unit, place]: the time between last departures, from a place's own server or the last."""
    return np.hstack([sums["elapsed"][:, 1:], sums["elapsed"][:, -1:]])


def _means(summary: Summary) -> None:
    time, sums = summary.clock.time, summary.record.sums

    def delay(s: Arrays) -> tuple[Floats, Floats]:
        return time(_delays(s)), s["count"][:, None]

    summary.ratio("wait", EVERYWHERE, lambda s: (time(_waits(s)), s["count"][:, None]))
    summary.ratio("delay", PLACES, lambda s: (delay(s)[0][:, :-1], s["count"][:, None]), watch=True)
    summary.ratio("response", WHOLE, lambda s: (time(s["delay"][:, -1:, 0]), s["count"][:, None]))
    # The area under the length is the sum of the delays (Little), so no merge is needed here.
    summary.ratio("length", EVERYWHERE, lambda s: (_delays(s), _elapsed(s)))
    summary.ratio("utilisation", PLACES, lambda s: (s["delay"][:, :-1, 0], s["elapsed"][:, 1:]))
    summary.ratio("throughput", EVERYWHERE, lambda s: (s["count"][:, None], time(_elapsed(s))))
    summary.timeline(delay, "mean delay, or response for the system, in the first replication")

    count, delays = sums["count"], sums["delay"].copy()
    delays[..., 0] = _delays(sums)
    summary.moments(
        "wait_moment", ["queue"], sums["wait"][:, :-1], count, "raw moments of the wait"
    )
    summary.moments("delay_moment", ["queue"], delays[:, :-1], count, "raw moments of the delay")
    summary.moments("response_moment", [], delays[:, -1], count, "raw moments of the response time")


def _makespan(summary: Summary, model: Tandem, makespans: Floats) -> None:
    summary.mean("makespan", WHOLE, makespans)
    laws = model.laws()
    if model.arrivals is None and len(laws) == 1:
        # Greenberg, Schlunk and Whitt's (D − n)/√(kn), in units of the mean service time.
        # Customers and queues can swap roles (their section 3), and n is the larger number.
        k, n = summary.record.customers, model.width
        summary.mean(
            "scaled_makespan", WHOLE, (makespans / laws[0].mean - max(k, n)) / math.sqrt(k * n)
        )


def _gaps(summary: Summary, customers: NDArray[np.int64], departures: Floats) -> None:
    sums, time = summary.record.sums, summary.clock.time
    meaning = "raw moments of the time between departures"
    summary.moments("gap_moment", ["queue"], sums["gap"][:, :-1], sums["count"], meaning)
    summary.ratio("gap", PLACES, lambda s: (time(s["gap"][:, :-1, 0]), s["count"][:, None]))
    summary.ratio(
        "gap_square", PLACES, lambda s: (time(time(s["gap"][:, :-1, 1])), s["count"][:, None])
    )

    followed = np.flatnonzero(np.diff(customers) == 1)
    if not len(followed):
        return
    # Greenberg, Schlunk and Whitt (1992), (4.5): the mean over queues j of (Δ(k, j) / √j)^m.
    scaled = departures[:, followed + 1] - departures[:, followed]
    scaled /= np.sqrt(np.arange(1, scaled.shape[-1] + 1))
    smoothed = np.stack([(scaled**order).mean(axis=-1) for order in range(1, 5)], axis=-1)
    summary.coordinate("gap_customer", customers[followed], "k, for the gap from k to k + 1")
    dimensions = ("replication", "gap_customer", "order")
    summary.dataset(
        "smoothed_gap_moment", dimensions, smoothed, "mean over j of (gap at j / √j)^order"
    )
    summary.mean("smoothed_gap", WHOLE, smoothed[:, -1, :1])
    if len(smoothed) > 1:
        width = half_width(smoothed - smoothed.mean(axis=0))
        summary.dataset(
            "smoothed_gap_half_width", dimensions[1:], width, "95% half-width of the mean"
        )


def _cautions(summary: Summary, model: Tandem, case: Case) -> None:
    """Withdraw or qualify each steady-state claim that does not hold."""
    traffic, variability = model.traffic(), model.variability()
    overloaded = traffic >= 1
    means = model.each_queue([run.law.mean for run in model.runs])

    def heavy(order: int) -> NDArray[np.bool_]:
        """Stable queues that a service time without this moment reaches. The backlog behind a
        long service piles up again at any later queue that is no faster."""
        own = model.each_queue([math.isinf(run.law.moment(order)) for run in model.runs])
        return (means >= np.minimum.accumulate(np.where(own, means, np.inf))) & ~overloaded

    infinite, erratic = heavy(2), heavy(4) & ~heavy(2)
    settling = np.where(np.isfinite(variability), relaxation(traffic, variability), 0)
    summary.check_batch_length(settling)
    if overloaded.any():
        summary.withdraw(_GROWING, np.append(overloaded, True), percentiles=True)
        summary.note(
            f"The traffic at {summary.name(overloaded)} is 1 or more (up to {traffic.max():.4g}), "
            "so there is no steady state. Waits, delays and lengths there and end to end describe "
            "this run only, and have no interval."
        )
    if infinite.any():
        summary.withdraw(_GROWING, np.append(infinite, True), percentiles=False)
        summary.note(
            f"A service time with infinite variance makes the mean wait at "
            f"{summary.name(infinite)} infinite. Those means describe this run only, and have no "
            "interval; use percentiles."
        )
    if erratic.any():
        summary.note(
            "A service time with an infinite fourth moment makes the mean wait at "
            f"{summary.name(erratic)} converge slowly: its interval is probably too narrow."
        )
    needed = model.warmup_needed()
    if model.warmup == "auto" and case.warmup < needed:
        length = (
            f"about {needed:,.0f} customers"
            if math.isfinite(needed)
            else "a time that has no bound"
        )
        summary.note(
            f"Reaching steady state takes {length}, but the warm-up stops at half of the run. "
            "The estimates may be biased by the start."
        )

"""The estimates that follow from the tallies of waits and delays, however servers are connected."""

from collections.abc import Sequence

import numpy as np

from mpiqueue.model.description import Case
from mpiqueue.model.levels import add_levels
from mpiqueue.model.servers import Servers
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.metrics import Where
from mpiqueue.stats.places import Places
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary, Values
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.text import Repeated


def start(model: Servers, case: Case, records: Records, noun: str, columns: str) -> Summary:
    """A summary of places that are each a `noun`, with the departures along `columns`."""
    summary = Summary(records, case.clock, Places(noun, range(1, model.width + 1)))
    summary.coordinate(noun, np.arange(1, model.width + 1))
    summary.coordinate("customer", model.recorded(records.horizon))
    summary.rows("departure", ("customer", columns), lambda s: s["departure"], "departure time")
    return summary


def makespans(rows: Arrays) -> Floats:
    """[replication, 1]: when the last customer leaves."""
    return rows["departure"][:, -1, -1:]


def service_text(runs: Sequence[Repeated]) -> str:
    """The service laws, short enough for a title."""
    if len(runs) == 1:
        return str(runs[0].law)
    laws = [str(run.law) + (f" × {run.repeat:,}" if run.repeat > 1 else "") for run in runs]
    if len(laws) > 4:
        laws[3:] = ["…", laws[-1]]
    return ", ".join(laws)


def _delays(sums: Arrays) -> Floats:
    """[unit, place]. For a queue, the kernel keeps the service apart from the wait."""
    return sums["wait"][..., 0] + sums["delay"][..., 0]


def mean_time(
    summary: Summary, metric: str, where: Where, total: Values, *, watch: bool = False
) -> None:
    """Estimate a time for each customer, from its total ticks at the places `where`."""
    time = summary.clock.time
    summary.ratio(metric, where, lambda s: (time(total(s)), s["count"][:, None]), watch=watch)


def times(summary: Summary, where: Where, waits: Values) -> None:
    """The mean wait at the places `where`, each queue's mean delay, and the mean response."""
    mean_time(summary, "wait", where, waits)
    mean_time(summary, "delay", PLACES, lambda s: _delays(s)[:, :-1], watch=True)
    mean_time(summary, "response", WHOLE, lambda s: s["delay"][:, -1:, 0])
    summary.timeline(
        lambda s: (summary.clock.time(_delays(s)), s["count"][:, None]),
        "mean delay, or response for the system, in the first replication",
    )


def flows(summary: Summary, elapsed: Values, *, blocking: bool = False) -> None:
    """Length, utilisation and throughput. `elapsed` is the time between last departures. With
    `blocking`, the sum "blocked" is the part of the servers' time in which they were not busy."""
    time = summary.clock.time

    def busy(sums: Arrays) -> Floats:
        held = sums["delay"][:, :-1, 0]
        return held - sums["blocked"][:, :-1] if blocking else held

    # The area under the length is the sum of the delays (Little), so no merge is needed here.
    summary.ratio("length", EVERYWHERE, lambda s: (_delays(s), elapsed(s)))
    summary.ratio("utilisation", PLACES, lambda s: (busy(s), s["elapsed"][:, 1:]))
    if blocking:
        summary.ratio("blocked", PLACES, lambda s: (s["blocked"][:, :-1], s["elapsed"][:, 1:]))
    summary.ratio("throughput", EVERYWHERE, lambda s: (s["count"][:, None], time(elapsed(s))))


def _delay_powers(sums: Arrays) -> tuple[Floats, Floats]:
    powers = sums["delay"][:, :-1].copy()
    powers[..., 0] += sums["wait"][:, :-1, 0]
    return powers, sums["count"]


def moments(summary: Summary, *, each_queue: bool) -> None:
    """Store the response time's moments, and perhaps those of each queue's wait and delay."""
    if each_queue:
        along, meaning = [summary.places.noun], "raw moments of the wait"
        summary.moments("wait_moment", along, lambda s: (s["wait"][:, :-1], s["count"]), meaning)
        summary.moments("delay_moment", along, _delay_powers, "raw moments of the delay")
    meaning = "raw moments of the response time"
    summary.moments("response_moment", [], lambda s: (s["delay"][:, -1], s["count"]), meaning)


def levels(summary: Summary, model: Servers) -> None:
    """The service levels of queues that every customer visits once."""
    add_levels(
        summary,
        model.within or (),
        lambda s: np.broadcast_to(s["count"][:, None], s["level"].shape[:2]),
    )


def percentiles(summary: Summary, percents: Sequence[float]) -> None:
    """From the histograms "wait" and "delay", where the system's delay is the response."""
    summary.percentiles("wait", PLACES, "wait", PLACES, percents)
    summary.percentiles("delay", PLACES, "delay", PLACES, percents)
    summary.percentiles("response", WHOLE, "delay", WHOLE, percents)
    summary.histograms(summary.records.histograms)

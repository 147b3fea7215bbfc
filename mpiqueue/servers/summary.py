"""The estimates that follow from the tallies of waits and delays, however servers are connected."""

from collections.abc import Callable, Sequence

import numpy as np

from mpiqueue.description import Case
from mpiqueue.servers.description import Servers
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary, Where
from mpiqueue.stats.tallies import Arrays, Record
from mpiqueue.streams.text import Repeated

#: Gives ticks [unit, place] from sums [unit, ...].
Total = Callable[[Arrays], Floats]


def start(model: Servers, case: Case, record: Record, noun: str, columns: str) -> Summary:
    """A summary of places that are each a `noun`, with the departures along `columns`."""
    numbers = np.arange(1, model.width + 1)
    summary = Summary(record, case.clock, noun, numbers)
    summary.coordinate(noun, numbers)
    summary.coordinate("customer", model.recorded(record.customers))
    dimensions = ("replication", "customer", columns)
    summary.dataset("departure", dimensions, record.paths["departure"], "departure time")
    return summary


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
    summary: Summary, metric: str, where: Where, total: Total, *, watch: bool = False
) -> None:
    """Estimate a time for each customer, from its total at the places `where`."""
    time = summary.clock.time
    summary.ratio(metric, where, lambda s: (time(total(s)), s["count"][:, None]), watch=watch)


def times(summary: Summary, where: Where, waits: Total) -> None:
    """The mean wait at the places `where`, each queue's mean delay, and the mean response."""
    mean_time(summary, "wait", where, waits)
    mean_time(summary, "delay", PLACES, lambda s: _delays(s)[:, :-1], watch=True)
    mean_time(summary, "response", WHOLE, lambda s: s["delay"][:, -1:, 0])
    summary.timeline(
        lambda s: (summary.clock.time(_delays(s)), s["count"][:, None]),
        "mean delay, or response for the system, in the first replication",
    )


def flows(summary: Summary, elapsed: Total) -> None:
    """Length, utilisation and throughput. `elapsed` is the time between last departures."""
    time = summary.clock.time
    # The area under the length is the sum of the delays (Little), so no merge is needed here.
    summary.ratio("length", EVERYWHERE, lambda s: (_delays(s), elapsed(s)))
    summary.ratio("utilisation", PLACES, lambda s: (s["delay"][:, :-1, 0], s["elapsed"][:, 1:]))
    summary.ratio("throughput", EVERYWHERE, lambda s: (s["count"][:, None], time(elapsed(s))))


def moments(summary: Summary, *, each_queue: bool) -> None:
    """Store the response time's moments, and perhaps those of each queue's wait and delay."""
    sums = summary.record.sums
    count, delays = sums["count"], sums["delay"].copy()
    delays[..., 0] = _delays(sums)
    if each_queue:
        for name, powers in (("wait", sums["wait"]), ("delay", delays)):
            meaning = f"raw moments of the {name}"
            summary.moments(f"{name}_moment", [summary.noun], powers[:, :-1], count, meaning)
    summary.moments("response_moment", [], delays[:, -1], count, "raw moments of the response time")


def percentiles(summary: Summary) -> None:
    """From the histograms "wait" and "delay", where the system's delay is the response."""
    summary.percentiles("wait", PLACES, "wait", PLACES)
    summary.percentiles("delay", PLACES, "delay", PLACES)
    summary.percentiles("response", WHOLE, "delay", WHOLE)
    summary.histograms(summary.record.histograms)

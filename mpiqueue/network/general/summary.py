"""The datasets and estimates of a run of a general network."""

import math
from collections.abc import Iterable

import numpy as np

from mpiqueue.model import controls
from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.native.events import OUTCOMES
from mpiqueue.network.general import cautions, theory
from mpiqueue.network.general.metrics import SERVED, ratios
from mpiqueue.network.general.model import General
from mpiqueue.network.general.replications import conclude
from mpiqueue.network.general.windows import add_windows
from mpiqueue.stats.places import Places
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.law import Floats


def summarise(general: General, case: Case, records: Records) -> Summary:
    net, rows, time = general.net, general.rows, case.clock.time
    summary = Summary(records, case.clock, Places("station", rows.labels))
    summary.title = title(net)
    if general.until is not None:
        summary.effort, summary.fixed_length = "replications", True
    summary.coordinate("station", summary.places.labels()[rows.stations])
    for metric, (where, ratio) in ratios(general, time).items():
        summary.ratio(metric, where, ratio, watch=metric in ("delay", "response"))
    summary.timeline(
        lambda s: (time(s["delay"][..., 0]), s["counted"][..., SERVED]),
        "mean delay, or response for the system, in the first replication",
    )
    _moments(summary, rows.stations)
    _accounts(summary)
    if "percentiles" in general.model.stats:
        percents = general.model.percents
        summary.percentiles("wait", rows.queues, "wait", rows.queues, percents)
        summary.percentiles("delay", rows.queues, "delay", rows.queues, percents)
        summary.percentiles("response", rows.journeys, "delay", rows.journeys, percents)
        summary.histograms(records.histograms)
    if "lengths" in general.model.stats:
        summary.length_distribution("length")
    cautions.unused_priorities(summary, net)
    if general.model.steady:
        unstable = cautions.steady_state(summary, general, case)
        for metric, (values, exact) in theory.of_network(general, unstable).items():
            summary.theory(metric, slice(None), values, exact)
    elif general.until is not None:
        cautions.of_a_day(summary, general)
        conclude(general.model, summary)
    if general.window is not None:
        add_windows(summary, general, case)
    controls.apply(summary, case, lambda sums: general.controls.terms(rows, sums))
    return summary


def _some(values: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(map(str, values)))
    return ", ".join(distinct[:3]) + ", …" * (len(distinct) > 3)


def title(net: Topology) -> str:
    count, sources = sum(x.queues for x in net.places), sum(x.copies for x in net.sources)
    population = sum(own.population or 0 for own in net.classes)
    words = [f"{count:,} station{'s' * (count > 1)}" + " with feedback" * net.has_cycle()]
    words += [f"{len(net.classes):,} classes"] * (len(net.classes) > 1)
    words += [f"a closed population of {population:,}"] * (population > 0)
    if sources:
        arrivals = _some("by rates" if x.rates else x.source.arrivals.law for x in net.entries)
        words.append(f"arrivals {arrivals}" + f" from {sources:,} sources" * (sources > 1))
    words.append(f"service {_some(step.service or 'by size' for step in net.steps)}")
    for label, values, usual in (
        ("servers", ["by shifts" if x.shifts else f"{x.servers:.0f}" for x in net.places], "1"),
        ("capacity", [x.capacity if x.capacity < math.inf else "none" for x in net.places], "none"),
        ("discipline", [place.discipline for place in net.places], "fifo"),
        ("patience", [step.patience for step in net.steps if step.patience], None),
        ("dispatch", [place.dispatch for place in net.places if place.queues > 1], None),
    ):
        if any(value != usual for value in values):
            words.append(f"{label} {_some(values)}")
    words += ["blocking"] * any(place.blocks for place in net.places)
    words += ["breakdowns"] * any(place.failure for place in net.places)
    return "; ".join(words)


def _moments(summary: Summary, stations: slice) -> None:
    for name in ("wait", "delay"):

        def powers(s: Arrays, name: str = name) -> tuple[Floats, Floats]:
            return s[name][:, stations], s["counted"][:, stations, SERVED]

        summary.moments(f"{name}_moment", ["station"], powers, f"raw moments of the {name}")
    summary.moments(
        "response_moment",
        [],
        lambda s: (s["delay"][:, -1], s["counted"][:, -1, SERVED]),
        "raw moments of the response time",
    )


def _accounts(summary: Summary) -> None:
    for column, name in enumerate(("arrived", *OUTCOMES)):

        def counts(s: Arrays, column: int = column) -> Floats:
            return s["totals"][..., column]

        summary.rows(name, ["place"], counts, f"customers {name}, the warm-up included", np.int64)
    summary.rows(
        "inside",
        [],
        lambda s: s["totals"][:, -1, 0] - s["totals"][:, -1, 1:].sum(axis=1),
        "customers in the network as the last one entered it, or 0 if the run was drained",
        np.int64,
    )

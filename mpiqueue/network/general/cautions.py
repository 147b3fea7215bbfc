"""Withdraws or qualifies the claims of a general network's run that do not hold."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.numbers import counted
from mpiqueue.model import cautions
from mpiqueue.model.description import Case
from mpiqueue.model.levels import check_levels
from mpiqueue.model.topology import Topology
from mpiqueue.network.general.metrics import SHARES, possible_at
from mpiqueue.network.general.model import General
from mpiqueue.stats.intervals import divide
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tails import unseen_share
from mpiqueue.stats.tallies import stack
from mpiqueue.streams.law import Floats, Law

Mask = NDArray[np.bool_]

#: A length grows if it is this many times as large in a run's second half as in its first quarter,
#: and larger by a few customers. Linear growth gives 6, and a random walk about 2.6.
_GROWTH, _FEW = 3, 5
_FEWEST_STRETCHES = 12
_FEWEST_CYCLES = 100
#: A network that fills up is blamed on the stations with this share of the rise.
_CROWDED = 0.05
#: A share of the first window's arrivals that is worth a note.
_NOTICEABLE = 0.01


def unused_priorities(summary: Summary, net: Topology) -> None:
    if len({own.priority for own in net.classes} - {None}) > 1 and all(
        place.discipline != "priority" for place in net.places
    ):
        summary.note(
            'The classes\' priorities have no effect: no station has discipline = "priority".'
        )


def steady_state(summary: Summary, general: General, case: Case) -> Mask:
    """Make every check. Gives the stations that were found to have no steady state."""
    flows, automatic = general.flows, general.model.warmup == "auto"
    # Without a pilot, the batches' own correlation has to show that they are too short.
    if automatic or general.has_formula:
        relaxation = general.relaxation()[:-1]
        summary.check_batch_length(np.where(np.isfinite(relaxation), relaxation, 0))
    traffic = np.zeros(len(general.rows) - 1)
    traffic[general.rows.stations] = flows.sure_traffic
    cautions.overload(summary, traffic, system=True)
    summary.withdraw(cautions.GROWING, general.on_places(flows.starved), percentiles=True)

    claimed = _has_interval(summary, general)
    _filling(summary, general)
    cautions.from_the_data(summary, case)
    growing = claimed & ~_has_interval(summary, general)
    # A class's journey is as endless as its longest stay.
    steps = growing[general.rows.steps if general.net.classes else general.rows.stations]
    summary.withdraw(cautions.GROWING, general.on_places(steps), percentiles=True)

    cautions.heavy_tails(summary, *heavy_tails(general))
    _unseen_tails(summary, general, case)
    cautions.erratic_flows(summary, case)
    if automatic and not growing.any():
        cautions.short_warmup(summary, case)
    _rare_events(summary, general)
    _whole_cycles(summary, general)
    return growing[general.rows.stations] | (flows.by_place(steps) > 0) | (flows.sure_traffic >= 1)


def of_a_day(summary: Summary, general: General) -> None:
    """The checks of a run to a time, which claims no steady state."""
    summary.mark_skewed((*cautions.GROWING, *SHARES))
    _unvisited(summary)
    _rare_events(summary, general)
    _first_gaps(summary, general)
    if retired := int(summary.records.totals.get("retired", 0)):
        summary.caution(
            f"In {counted(retired, 'replication')}, some customers were served only because the "
            "closed classes were stopped, long after the end. Their waits may really be endless."
        )
    if any(math.isinf(law.scv) for law in general.laws()):
        summary.caution(
            "A time with infinite variance makes means converge slowly: their intervals are "
            "probably too narrow. Service levels and percentiles are safer."
        )
    closed, end = np.zeros(len(general.rows), bool), general.until or 0
    closed[general.rows.stations] = [
        bool(x.shifts and 0 in (x.shifts.at(end), x.shifts.at(end + x.shifts.every)))
        for x in general.net.places
    ]
    if closed.any():
        summary.note(
            f"Nobody is on duty at {summary.name(closed)} when the run ends, or one period later. "
            "The shifts repeat, so anyone who is left there then waits for the next, and that "
            "wait counts."
        )


def _unvisited(summary: Summary) -> None:
    """Days that are all empty do not scatter, which must not pass for an exact 0."""
    empty = (summary.estimates("arrivals")[0] == 0) & (summary.estimates("length")[0] == 0)
    if not empty.any():
        return
    summary.withdraw(list(summary.metrics), empty, percentiles=False)
    if empty[-1]:
        summary.note(
            "No customer came in any replication. Is until in the same unit as the other times?"
        )
    else:
        summary.note(
            f"No customer came to {summary.name(empty)}, so nothing there has an interval."
        )


def _first_gaps(summary: Summary, general: General) -> None:
    """A renewal process that starts with a whole gap gains (scv − 1)/2 arrivals on its rate."""
    entries, span = general.net.entries, min(general.window or math.inf, general.until or 0)
    rated = [(x.source, x.rates) for x in entries if x.rates and not general.model.warmup_time]
    gained = sum(source.copies * (source.arrivals.law.scv - 1) / 2 for source, _ in rated)
    expected = sum(source.copies * rates.mean_until(span) for source, rates in rated) * span
    if max(1, _NOTICEABLE * expected) < abs(gained) < math.inf:
        summary.note(
            "Each source starts with a whole gap at time 0. As its gaps are not exponential, the "
            f"run begins with up to {abs(gained):,.1f} {'more' if gained > 0 else 'fewer'} "
            "arrivals than the rates imply."
        )


def _rare_events(summary: Summary, general: General) -> None:
    can = possible_at(general)
    late = np.any([can[metric] for metric in ("wait", *SHARES)], axis=0)
    check_levels(summary, general.model.within or (), lambda: ~late[:-1])
    for metric, places in can.items():
        if places.any():
            cautions.rare_events(summary, metric, functools.partial(np.logical_not, places))


def _whole_cycles(summary: Summary, general: General) -> None:
    """A run of so many customers ends part of the way through a cycle of its rates and shifts."""
    if general.net.schedules:
        span = summary.clock.time(summary.records.totals["span"]) / summary.records.count
        longest = max(schedule.cycle for schedule in general.net.schedules)
        if (cycles := span / longest) < _FEWEST_CYCLES:
            summary.caution(
                f"A replication covers only {cycles:.3g} cycles of the rates or shifts, so some "
                "periods weigh more than others. Run more customers, or run to a time with until."
            )


def _has_interval(summary: Summary, general: General) -> Mask:
    return ~np.isnan(summary.standard_errors("length"))[general.rows.queues]


def _filling(summary: Summary, general: General) -> None:
    """Look for growth over the whole of the first replication, as its warm-up may be much of it.

    An unstable network may pass its backlog from station to station, in ever larger swings. Then
    no one station grows steadily, but their total does.
    """
    stretches = stack([summary.records.warmup, summary.records.batches])
    if len(stretches.get("count", ())) < _FEWEST_STRETCHES:
        return
    ends = stretches["count"].cumsum() / stretches["count"].sum()
    lengths = np.nan_to_num(divide(stretches["area"], stretches["elapsed"]))
    early, late = lengths[ends <= max(0.26, ends[0])], lengths[ends > 0.51]
    first = np.average(early, 0, stretches["count"][: len(early)])
    growing = (late.min(axis=0) > early.max(axis=0)) & (late.mean(axis=0) > _GROWTH * first + _FEW)
    stations = general.rows.stations
    if growing[-1]:
        rise = late.mean(axis=0) - first
        growing |= rise >= min(_CROWDED * rise[-1], rise[stations].max())
    growing &= ~np.isnan(summary.standard_errors("length"))
    named = np.zeros(len(growing), bool)
    named[stations] = growing[stations]
    if named.any():
        summary.withdraw(cautions.GROWING, np.append(growing[:-1], True), percentiles=True)
        summary.note(
            f"The number of customers at {summary.name(named)} grows all through the run, so there "
            "is no steady state or the run is far too short to reach it. Waits, delays and lengths "
            "there and end to end describe this run only, and have no interval."
        )


def _delaying_laws(general: General, index: int) -> list[Law]:
    """The laws of the times that a step's customers may have to wait out, with no limit."""
    net, flows = general.net, general.flows
    step = net.steps[index]
    place = net.places[step.place]
    if flows.bounded[index] or flows.starved[index]:
        return []
    others = net.steps_at[step.place] if place.has_line and place.discipline != "srpt" else []
    if place.preempt and net.classes:
        level = [net.classes[net.steps[x].class_].priority or 0 for x in (index, *others)]
        others = [x for x, own in zip(others, level[1:], strict=True) if own <= level[0]]
    laws = [law for other in others for law in flows.service_laws(other)]
    return [*laws, *filter(None, [place.repair])]


def heavy_tails(general: General) -> tuple[Mask, Mask]:
    """The places where the mean wait is infinite, and the others where its estimate is erratic."""
    net = general.net
    laws = [_delaying_laws(general, index) for index in range(len(net.steps))]
    lacks = functools.cache(lambda law, order: math.isinf(law.moment(order)))
    second, fourth = (np.array([any(lacks(x, k) for x in own) for own in laws]) for k in (2, 4))
    # With several servers the mean wait can be finite even if the variance of service is not.
    single = np.array([net.places[step.place].servers == 1 for step in net.steps])
    infinite = general.on_places(second & single)
    return infinite, general.on_places(fourth) & ~infinite


def _unseen_tails(summary: Summary, general: General, case: Case) -> None:
    """A long service makes a queue where the other servers cannot keep up without that one."""
    net, flows = general.net, general.flows
    unseen, shares = functools.cache(unseen_share), np.zeros(len(net.steps) + len(net.homes))
    spare = (1 - flows.traffic(flows.rates)) * [place.servers for place in net.places]
    customers = case.customers * summary.records.count
    for index, step in enumerate(net.steps):
        if spare[step.place] < 1:
            draws = customers * flows.rates[index] / (flows.rate or 1)
            shares[index] = max(
                (unseen(law, draws) for law in _delaying_laws(general, index)), default=0
            )
    placed: Floats = general.rows.gathered(shares[None], np.maximum)[0, :-1]
    cautions.unseen_tails(summary, placed)

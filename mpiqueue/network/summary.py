"""The datasets, estimates, theory and cautions of a run of a network."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.feedforward.state import ARRIVED, SERVED
from mpiqueue.model import cautions, controls
from mpiqueue.model.description import Case
from mpiqueue.model.estimates import percentiles
from mpiqueue.model.layout import Layout
from mpiqueue.model.levels import add_levels, check_levels, level_name
from mpiqueue.network.batches import allow_for_exits, with_shifts
from mpiqueue.network.controls import Controls
from mpiqueue.network.description import Network
from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.places import Places
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import EVERYWHERE, PLACES, WHOLE, Summary, Values, unweighted
from mpiqueue.stats.tails import unseen_share
from mpiqueue.stats.tallies import Arrays
from mpiqueue.theory import erlang

#: An approximation that is likely to be off by more than this share gets a warning.
_LARGE_ERROR = 0.01


def summarise(model: Network, case: Case, records: Records, own: Callable[[], Controls]) -> Summary:
    layout = model.layout
    summary = Summary(records, case.clock, Places("station", layout.names))
    summary.title = _title(model)
    summary.coordinate("station", summary.places.labels()[:-1])
    if not model.replayed:
        summary.batches = with_shifts(summary.batches, layout)
    _means(summary, model)
    add_levels(summary, model.within or (), lambda sums: _loss(sums)[1])
    _accounts(summary)
    if "percentiles" in model.stats:
        percentiles(summary, model.percents)
    allow_for_exits(summary, model)
    if "lengths" in model.stats:
        summary.length_distribution("length")
    _method_notes(summary, model)
    if model.steady:
        _theory(summary, layout)
        _level_theory(summary, layout, model.within or ())
        _cautions(summary, model, case)
    bias = own().bias(case.customers) if model.controlled else 0.0
    controls.apply(summary, case, lambda sums: own().terms(case.clock, sums), bias)
    return summary


def _title(model: Network) -> str:
    layout = model.layout
    count, sources = len(layout.stations), sum(source.copies for source in layout.sources)
    shape = " in series" if model.station is None else ""
    words = ["1 station" if count == 1 else f"{count:,} stations{shape}"]
    for label, values in (
        ("arrivals", [source.arrivals.law for source in layout.sources]),
        ("service", [station.service or "by size" for station in layout.stations]),
        ("servers", layout.servers if max(layout.servers) > 1 else []),
        ("capacity", [capacity or "none" for capacity in layout.capacities]),
    ):
        distinct = list(dict.fromkeys(map(str, values)))
        if distinct:
            words.append(f"{label} {', '.join(distinct[:3])}{', …' * (len(distinct) > 3)}")
    words[1] += f" from {sources:,} sources" * (sources > 1)
    return "; ".join([*words, f"method {model.method}"])


def _with_total(values: NDArray[Any]) -> NDArray[Any]:
    """[unit, place], with the sum of the stations' values as the system's."""
    return np.column_stack([values[:, :-1], values[:, :-1].sum(axis=1)])


def _loss(sums: Arrays) -> tuple[Floats, Floats]:
    lost = _with_total(sums["arrived"] - sums["served"])
    lost[:, -1] += sums.get("shift_offered", 0)
    return lost, lost + sums["served"]


def _means(summary: Summary, model: Network) -> None:
    time, layout = summary.clock.time, model.layout
    servers = np.array(layout.servers)

    def delay(s: Arrays) -> tuple[Floats, Floats]:
        return time(s["delay"][..., 0]), s["served"]

    def response(s: Arrays) -> tuple[Floats, Floats]:
        return time(s["delay"][:, -1, 0] + s.get("shift_response", 0))[:, None], s["served"][:, -1:]

    def length(s: Arrays) -> tuple[Floats, Floats]:
        """The area under the length is the sum of the delays (Little)."""
        areas, elapsed = _with_total(s["delay"][..., 0]), s["elapsed"]
        if "shift_length" in s:
            areas[:, -1] += s["shift_length"]
        elif model.steady and not any(layout.overloaded):
            # The stations' spans of time differ at their ends, so each area goes with its own.
            areas[:, -1] = np.nansum(divide(areas, elapsed)[:, :-1], axis=1) * elapsed[:, -1]
        return areas, elapsed

    def throughput(s: Arrays) -> tuple[Floats, Floats]:
        served, elapsed = s["served"].copy(), s["elapsed"]
        if model.steady and any(layout.overloaded):
            # An overloaded station's departures run far ahead of the others' in time.
            served[:, -1] = np.nansum(divide(s["left"], elapsed), axis=1) * elapsed[:, -1]
        return served, time(elapsed)

    summary.ratio("wait", PLACES, lambda s: (time(s["wait"][:, :-1, 0]), s["served"][:, :-1]))
    summary.ratio("delay", PLACES, lambda s: (delay(s)[0][:, :-1], s["served"][:, :-1]), watch=True)
    summary.ratio("response", WHOLE, response)
    summary.ratio("loss", EVERYWHERE, _loss, watch=True)
    summary.ratio("length", EVERYWHERE, length)
    summary.ratio(
        "utilisation", PLACES, lambda s: (s["busy"][:, :-1] / servers, s["elapsed"][:, :-1])
    )
    summary.ratio("throughput", EVERYWHERE, throughput)
    summary.mean("iterations", PLACES, lambda s: s["iterations"][:, :-1] / s["count"][:, None])
    summary.timeline(delay, "mean delay, or response for the system, in the first replication")

    for name in ("wait", "delay"):

        def powers(s: Arrays, name: str = name) -> tuple[Floats, Floats]:
            return s[name][:, :-1], s["served"][:, :-1]

        summary.moments(f"{name}_moment", ["station"], powers, f"raw moments of the {name}")
    meaning = "raw moments of the response time"
    summary.moments(
        "response_moment", [], lambda s: (s["delay"][:, -1], s["served"][:, -1]), meaning
    )


def _accounts(summary: Summary) -> None:
    accounts: dict[str, Values] = {
        "arrived": lambda s: s["totals"][:, ARRIVED],
        "served": lambda s: s["totals"][:, SERVED],
        "lost": lambda s: _with_total(s["totals"][:, ARRIVED] - s["totals"][:, SERVED]),
    }
    for name, counts in accounts.items():
        summary.rows(name, ["place"], counts, f"customers {name}, the warm-up included", np.int64)
    meaning = "customers whose fate was still open at the end, as later ones might overtake them"
    summary.rows("inside", [], lambda s: s["inside"], meaning, np.int64)


def _method_notes(summary: Summary, model: Network) -> None:
    layout, method = model.layout, model.method
    sums = summary.records.totals
    matched = np.array([capacity is None or method == "exact" for capacity in layout.capacities])
    unjoined = matched & (sums["unjoined"][:-1] > sums["count"] / 2)
    if unjoined.any():
        summary.rank_notes.append(
            f"Corrected segments seldom joined their earlier paths at {summary.name(unjoined)}, so "
            "the work there is sequential. The result is still exact, but replications are the "
            "better use of ranks."
        )
    if method == "exact":
        summary.diagnostics.append("iterations")
        return
    summary.note(
        f"The method {method} is an approximation (Wang and Abrams, 1992). The default, exact, "
        "is not."
    )

    # Both approximations err by cutting services short, and only where a buffer is finite.
    loss, length = summary.estimates("loss")[0], summary.estimates("length")[0]
    large = np.zeros(len(layout.stations), bool)
    for index in np.flatnonzero(~matched).tolist():
        service, capacity = layout.stations[index].service, layout.capacities[index] or 0
        if service is None or service.length is not None:
            # A customer gets another's service time, and that loses how it ties in with the rest.
            large[index] = loss[index] > _LARGE_ERROR / 10
        elif not service.exponential and service.mean and sums["served"][index]:
            served = summary.clock.time(sums["busy"][index]) / sums["served"][index]
            error = abs(served / service.mean - 1)
            if method == "psm-s":
                # Near a traffic of 1, the length magnifies a change in the service rate.
                error *= 1 + min(length[index], capacity - length[index])
            large[index] = error > _LARGE_ERROR and (method == "psm-s" or loss[index] > 0)
    if large.any():
        cause = (
            "each segment cuts a service short. Lower --batches, or use the method exact."
            if method == "psm-s"
            else "the buffer is small, and service is regular or otherwise not exponential and "
            "independent. Use the method exact."
        )
        summary.caution(f"Its error is probably large (over 1%) at {summary.name(large)}: {cause}")


def _known(layout: Layout) -> dict[int, erlang.Steady]:
    """The stations with Poisson arrivals and an exact formula."""
    known = {}
    for index in np.flatnonzero(layout.poisson_fed()).tolist():
        load, laws = layout.loads[index], set(layout.service_laws(index))
        servers, capacity = layout.servers[index], layout.capacities[index]
        if not load.rate or len(laws) > 1:
            continue
        law = laws.pop()
        if not load.mean:
            known[index] = erlang.Steady.of(load.rate, 0.0, servers, 0.0, 0.0)
        elif law.exponential:
            known[index] = erlang.mmck(load.rate, load.mean, servers, capacity)
        elif capacity == servers:
            loss = erlang.erlang_b(load.rate * load.mean, servers)
            known[index] = erlang.Steady.of(load.rate, load.mean, servers, loss, 0.0)
        elif capacity is None and servers == 1 and load.traffic < 1:
            # Pollaczek-Khinchine
            waiting = load.traffic**2 * (1 + law.scv) / (2 - 2 * load.traffic)
            known[index] = erlang.Steady.of(load.rate, load.mean, 1, 0.0, waiting)
    return known


def _theory(summary: Summary, layout: Layout) -> None:
    known = _known(layout)
    values = {metric: np.full(len(summary.places), np.nan) for metric in erlang.Steady._fields}
    for index, steady in known.items():
        for metric, value in steady._asdict().items():
            values[metric][index] = value if math.isfinite(value) else np.nan
    if len(known) == len(layout.stations) and not any(layout.overloaded):
        rate = layout.source_rates.sum()
        lost = sum(layout.loads[index].rate * steady.loss for index, steady in known.items())
        length = values["length"][:-1].sum()
        for metric, value in (
            ("loss", lost / rate),
            ("throughput", rate - lost),
            ("length", length),
        ):
            values[metric][-1] = value
        # Little's law counts the time of those lost on the way, too.
        if not any(layout.feeders[index] and steady.loss for index, steady in known.items()):
            summary.theory("response", WHOLE, length / (rate - lost), 1)
    values["utilisation"][-1] = np.nan
    for metric, row in values.items():
        if not np.isnan(row).all():
            summary.theory(metric, EVERYWHERE, row, np.where(np.isnan(row), np.nan, 1))


def _level_theory(summary: Summary, layout: Layout, targets: Sequence[float]) -> None:
    """Erlang's C formula for M/M/c, and its like for the other stations with exact theory."""
    known = _known(layout) if targets else {}
    for target in targets:
        values = np.full(len(layout.stations), np.nan)
        for index, steady in known.items():
            load, servers = layout.loads[index], layout.servers[index]
            capacity = layout.capacities[index]
            if layout.overloaded[index]:
                continue
            if capacity == servers:
                values[index] = 1 - steady.loss
            elif layout.service_laws(index)[0].exponential:
                values[index] = erlang.service_level(
                    load.rate, load.mean, servers, capacity, target
                )
            elif not target:
                values[index] = 1 - load.traffic
        summary.theory(level_name("wait", target), PLACES, values, True)


def _cautions(summary: Summary, model: Network, case: Case) -> None:
    """Withdraw or qualify each steady-state claim that does not hold."""
    layout = model.layout
    relaxation = layout.relaxation()
    summary.check_batch_length(np.where(np.isfinite(relaxation), relaxation, 0))
    overloaded = _overload(summary, layout)

    def heavy(order: int) -> NDArray[np.bool_]:
        """The places where a service time lacks this moment, and no buffer bounds the wait."""
        found = [
            capacity is None
            and not overloaded[index]
            and any(math.isinf(law.moment(order)) for law in layout.service_laws(index))
            for index, capacity in enumerate(layout.capacities)
        ]
        return np.array([*found, any(found)])

    # With several servers the mean wait can be finite even if the variance of service is not.
    infinite = heavy(2) & np.append(np.array(layout.servers) == 1, False)
    infinite[-1] = infinite.any()
    cautions.heavy_tails(summary, infinite, heavy(4) & ~infinite)
    cautions.erratic_flows(summary, case)
    cautions.short_warmup(summary, case)
    cautions.from_the_data(summary, case)
    cautions.unseen_tails(summary, _unseen_tails(layout, case.customers * summary.records.count))
    cautions.rare_events(summary, "wait", layout.never_waits)
    unlimited = np.array([capacity is None for capacity in layout.capacities])
    spaced = np.array(layout.capacities) != np.array(layout.servers)
    cautions.rare_events(summary, "loss", lambda: unlimited | (layout.never_waits() & spaced))
    check_levels(summary, model.within or (), lambda: layout.never_waits() & spaced)


def _overload(summary: Summary, layout: Layout) -> NDArray[np.bool_]:
    """Find the overloaded stations: by the traffic equations where those are exact, and behind a
    finite buffer by the flow that the run measured."""
    traffic = np.array([load.traffic for load in layout.loads])
    traffic = np.where(layout.overloaded, np.maximum(traffic, 1), 0)
    measured = layout.uncertain & np.array([capacity is None for capacity in layout.capacities])
    if not measured.any():
        cautions.overload(summary, traffic, system=True)
        return traffic >= 1

    time, rates, chosen = summary.clock.time, layout.source_rates, np.flatnonzero(measured)
    outside = [sum(rates[s] * share for s, share in layout.entries[i]) for i in chosen]
    loads, servers, entries = layout.loads, np.array(layout.servers)[chosen], layout.feeders

    def offered(sums: Arrays) -> Floats:
        """[unit, chosen station]: the rate of its arrivals, over the rate that it can serve."""
        flows = np.nan_to_num(divide(sums["served"], time(sums["elapsed"])))
        inside = [sum(flows[:, other] * share for other, share in entries[i]) for i in chosen]
        means = np.array([[loads[index].mean for index in chosen]]).repeat(len(flows), 0)
        # A full buffer loses some sources' customers more than others', and so changes the sizes.
        sized = [layout.stations[index].service is None for index in chosen.tolist()]
        own = divide(time(sums["busy"]), sums["served"])[:, chosen]
        means = np.where(sized & np.isfinite(own), own, means)
        return (np.column_stack(inside) + outside) * means / servers

    found, width = summary.evaluate(unweighted(offered))
    traffic[chosen] = found
    cautions.overload(summary, traffic, system=True)
    close = np.zeros(len(traffic), bool)
    close[chosen] = (found < 1) & (found + (0 if width is None else width) >= 1)
    cautions.near_overload(summary, close)
    return (traffic >= 1) | close


def _unseen_tails(layout: Layout, customers: float) -> Floats:
    """Each station's `unseen_share`, where a long service makes a queue: there is no limit on the
    room, and the other servers cannot keep up. That queue forms again at a busier station."""
    shares, rate = np.zeros(len(layout.stations)), layout.source_rates.sum()
    unseen = functools.cache(unseen_share)
    for index in layout.order:
        load, servers = layout.loads[index], layout.servers[index]
        if layout.capacities[index] is None and load.traffic * servers > servers - 1:
            own = [unseen(law, customers * load.rate / rate) for law in layout.service_laws(index)]
            lighter = [
                i for i, _ in layout.feeders[index] if layout.loads[i].traffic <= load.traffic
            ]
            shares[index] = max([*own, *shares[lighter]])
    return shares

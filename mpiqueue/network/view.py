"""The planner's view of a network."""

import functools
import math

import numpy as np

from mpiqueue.model.layout import Layout
from mpiqueue.model.queues import Queues, with_system
from mpiqueue.model.view import View
from mpiqueue.network.description import Network
from mpiqueue.streams.law import Floats
from mpiqueue.theory.finite import finite_queue
from mpiqueue.theory.forecasts import Forecast, shape_moments
from mpiqueue.theory.open_network import arrival_scvs
from mpiqueue.theory.replays import long_run
from mpiqueue.theory.single import gg1_wait
from mpiqueue.theory.variability import mixed_variability

#: Several servers with unlimited room are planned with this much.
_AMPLE_ROOM = 10**15
_MANY_SERVERS = 10


def network_view(model: Network) -> View:
    layout = model.layout
    rates, means, traffic, _, passed = np.array(layout.loads).T[:5]
    total = float(layout.source_rates.sum())
    servers = np.array(layout.servers)
    bounded = np.array([capacity is not None for capacity in layout.capacities])
    laws = [layout.service_laws(index) for index in range(len(rates))]
    shape = functools.cache(lambda *own: np.max([shape_moments(law) for law in own], axis=0))
    moments = np.array([shape(*own) for own in laws]).T
    reach = layout.visits(np.eye(len(layout.sources)))
    near, far, near_total, far_total = _variability(layout, reach, moments[0] - 1)

    fresh = np.array([bool(x.service and x.service.length is None) for x in layout.stations])
    poisson = layout.poisson_fed() & fresh
    exponential = np.array([own[0].exponential for own in laws])
    waits = gg1_wait(traffic, means, near_total, 0)
    queues = Queues(
        rate=total,
        visits=rates / total,
        traffic=traffic,
        service=means,
        moments=moments,
        arrival_scv=np.maximum(near, far),
        variability=np.maximum(near_total, far_total),
        # Only a lone server's own endless services are sure to make the mean wait infinite.
        wait=np.where(np.isinf(waits) & (np.isfinite(moments[0]) | (servers > 1)), np.nan, waits),
        mg1=poisson,
    )
    each = queues.forecasts()
    each["loss"] = Forecast(np.zeros(len(rates)), np.zeros(len(rates)))
    overloaded = np.array(layout.overloaded)
    for index in np.flatnonzero((bounded | (servers > 1)) & ~overloaded & (traffic > 0)).tolist():
        _birth_death(each, layout, index, near_total[index])

    forecasts = with_system(each, reach @ layout.source_rates / total, total)
    loss = Forecast(queues.visits @ each["loss"].mean, queues.visits**2 @ each["loss"].variance)
    forecasts["loss"].mean[-1], forecasts["loss"].variance[-1] = loss
    forecasts["throughput"].mean[-1] = total - (rates - passed).sum()
    if not bounded.any():
        del forecasts["loss"]
    erratic = np.isinf(moments[2]) & ~bounded
    solved = poisson & (exponential | (~bounded & (servers == 1)))
    # The system's means leave out that a lost customer skips the rest of its way.
    whole = solved.all() and (len(solved) == 1 or not bounded.any())
    view = View(
        "station",
        np.array(layout.names, np.dtypes.StringDType()),
        traffic,
        layout.relaxation(),
        forecasts,
        exact=dict.fromkeys(forecasts, np.append(solved, whole)),
        solved=solved,
        overloaded=overloaded,
        erratic=erratic,
        bounded=bounded,
    )
    if "percentiles" in model.stats:
        view.add_percentiles(("wait", "delay", "response"), model.percents)
    if servers.max() >= _MANY_SERVERS:
        view.cautions.append(
            "The heavy-traffic formulas are poor with many servers. The plan scales M/M/m instead."
        )
    if any(node.slots for node in (*layout.sources, *layout.stations)):
        view.cautions.append("Time slots are planned as random splits, which are less bursty.")
    return view


def _variability(layout: Layout, reach: Floats, service_scvs: Floats) -> Floats:
    """Each station's c²_A by the variability equations and over very long times, and then its
    whole variability by each of the two."""
    from scipy import sparse

    loads, size = layout.loads, len(layout.stations)
    rates, traffic = np.array([(load.rate, load.traffic) for load in loads]).T
    # A trace is measured on the time scale of the busiest station.
    busiest = float(traffic.max(initial=0.5, where=traffic < 1))
    sources = [long_run(s.arrivals.law, s.size, busiest) for s in layout.sources]
    source_scvs = np.array([source.arrivals for source in sources])
    service_scvs = service_scvs.copy()

    outside, outside_scv, links = np.zeros(size), np.ones(size), []
    long_scv = functools.cache(lambda law: long_run(None, law, busiest).service)
    for index, station in enumerate(layout.stations):
        entries = [(s, share) for s, share in layout.entries[index] if share]
        outside[index] = sum(layout.source_rates[s] * share for s, share in entries)
        for source, share in entries:
            weight = layout.source_rates[source] * share / outside[index]
            outside_scv[index] += weight * share * (source_scvs[source] - 1)
        for other, share in layout.feeders[index]:
            links.append((share * loads[other].passed / (loads[other].rate or 1), other, index))
        if station.service is not None:
            service_scvs[index] = long_scv(station.service)
    chances, *ends = np.reshape(links, (-1, 3)).T
    routing = sparse.coo_array((chances, tuple(np.array(ends, int))), (size, size))

    # An infinite scv would spread NaN through the equations to stations that it never reaches.
    huge = 1e100
    given = (outside, np.minimum(outside_scv, huge), routing, rates, traffic)
    scvs = np.array(
        [
            arrival_scvs(*given, np.minimum(service_scvs, huge), layout.servers, asymptotic=far)
            for far in (False, True)
        ]
    )
    scvs = np.where(scvs > math.sqrt(huge), np.inf, scvs)
    totals = scvs + service_scvs
    for index, station in enumerate(layout.stations):
        if station.service is None and rates[index]:
            # Customers keep their sizes, so a burst from one source is also a run of one size.
            chosen = np.flatnonzero(reach[index])
            shares = reach[index, chosen]
            classes = np.array([sources[source] for source in chosen]).T
            with np.errstate(invalid="ignore"):
                mixed = mixed_variability(
                    shares * layout.source_rates[chosen],
                    1 + shares * (source_scvs[chosen] - 1),
                    classes[4],
                    classes[1] - 2 * shares * classes[2],
                )
            totals[:, index] = mixed.total
    return np.vstack([scvs, totals])


def _birth_death(each: dict[str, Forecast], layout: Layout, index: int, variability: float) -> None:
    """Replace the forecasts at a station that has finite room or several servers."""
    load, servers, capacity = layout.loads[index], layout.servers[index], layout.capacities[index]
    bounded = capacity is not None
    found = finite_queue(load.traffic, servers, capacity or _AMPLE_ROOM, variability)
    visits = load.rate / layout.source_rates.sum()
    units = {"wait": load.mean, "delay": load.mean, "throughput": 1 / load.mean}
    for metric, forecast in each.items():
        if metric in found and (bounded or metric != "loss"):
            unit = units.get(metric, 1)
            forecast.mean[index] = found[metric].mean * unit
            forecast.variance[index] = found[metric].variance * unit**2 / visits
        elif bounded:
            forecast.mean[index] = forecast.variance[index] = np.nan

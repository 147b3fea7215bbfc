"""A stored run of a network as a diagram: its stations, and the flow on each route."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiqueue.engines.events.rows import Rows
from mpiqueue.model.topology import EXIT, Topology
from mpiqueue.model.words import Arrow, Box, Diagram
from mpiqueue.network.description import Network
from mpiqueue.stats.intervals import divide

if TYPE_CHECKING:
    import xarray as xr

_LAWS = ("arrivals", "service", "size", "patience", "failure", "repair")
_MOST_STATIONS = 40
_FITTINGS = 50


def topology_of(job: Mapping[str, Any], places: int) -> Topology:
    """A job's network with every law replaced, as one from Python cannot be read from its text."""

    def blanked(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(blanked, value))
        if not isinstance(value, dict):
            return value
        # In a table of probabilities or of classes, the keys are names.
        own = {
            key: "exp:1" if key in _LAWS and isinstance(item, str | list) else blanked(item)
            for key, item in value.items()
        }
        # The file of some rates or shifts may be gone.
        return own | {x: [1] for x in ("rates", "shifts") if isinstance(own.get(x), str)}

    own = blanked({key: job[key] for key in job if key not in ("model", "method", "window")})
    if "station" not in job and "class" not in job:
        own["queues"] = places
    elif "station" not in job:
        repeats = (law.partition(",repeat=")[2] or 1 for law in job.get("service", []))
        listed = sum(map(int, repeats))
        own["queues"] = job.get("queues") or (listed if listed > 1 else None)
    return Network(**own).topology()


def diagram(job: Mapping[str, Any], data: "xr.Dataset") -> Diagram | None:
    if data.sizes["station"] > _MOST_STATIONS:
        return None
    net = topology_of(job, data.sizes["station"])
    flows: dict[tuple[int | None, int | None, str], float] = defaultdict(float)
    for (sender, target, outcome), flow in _flows(net, data).items():
        ends = [None if step == EXIT else net.steps[step].place for step in (sender, target)]
        flows[ends[0], ends[1], outcome] += flow
    busy, length = (data["estimate"].sel(metric=x).values for x in ("utilisation", "length"))
    boxes = []
    for index, place in enumerate(net.places):
        servers = f"{place.servers:,.0f} server" + "s" * (place.servers > 1)
        servers = "no limit" if np.isinf(place.servers) else "shifts" if place.shifts else servers
        size = f"{place.queues:,} × " * (place.queues > 1) + servers
        boxes.append(Box(place.name, size, float(busy[index]), float(length[index])))
    arrows = [Arrow(*key, flow) for key, flow in flows.items() if flow > 0]
    return Diagram(boxes, arrows)


def _rates(data: "xr.Dataset") -> dict[str, Any]:
    """[place]: those who arrive in a unit of time, and those who end each way. Baulking is loss."""

    def estimate(metric: str) -> Any:
        known = metric in data["metric"].values
        return np.nan_to_num(data["estimate"].sel(metric=metric).values) if known else 0.0

    if "until" in data.attrs:
        # A day's throughputs lack those who leave after it, so its flows follow the customers.
        arrived = estimate("arrivals") / (data.attrs["until"] - data.attrs["warmup_time"])
        lost, abandoned = estimate("loss") + estimate("baulking"), estimate("abandonment")
        shares = {
            "arrived": 1,
            "served": 1 - lost - abandoned,
            "lost": lost,
            "abandoned": abandoned,
        }
        return {name: arrived * share for name, share in shares.items()}
    counts = {
        name: data[name].sum("replication").values.astype(float) if name in data else 0.0
        for name in ("arrived", "served", "lost", "baulked", "abandoned")
    }
    # The counts include the warm-up. The throughputs turn them into rates.
    scale = divide(estimate("throughput"), np.asarray(counts["served"]))
    scale = np.where(scale > 0, scale, np.nanmax([*scale, 0]))
    counts["lost"] = counts["lost"] + counts["baulked"]
    return {name: count * scale for name, count in counts.items()}


def _flows(net: Topology, data: "xr.Dataset") -> dict[tuple[int, int, str], float]:
    """Customers in a unit of time, by the steps that they go from and to, and how they left.

    A run counts the flows into and out of each step. A route with fixed shares divides those up.
    What that leaves is fitted to the other routes, so as to agree with the counts at both ends.
    """
    rows = Rows(net)
    rates = _rates(data)
    first = rows.steps.start if net.classes else 0

    flows: dict[tuple[int, int, str], float] = defaultdict(float)
    unexplained = rates["arrived"][first : first + len(net.steps)].copy()
    free: list[tuple[int, str, float, list[int]]] = []
    for index, (step, links) in enumerate(zip(net.steps, net.links, strict=True)):
        place = net.places[step.place]
        routes = {"served": step.route, "lost": place.lost_to, "abandoned": place.abandoned_to}
        for outcome, route in routes.items():
            total = rates[outcome][first + index]
            own = [link for link in links if link.outcome == outcome and link.share]
            if not route.fixed_shares:
                free.append((index, outcome, total, [link.target for link in own]))
                continue
            for link in own:
                flows[index, link.target, outcome] += total * link.share
                unexplained[link.target] -= total * link.share * (link.target != EXIT)
    for class_ in {entry.class_ for entry in net.entries}:
        row = rows.journeys.start + rows.begun.index(class_) if net.classes else -1
        firsts = (net.first_steps(entry) for entry in net.entries if entry.class_ == class_)
        targets = [step for shares in firsts for step, share in shares.items() if share]
        free.append((EXIT, "served", rates["arrived"][row], targets))

    fitted = np.zeros((len(free), len(net.steps)))
    for row, (*_, targets) in enumerate(free):
        fitted[row, targets] = 1
    totals = np.array([total for _, _, total, _ in free])
    for _ in range(_FITTINGS):
        fitted *= np.nan_to_num(divide(np.maximum(unexplained, 1e-300), fitted.sum(axis=0)))
        fitted *= np.nan_to_num(divide(totals, fitted.sum(axis=1)))[:, None]
    for (sender, outcome, _, targets), found in zip(free, fitted, strict=True):
        for target in set(targets):
            flows[sender, target, outcome] += float(found[target])
    return flows

"""A general network's metrics, each a ratio of the engine's sums [unit, place, ...]."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.levels import level_name
from mpiqueue.model.topology import EXIT, Topology
from mpiqueue.native.events import OUTCOMES
from mpiqueue.network.general.model import General
from mpiqueue.stats.metrics import Ratio, Where
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.law import Floats

SERVED = OUTCOMES.index("served")
SHARES = {"loss": "lost", "abandonment": "abandoned", "baulking": "baulked"}
_EVERYWHERE = slice(None)


def possible(net: Topology) -> dict[str, NDArray[np.bool_]]:
    """For each metric that is 0 without some feature of a station, the steps that have it."""
    places = [net.places[step.place] for step in net.steps]
    blocking = {index for index, place in enumerate(net.places) if place.blocks}
    # A station that blocks loses only those who come to it without holding a server.
    unheld = {step for entry in net.entries for step in net.first_steps(entry)}
    unheld |= {link.target for links in net.links for link in links if link.outcome != "served"}
    waits = [x.has_line and (x.capacity > x.servers or bool(x.failure or x.shifts)) for x in places]
    found = {
        "wait": waits,
        "loss": [
            np.isfinite(place.capacity) and (not place.blocks or index in unheld)
            for index, place in enumerate(places)
        ],
        "abandonment": [bool(x.patience) and own for x, own in zip(net.steps, waits, strict=True)],
        "baulking": [any(place.baulk) for place in places],
        "blocked": [not blocking.isdisjoint(step.route.shares) for step in net.steps],
        "downtime": [place.failure is not None for place in places],
    }
    return {metric: np.array(steps, bool) for metric, steps in found.items()}


def possible_at(general: General) -> dict[str, NDArray[np.bool_]]:
    """The same for the places. In the whole network, only those count as lost who leave it."""
    net, journeys, found = general.net, general.rows.journeys, {}
    for metric, steps in possible(net).items():
        found[metric] = general.on_places(steps)
        if metric in SHARES:
            way = "abandoned" if metric == "abandonment" else "lost"
            exits = [any(x[:2] == (way, EXIT) and x.share for x in own) for own in net.links]
            found[metric][journeys] = general.on_places(steps & exits)[journeys]
    return found


def ratios(general: General, time: Callable[[Any], Any]) -> dict[str, tuple[Where, Ratio]]:
    """The places that have each metric, and its ratio there. `time` converts the sums' times."""
    net, rows = general.net, general.rows
    queues, journeys, stations = rows.queues, rows.journeys, rows.stations
    servers = np.array([place.queues * place.servers for place in net.places])
    staffed = np.flatnonzero(np.isfinite(servers[rows.station_of]))
    closed = [journeys.start + i for i, x in enumerate(rows.begun) if net.homes[x] is not None]
    # Whose customers a place's visits are divided among: [place of a journey, place with a queue].
    visitors = np.zeros((journeys.stop - journeys.start, queues.stop))
    visitors[-1, stations] = 1
    for index, chain in enumerate(rows.begun):
        reached = net.reached(net.starts(chain, named=True), named=True)
        visitors[index, [rows.steps.start + step for step in reached]] = 1

    def mean_time(name: str, where: slice) -> tuple[Where, Ratio]:
        return where, lambda s: (time(s[name][:, where, 0]), s["counted"][:, where, SERVED])

    def share(outcome: int) -> tuple[Where, Ratio]:
        def ratio(s: Arrays) -> tuple[Floats, Floats]:
            arrivals = s["counted"].sum(axis=-1)
            # Cycles are no arrivals from outside.
            arrivals[:, -1] -= arrivals[:, closed].sum(axis=1)
            arrivals[:, closed] = 0
            return s["counted"][..., outcome], arrivals

        return _EVERYWHERE, ratio

    def of_servers(name: str) -> tuple[Where, Ratio]:
        own = rows.station_of[staffed]
        rota = np.array([place.shifts is not None for place in net.places])[own]

        def ratio(s: Arrays) -> tuple[Floats, Floats]:
            available = np.where(rota, s["duty"][:, own] / servers[own], s["elapsed"][:, staffed])
            return s[name][:, staffed] / servers[own], available

        return staffed, ratio

    def level(where: slice, index: int) -> tuple[Where, Ratio]:
        return where, lambda s: (s["level"][:, where, index], s["counted"][:, where].sum(axis=-1))

    def downtime(s: Arrays) -> tuple[Floats, Floats]:
        down = s["downtime"] / servers
        return down, np.broadcast_to(s["span"][:, None], down.shape)

    def visits(s: Arrays) -> tuple[Floats, Floats]:
        counts = s["counted"].sum(axis=-1)
        made = np.column_stack([counts[:, queues], counts[:, stations].sum(axis=1)])
        return made, np.column_stack([counts[:, journeys] @ visitors, counts[:, -1]])

    found = {
        "wait": mean_time("wait", queues),
        "delay": mean_time("delay", queues),
        "response": mean_time("delay", journeys),
        **{metric: share(OUTCOMES.index(outcome)) for metric, outcome in SHARES.items()},
        "length": (_EVERYWHERE, lambda s: (s["area"], s["elapsed"])),
        "utilisation": of_servers("busy"),
        "blocked": of_servers("blocked"),
        "downtime": (stations, downtime),
        "throughput": (_EVERYWHERE, lambda s: (s["ended"][..., SERVED], time(s["elapsed"]))),
        "visits": (np.append(np.arange(queues.stop), len(rows) - 1), visits),
    }
    for name, where in ("wait", queues), ("response", journeys):
        for index, target in enumerate(general.model.within or ()):
            found[level_name(name, target)] = level(where, index)
    if general.until is not None or general.window is not None:
        # In each run to a time, or else in each cycle of the rates and shifts.
        def arrivals(s: Arrays) -> tuple[Floats, Floats]:
            runs = time(s["span"]) / cycle if cycle else np.ones(len(s["span"]))
            return s["counted"].sum(axis=-1), runs[:, None]

        cycle = 0 if general.until else general.cycle
        found = {"arrivals": (_EVERYWHERE, arrivals)} | found
    absent = {metric for metric, steps in possible(net).items() if not steps.any()}
    return {metric: x for metric, x in found.items() if metric not in absent - {"wait", "loss"}}

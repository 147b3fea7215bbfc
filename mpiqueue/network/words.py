"""What a report says of a network."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mpiqueue.core.numbers import counted
from mpiqueue.model.levels import level_name
from mpiqueue.model.words import (
    Diagram,
    MetricWords,
    Words,
    arrival_words,
    law_words,
    service_words,
)
from mpiqueue.network.diagram import diagram, topology_of

if TYPE_CHECKING:
    import xarray as xr

_DISCIPLINES = {
    "fifo": "FIFO",
    "lifo": "LIFO",
    "random": "random-order",
    "priority": "priority",
    "ps": "processor-sharing",
    "sjf": "shortest-job-first",
    "srpt": "shortest-remaining-time",
}


class NetworkWords(Words):
    metrics = Words.metrics | {
        "loss": MetricWords("fraction lost", "The share of arrivals that found no room."),
        "abandonment": MetricWords("fraction who gave up", "Of all arrivals."),
        "baulking": MetricWords(
            "fraction who baulked", "The share of arrivals that chose not to join."
        ),
        "blocked": MetricWords(
            "time blocked", "The share of a server's time spent waiting for room ahead."
        ),
        "downtime": MetricWords("time down", "The share of a server's time spent under repair."),
        "arrivals": MetricWords("arrivals"),
        "visits": MetricWords("visits for each customer"),
        "iterations": MetricWords(
            "mean iterations", "The passes over a round's segments until they agree.", 2
        ),
    }

    def sentences(self) -> Iterator[str]:
        job = self.job
        if "station" in job:
            stations = counted(len(job["station"]), "station")
            yield f"Customers are routed through {stations}, as listed below."
        else:
            yield self._series()
        if "patience" in job:
            yield f"The patience is {law_words(job['patience'])}."
        closed = any("population" in own for own in job.get("class", []))
        if "arrivals" in job or not ("source" in job or closed):
            yield arrival_words(job.get("arrivals", "exp:1"))
        if "station" not in job:
            yield service_words(job, "station")
        if job["method"].startswith("psm-"):
            yield f"It is simulated approximately, by the method {job['method']}."

    def _series(self) -> str:
        places = topology_of(self.job, self.places).places
        order = self.job.get("discipline", "fifo")
        stations = counted(len(places), f"{_DISCIPLINES[order]} station")
        counts = [f"{x.servers:,.0f}".replace("inf", "unlimited") for x in places]
        servers = f"{counts[0]} server" + "s" * (counts[0] != "1")
        if len(set(counts)) > 1:
            servers = f"{', '.join(counts)} servers in turn"
        rooms = [f"{x.capacity:,}".replace("inf", "any number") for x in places]
        bounded = any(math.isfinite(place.capacity) for place in places)
        limits = f"room for {', '.join(rooms if len(set(rooms)) > 1 else rooms[:1])}"
        fate = (
            "keep their servers until there is" if any(x.blocks for x in places[1:]) else "are lost"
        )
        limits = f"{limits}; those who find no room {fate}" if bounded else "unlimited room"
        several = " in series, each" * (len(places) > 1)
        return f"Customers pass through {stations}{several} with {servers} and {limits}."

    def diagram(self, data: "xr.Dataset") -> Diagram | None:
        return diagram(self.job, data)

    def listings(self) -> Iterator[list[dict[str, Any]]]:
        job = self.job
        if "class" in job:
            yield [{"class": own["name"]} | _without(own, "name") for own in job["class"]]
        if "source" in job:
            yield [{"source": n} | node for n, node in enumerate(job["source"], 1)]
        if "station" in job:
            keys = ("servers", "capacity", "discipline", "full")
            shared = {key: job[key] for key in keys if key in job}
            rows = [
                {"station": node["name"]} | node | {k: node.get(k, x) for k, x in shared.items()}
                for node in job["station"]
            ]
            yield [_without(x, "name", "class", *["servers"] * ("shifts" in x)) for x in rows]
            tables = [
                {"station": node["name"], "class": name} | own
                for node in job["station"]
                for name, own in node.get("class", {}).items()
            ]
            if tables:
                yield tables

    @property
    def in_series(self) -> bool:
        return not self.job.keys() & {"station", "class"}

    def headline(self, at_system: bool, swept: list[str]) -> list[str]:
        usual = [*super().headline(at_system, swept), "abandonment", "baulking"]
        usual += [level_name("wait", target) for target in self.job.get("within", [])[:2]]
        if any("population" in own for own in self.job.get("class", [])):
            usual.insert(0, "throughput")
        return ["iterations"] * ("batches" in swept) + usual


def _without(table: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}

"""What a report says of a network."""

from collections.abc import Iterator
from typing import Any

from mpiqueue.core.numbers import counted
from mpiqueue.model.words import MetricWords, Words, arrival_words, service_words
from mpiqueue.network.description import Network


class NetworkWords(Words):
    metrics = Words.metrics | {
        "loss": MetricWords("fraction lost", "The share of arrivals that found no room."),
        "iterations": MetricWords(
            "mean iterations", "The passes over a round's segments until they agree.", 2
        ),
    }

    def sentences(self) -> Iterator[str]:
        job, count = self.job, self.places
        stations = counted(count, "FIFO station")
        if "station" in job:
            yield f"Customers are routed through {stations}, as listed below."
        else:
            # The default room depends on whether there are laws. A scipy one cannot be parsed back.
            law = "exp:1" if job.keys() & {"arrivals", "service", "source"} else None
            keys = {key: job.get(key) for key in ("capacity", "servers")}
            layout = Network(service=law, queues=count, **keys).layout
            servers, room = counted(layout.servers[0], "server"), layout.capacities[0]
            if len(set(layout.servers)) > 1:
                servers = f"{', '.join(map(str, layout.servers))} servers in turn"
            limits = f"room for {room:,}" if room else "unlimited room"
            if len(set(layout.capacities)) > 1:
                limits = f"room for {', '.join(str(k or 'any number') for k in layout.capacities)}"
            lost = "; those who find no room are lost" * any(layout.capacities)
            yield (
                f"Customers pass through {stations}{' in series, each' * (count > 1)} with "
                f"{servers} and {limits}{lost}."
            )
        if "source" not in job:
            yield arrival_words(job.get("arrivals", "exp:1"))
        if "station" not in job:
            yield service_words(job, "station")
        if job["method"] != "exact":
            yield f"It is simulated approximately, by the method {job['method']}."

    def listings(self) -> Iterator[list[dict[str, Any]]]:
        job = self.job
        if "source" in job:
            yield [{"source": n} | node for n, node in enumerate(job["source"], 1)]
        if "station" in job:
            shared = {key: job[key] for key in ("servers", "capacity") if key in job}
            rows = [
                {"station": node["name"]} | node | {k: node.get(k, x) for k, x in shared.items()}
                for node in job["station"]
            ]
            yield [{k: x for k, x in row.items() if k != "name"} for row in rows]

    @property
    def in_series(self) -> bool:
        return "station" not in self.job

    def headline(self, at_system: bool, swept: list[str]) -> list[str]:
        return ["iterations"] * ("batches" in swept) + super().headline(at_system, swept)

"""What a report says of queues in series."""

from collections.abc import Callable, Iterator

from mpiqueue.model.words import MetricWords, Words, servers_words
from mpiqueue.streams.law import Floats
from mpiqueue.streams.text import parse_laws
from mpiqueue.tandem.theory.saturated import makespan_cdf

#: Beyond this min(k, n), the makespan's exact law takes more than a moment.
_LARGEST_EXACT = 300


class TandemWords(Words):
    metrics = Words.metrics | {
        "blocked": MetricWords(
            "time blocked", "The share of a server's time spent waiting for room ahead."
        ),
        "gap": MetricWords("mean departure gap"),
        "gap_square": MetricWords("mean squared gap"),
    }
    profiled = True

    @property
    def _rooms(self) -> list[str]:
        """The capacities after the first queue, or one if all are alike. Empty if unlimited."""
        given = self.job.get("capacity", "none")
        rooms = [str(x) for x in (given[1 - self.places :] if isinstance(given, list) else [given])]
        rooms = rooms if len(set(rooms)) > 1 else rooms[:1]
        return [] if rooms == ["none"] else [x.replace("none", "any number") for x in rooms]

    def sentences(self) -> Iterator[str]:
        if self.places == 1:
            yield "Customers pass through one single-server FIFO queue with unlimited room."
        elif rooms := self._rooms:
            yield (
                f"Customers pass in turn through {self.places:,} single-server FIFO queues. Those "
                f"after the first have room for {', '.join(rooms)}{' in turn' * (len(rooms) > 1)}, "
                "counting the one in service. A customer who finds no room keeps its server until "
                "there is."
            )
        else:
            yield (
                f"Customers pass in turn through {self.places:,} single-server FIFO queues with "
                "unlimited room."
            )
        yield from servers_words(self.job, "queue")

    @property
    def in_series(self) -> bool:
        return True

    def headline(self, at_system: bool, swept: list[str]) -> list[str]:
        usual = super().headline(at_system, swept)
        if self._rooms and "arrivals" not in self.job:
            return ["throughput", "blocked", *usual]
        return usual if "arrivals" in self.job else ["makespan", "scaled_makespan", *usual[:1]]

    @property
    def has_bottleneck(self) -> bool:
        return "arrivals" in self.job

    def makespan_cdf(self, customers: int) -> Callable[[Floats], Floats] | None:
        service = self.job.get("service", ["exp:1"])
        readable = not any(text.startswith("scipy:") for text in service)
        if "arrivals" in self.job or min(customers, self.places) > _LARGEST_EXACT or not readable:
            return None
        law, *others = {run.law for run in parse_laws(service)}
        if others or self._rooms or not law.exponential:
            return None
        return lambda times: makespan_cdf(customers, self.places, times / law.mean)

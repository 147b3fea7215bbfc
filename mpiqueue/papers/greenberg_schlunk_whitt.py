"""Departures from many queues in series. The job files swap customers and queues."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mpiqueue.papers.compare import (
    Row,
    Sampled,
    Table,
    beside,
    predicted,
    simulated,
    standard_error,
)
from mpiqueue.papers.paper import Paper, Runs, case, published
from mpiqueue.papers.subsequence import longest_moments
from mpiqueue.stats.intervals import Floats
from mpiqueue.streams.text import parse_law
from mpiqueue.tandem.theory import makespan_moments

_NAME = "greenberg_schlunk_whitt"
_LAWS = {"exponential": "exp:1", "bernoulli": "bernoulli:1"}
_published = partial(published, _NAME)


class _Recorded(NamedTuple):
    law: str
    customers: list[int]
    departures: Floats


class _Cell(NamedTuple):
    """A published figure's place in the table of D(k, n)."""

    service: str
    k: int
    n: int
    replications: int

    @classmethod
    def of(cls, row: dict[str, str]) -> "_Cell":
        return cls(row["service"], int(row["k"]), int(row["n"]), int(row["replications"]))

    def __str__(self) -> str:
        return f"{self.service} k={self.k} n={self.n}"

    def moments(self) -> tuple[float, float]:
        """The exact mean and standard deviation of D, where they are known."""
        known = self.service == "exponential"
        return makespan_moments(self.k, self.n) if known else (math.nan, math.nan)


class _Departures:
    """Gives each figure from the run with the most replications that reaches it."""

    def __init__(self, runs: Runs) -> None:
        self._runs = [
            _Recorded(result.swept["service"], result["customer"].tolist(), result["departure"])
            for job in ("k11", "k100", "k5000", "diagonal")
            for result in runs[job]
        ]
        self._runs.sort(key=lambda run: -len(run.departures))

    def _upto(self, cell: _Cell, k: int) -> Floats | None:
        """[replication, j]: D(j, n) for j from 1 to k."""
        for law, customers, departures in self._runs:
            if law == _LAWS[cell.service] and cell.n in customers and k <= departures.shape[2]:
                return departures[:, customers.index(cell.n), :k]
        return None

    def gap(self, row: dict[str, str]) -> Row | None:
        """A moment of Δ(k, n)/√n, or its squared coefficient of variation."""
        cell, statistic, exact = _Cell.of(row), row["statistic"], math.nan
        if (times := self._upto(cell, cell.k + 1)) is None:
            return None
        gaps = (times[:, -1] - times[:, -2]) / math.sqrt(cell.n)
        if statistic == "scv":
            ours = Sampled.variance(gaps) / Sampled.mean(gaps) ** 2
        else:
            ours = Sampled.mean(gaps ** {"mean": 1, "moment 2": 2, "moment 4": 4}[statistic])
        if statistic == "mean":
            later = cell._replace(k=cell.k + 1)
            exact = (later.moments()[0] - cell.moments()[0]) / math.sqrt(cell.n)
        where = f"{statistic}, {cell}"
        return simulated(where, row["value"], ours, replications=cell.replications, exact=exact)

    def makespan(self, row: dict[str, str], scaling: str) -> Row | None:
        """A statistic of D itself, or of D − n over √n or √(kn)."""
        cell, statistic = _Cell.of(row), row["statistic"]
        if (times := self._upto(cell, cell.k)) is None:
            return None
        shift = 0 if scaling == "none" else cell.n
        scale = math.sqrt({"none": 1, "n": cell.n, "kn": cell.k * cell.n}[scaling])
        samples = (times[:, -1] - shift) / scale
        mean, deviation = cell.moments()
        mean, deviation = (mean - shift) / scale, deviation / scale
        ours, exact = {
            "mean": (Sampled.mean(samples), mean),
            "moment 2": (Sampled.mean(samples**2), mean**2 + deviation**2),
            "deviation": (Sampled.variance(samples) ** 0.5, deviation),
        }[statistic]
        where = f"{statistic}, {cell}"
        return simulated(where, row["value"], ours, replications=cell.replications, exact=exact)


def smoothed_gaps(runs: Runs) -> Iterator[Row | None]:
    """The mean of (4.5), by the midpoint rule in √j, and averaged over the 101 nearest k."""
    for row in _published("smoothed_gap"):
        if "smoothed_gap" not in runs:
            yield None
            continue
        (result,) = runs["smoothed_gap"]
        order, j = int(row["moment"]), result["customer"][:-1, None]
        k = np.arange(950, 1051)
        times = result["departure"][:, :-1]
        scaled = (times[..., k] - times[..., k - 1]) * np.sqrt(k / j)
        ours = Sampled.mean(np.average((scaled**order).mean(axis=2), 1, np.sqrt(j[:, 0])))
        stated = standard_error(row["half_width"], 0.95, 9)
        if order == 4:  # the first few terms, which the rule misses, hold much of this mean
            yield beside("moment 4", row["value"], ours)
        else:
            yield simulated(f"moment {order}", row["value"], ours, stated=stated)


def _sparse(runs: Runs) -> Iterator[Row]:
    for result in runs["sparse"]:
        k, n = len(result["queue"]), result.attributes["customers"]
        law = parse_law(result.swept["service"])
        points = round((law.mean - 1) * math.sqrt(k * n))
        lengths = (result["departure"][:, -1, -1] - (n + k - 1)) / math.sqrt(k * n)
        mean, deviation = longest_moments(points)
        yield predicted(f"mean, σ²={points}", mean, Sampled.mean(lengths))
        yield predicted(f"deviation, σ²={points}", deviation, Sampled.variance(lengths) ** 0.5)


def _timings(runs: Runs) -> Iterator[Row]:
    for table, key in (("table8", "customers"), ("table9", "queues")):
        for row in _published(table):
            seconds = case(runs[table], {key: int(row[key])}).attributes["seconds"]
            yield beside(f"{key}={row[key]}", row["value"], seconds)


def _tables(runs: Runs) -> Iterator[Table]:
    departures = _Departures(runs)
    for number, title in ((1, "moments of Δ/√n"), (2, "scv of Δ")):
        rows = map(departures.gap, _published(f"table{number}"))
        yield Table.of(f"Table {number}: {title}", rows)
    for number, title, scaling in (
        (3, "mean of (D − n)/√(kn), exponential", "kn"),
        (4, "spread of (D − n)/√(kn), exponential", "kn"),
        (5, "(D − n)/√n at a million queues", "n"),
        (6, "mean of (D − n)/√(kn), Bernoulli", "kn"),
        (7, "D(n, n)", "none"),
    ):
        rows = map(partial(departures.makespan, scaling=scaling), _published(f"table{number}"))
        yield Table.of(f"Table {number}: {title}", rows)
    yield Table.of("Tables 8 and 9: seconds, theirs on a CM-2", _timings(runs))
    yield Table.of("(4.6): smoothed moments of √k Δ/√n", smoothed_gaps(runs))
    yield Table.of("Theorem 6.1: sparse service against its limit", _sparse(runs))


PAPER = Paper(
    _NAME,
    "Greenberg, Schlunk and Whitt (1992), Using Distributed-Event Parallel Simulation to Study "
    "Departures from Many Queues in Series",
    {
        "diagonal": {"replications": 100},
        "k11": {"replications": 300},
        "k100": {"replications": 30},
        "k5000": {"queues": 500},
        "smoothed_gap": None,
        "sparse": {"replications": 100},
    },
    _tables,
)

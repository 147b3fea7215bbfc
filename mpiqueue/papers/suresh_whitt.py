"""The heavy-traffic bottleneck phenomenon."""

from collections.abc import Iterator

from mpiqueue.papers.compare import Row, Sampled, Table, computed, simulated, standard_error
from mpiqueue.papers.paper import Paper, Runs, case, published
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.store.result import Result
from mpiqueue.tandem.theory import series_waits

_NAME = "suresh_whitt"
_ARRIVALS = {"8": "h2:1,scv=8", "0": "det:1"}
_METHODS = {
    "stationary_interval": "stationary-interval",
    "asymptotic": "asymptotic",
    "mm1": "jackson",
}
_REPLICATIONS = 10


def _wait(where: str, row: dict[str, str], result: Result, queue: int | None) -> Row:
    """The mean wait at a queue, or in all."""
    if row["method"] == "simulation":
        ours = Sampled.of(result, "wait", queue or SYSTEM)
        stated = standard_error(row["half_width"], 0.9, _REPLICATIONS - 1)
        return simulated(where, row["value"], ours, replications=_REPLICATIONS, stated=stated)
    model = result.description
    waits = series_waits(model["arrivals"], model["service"], _METHODS[row["method"]])
    wait = waits.sum() if queue is None else waits[queue - 1]
    return computed(f"{where} {row['method']}", row["value"], wait)


def _nine_queues(runs: Runs) -> Iterator[tuple[str, Row]]:
    for row in published(_NAME, "table1"):
        result = case(runs["table1"], {"arrivals": _ARRIVALS[row["ca2"]]})
        where = f"scv={row['ca2']} queue={row['queue']}"
        yield row["method"], _wait(where, row, result, int(row["queue"]))


def _ten_queues(runs: Runs, table: str, scv: str) -> Iterator[tuple[str, Row]]:
    for row in published(_NAME, table):
        queue = None if row["queue"] == "total" else int(row["queue"])
        if traffic := float(row["rho1"]):
            result = case(runs[table], {"service.1.mean": traffic})
        elif queue == 1:
            continue  # a first queue of traffic 0 is no queue
        else:
            result, queue = case(runs["table1"], {"arrivals": _ARRIVALS[scv]}), queue and queue - 1
        yield row["method"], _wait(f"ρ₁={row['rho1']} queue={row['queue']}", row, result, queue)


def _tables(runs: Runs) -> Iterator[Table]:
    approximations = []
    for number, title, rows in (
        (1, "nine queues", _nine_queues(runs)),
        (2, "a smoothing first queue", _ten_queues(runs, "table2", "8")),
        (3, "an erratic first queue", _ten_queues(runs, "table3", "0")),
    ):
        simulations = []
        for method, row in rows:
            if method == "simulation":
                simulations.append(row)
            else:
                approximations.append(row._replace(where=f"Table {number} {row.where}"))
        yield Table.of(f"Table {number}: waits, {title}", simulations)
    yield Table.of("Tables 1 to 3: approximations", approximations)


PAPER = Paper(
    _NAME,
    "Suresh and Whitt (1990), The Heavy-Traffic Bottleneck Phenomenon in Open Queueing Networks",
    {f"table{number}": {"replications": 200} for number in (1, 2, 3)},
    _tables,
)

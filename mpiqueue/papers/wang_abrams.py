"""Time-parallel simulation by partial state matching. Our exact method stands for both the
paper's sequential simulation and its full state matching."""

from collections.abc import Iterator
from functools import partial

from mpiqueue.papers.compare import Row, Sampled, Table, simulated, standard_error
from mpiqueue.papers.paper import Paper, Runs, case, published
from mpiqueue.store.result import Result

_NAME = "wang_abrams"
_published = partial(published, _NAME)
_REPLICATIONS = 10
_METHODS = {"sequential": "exact", "fsm": "exact", "psm_d": "psm-d", "psm_s": "psm-s"}
#: Each statistic's metric, and the factor that gives the paper's unit.
_METRICS = {
    "iterations": ("iterations", 1),
    "loss_percent": ("loss", 100),
    "mean_length": ("length", 1),
    "throughput": ("throughput", 1),
}


def _row(where: str, row: dict[str, str], ours: Sampled) -> Row:
    stated = standard_error(row.get("half_width", ""), 0.9, _REPLICATIONS - 1)
    return simulated(where, row["value"], ours, replications=_REPLICATIONS, stated=stated)


def _queue(results: list[Result], row: dict[str, str], **swept: str | float) -> Result:
    return case(results, {"capacity": int(row["K"]), "service.mean": float(row["rho"]), **swept})


def _iterations(runs: Runs) -> Iterator[Row]:
    for row in _published("table1"):
        ours = Sampled.of(_queue(runs["table1"], row, batches=int(row["P"])), "iterations", 1)
        yield _row(f"K={row['K']} ρ={row['rho']} P={row['P']}", row, ours)


def _matching(runs: Runs) -> Iterator[Row]:
    for row in _published("table7"):
        result = _queue(runs["table7_8"], row, method=_METHODS[row["method"]])
        where = f"{row['method']} K={row['K']} ρ={row['rho']}"
        yield _row(where, row, Sampled.of(result, "iterations", 1))


def _errors(results: list[Result], table: str, method: str) -> Iterator[Row]:
    """100 (exact − approximate)/exact for the mean length, on the same random numbers."""
    for row in _published(table):
        service = {"M/M/1/K": "exp:1", "M/D/1/K": "det:1"}[row["model"]]
        own = [x for x in results if x.swept.get("service", service) == service]
        approximate, exact = (
            Sampled.of(_queue(own, row, method=name), "length", 1) for name in (method, "exact")
        )
        ours = approximate / exact * -100 + 100
        yield _row(f"{row['model']} K={row['K']} ρ={row['rho']}", row, ours)


def _network(runs: Runs, table: str) -> Iterator[Row]:
    for row in _published(table):
        result = case(runs[table], {"method": _METHODS[row["method"]]})
        metric, factor = _METRICS[row["statistic"]]
        ours = Sampled.of(result, metric, row["queue"]) * factor
        yield _row(f"{row['statistic']}, {row['method']} queue={row['queue']}", row, ours)


def _tables(runs: Runs) -> Iterator[Table]:
    yield Table.of("Table 1: PSM-D iterations, M/M/1/K", _iterations(runs))
    yield Table.of("Table 2: PSM-D error in length, %", _errors(runs["table2"], "table2", "psm-d"))
    for number, shape in ((3, "fork"), (4, "merge"), (5, "tandem"), (6, "time-division")):
        yield Table.of(f"Table {number}: the {shape} network", _network(runs, f"table{number}"))
    yield Table.of("Table 7: iterations, M/D/1/K", _matching(runs))
    errors = _errors(runs["table7_8"], "table8", "psm-s")
    yield Table.of("Table 8: PSM-S error in length, %", errors)


PAPER = Paper(
    _NAME,
    "Wang and Abrams (1992), Time-Parallel Simulation Using Partial State Matching for Queueing "
    "Systems",
    {f"table{number}": {"replications": 10} for number in (1, 2, 3, 4, 5, 6, "7_8")},
    _tables,
)

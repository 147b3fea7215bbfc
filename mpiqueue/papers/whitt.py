"""Planning queueing simulations."""

import math
from collections.abc import Iterator
from functools import partial

from mpiqueue.papers.compare import (
    Row,
    Sampled,
    Table,
    beside,
    computed,
    predicted,
    simulated,
    standard_error,
)
from mpiqueue.papers.paper import Paper, Runs, case, published
from mpiqueue.planning import gg1, gigm, mg1, mm1, packet_variability
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.store.result import Result

_NAME = "whitt"
_published = partial(published, _NAME)
#: Table 1 is for a full width of 0.05, with z = 2.
_HALF_WIDTH, _Z = 0.025, 2
#: The arrivals in Albin's runs at each traffic intensity, from section 1.
_ALBIN = {"0.5": 90_000, "0.7": 300_000, "0.8": 600_000, "0.9": 1_000_000}
_PACKETS = 1.8e6


def _counted(result: Result) -> int:
    return result.attributes["customers"] - result.attributes["warmup"]


def _asymptotic_variance(result: Result, metric: str, place: int | str = SYSTEM) -> Sampled:
    """The variance of a mean, times the customers behind it."""
    mean = Sampled.of(result, metric, place)
    each_unit = _counted(result) * mean.replications / len(mean.residuals)
    return Sampled.variance(mean.residuals) * each_unit


def _run_lengths() -> Iterator[Row]:
    for row in _published("table1"):
        rho = float(row["rho"])
        waiting = mm1(rho, "waiting")
        ours = {
            "four_rho_squared": 4 * rho**2,
            "normalized_variance": float(waiting.variance) * (1 - rho) ** 4,
            "inverse_gap_4": (1 - rho) ** -4,
            "inverse_gap_2": (1 - rho) ** -2,
            "t_absolute": float(waiting.run_length(_HALF_WIDTH, z=_Z)),
            "t_relative": float(waiting.run_length(f"{100 * _HALF_WIDTH}%", z=_Z)),
        }[row["quantity"]]
        yield computed(f"{row['quantity']}, ρ={row['rho']}", row["value"], ours)


def _needed_lengths(runs: Runs) -> Iterator[Row]:
    """The time that the runs show the mean wait to need. The number waiting needs much the same."""
    for row in _published("table1"):
        if row["quantity"] == "t_relative":
            rho = float(row["rho"])
            result = case(runs["table1"], {"arrivals.mean": 1 / rho})
            wait = mm1(rho)
            factor = float(_Z / (_HALF_WIDTH * wait.mean)) ** 2 / rho
            ours = _asymptotic_variance(result, "wait", 1) * factor
            yield beside(f"ρ={row['rho']}", row["value"], ours, float(wait.variance) * factor)


def _variances(runs: Runs, *, markov: bool) -> Iterator[Row]:
    for result in runs["variances"]:
        name, rho = result.swept["name"], result.swept["service.mean"]
        where = f"{name} ρ={rho}"
        # The formulas count time in mean services.
        ours = _asymptotic_variance(result, "wait", 1) * rho**-2
        if name == "M/M/1" and markov:
            yield predicted(where, float(mm1(rho).variance), ours)
        elif name != "M/M/1" and not markov:
            limit = gg1(rho, {"M/D/1": 1, "H2/M/1": 5}[name]).variance
            exact = float(mg1(rho, "det:1").variance) if name == "M/D/1" else math.nan
            yield beside(where, f"{limit:.5g}", ours, exact)


def _albin(runs: Runs) -> Iterator[Row]:
    def deviation(rho: str, scv: str) -> Sampled:
        result = case(runs["table3"], {"service.mean": float(rho), "arrivals.scv": float(scv)})
        return (_asymptotic_variance(result, "length") * (1 / _ALBIN[rho])) ** 0.5

    for row in _published("table3"):
        rho, scv, base = row["rho"], row["ca2"], row["ca2_base"]
        if row["quantity"] == "std_dev":
            yield beside(f"ρ={rho} scv={scv}", row["value"], deviation(rho, scv))
        elif row["quantity"] == "observed_ratio":
            ratio = deviation(rho, scv) / deviation(rho, base)
            yield beside(f"ρ={rho} scv={scv} over scv={base}", row["value"], ratio)


def _predicted_ratios() -> Iterator[Row]:
    for row in _published("table3"):
        if row["quantity"] == "predicted_ratio":
            high, low = (gigm(0.9, float(row[key]), 1).variance for key in ("ca2", "ca2_base"))
            where = f"scv={row['ca2']} over scv={row['ca2_base']}"
            yield computed(where, row["value"], math.sqrt(high / low))


def _packets(runs: Runs) -> Iterator[Table]:
    packets = packet_variability(
        batch=[2, 2, 30, 30],
        gap=[600, 600, 1200, 1200],
        idle=[86_800, 86_800, 594_000, 594_000],
        service=[1000, 100, 2000, 100],
        sources=[20, 20, 5, 5],
    )
    simulations, formulas = [], []
    for row in _published("table4"):
        rho, where = float(row["rho"]), f"{row['source']}, ρ={row['rho']}"
        if row["source"] == "mm1":
            formulas.append(computed(where, row["value"], float(mm1(rho).mean)))
        elif row["source"] == "heavy_traffic":
            wait = gg1(rho, packets.total)
            width = float(wait.half_width(_PACKETS, z=_Z))
            formulas.append(computed(where, row["value"], float(wait.mean)))
            formulas.append(computed(f"{where}, half-width", row["half_width"], width))
        else:
            result = case(runs["packet"], {"station.link.scale": rho})
            ours = Sampled.of(result, "wait", "link") * (1 / (packets.service_mean * rho))
            stated = standard_error(row["half_width"], 0.95, 19)
            simulations.append(simulated(where, row["value"], ours, replications=1, stated=stated))
    yield Table.of("Table 4: waits at the packet queue", simulations)
    yield Table.of("Table 4: approximations", formulas)


def _tables(runs: Runs) -> Iterator[Table]:
    yield Table.of("Table 1: M/M/1 run lengths, by formula", _run_lengths())
    yield Table.of("Table 1: t_relative, by simulating the wait", _needed_lengths(runs))
    yield Table.of("(24): asymptotic variance, M/M/1 wait", _variances(runs, markov=True))
    yield Table.of("(48): its heavy-traffic approximation", _variances(runs, markov=False))
    yield Table.of("Table 3: Albin's deviations, on a like model", _albin(runs))
    yield Table.of("Table 3: predicted ratios", _predicted_ratios())
    yield from _packets(runs)


PAPER = Paper(
    _NAME,
    "Whitt (1989), Planning Queueing Simulations",
    {
        "packet": {"replications": 5},
        "table3": {"customers": 1e5, "replications": 100},
        "variances": {"customers": 1e5},
    },
    _tables,
)

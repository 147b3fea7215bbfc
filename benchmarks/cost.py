"""Fits the cost model, tries it on other runs, and forecasts from it."""

import statistics
import subprocess
import sys
import time

import numpy as np
from scipy.optimize import nnls

from benchmarks.harness import ROUNDS, Trial, figure, launch, mpirun, table
from mpiqueue import Tandem
from mpiqueue.parallel.cost import ALONE, PRICES, Machine, Terms, hops
from mpiqueue.parallel.slices import cache_per_core
from mpiqueue.planning.cost import core_seconds

_EFFICIENCY = 0.8
_SIZES = np.logspace(8, 18, 501)
#: Assumptions of the forecast, since two cores can measure none of them.
_RANKS_PER_NODE, _NODE_CACHE, _FAST_HOP = 64, 2.56e8, 2e-6
_LAUNCH_PER_HOP = 0.5


def trial(queues: int, customers: float, slice_size: int = 0, mode: str = "together") -> Trial:
    """On one rank unless there is a slice. The source costs about as much as one more queue."""
    model = Tandem(arrivals="exp:1", service="exp:0.5", warmup=0)
    model = model.replace(queues=queues, customers=customers)
    return Trial(model, mode if slice_size else "alone", slice_size)


FITTED = [
    *(trial(queues, 5e4, size) for queues in (4, 200) for size in (0, 2**15)),
    *(trial(4, 2**25, size) for size in (0, 2**13, 2**15, 2**17, 2**19, 2**20)),
    *(trial(30, 2**23, size) for size in (0, 2**13, 2**15, 2**17, 2**18)),
    # Large slices without scans, which tells the cost of the cache from that of waiting.
    *(trial(queues, 2**27 // queues, 2**17, "apart") for queues in (4, 30)),
]
HELD_OUT = [
    trial(1, 6e7, 12 * 2**13),
    trial(9, 2e7),
    trial(9, 2e7, 3 * 2**13),
    trial(9, 4e7, 3 * 2**16),
    trial(9, 4e7, 3 * 2**18),
    trial(100, 5e6, 3 * 2**15),
    trial(1000, 2e5),
]


def shape(run: Trial) -> tuple[int, int, int, int]:
    """The arguments of `Machine.seconds`."""
    ranks = 2 if run.mode == "together" else 1
    return run.model.customers, run.model.width + 1, ranks, run.slice or ALONE


def fit(machine: Machine, runs: list[Trial], seconds: list[float]) -> Machine:
    """The prices, none negative, with the least squared relative error."""
    counts = np.array([machine.counts(*shape(run)) for run in runs]) / np.c_[seconds]
    scales = counts.max(axis=0).clip(1e-300)
    prices = nnls(counts / scales, np.ones(len(runs)))[0] / scales
    return machine._replace(prices=Terms(*prices.tolist()))


def start_up() -> float:
    """The seconds for a run of almost nothing on two ranks, from the shell."""
    words = [*mpirun(2), sys.executable, "-m", "mpiqueue.tandem", "--customers", "100"]
    start = time.perf_counter()
    subprocess.run(words, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    return time.perf_counter() - start


def cost() -> None:
    runs = FITTED + HELD_OUT
    timings = np.reshape([x["seconds"] for x in launch(runs * ROUNDS, ranks=2)], (ROUNDS, -1))
    # The least, since other work on the machine can only add, and adds most to two ranks.
    seconds = timings.min(axis=0).tolist()
    machine = fit(Machine(cache=cache_per_core()), FITTED, seconds[: len(FITTED)])
    start = statistics.median(start_up() for _ in range(ROUNDS))

    rows = zip(Terms._fields, machine.prices, PRICES, strict=True)
    table(
        f"Prices in seconds, fitted to the best times of {len(FITTED)} runs",
        ("Term", "Fitted", "Built in"),
        [(name, f"{fitted:.2g}", f"{usual:.2g}") for name, fitted, usual in rows],
    )
    case = HELD_OUT[1].model.prepare()
    planned = core_seconds(case) / (case.customers * (case.description.width + 1))
    print(f"`mpiqueue plan` prices a service at {planned:.2g} s. Start-up takes {start:.2f} s.")
    table(
        "Runs that the model was not fitted to",
        ("Queues", "Customers", "Ranks", "Slice", "Measured, s", "Model, s", "Error"),
        [
            (
                *(f"{x:,}" for x in (run.model.width, run.model.customers, *shape(run)[2:])),
                figure(measured),
                figure(predicted := machine.seconds(*shape(run))),
                f"{predicted / measured - 1:+.0%}",
            )
            for run, measured in zip(HELD_OUT, seconds[len(FITTED) :], strict=True)
        ],
    )
    for title, prices, neighbours in (
        ("full nodes, scans as measured", machine.prices, _RANKS_PER_NODE),
        (
            f"a quarter of each node, {_FAST_HOP * 1e6:.0f} µs a hop",
            machine.prices._replace(hop=_FAST_HOP),
            _RANKS_PER_NODE // 4,
        ),
    ):
        forecast(title, Machine(prices, _NODE_CACHE / neighbours, neighbours), start)


def forecast(title: str, machine: Machine, start: float, stages: int = 10) -> None:
    """The services that nine queues with a source need, to use many ranks well."""

    def efficiency(services: float, ranks: int, shared: int) -> float:
        """Against one core, for a replication in each group of `shared` ranks."""
        groups = ranks // shared
        customers = services / (stages - 1) / groups
        alone = start + groups * machine.best_seconds(customers, stages, 1)
        launching = start + _LAUNCH_PER_HOP * (hops(ranks) - 1)
        return alone / ranks / (launching + machine.best_seconds(customers, stages, shared))

    def needed(wanted: float, ranks: int, shared: int) -> str:
        enough = (x for x in _SIZES if efficiency(x, ranks, shared) >= wanted)
        return next((f"{services:.1e}" for services in enough), "never")

    rows = []
    for ranks in (64, 256, 1024, 4096):
        limit = efficiency(_SIZES[-1], ranks, ranks)
        rows.append(
            (
                f"{ranks:,}",
                *(needed(_EFFICIENCY, ranks, shared) for shared in (1, ranks)),
                f"{limit:.0%}",
                needed(_EFFICIENCY * limit, ranks, ranks),
            )
        )
    table(
        f"Forecast of the services for {_EFFICIENCY:.0%} efficiency: {title}",
        ("Ranks", "A replication a rank", "One shared run", "Its limit", "80% of that limit"),
        rows,
    )

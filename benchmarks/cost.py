"""Fits the cost model, tries it on other runs, and forecasts from it."""

import functools
import statistics
import subprocess
import sys
import time

import numpy as np
from scipy.optimize import nnls

from benchmarks.harness import ROUNDS, Trial, figure, launch, mpirun, table
from benchmarks.tandem import BOTTLENECK
from mpiqueue import Tandem
from mpiqueue.engines.maxplus.cost import PRICES, Machine, Run, Terms, hops, this_machine
from mpiqueue.engines.maxplus.series import coupling_prefix
from mpiqueue.planning.cost import core_seconds
from mpiqueue.stats.stretches import BATCHES

_EFFICIENCY = 0.8
_SIZES = np.logspace(8, 17, 181)
#: Assumptions of the forecast, since two cores can measure none of them.
_RANKS_PER_NODE, _NODE_CACHE, _LAUNCH_PER_HOP, _HOP = 64, 3.2e8, 0.5, 4e-6


def saturated(queues: int, customers: float, mode: str = "together", size: int = 0) -> Trial:
    return Trial(Tandem(queues=queues, customers=customers), mode, size)


def stable(queues: int, customers: float, mode: str = "together") -> Trial:
    model = Tandem(arrivals="exp:1", service="exp:0.5", warmup=0)
    return Trial(model.replace(queues=queues, customers=customers), mode)


FITTED = [
    *(saturated(queues, 2**13, "alone") for queues in (4, 400)),
    *(saturated(queues, 2**27 // queues, "alone") for queues in (8, 30, 500)),
    *(saturated(8, 2**25, size=2**power) for power in (13, 15, 17, 19, 20)),
    *(saturated(30, 2**23, size=2**power) for power in (13, 15, 17, 18)),
    *(saturated(queues, 2**28 // queues) for queues in (200, 2000)),
    *(stable(5, customers, mode) for customers in (2**20, 2**25) for mode in ("alone", "together")),
]
HELD_OUT = [
    stable(9, 2e7, "alone"),
    saturated(1000, 2e5, "alone"),
    saturated(3, 1e8, size=12 * 2**13),
    saturated(10, 3e7, size=3 * 2**13),
    saturated(10, 3e7, size=3 * 2**18),
    saturated(50, 6e6, size=3 * 2**16),
    stable(9, 4e7),
    stable(20, 1e7),
    saturated(100, 5e6),
    saturated(5000, 2e5),
]


def shape(model: Tandem, ranks: int) -> Run:
    stages, stretches = model.width + model.batched, BATCHES if model.batched else 1
    return Run(model.customers, stages, ranks, stretches, coupling_prefix(model, ranks))


def counts(machine: Machine, trial: Trial) -> Terms:
    run = shape(trial.model, 2 if trial.mode == "together" else 1)
    return machine.scanned(run, trial.slice) if trial.slice else machine.counts(run)


def sharing(trial: Trial) -> str:
    if trial.mode == "alone":
        return "one rank"
    if trial.slice:
        return f"scans, slices of {trial.slice:,}"
    return "coupling" if trial.model.batched else "wavefront"


def fit(machine: Machine, trials: list[Trial], seconds: list[float]) -> Machine:
    """The prices, none negative, with the least squared relative error."""
    rows = np.array([counts(machine, trial) for trial in trials]) / np.c_[seconds]
    scales = rows.max(axis=0).clip(1e-300)
    prices = nnls(rows / scales, np.ones(len(trials)))[0] / scales
    return machine._replace(prices=Terms(*prices.tolist()))


def start_up() -> float:
    """The seconds for a run of almost nothing on two ranks, from the shell."""
    words = [*mpirun(2), sys.executable, "-m", "mpiqueue.tandem", "--customers", "100"]
    start = time.perf_counter()
    subprocess.run(words, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    return time.perf_counter() - start


def cost() -> None:
    trials = FITTED + HELD_OUT
    timings = np.reshape([x["seconds"] for x in launch(trials * ROUNDS, ranks=2)], (ROUNDS, -1))
    # The least, since other work on the machine can only add, and adds most to two ranks.
    seconds = timings.min(axis=0).tolist()
    machine = fit(this_machine(), FITTED, seconds[: len(FITTED)])
    start = statistics.median(start_up() for _ in range(ROUNDS))

    rows = zip(Terms._fields, machine.prices, PRICES, strict=True)
    table(
        f"Prices in seconds, fitted to the best times of {len(FITTED)} runs",
        ("Term", "Fitted", "Built in"),
        [(name, f"{fitted:.2g}", f"{usual:.2g}") for name, fitted, usual in rows],
    )
    case = HELD_OUT[0].model.prepare()
    planned = core_seconds(case) / (case.customers * (case.description.width + 1))
    print(f"`mpiqueue plan` prices a service at {planned:.2g} s. Start-up takes {start:.2f} s.")
    table(
        "Runs that the model was not fitted to",
        ("Sharing", "Queues", "Customers", "Measured, s", "Model, s", "Error"),
        [
            (
                sharing(trial),
                *(f"{x:,}" for x in (trial.model.width, trial.model.customers)),
                figure(measured),
                figure(predicted := machine.seconds(counts(machine, trial))),
                f"{predicted / measured - 1:+.0%}",
            )
            for trial, measured in zip(HELD_OUT, seconds[len(FITTED) :], strict=True)
        ],
    )
    # On two shared cores, the wait for the slowest rank is the host's doing.
    steady = PRICES._replace(straggle=0, hop=_HOP)
    forecast(Machine(steady, _NODE_CACHE / _RANKS_PER_NODE, _RANKS_PER_NODE), start)


def forecast(machine: Machine, start: float) -> None:
    """The services that some jobs need, to use many ranks well."""

    def efficiency(model: Tandem, ranks: int, shared: int, services: float) -> float:
        """Against one core, for a replication in each group of `shared` ranks."""
        groups = ranks // shared
        run = shape(model, shared)._replace(customers=services / model.width / groups)
        alone = start + groups * machine.seconds(machine.counts(run._replace(ranks=1)))
        launching = start + _LAUNCH_PER_HOP * (hops(ranks) - 1)
        return alone / ranks / (launching + machine.seconds(machine.counts(run)))

    def outlook(model: Tandem, ranks: int, shared: int) -> str:
        at = functools.partial(efficiency, model, ranks, shared)
        needed = next((f"{size:.0e}" for size in _SIZES if at(size) >= _EFFICIENCY), "never")
        return f"{needed}; {at(_SIZES[-1]):.0%}"

    runs = {
        "Nine queues, one run": BOTTLENECK,
        "5,000 saturated queues": Tandem(queues=5000, customers=1),
        "Ten saturated queues": Tandem(queues=10, customers=1),
    }
    table(
        f"Forecast: the services for {_EFFICIENCY:.0%} efficiency; the best efficiency",
        ("Ranks", "A replication a rank", *runs),
        [
            (f"{n:,}", outlook(BOTTLENECK, n, 1), *(outlook(x, n, n) for x in runs.values()))
            for n in (64, 256, 1024, 4096)
        ],
    )

"""The cost of sweeps: python -m benchmarks.sweeps [units|merge|checkpoints]."""

import shutil
import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import mpiqueue
from benchmarks.harness import machine
from mpiqueue import Sweep, Tandem
from mpiqueue.experiment.inventory import Inventory
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.prepared import prepare_sweep
from mpiqueue.experiment.scheduler import INTERVAL, Scheduler, run_cycles
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.slurm.merge import merge
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.parallel.group import Group

SMALL = Tandem(arrivals="exp:1", service="exp:0.5", queues=2, customers=1000)
UNITS = 10_000


def seconds(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    start = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - start


def units(folder: Path) -> None:
    print(f"\n{UNITS:,} units of 1,000 customers, from description to file, simulation included")
    for replications in (100, 10, 1):
        means = np.linspace(0.1, 0.9, UNITS // replications)
        sweep = Sweep(SMALL.replace(replications=replications), grid={"service.mean": means})
        taken = seconds(mpiqueue.run, sweep, out=folder / f"{replications}.h5")
        print(f"  {len(sweep):>6,} cases × {replications:<4}{taken / UNITS * 1e3:6.2f} ms a unit")


def merging(folder: Path) -> None:
    print("\nMerging shards of one replication with percentiles, ten to a case")
    for shards in (100, 400, 1600):
        model = SMALL.replace(replications=10, stats="percentiles")
        prepared, out = (
            prepare_sweep(Sweep(model, grid={"seed": range(shards // 10)})),
            folder / f"m{shards}.h5",
        )
        for member in prepared.members:
            for index in member.replications:
                wanted = {member.case_id: [range(index, index + 1)]}
                scheduler = Scheduler(
                    prepared, wanted, Inventory(), Parts(out), Settings(), Group(), StopRequest()
                )
                run_cycles(scheduler, Group(), scheduler.stop_request, None)
                scheduler.save()
        taken = seconds(merge, prepared, out)
        tracemalloc.start()
        merge(prepared, out, force=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"  {shards:>6,} shards {taken / shards * 1e3:6.2f} ms each, {peak / 1e6:.1f} MB peak"
        )
        shutil.rmtree(Parts(out).folder)


def checkpoints(folder: Path) -> None:
    print(f"\nOne checkpoint, and its share of the default interval of {INTERVAL:.0f} s")
    steady = Tandem(arrivals="exp:1", service="exp:0.9")
    for name, model in {
        "10 queues": steady.replace(queues=10, customers=1e8),
        "5,000 queues": Tandem(queues=5000, customers=3e5),
        "100 queues, percentiles": steady.replace(queues=100, customers=3e6, stats="percentiles"),
    }.items():
        # Taking in a cycle and saving it, which happens after every stride here.
        with mock.patch.object(Scheduler, "collect", autospec=True) as collect:
            times: list[float] = []
            collect.side_effect = lambda *x, times=times: times.append(seconds(_COLLECT, *x))
            mpiqueue.run(model, out=folder / "c.h5", force=True, checkpoint_every=1e-9)
        cost = statistics.median(times[:-1])
        print(f"  {name:<26}{cost * 1e3:7.1f} ms  {cost / INTERVAL:.3%}")


_COLLECT = Scheduler.collect


def main() -> None:
    print(machine())
    parts = {"units": units, "merge": merging, "checkpoints": checkpoints}
    with tempfile.TemporaryDirectory() as folder:
        mpiqueue.run(SMALL, out=Path(folder, "imports.h5"))
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()

"""Runs the trials given as JSON under mpirun, and prints their times and the ranks' peak memory."""

import json
import os
import re
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import mpiqueue
from mpiqueue.models import model_named

WORLD = MPI.COMM_WORLD


def peak_megabytes() -> float:
    """Linux's ru_maxrss starts from the parent's peak, and VmHWM does not. macOS counts bytes."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def stolen_seconds() -> float:
    """How long a virtual machine's cores have waited for their host, where Linux says."""
    counts = Path("/proc/stat")
    return int(counts.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if counts.exists() else 0


def attempt(trial: dict[str, Any], folder: str, brief: bool = False) -> dict[str, float]:
    """See `harness.Trial`."""
    job = dict(trial["model"])
    model = model_named(job.pop("model"))(**job)
    if brief:
        customers = min(model.customers or 1000, 1000)
        model = model.replace(customers=customers, warmup=0, replications=1)
    cases = 1 if brief else trial["cases"]
    work = mpiqueue.Sweep(model, grid={"seed": range(cases)}) if cases > 1 else model
    settings: dict[str, Any] = {"comm": WORLD if trial["mode"] == "together" else MPI.COMM_SELF}
    if trial["mode"] == "together" and model.replications == 1:
        settings["ranks_per_run"] = settings["comm"].size
    if trial["stored"]:
        settings |= {"out": Path(folder, "result.h5"), "force": True}
    os.environ["MPIQUEUE_SLICE"] = str(trial["slice"] or "")

    WORLD.Barrier()
    stolen, start = stolen_seconds(), time.perf_counter()
    if trial["mode"] != "alone" or WORLD.rank == 0:
        mpiqueue.run(work, **settings)
    seconds = time.perf_counter() - start
    # A rank that has no work must not spin beside the one that is being timed.
    finished = WORLD.Ibarrier()
    while not finished.Test():
        time.sleep(0.005)
    return {
        "seconds": WORLD.allreduce(seconds, MPI.MAX),
        "stolen": stolen_seconds() - stolen,
        "megabytes": WORLD.allreduce(peak_megabytes(), MPI.MAX),
    }


def main() -> None:
    trials = json.loads(sys.argv[1])
    with tempfile.TemporaryDirectory() as own:
        folder = WORLD.bcast(own)
        # A short run first, so that imports are not timed, just as a peer's compilation is not.
        for trial in {trial["model"]["model"]: trial for trial in trials}.values():
            attempt(trial | {"mode": "together"}, folder, brief=True)
        figures = [attempt(trial, folder) for trial in trials]
    if WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()

"""Runs the job given as JSON under mpirun, and prints its rate and its ranks' peak memory."""

import json
import resource
import sys
import time

from mpi4py import MPI

import mpiqueue
from mpiqueue.description import model_named


def main() -> None:
    job = json.loads(sys.argv[1])
    model = model_named(job.pop("model"))(**job)
    comm = MPI.COMM_WORLD
    # A short run first, so that imports are not timed, just as a peer's compilation is not.
    mpiqueue.run(model.replace(customers=min(model.customers or 1000, 1000), warmup=0), comm=comm)
    comm.Barrier()
    start = time.perf_counter()
    result = mpiqueue.run(model, comm=comm)
    seconds = time.perf_counter() - start
    peak = comm.reduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    if result is not None:
        services = result.attributes["customers"] * model.replications * model.width
        print(json.dumps({"rate": services / seconds, "seconds": seconds, "megabytes": peak / 1e3}))


if __name__ == "__main__":
    main()

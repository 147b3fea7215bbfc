"""Fork-join queues against a plain Numba loop that tallies the same means and moments."""

import numba
import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import Contender, compare, machine, measure, ours, ratio, timed
from mpiqueue import ForkJoin
from mpiqueue.native.library import available


@numba.njit
def loop(rng: np.random.Generator, jobs: int, branches: int) -> NDArray[np.float64]:
    """Sums of each branch's wait and service, and of the response's powers, at a traffic of 1/2.
    It keeps no histogram, which `mpiqueue.run` does."""
    last, sums = np.zeros(branches), np.zeros((branches + 2, 2))
    arrival = 0.0
    for _ in range(jobs):
        arrival += 2 * rng.standard_exponential()
        leaving = 0.0
        for branch in range(branches):
            start, service = max(last[branch], arrival), rng.standard_exponential()
            last[branch] = departure = start + service
            leaving = max(leaving, departure)
            sums[branch, 0] += start - arrival
            sums[branch, 1] += service
        response = leaving - arrival
        square = response * response
        sums[-2, 0] += response
        sums[-2, 1] += square
        sums[-1, 0] += square * response
        sums[-1, 1] += square * square
    return sums


def numba_loop(branches: int) -> Contender:
    rng, jobs = np.random.default_rng(1), 5 * 10**7 // branches
    loop(rng, 1, branches)
    return timed(jobs * branches, lambda: loop(rng, jobs, branches))


def full_join(branches: int) -> None:
    model = ForkJoin(branches=branches, customers=10**9 // branches)
    contenders = {"Numba loop": numba_loop(branches)}
    contenders |= {isa: ours(model, isa=isa) for isa in available()[:0:-1] or available()}
    contenders["two ranks"] = ours(model.replace(customers=2 * 10**9 // branches), ranks=2)
    rates = compare(f"{branches} exponential branches", contenders)
    print(f"  two ranks against one: {ratio(rates['two ranks'], rates[available()[-1]])}")


def variants() -> None:
    model, wide = ForkJoin(customers=4e7), ForkJoin(branches=10_000, customers=1e5)
    half = wide.replace(quorum=5000, customers=2e4)
    contenders = {
        "Numba loop": numba_loop(5),
        "with moments": ours(model.replace(stats="moments")),
        "with percentiles": ours(model.replace(stats="percentiles")),
        "quorum 3 of 5": ours(model.replace(quorum=3)),
        "10,000 branches": ours(wide),
        "quorum 5,000 of 10,000": ours(half),
        "100,000 replications of 1,000": ours(model.replace(customers=1000, replications=1e5)),
    }
    compare("Other shapes, against the loop for 5 branches", contenders)
    print(f"  peak memory, quorum 5,000 of 10,000: {measure(half)['megabytes']:.0f} MB")


if __name__ == "__main__":
    print(machine())
    full_join(5)
    full_join(100)
    variants()

"""Queues in series against a plain Numba loop that tallies the same moments."""

import math
import subprocess
import sys
import time

import numba
import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import Contender, compare, machine, measure, ours, ratio, timed
from mpiqueue import Tandem
from mpiqueue.native.library import available

BOTTLENECK = Tandem(arrivals="h2:1,scv=8", service=["exp:0.6,repeat=8", "exp:0.9"], customers=1e8)
BOTTLENECK_MEANS = [0.6] * 8 + [0.9]


@numba.njit
def loop(
    rng: np.random.Generator, customers: int, means: NDArray[np.float64], scv: float
) -> NDArray[np.float64]:
    """Sums of the powers of wait and delay. Arrivals have mean 1, and are Poisson if scv is 1, H2
    above that, and all at time 0 if it is 0."""
    last, sums = np.zeros(len(means)), np.zeros((len(means), 8))
    p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2 if scv else 0.0
    arrival = 0.0
    for _ in range(customers):
        if scv == 1:
            arrival += rng.standard_exponential()
        elif scv:
            arrival += rng.standard_exponential() / (2 * p if rng.random() < p else 2 - 2 * p)
        now = arrival
        for queue in range(len(means)):
            wait = max(last[queue] - now, 0.0)
            delay = wait + means[queue] * rng.standard_exponential()
            last[queue] = now = now + delay
            w2, d2 = wait * wait, delay * delay
            sums[queue, 0] += wait
            sums[queue, 1] += w2
            sums[queue, 2] += w2 * wait
            sums[queue, 3] += w2 * w2
            sums[queue, 4] += delay
            sums[queue, 5] += d2
            sums[queue, 6] += d2 * delay
            sums[queue, 7] += d2 * d2
    return sums


def numba_loop(customers: int, means: list[float], scv: float = 0.0) -> Contender:
    rng, array = np.random.default_rng(1), np.array(means)
    loop(rng, 1, array, scv)
    return timed(customers * len(means), lambda: loop(rng, customers, array, scv))


def saturated() -> None:
    model = Tandem(customers=1e6, queues=1000)
    contenders = {"Numba loop": numba_loop(10**5, [1.0] * 1000)}
    contenders |= {isa: ours(model, isa=isa) for isa in available()[:0:-1]}
    contenders["portable"] = ours(model.replace(customers=1e5), isa="portable")
    contenders["two ranks"] = ours(model.replace(customers=2e6), ranks=2)
    rates = compare("1,000 exponential queues, all customers waiting", contenders)
    print(f"  two ranks against one: {ratio(rates['two ranks'], rates[available()[-1]])}")


def bottleneck() -> None:
    model = BOTTLENECK
    contenders = {
        "Numba loop": numba_loop(10**7, BOTTLENECK_MEANS, 8.0),
        "one rank": ours(model),
        "two ranks": ours(model, ranks=2),
        "with percentiles": ours(model.replace(stats="percentiles")),
        "with lengths": ours(model.replace(stats="lengths")),
        "with gaps": ours(model.replace(stats="gaps")),
    }
    rates = compare("Nine queues with H2 arrivals", contenders)
    print(f"  two ranks against one: {ratio(rates['two ranks'], rates['one rank'])}")
    for name in ("with percentiles", "with lengths"):
        print(f"  {name} against without: {ratio(rates[name], rates['one rank'])}")


def footprint() -> None:
    print("\nPeak memory of a rank, ten queues on two ranks")
    for customers in (10**7, 10**9):
        megabytes = measure(Tandem(customers=customers), ranks=2)["megabytes"]
        print(f"  {customers:.0e} customers: {megabytes:.0f} MB")
    start = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "mpiqueue.tandem", "--help"])
    print(f"\n--help: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    print(machine())
    saturated()
    bottleneck()
    footprint()

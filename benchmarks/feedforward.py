"""The harder shapes of feed-forward network, each beside a Numba loop. In processor time.

The loops tally the same four moments of wait and delay, and each one's mean response is checked
against mpiqueue's.
"""

from collections.abc import Callable

import numba
import numpy as np
from numpy.typing import NDArray

import mpiqueue
from benchmarks.harness import Contender, by_processor, in_turn, machine, millions, ratio, table
from benchmarks.harness import services as services_of
from benchmarks.network import add_powers
from mpiqueue import Network

Floats = NDArray[np.float64]
BRANCHES, SOURCES = 10, 100


@numba.njit(inline="always")
def replace_least(heap: Floats, size: int, time: float) -> None:
    """In a binary heap that has an infinity after its end."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += heap[child + 1] < heap[child]
        if heap[child] >= time:
            break
        heap[at], at = heap[child], child
    heap[at] = time


@numba.njit(inline="always")
def serve(sums: Floats, arrival: float, free: float, service: float) -> float:
    wait = max(free - arrival, 0.0)
    add_powers(sums, 0, wait)
    add_powers(sums, 1, wait + service)
    return arrival + wait + service


@numba.njit
def servers_loop(
    rng: np.random.Generator, customers: int, servers: int, mean: float, replications: int
) -> float:
    sums = np.zeros((2, 4))
    for _ in range(replications):
        free, now = np.append(np.zeros(servers), np.inf), 0.0
        for _ in range(customers):
            now += rng.standard_exponential()
            departure = serve(sums, now, free[0], mean * rng.standard_exponential())
            replace_least(free, servers, departure)
    return float(sums[1, 0] / (customers * replications))


@numba.njit
def sources_loop(rng: np.random.Generator, customers: int) -> float:
    sums, free = np.zeros((2, 4)), 0.0
    arrivals = np.append(np.sort(rng.exponential(SOURCES, SOURCES)), np.inf)
    for _ in range(customers):
        now = arrivals[0]
        free = serve(sums, now, free, 0.8 * rng.standard_exponential())
        replace_least(arrivals, SOURCES, now + SOURCES * rng.standard_exponential())
    return float(sums[1, 0] / customers)


@numba.njit
def branches_loop(rng: np.random.Generator, customers: int) -> float:
    """Each branch keeps its departures in a ring, and the merge takes the earliest of them."""
    ring, sums = 1 << 10, np.zeros((BRANCHES + 2, 2, 4))
    times, entries = np.zeros((BRANCHES, ring)), np.zeros((BRANCHES, ring))
    heads, tails = np.zeros(BRANCHES, np.int64), np.zeros(BRANCHES, np.int64)
    frees, earliest, now = np.zeros(BRANCHES + 1), np.full(BRANCHES, np.inf), 0.0
    for _ in range(customers):
        now += rng.standard_exponential()
        way = int(BRANCHES * rng.random())
        frees[way] = serve(sums[way], now, frees[way], 8 * rng.standard_exponential())
        times[way, tails[way] % ring], entries[way, tails[way] % ring] = frees[way], now
        tails[way] += 1
        earliest[way] = min(earliest[way], frees[way])
        while True:
            way = int(np.argmin(earliest))
            if earliest[way] >= now:
                break
            frees[-1] = serve(sums[-2], earliest[way], frees[-1], 0.8 * rng.standard_exponential())
            add_powers(sums[-1], 0, frees[-1] - entries[way, heads[way] % ring])
            heads[way] += 1
            earliest[way] = times[way, heads[way] % ring] if heads[way] < tails[way] else np.inf
    return float(sums[-1, 0, 0] / heads.sum())


def _ours(model: Network) -> Contender:
    return by_processor(
        services_of(model), lambda: mpiqueue.run(model.fresh()).estimate("response")
    )


def _race(model: Network, loop: Callable[[], float]) -> tuple[list[float], list[float]]:
    """Our rates and the loop's. Both leave out no warm-up, so that their means can be compared."""
    model = model.replace(warmup=0)
    found, theirs = mpiqueue.run(model).estimate("response"), loop()
    # The difference of two such means has √2 times the error of one, so this is about 4 errors.
    if not abs(found.estimate - theirs) < 3 * found.half_width:
        raise RuntimeError(f"{model}: the mean response is {found}, but the loop's is {theirs}")
    rates = in_turn({"ours": _ours(model), "loop": by_processor(services_of(model), loop)})
    return rates["ours"], rates["loop"]


def feedforward() -> None:
    rng, names = np.random.default_rng(1), [str(way) for way in range(BRANCHES)]

    def servers(
        count: int, traffic: float, customers: int, replications: int = 1
    ) -> tuple[list[float], list[float]]:
        mean = round(count * traffic, 9)
        model = Network(servers=count, service=f"exp:{mean}", customers=customers)
        return _race(
            model.replace(replications=replications),
            lambda: servers_loop(rng, customers, count, mean, replications),
        )

    branches = Network(
        source={"arrivals": "exp:1", "to": dict.fromkeys(names, 1 / BRANCHES)},
        station=[
            *({"name": name, "service": "exp:8", "to": "merge"} for name in names),
            {"name": "merge", "service": "exp:0.8"},
        ],
        customers=10**7,
    )
    sources = Network(
        arrivals=f"exp:{SOURCES},repeat={SOURCES}", service="exp:0.8", customers=10**7
    )
    long, short = "M/M/3 at traffic 0.8, one run of 10⁷", "The same, 20,000 replications of 500"
    rates = {
        long: servers(3, 0.8, 10**7),
        short: servers(3, 0.8, 500, 20_000),
        **{
            f"M/M/{count:,} at traffic {traffic}": servers(count, traffic, 10**7)
            for count in (1000, 10_000)
            for traffic in (0.9, 0.99)
        },
        "A split into ten stations, then a merge": _race(
            branches, lambda: branches_loop(rng, 10**7)
        ),
        "100 sources into one station": _race(sources, lambda: sources_loop(rng, 10**7)),
    }
    table(
        "Feed-forward networks",
        ("Model", "M services/s", "Numba loop", "Ratio"),
        [
            (name, millions(ours), millions(loop), ratio(ours, loop))
            for name, (ours, loop) in rates.items()
        ],
    )
    print(f"The replications against the long run: {ratio(rates[short][0], rates[long][0])}")


if __name__ == "__main__":
    print(machine())
    feedforward()

"""Loss networks against a plain Numba loop that tallies the same moments, and against Cimba."""

import itertools

import cimba as cb
import numba
import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import Contender, compare, machine, measure, ours, ratio, timed
from mpiqueue import Network

CAPACITY = 10


@numba.njit(inline="always")
def add_powers(sums: NDArray[np.float64], row: int, x: float) -> None:
    square = x * x
    sums[row, 0] += x
    sums[row, 1] += square
    sums[row, 2] += square * x
    sums[row, 3] += square * square


@numba.njit
def loop(
    rng: np.random.Generator, customers: int, queues: int, regular: bool
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Stations in series at traffic 1. Each keeps its last few departures in a ring."""
    rings, oldest = np.zeros((queues, CAPACITY)), np.zeros(queues, np.int64)
    last, lost, sums = np.zeros(queues), np.zeros(queues, np.int64), np.zeros((2 * queues + 1, 4))
    arrival = 0.0
    for _ in range(customers):
        now = arrival = arrival + rng.standard_exponential()
        for queue in range(queues):
            slot = oldest[queue]
            if rings[queue, slot] > now:
                lost[queue] += 1
                break
            wait = max(last[queue] - now, 0.0)
            delay = wait + (1.0 if regular else rng.standard_exponential())
            rings[queue, slot] = last[queue] = now = now + delay
            oldest[queue] = slot + 1 if slot + 1 < CAPACITY else 0
            add_powers(sums, 2 * queue, wait)
            add_powers(sums, 2 * queue + 1, delay)
        else:
            add_powers(sums, 2 * queues, now - arrival)
    return sums, lost


def numba_loop(customers: int, queues: int, regular: bool = False) -> Contender:
    rng = np.random.default_rng(1)
    loop(rng, 1, queues, regular)
    return timed(customers * queues, lambda: loop(rng, customers, queues, regular))


class Stage(cb.Model):
    """Counts its customers and nothing more, which is the least that Cimba can be asked."""

    service: cb.Input[float] = cb.inputs.dist.exponential(mean=1)
    waiting: cb.Container
    present: int = 0
    following: cb.Ref["Stage"] | None = None

    @cb.process
    def serve(self) -> None:
        while True:
            self.waiting.get(1)
            cb.hold(self.service.next())
            self.present -= 1
            following = self.following
            if following is not None and following.present < CAPACITY:
                following.present += 1
                following.waiting.put(1)


class Line(cb.Model):
    gap: cb.Input[float] = cb.inputs.dist.exponential(mean=1)
    stages: list[Stage]
    length: cb.Output[float]

    @cb.process
    def arrive(self) -> None:
        first = self.stages[0]
        while True:
            cb.hold(self.gap.next())
            if first.present < CAPACITY:
                first.present += 1
                first.waiting.put(1)

    @cb.on_end
    def measure(self) -> None:
        self.length = self.stages[len(self.stages) - 1].waiting.mean_level()


def cimba(customers: int, queues: int) -> Contender:
    line = Line()
    line.stages = [Stage() for _ in range(queues)]
    for stage, following in itertools.pairwise(line.stages):
        stage.following = following

    def work(duration: int) -> float:
        results = cb.Experiment(line, window=cb.Window(duration=duration)).run(workers=1)
        return float(np.mean(results[line].length))

    if not work(1000) > 0:
        raise RuntimeError("nobody reached Cimba's last station")
    return timed(customers * queues, lambda: work(customers))


def methods(title: str, queues: int, names: list[str], service: str = "exp:1") -> None:
    """Rates count every station for every customer, lost or not, for all contenders alike."""
    customers = 2 * 10**8 // queues
    model = Network(service=service, queues=queues, capacity=CAPACITY, customers=customers)
    contenders = {"Numba loop": numba_loop(customers // 10, queues, service == "det:1")}
    if service == "exp:1":
        contenders["Cimba"] = cimba(customers // 200, queues)
    for name in names:
        contenders[name] = ours(model.replace(method=name))
        contenders[f"{name}, two ranks"] = ours(model.replace(method=name), ranks=2)
    rates = compare(title, contenders)
    for name in names:
        if "Cimba" in rates:
            print(f"  {name} against Cimba: {ratio(rates[name], rates['Cimba'])}")
        print(f"  {name}, two ranks against one: {ratio(rates[f'{name}, two ranks'], rates[name])}")


def overload() -> None:
    model = Network(service="exp:1.3", capacity=100, customers=1e8)
    contenders = {
        "one segment, sequential": ours(model.replace(batches=1)),
        "64 segments": ours(model),
        "64 segments, two ranks": ours(model, ranks=2),
    }
    compare("M/M/1/100 at traffic 1.3, where paths never join", contenders)
    print("\nPeak memory of a rank there, on two ranks")
    for method, customers in itertools.product(("exact", "psm-d"), (10**6, 10**8)):
        megabytes = measure(model.replace(method=method, customers=customers), 2)["megabytes"]
        print(f"  {method}, {customers:.0e} customers: {megabytes:.0f} MB")


if __name__ == "__main__":
    print(machine())
    methods("M/M/1/10", 1, ["exact", "psm-d", "psm-scan"])
    methods("Seven M/M/1/10 queues in series", 7, ["exact", "psm-d", "psm-scan"])
    methods("M/D/1/10", 1, ["exact", "psm-s"], "det:1")
    methods("Seven queues in series with deterministic service", 7, ["exact", "psm-s"], "det:1")
    overload()

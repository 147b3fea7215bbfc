"""General networks: ten stations with feedback against a Numba event loop and Cimba, the cost of
each feature, and how the time for a service grows with the size of the network."""

import heapq
import time
from typing import Any

import cimba as cb
import numba
import numpy as np
from numpy.typing import NDArray

import mpiqueue
from benchmarks.harness import (
    Contender,
    by_processor,
    compare,
    figure,
    in_turn,
    measure,
    millions,
    ratio,
    table,
)
from benchmarks.network import add_powers
from mpiqueue import Network

#: After each station a customer goes on, or with this chance one back. The last lets it out.
STATIONS, BACK, TRAFFIC = 10, 0.2, 0.7


def visits(count: int) -> NDArray[np.float64]:
    """At each station, for one customer. The first station's step back is to itself."""
    return (1 - (BACK / (1 - BACK)) ** np.arange(count, 0, -1)) / (1 - 2 * BACK)


def line(count: int = STATIONS, **keys: Any) -> list[dict[str, Any]]:
    return [
        {"name": i, "service": f"exp:{TRAFFIC / own}", **keys}
        | {"to": {max(i - 1, 0): BACK} | ({i + 1: 1 - BACK} if i + 1 < count else {})}
        for i, own in enumerate(visits(count).tolist())
    ]


def ours(model: Network) -> Contender:
    """All of `mpiqueue.run`, from the description to the estimates."""
    served = mpiqueue.run(model)["served"][:, : len(model.station or [0])].sum()
    return by_processor(served, lambda: mpiqueue.run(model.fresh())["estimate"])


@numba.njit
def loop(
    rng: np.random.Generator, customers: int, means: NDArray[np.float64]
) -> NDArray[np.float64]:
    """This network and no other. It keeps the moments that mpiqueue does, in rings and a heap."""
    count, room = len(means), 1 << 12
    entered, arrived = np.zeros((count, room)), np.zeros((count, room))
    heads, tails = np.zeros(count, np.int64), np.zeros(count, np.int64)
    sums, events = np.zeros((2 * count + 1, 4)), [(rng.standard_exponential(), -1)]
    while customers:
        now, station = events[0]
        if station < 0:
            customers -= 1
            entry, target = now, 0
            heapq.heapreplace(events, (now + rng.standard_exponential(), -1))
        else:
            slot = heads[station] % room
            entry = entered[station, slot]
            add_powers(sums, 2 * station + 1, now - arrived[station, slot])
            heads[station] += 1
            if heads[station] < tails[station]:
                add_powers(sums, 2 * station, now - arrived[station, (slot + 1) % room])
                end = now + means[station] * rng.standard_exponential()
                heapq.heapreplace(events, (end, station))
            else:
                heapq.heappop(events)
            target = max(station - 1, 0) if rng.random() < BACK else station + 1
            if target == count:
                add_powers(sums, 2 * count, now - entry)
                continue
        slot = tails[target] % room
        entered[target, slot], arrived[target, slot] = entry, now
        tails[target] += 1
        if tails[target] == heads[target] + 1:
            heapq.heappush(events, (now + means[target] * rng.standard_exponential(), target))
    return sums


@numba.njit
def scan(
    rng: np.random.Generator, customers: int, means: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The same with one clock for each station, and no heap: quicker for so few."""
    count, room = len(means), 1 << 12
    entered, arrived = np.zeros((count, room)), np.zeros((count, room))
    heads, tails = np.zeros(count, np.uint64), np.zeros(count, np.uint64)
    sums, clocks = np.zeros((2 * count + 1, 4)), np.full(count + 1, np.inf)
    one, mask = np.uint64(1), np.uint64(room - 1)
    clocks[count] = rng.standard_exponential()
    while customers:
        now, station = clocks[count], count
        for other in range(count):
            if clocks[other] < now:
                now, station = clocks[other], other
        if station == count:
            customers -= 1
            entry, target, clocks[count] = now, 0, now + rng.standard_exponential()
        else:
            entry = entered[station, heads[station] & mask]
            add_powers(sums, 2 * station + 1, now - arrived[station, heads[station] & mask])
            heads[station] += one
            clocks[station] = np.inf
            if heads[station] < tails[station]:
                add_powers(sums, 2 * station, now - arrived[station, heads[station] & mask])
                clocks[station] = now + means[station] * rng.standard_exponential()
            target = max(station - 1, 0) if rng.random() < BACK else station + 1
            if target == count:
                add_powers(sums, 2 * count, now - entry)
                continue
        entered[target, tails[target] & mask], arrived[target, tails[target] & mask] = entry, now
        tails[target] += one
        if tails[target] == heads[target] + one:
            clocks[target] = now + means[target] * rng.standard_exponential()
    return sums


def with_numba(kernel: Any, customers: int) -> Contender:
    rng, means = np.random.default_rng(1), TRAFFIC / visits(STATIONS)
    response = kernel(rng, 200_000, means)[-1, 0] / 200_000
    assert abs(response / (STATIONS * TRAFFIC / (1 - TRAFFIC)) - 1) < 0.05
    return by_processor(customers * visits(STATIONS).sum(), lambda: kernel(rng, customers, means))


class Server(cb.Model):
    """Its customers are their times of entry, and only the mean response is tallied."""

    service: cb.Input[float] = cb.inputs.dist.exponential(mean=1)
    chance: cb.Input[float] = cb.inputs.dist.uniform(low=0, high=1)
    mean: cb.Param[float] = 1.0
    waiting: cb.Store[float]
    before: cb.Ref["Server"] | None = None
    following: cb.Ref["Server"] | None = None
    total: float = 0.0

    @cb.process
    def serve(self) -> None:
        while True:
            entry = self.waiting.get()
            cb.hold(self.mean * self.service.next())
            before, following = self.before, self.following
            if self.chance.next() < BACK:
                if before is not None:
                    before.waiting.put(entry)
                else:
                    self.waiting.put(entry)
            elif following is not None:
                following.waiting.put(entry)
            else:
                self.total += cb.now() - entry


class Feedback(cb.Model):
    gap: cb.Input[float] = cb.inputs.dist.exponential(mean=1)
    customers: cb.Param[int] = 1
    servers: list[Server]
    response: cb.Output[float]

    @cb.process
    def arrive(self) -> None:
        for _ in range(self.customers):
            cb.hold(self.gap.next())
            self.servers[0].waiting.put(cb.now())

    @cb.on_end
    def measure(self) -> None:
        self.response = self.servers[len(self.servers) - 1].total / self.customers


def with_cimba(customers: int) -> Contender:
    model = Feedback()
    model.customers, model.servers = customers, [Server() for _ in range(STATIONS)]
    for index, server in enumerate(model.servers):
        server.mean = float(TRAFFIC / visits(STATIONS)[index])
        if index:
            server.before, model.servers[index - 1].following = model.servers[index - 1], server

    def work() -> float:
        results = cb.Experiment(model, window=cb.Window.until_idle(), seed=1).run(workers=1)
        return float(np.mean(results[model].response))

    assert abs(work() / (STATIONS * TRAFFIC / (1 - TRAFFIC)) - 1) < 0.05
    return by_processor(customers * visits(STATIONS).sum(), work)


def peers() -> dict[str, list[float]]:
    customers = 2 * 10**6
    return compare(
        f"{STATIONS} stations with feedback, on one core",
        {
            "Cimba": with_cimba(customers // 8),
            "Numba, with a heap": with_numba(loop, customers),
            "Numba, with a clock for each station": with_numba(scan, customers),
            "mpiqueue": ours(Network(station=line(), customers=customers)),
        },
    )


def features() -> None:
    """Each at all ten stations; and many at an eleventh, which gets one customer in 10,000."""
    failing = {"failure": "exp:100", "repair": "exp:1"}
    variants: dict[str, dict[str, Any]] = {
        "None": {},
        "Lognormal service": {"service": "lognormal:0.42,scv=2"},
        **{f"`{name}`": {"discipline": name} for name in ("lifo", "random", "ps", "srpt")},
        "Patience": {"patience": "exp:100"},
        "Breakdowns": failing,
        "Shortest of a pool of 2": {"repeat": 2, "dispatch": "shortest"},
    }
    size = {"customers": 500_000, "warmup": 1000}
    models = {name: Network(station=line(**keys), **size) for name, keys in variants.items()}
    aside = {
        "name": "aside",
        "service": "exp:1",
        "discipline": "srpt",
        "patience": "exp:1",
        **failing,
    }
    aside |= {"repeat": 2, "dispatch": "least-work", "capacity": 5, "baulk": [0.1]}
    source = {"arrivals": "exp:1", "to": {0: 0.9999, "aside": 0.0001}}
    models["Many, at a station aside"] = Network(source=source, station=[*line(), aside], **size)
    models["Percentiles"] = models["None"].replace(stats="percentiles")
    models["Lengths"] = models["None"].replace(stats="lengths")
    rates = in_turn({name: ours(model) for name, model in models.items()})
    rows = [(name, millions(own), ratio(own, rates["None"])) for name, own in rates.items()]
    table("The same with other features", ("Feature", "M services/s", "Against none"), rows)


def sized(size: int) -> dict[str, Network]:
    """Networks with `size` servers, stations or customers present."""
    gaps, run = f"exp:{1 / (0.9 * size)}", {"customers": 4 * 10**6, "warmup": 0}
    pool = {"name": "a", "service": "exp:1", "repeat": size}
    ring = [
        {"name": i, "service": "exp:1", "to": {(i + 1) % size: 0.45, (7 * i + 3) % size: 0.45}}
        for i in range(size)
    ]
    everywhere = {"arrivals": f"exp:{10 / (0.7 * size)}", "to": list(range(size))}

    def crowd(discipline: str) -> Network:
        station = {"name": "a", "service": "exp:1", "discipline": discipline, "to": "a"}
        return Network(
            class_={"name": "x", "population": size, "start": "a"}, station=station, **run
        )

    return {
        "Servers, with patience": Network(arrivals=gaps, servers=size, patience="exp:1", **run),
        "Stations, with feedback": Network(
            source=everywhere, station=ring, **run | {"customers": 10**6}
        ),
        "A pool, `shortest`": Network(
            arrivals=gaps, station=pool | {"dispatch": "shortest"}, **run
        ),
        "A pool, `least-work`": Network(
            arrivals=gaps, station=pool | {"dispatch": "least-work"}, **run
        ),
        "Customers present, `ps`": crowd("ps"),
        "Customers present, `random`": crowd("random"),
    }


def engine_alone(model: Network) -> Contender:
    """Without reading the description or summarising, which take a time for each station."""
    case, only = model.prepare(), range(1)
    engine = model.engine(case, mpiqueue.parallel.group.Group())

    def contender() -> float:
        state, start = engine.start(only), time.process_time()
        ended = engine.advance(state, only, 0, case.customers - 1).sums["ended"]
        return ended[0, : len(model.station or [0])].sum() / (time.process_time() - start)

    return contender


def scaling() -> None:
    sizes = (10, 100, 1000, 10_000)
    columns = [
        in_turn({name: engine_alone(x) for name, x in sized(size).items()}) for size in sizes
    ]
    rows = [(name, *(figure(1e9 / np.median(x[name])) for x in columns)) for name in columns[0]]
    table("Nanoseconds for a visit, by size", ("", *(f"{size:,}" for size in sizes)), rows)
    runs = [Network(station=line(), customers=customers) for customers in (10**5, 10**7)]
    rows = [(f"{x.customers:,}", figure(measure(x)["megabytes"])) for x in runs]
    table("Memory of the ten stations", ("Customers", "Peak MB"), rows)


def events() -> None:
    peers()
    features()
    scaling()

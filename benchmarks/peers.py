"""Nine M/M/1 queues in series, written as each simulator's own guide would write them.

Each function starts empty, and gives the mean response of that many customers. That is all that
they are asked to tally, while mpiqueue also keeps four moments of wait and delay at each queue.
"""

import itertools
import random
from collections.abc import Iterator
from typing import Any

import cimba as cb
import ciw
import numpy as np
import simpy

QUEUES, SERVICE = 9, 0.5
#: NumPy is fastest on arrays that stay in cache.
_CHUNK = 1 << 14


def with_numpy(customers: int, seed: int) -> float:
    """D(k) = S(k) + max over j ≤ k of A(j) − S(j − 1), where S sums the service times."""
    rng, last, total = np.random.default_rng(seed), np.zeros(QUEUES + 1), 0.0
    for first in range(0, customers, _CHUNK):
        count = min(_CHUNK, customers - first)
        times = arrivals = last[0] + rng.standard_exponential(count).cumsum()
        last[0] = arrivals[-1]
        for queue in range(1, QUEUES + 1):
            services = rng.exponential(SERVICE, count)
            work = services.cumsum()
            slack = times - work + services
            slack[0] = max(slack[0], last[queue])
            times = work + np.maximum.accumulate(slack)
            last[queue] = times[-1]
        total += (times - arrivals).sum()
    return total / customers


def with_simpy(customers: int, seed: int) -> float:
    rng, env, responses = random.Random(seed), simpy.Environment(), []
    servers = [simpy.Resource(env) for _ in range(QUEUES)]

    def customer() -> Iterator[Any]:
        arrival = env.now
        for server in servers:
            with server.request() as turn:
                yield turn
                yield env.timeout(rng.expovariate(1 / SERVICE))
        responses.append(env.now - arrival)

    def source() -> Iterator[Any]:
        for _ in range(customers):
            yield env.timeout(rng.expovariate(1))
            env.process(customer())

    env.process(source())
    env.run()
    return sum(responses) / customers


def with_ciw(customers: int, seed: int) -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1), *[None] * (QUEUES - 1)],
        service_distributions=[ciw.dists.Exponential(1 / SERVICE)] * QUEUES,
        routing=np.eye(QUEUES, k=1).tolist(),
        number_of_servers=[1] * QUEUES,
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers, method="Complete")
    visits = (gone.data_records for gone in simulation.nodes[-1].all_individuals)
    return sum(records[-1].exit_date - records[0].arrival_date for records in visits) / customers


class Server(cb.Model):
    """Its customers are their times of arrival at the first queue."""

    service: cb.Input[float] = cb.inputs.dist.exponential(mean=SERVICE)
    waiting: cb.Store[float]
    following: cb.Ref["Server"] | None = None
    total: float = 0.0

    @cb.process
    def serve(self) -> None:
        while True:
            arrival = self.waiting.get()
            cb.hold(self.service.next())
            following = self.following
            if following is not None:
                following.waiting.put(arrival)
            else:
                self.total += cb.now() - arrival


class Series(cb.Model):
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


def with_cimba(customers: int, seed: int) -> float:
    series = Series()
    series.customers, series.servers = customers, [Server() for _ in range(QUEUES)]
    for server, following in itertools.pairwise(series.servers):
        server.following = following
    results = cb.Experiment(series, window=cb.Window.until_idle(), seed=seed).run(workers=1)
    return float(np.mean(results[series].response))

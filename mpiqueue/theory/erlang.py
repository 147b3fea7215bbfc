"""Exact steady-state results for stations with Poisson arrivals.

`load` is the offered load in erlangs: the arrival rate times the mean service time.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.options import positive, whole

_MOST_STATES = 10**6


class Steady(NamedTuple):
    """Means, named as a run's metrics. Wait and delay are of the customers who get in."""

    loss: float
    throughput: float
    utilisation: float
    length: float
    wait: float
    delay: float

    @classmethod
    def of(cls, rate: float, mean: float, servers: int, loss: float, waiting: float) -> "Steady":
        """The rest follows from the loss and the mean number waiting, by Little's law."""
        throughput = rate * (1 - loss)
        busy, wait = throughput * mean, waiting / throughput if waiting else 0.0
        return cls(loss, throughput, busy / servers, busy + waiting, wait, wait + mean)


def _log_weights(load: float, servers: int) -> NDArray[np.float64]:
    """log(load^n / n!) for n = 0 … servers."""
    return np.append(0.0, np.log(load / np.arange(1, servers + 1)).cumsum())


def erlang_b(load: float, servers: int) -> float:
    """The share of customers lost by M/G/c/c (Erlang, 1917), whatever the service law."""
    logs = _log_weights(positive(load, "the load"), whole(servers, "servers"))
    weights = np.exp(logs - logs.max())
    return float(weights[-1] / weights.sum())


def erlang_c(load: float, servers: int) -> float:
    """The share of customers who wait in M/M/c (Erlang, 1917); 1 if it is overloaded."""
    lost = erlang_b(load, servers)
    return lost / (1 - load / servers * (1 - lost)) if load < servers else 1.0


def _geometric(decay: float, terms: int) -> tuple[float, float]:
    """The sum of exp(−decay · j) over j < terms, and the mean of j with those weights."""
    total = math.expm1(-decay * terms) / math.expm1(-decay) if decay else terms
    if decay * terms < 1e-3:  # the closed form cancels
        return total, (terms - 1) / 2 - decay * (terms**2 - 1) / 12
    ends = [n * math.exp(-decay * n) / -math.expm1(-decay * n) for n in (1, terms)]
    return total, ends[0] - ends[1]


def mmck(
    arrival_rate: float, service_mean: float, servers: int = 1, capacity: int | None = None
) -> Steady:
    """M/M/c/K, a birth-death process.

    `capacity` counts those in service. Without one, an overloaded queue has an infinite wait.
    """
    rate, mean = positive(arrival_rate, "the arrival rate"), positive(service_mean, "the mean")
    servers = whole(servers, "servers")
    load, traffic = rate * mean, rate * mean / servers
    if capacity is None:
        if traffic >= 1:
            return Steady(0.0, servers / mean, 1.0, math.inf, math.inf, math.inf)
        waiting = erlang_c(load, servers) * traffic / (1 - traffic)
        return Steady.of(rate, mean, servers, 0.0, waiting)

    # With all servers busy the weights are geometric. Sum them from their heavier end.
    room, slope = whole(capacity, "capacity", servers) - servers, math.log(traffic)
    total, from_end = _geometric(abs(slope), room + 1)
    logs = _log_weights(load, servers)
    full = logs[-1] + slope * room
    logs[-1] = max(logs[-1], full) + math.log(total)
    scale = np.logaddexp.reduce(logs)
    waiting = math.exp(logs[-1] - scale) * (room - from_end if slope > 0 else from_end)
    return Steady.of(rate, mean, servers, math.exp(full - scale), waiting)


def mmck_lengths(load: float, servers: int, capacity: int) -> NDArray[np.float64]:
    """The share of time that M/M/c/K holds 0, 1, … K customers."""
    servers = whole(servers, "servers")
    busy = np.minimum(np.arange(1, whole(capacity, "capacity", servers) + 1), servers)
    logs = np.append(0.0, np.log(positive(load, "the load") / busy).cumsum())
    return np.exp(logs - np.logaddexp.reduce(logs))


def service_level(
    rate: float, mean: float, servers: int, capacity: int | None, time: float
) -> float:
    """The share of the arrivals at M/M/c/K whose service begins within a time. Exact.

    Those who are lost count as late. One who finds n ≥ c present waits for n − c + 1 departures.
    NaN if the waiting room is too large to add up, and not so large that it never fills.
    """
    from scipy.special import gammainc

    load, room = rate * mean, math.inf if capacity is None else capacity - servers
    if load < servers and room * math.log(load / servers) < -40:
        return 1 - erlang_c(load, servers) * math.exp(-(servers - load) * time / mean)
    if capacity is None or room > _MOST_STATES:
        return math.nan
    found = mmck_lengths(load, servers, capacity)[:-1]
    in_time = gammainc(np.arange(1, capacity - servers + 1), servers * time / mean)
    return float(found[:servers].sum() + found[servers:] @ in_time)

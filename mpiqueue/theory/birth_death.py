"""A station with Poisson arrivals and exponential service, whose customers may baulk or give up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import positive, whole
from mpiqueue.theory.erlang import Steady, mmck

_MOST_STATES = 1 << 23
#: The chain is cut where a state is this much less likely than the likeliest, as a logarithm.
_NEGLIGIBLE = -45


class Impatient(NamedTuple):
    """Means, named as a run's metrics. Shares are of all arrivals, and times of those served."""

    loss: float
    baulking: float
    abandonment: float
    must_wait: float  #: the share who find every server busy
    throughput: float
    utilisation: float
    length: float
    waiting: float  #: the mean number in the line
    wait: float
    delay: float


def erlang_a(
    arrival_rate: float,
    service_mean: float,
    servers: int,
    patience_mean: float,
    capacity: int | None = None,
) -> Impatient:
    """M/M/c+M (Palm, 1957): FIFO, where each customer gives up after an exponential patience.

    Exact, at any load. `capacity` counts those in service.
    """
    servers = whole(servers, "servers")
    found = birth_death(
        positive(arrival_rate, "the arrival rate"),
        positive(service_mean, "the mean service time"),
        servers,
        math.inf if capacity is None else whole(capacity, "capacity", servers),
        patience=positive(patience_mean, "the mean patience"),
    )
    if found is None:
        raise InputError(f"the line would be longer than {_MOST_STATES:,}; lower the load")
    return found


def processor_sharing(
    arrival_rate: float, service_mean: float, servers: int = 1, capacity: int | None = None
) -> Steady:
    """M/G/c with processor sharing. Exact for every service law, as its length is that of M/M/c/K
    (Sakata, Noguchi and Oizumi, 1969; Cohen, 1979). Nobody waits for service to start."""
    return mmck(arrival_rate, service_mean, servers, capacity)._replace(wait=0.0)


def birth_death(
    rate: float,
    mean: float,
    servers: float,
    capacity: float,
    baulk: Sequence[float] = (),
    patience: float = math.inf,
) -> Impatient | None:
    """The chain of the number present. None if it has no steady state, or too many states.

    Only `wait` and `delay` depend on the order of service, and those only if customers give up.
    """
    chances = np.array(baulk or [0.0])
    unbounded = math.isinf(min(capacity, patience)) and 1 not in chances
    if unbounded and rate * (1 - chances[-1]) * mean >= servers:
        return None
    size = max(1 << 8, 2 * len(chances))
    while True:
        present = np.arange(min(size, capacity) + 1)
        baulking = np.where(
            present < capacity, chances[np.minimum(present, len(chances) - 1).astype(int)], 0
        )
        joining = np.where(present < capacity, 1 - baulking, 0)
        busy = np.minimum(present, servers)
        leaving = busy / mean + (present - busy) / patience
        with np.errstate(divide="ignore"):
            logs = np.append(0, np.log(rate * joining[:-1] / leaving[1:]).cumsum())
        if size >= capacity or logs[-1] < logs.max() + _NEGLIGIBLE:
            break
        if (size := 4 * size) > _MOST_STATES:
            return None
    time = np.exp(logs - logs.max())
    time /= time.sum()

    waiting, throughput = float(time @ (present - busy)), float(time @ busy) / mean
    # One who joins in place j of the line moves up at the rate c/mean + (j − 1)/patience, and gives
    # up at 1/patience. Each move takes the same mean time, whichever of the two ends it.
    queued = present >= servers
    pace = servers / mean + np.arange(1, queued.sum() + 1) / patience
    served = (time * joining)[queued] * (servers / mean / pace)
    wait = float(rate * served @ (1 / pace).cumsum()) / throughput if throughput else math.nan
    return Impatient(
        loss=float(time[present >= capacity].sum()),
        baulking=float(time @ baulking),
        abandonment=waiting / patience / rate,
        must_wait=float(time[queued].sum()),
        throughput=throughput,
        utilisation=throughput * mean / servers,
        length=float(time @ present),
        waiting=waiting,
        wait=wait,
        delay=wait + mean,
    )

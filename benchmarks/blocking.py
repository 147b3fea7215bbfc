"""Queues in series with blocking, against a Numba loop that tallies the same moments."""

import numba
import numpy as np
from numpy.typing import NDArray

from mpiqueue import Tandem

LINE = Tandem(queues=10, capacity=5)


@numba.njit
def loop(
    rng: np.random.Generator, customers: int, queues: int, capacity: int, gap: float
) -> NDArray[np.float64]:
    """Sums of the powers of wait and delay, and the time blocked, for services of mean 1. With a
    mean `gap` of 0, a customer arrives as the one before leaves the first queue."""
    last, sums = np.zeros(queues), np.zeros((queues, 9))
    earlier = np.zeros((capacity, queues + 1))
    arrival = 0.0
    for customer in range(customers):
        arrival = arrival + gap * rng.standard_exponential() if gap else last[0]
        now, room = arrival, earlier[customer % capacity]
        for queue in range(queues):
            start = max(last[queue], now)
            done = start + rng.standard_exponential()
            left = max(done, room[queue + 1])
            wait, delay = start - now, left - now
            last[queue] = room[queue] = now = left
            w2, d2 = wait * wait, delay * delay
            sums[queue, 0] += wait
            sums[queue, 1] += w2
            sums[queue, 2] += w2 * wait
            sums[queue, 3] += w2 * w2
            sums[queue, 4] += delay
            sums[queue, 5] += d2
            sums[queue, 6] += d2 * delay
            sums[queue, 7] += d2 * d2
            sums[queue, 8] += left - done
    return sums


def response(model: Tandem, customers: int, seed: int) -> float:
    """The loop's mean response, over the replications of a model with one capacity."""
    rng, gap = np.random.default_rng(seed), model.arrivals.mean if model.arrivals else 0.0
    runs = (
        loop(rng, customers, model.width, model.capacity, gap) for _ in range(model.replications)
    )
    return sum(sums[:, 4].sum() for sums in runs) / (customers * model.replications)

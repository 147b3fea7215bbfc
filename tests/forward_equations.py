"""M(t)/M/c(t)/K with impatience, by integrating Kolmogorov's forward equations.

A state is (busy, waiting). A busy server finishes its customer when its shift ends, so `busy` can
exceed the servers on duty.
"""

import numpy as np
from scipy.linalg import expm


def generator(states, rate, servers, service, patience, capacity):
    index, matrix = {state: i for i, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for (busy, waiting), row in index.items():
        for after, speed in (
            ((busy, waiting + 1), rate * (busy + waiting < capacity)),
            ((busy - 1, waiting), busy / service),
            ((busy, waiting - 1), waiting / patience),
        ):
            if speed:
                matrix[row, index[started(*after, servers)]] += speed
                matrix[row, row] -= speed
    return matrix


def started(busy, waiting, servers):
    starting = min(max(servers - busy, 0), waiting)
    return busy + starting, waiting - starting


def day(rates, shifts, every, service, patience, capacity):
    """Each metric in each period, from an empty start."""
    states = [(b, w) for b in range(max(shifts) + 1) for w in range(capacity - b + 1)]
    busy, waiting = np.array(states).T
    chances, found, size = np.eye(len(states))[0], [], len(states)
    for rate, servers in zip(rates, shifts, strict=True):
        moved = [states.index(started(*state, servers)) for state in states]
        chances = np.bincount(moved, chances, size)
        # The exponential of this block matrix has the chances, and beside them their integrals.
        block = np.zeros((2 * size, 2 * size))
        block[:size, :size] = generator(states, rate, servers, service, patience, capacity)
        block[:size, size:] = np.eye(size)
        chances, integral = np.split(chances @ expm(block * every)[:size], 2)
        mean, room = integral / every, busy + waiting < capacity
        seen = 1 if rate else np.nan
        found.append(
            {
                "arrivals": rate * every,
                "length": mean @ (busy + waiting),
                "utilisation": mean @ busy / servers if servers else np.nan,
                "throughput": mean @ busy / service,
                "loss": seen * (mean @ ~room),
                "wait_within_0": seen * (mean @ (room & (busy < servers))),
            }
        )
    return {metric: np.array([own[metric] for own in found]) for metric in found[0]}

"""What is known exactly of a line with blocking."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpiqueue.streams.law import Floats
from mpiqueue.tandem.blocking.line import Line, Section

#: A Markov chain with more states than this would take longer than a short run.
_MOST_STATES = 3000

#: The customers at each queue, and whether each server is blocked.
_State = tuple[tuple[int, ...], tuple[bool, ...]]


class Saturated(NamedTuple):
    """The steady state of a section that is never starved. NaN stands for unknown."""

    cycle: float
    lengths: Floats | float = math.nan  #: [queue], with 1 for the first
    blocked: Floats | float = math.nan


def _after_service(state: _State, queue: int, capacities: tuple[int, ...]) -> _State:
    present, blocked = list(state[0]), list(state[1])
    blocked[queue] = True
    # A customer who moves on makes room for one who is blocked at the queue ahead.
    while queue >= 0 and blocked[queue]:
        if queue < len(capacities):
            if present[queue + 1] == capacities[queue]:
                break
            present[queue + 1] += 1
        present[queue] -= queue > 0
        blocked[queue] = False
        queue -= 1
    return tuple(present), tuple(blocked)


@functools.lru_cache(maxsize=256)
def exponential_line(means: tuple[float, ...], capacities: tuple[int, ...]) -> Saturated:
    """Solve the Markov chain of exponential servers, with `capacities` after the first."""
    fewer, count = 0, 1
    for capacity in capacities:
        fewer, count = count, (capacity + 2) * count - fewer
        if count > _MOST_STATES:
            return Saturated(math.nan)
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    states: list[_State] = [((1,) + (0,) * len(capacities), (False,) * len(means))]
    numbers, entries = {states[0]: 0}, []
    for number, state in enumerate(states):  # which grows meanwhile
        for queue, mean in enumerate(means):
            if state[0][queue] and not state[1][queue]:
                after = _after_service(state, queue, capacities)
                if numbers.setdefault(after, len(states)) == len(states):
                    states.append(after)
                entries += [(numbers[after], number, 1 / mean), (number, number, -1 / mean)]
    # One balance equation follows from the rest, and gives way to the sum of the chances.
    entries = [x for x in entries if x[0]] + [(0, x, 1 / max(means)) for x in range(len(states))]
    rows, columns, rates = zip(*entries, strict=True)
    total = np.zeros(len(states))
    total[0] = 1 / max(means)
    chances = spsolve(sparse.csc_array((rates, (rows, columns))), total, "MMD_AT_PLUS_A")
    present, blocked = (np.array(x, float) for x in zip(*states, strict=True))
    busy = chances @ (1 - blocked[:, 0])
    return Saturated(means[0] / busy, chances @ present, np.maximum(chances @ blocked, 0))


def _saturated(line: Line, section: Section) -> Saturated:
    model, own = line.model, section.queues
    means = model.means()[own]
    if len(means) == 1:
        return Saturated(means[0], 1, 0)
    if not model.scvs()[own].any():
        return Saturated(means.max())
    if model.exponential()[own].all() and means.all():
        return exponential_line(tuple(means.tolist()), tuple(model.capacities[own][1:].tolist()))
    return Saturated(math.nan)


def exact_values(line: Line) -> dict[str, Floats]:
    """Each metric's exact values [place], with NaN where there is none."""
    model, load = line.model, line.load
    gap = 0.0 if model.arrivals is None else model.arrivals.mean
    gaps, lengths, blocked = np.full((3, model.width), np.nan)
    for section in line.sections:
        own, head = section.queues, section.queues.start
        if load.close[head]:
            gap = math.nan
        elif load.overloaded[head] or (line.saturated and not head):
            gap, lengths[own], blocked[own] = _saturated(line, section)
        gaps[own] = gap
    lengths[load.overloaded] = np.nan
    blocked[line.never_blocked()] = 0
    delays = lengths * gaps
    waits = np.where(line.never_waits(), 0, delays - model.means() - blocked * gaps)
    return {
        "wait": np.append(waits, waits.sum()),
        "delay": np.append(delays, np.nan),
        "response": np.append(np.full(model.width, np.nan), delays.sum()),
        "length": np.append(lengths, lengths.sum()),
        "utilisation": np.append(model.means() / gaps, np.nan),
        "blocked": np.append(blocked, np.nan),
        "throughput": 1 / np.append(gaps, gaps[-1]),
        "gap": np.append(gaps, np.nan),
    }

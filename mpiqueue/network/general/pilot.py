"""A short run with a fixed seed, which measures what no formula gives: the warm-up, how long the
network remembers its state, and the variances that a plan needs.

It goes in stages of 32 equal batches, each stage four times as long as the last, until a batch
outlasts that memory everywhere. The memory is the *relaxation time* of a length: its asymptotic
variance over twice its variance, which for Brownian motion is Whitt's (1989) unit of time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.events.engine import EventEngine, Wanted
from mpiqueue.engines.events.halts import CannotGoOn
from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.parallel.group import Group
from mpiqueue.stats.tallies import Arrays, add_into, stack
from mpiqueue.streams.law import Floats

BATCHES, _GROWTH, _FIRST_BATCH = 32, 4, 32
#: Relaxation times in a batch of the last stage, and in a warm-up once the lengths are typical.
_SETTLED, _WARMUP = 8, 8
#: Added to the variance of a length, so that a station that is seldom in use has no long memory.
_LEAST_VARIANCE = 0.1


class Pilot(NamedTuple):
    """Lengths of time are in customers. Arrays are over the places."""

    warmup: int
    relaxation: Floats  #: too short where it is not `settled`
    settled: NDArray[np.bool_]
    batches: Arrays  #: the sums of the last stage, or none if the first did not end
    failure: str  #: why it could not go on, if so


def run_pilot(
    net: Topology, case: Case, ignored: NDArray[np.bool_], least: float, most: float
) -> Pilot:
    """Run for at `least` so many customers, and stop at about `most` even if some places, other
    than those `ignored`, have not settled. `case` gives the laws, and must never end."""
    engine, only = EventEngine(net, case, Group(), Wanted(), seed=0), range(1)
    state, done, size = engine.start(only), 0, _FIRST_BATCH
    # A rare failure or a long service must have had its chance.
    slowest = case.clock.ticks(max([x.mean for x in net.laws()] + [x.cycle for x in net.schedules]))

    def lengths() -> Floats:
        totals = engine.remainder(state)["totals"][0]
        return totals[:, 0] - totals[:, 1:].sum(axis=1)

    times, history = [0], [lengths()]
    found = Pilot(0, np.zeros(len(ignored)), ignored, {}, "")
    while True:
        parts: list[Arrays] = [{} for _ in range(BATCHES)]
        try:
            for part in parts:
                for first in range(done, done + size, engine.stride(1)):
                    count = min(engine.stride(1), done + size - first)
                    add_into(part, engine.advance(state, only, first, count).sums)
                done += size
                times.append(done)
                history.append(lengths())
        except CannotGoOn as error:
            return found._replace(failure=str(error))
        sums = stack(parts)
        means = sums["area"] / np.maximum(sums["elapsed"], 1)
        scatter = means.var(axis=0, ddof=1)
        variance = np.maximum(np.var(history[-BATCHES:], axis=0, ddof=1), scatter) + _LEAST_VARIANCE
        relaxation = np.where(ignored, 0, size * scatter / (2 * variance))
        typical = _first_typical(np.array(history), means.mean(axis=0), np.sqrt(variance))
        start = times[typical.max(initial=0, where=~ignored)]
        warmup = int(start + _WARMUP * relaxation.max())
        found = Pilot(warmup, relaxation, _SETTLED * relaxation <= size, sums, "")
        enough = found.settled.all() and done >= least and sums["span"].mean() >= slowest
        if enough or done + BATCHES * size > most:
            return found
        size = int(min(_GROWTH * size, (most - done) // BATCHES))


def _first_typical(history: Floats, mean: Floats, deviation: Floats) -> NDArray[np.intp]:
    """When each length [time, place] first came within a deviation of its mean, or passed it."""
    gaps = (history - mean) * np.sign(history[0] - mean)
    typical = gaps <= deviation + 0.5
    # A length that is seen only as customers arrive need not be near its mean over time.
    return np.where(typical.any(axis=0), typical.argmax(axis=0), 0)

"""A short run with a fixed seed, which measures what no formula gives for a line with blocking.

Some replications go on together, in windows that double, until a window outlasts the line's memory
and agrees with the one before. The memory is the *relaxation time* of a delay: its asymptotic
variance over twice its variance, which for Brownian motion is Whitt's (1989) unit of time.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.maxplus.line import Blocking, LineEngine
from mpiqueue.model.description import Case
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.slices import chunks
from mpiqueue.stats.intervals import Floats, divide
from mpiqueue.stats.tallies import Arrays, added
from mpiqueue.streams.clock import Clock

if TYPE_CHECKING:
    from mpiqueue.tandem.description import Tandem

REPLICATIONS, _FIRST_WINDOW, _FEWEST_WINDOWS = 32, 32, 4
#: Relaxation times in the last window, and in a warm-up once the delays are typical.
_SETTLED = 8
#: Two windows differ if they are this many standard errors apart, and by more than rounding.
_ERRORS, _ROUNDING = 4.5, 1e-5


class Pilot(NamedTuple):
    """Lengths of time are in customers."""

    warmup: int
    relaxation: Floats  #: [place]; too short unless it is `settled`
    settled: bool
    sums: Arrays  #: [replication, ...] of the last window


def delays(sums: Arrays) -> Floats:
    """The mean delay [unit, place] in ticks."""
    return (sums["wait"][..., 0] + sums["delay"][..., 0]) / sums["count"][:, None]


def measured_relaxation(sums: Arrays) -> Floats:
    """[place], from the sums of some batches or replications of one length."""
    means, counts = delays(sums), sums["count"]
    variance = sums["delay"][..., 1].sum(axis=0) / counts.sum() - means.mean(axis=0) ** 2
    varies = variance > (_ROUNDING * means.mean(axis=0)) ** 2
    return np.where(varies, divide(counts.mean() * means.var(axis=0, ddof=1), 2 * variance), 0)


def run_pilot(
    model: "Tandem", clock: Clock, ignored: NDArray[np.bool_], least: int, most: int
) -> Pilot:
    """Run for at `least` so many services, and stop by about `most` even if some places, other
    than those `ignored`, have not settled."""
    model = model.replace(seed=0, stats=(), percentiles=None, within=None, record=(), initial=0)
    each = REPLICATIONS * model.width
    longest = max(most // each, _FIRST_WINDOW << _FEWEST_WINDOWS - 1)
    case = Case(model, longest + 1, 0, clock, tuple(law.sampler(clock) for law in model.laws()))
    engine = LineEngine(model, case, Group(), Blocking(model.capacities, {"coupling": math.inf}), 0)
    chosen = range(REPLICATIONS)
    state, ends, windows = engine.start(chosen), [0], []
    while True:
        parts = chunks(ends[-1], size := ends[-1] or _FIRST_WINDOW, engine.stride(REPLICATIONS))
        sums = added(engine.advance(state, chosen, *part).sums for part in parts)
        ends.append(ends[-1] + size)
        windows.append(delays(sums)[:, ~ignored])
        relaxation = np.where(ignored, 0, measured_relaxation(sums))
        unlike = [end for end, x in zip(ends[1:], windows, strict=True) if _differ(x, windows[-1])]
        start, memory = max(unlike, default=0), _SETTLED * relaxation.max()
        settled = len(windows) >= _FEWEST_WINDOWS and start < size and memory <= size
        if (settled and ends[-1] * each >= least) or 2 * ends[-1] > longest:
            # A power of two, which the last digits of the sums cannot change.
            warmup = 2 ** math.ceil(math.log2(max(start + memory, _FIRST_WINDOW)))
            return Pilot(warmup, relaxation, settled, sums)


def _differ(one: Floats, other: Floats) -> bool:
    """Whether two windows' means [replication, place] differ at any place."""
    gaps = one - other
    errors = gaps.std(axis=0, ddof=1) / math.sqrt(len(gaps))
    return bool((abs(gaps.mean(axis=0)) > _ERRORS * errors + _ROUNDING * other.mean(axis=0)).any())

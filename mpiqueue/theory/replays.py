"""The variability of laws that may be traces, whose values need not be independent."""

import math

import numpy as np

from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory.relaxation import relaxation
from mpiqueue.theory.variability import Variability, estimate_variability

#: Sums over blocks give a usable variance only if the trace holds about this many blocks.
_FEWEST_BLOCKS = 20
#: The block and the variability measured with it settle within this many passes.
_PASSES = 3
#: A longer trace is held as sums of neighbouring rows.
_MOST_VALUES = 2**20


def long_run(arrivals: Law | None, service: Law | None, traffic: float) -> Variability:
    """An independent law's scv, and a trace's over the time that a queue with this traffic takes
    to relax: correlation that outlasts that time hardly touches the mean wait."""
    laws = (arrivals, service)
    own = [0.0 if law is None else law.scv for law in laws]
    means = [1.0 if law is None else law.mean for law in laws]
    found = Variability(own[0], own[1], 0.0, means[0], means[1])
    lengths = [law.length if law else None for law in laws]
    rows = min(filter(None, lengths), default=0)
    if rows < 2 * _FEWEST_BLOCKS:
        return found
    group = -(-rows // _MOST_VALUES)
    gaps, services = (_sums(law, rows // group, group) for law in laws)
    if not (gaps.any() and services.any()):
        return found
    for _ in range(_PASSES):
        relaxes = relaxation(traffic, found.total) if traffic < 1 else math.inf
        block = int(np.clip(relaxes / group, 1, len(gaps) // _FEWEST_BLOCKS))
        measured = group * np.array(estimate_variability(gaps, services, block=block)[:3])
        scvs = [measured[i] if lengths[i] else own[i] for i in range(2)]
        found = Variability(scvs[0], scvs[1], measured[2], means[0], means[1])
    return found


def _sums(law: Law | None, count: int, group: int) -> Floats:
    """A trace's first `count` sums of `group` rows. Any other law adds no scatter."""
    from mpiqueue.streams.traces.laws import Trace

    if not isinstance(law, Trace):
        return np.ones(count)
    step = max(_MOST_VALUES // group, 1)
    parts = (law.read(i * group, min(step, count - i) * group) for i in range(0, count, step))
    return np.concatenate([part.reshape(-1, group).sum(axis=1) for part in parts])

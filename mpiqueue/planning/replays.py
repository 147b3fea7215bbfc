"""The variability of laws that may be traces, whose values need not be independent."""

import math

import numpy as np

from mpiqueue.planning.variability import FEWEST_BLOCKS, Variability, estimate_variability
from mpiqueue.stats.warmup import relaxation
from mpiqueue.streams.law import Law

#: The block and the variability measured with it settle within this many rounds.
_ROUNDS = 3


def long_run(arrivals: Law | None, service: Law | None, traffic: float) -> Variability:
    """An independent law's scv, and a trace's over the time that a queue with this traffic takes
    to relax: correlation that outlasts that time hardly touches the mean wait."""
    laws = (arrivals, service)
    own = [0.0 if law is None else law.scv for law in laws]
    means = [1.0 if law is None else law.mean for law in laws]
    found = Variability(own[0], own[1], 0.0, means[0], means[1])
    traces = [getattr(law, "values", None) if law and law.length else None for law in laws]
    size = min((len(values) for values in traces if values is not None), default=0)
    if size < 2 * FEWEST_BLOCKS:
        return found
    gaps, services = (np.ones(size) if values is None else values[:size] for values in traces)
    if not (gaps.any() and services.any()):
        return found
    for _ in range(_ROUNDS):
        relaxes = relaxation(traffic, found.total) if traffic < 1 else math.inf
        block = int(np.clip(relaxes, 1, size // FEWEST_BLOCKS))
        measured = estimate_variability(gaps, services, block)
        scvs = [own[i] if traces[i] is None else measured[i] for i in range(2)]
        found = Variability(scvs[0], scvs[1], measured.covariance, means[0], means[1])
    return found

"""The control terms of one source and a row of single FIFO servers.

Let U be the time from a customer's arrival in the system until its service starts at some queue,
and I the time for which that queue's server stood idle just before. The next customer has
U' = U + S − A + I', where neither the service S nor the gap A has any bearing on U. In steady state
U' and U have the same mean and the same mean square, and that gives two sums whose means are zero.
"""

import numpy as np

from mpiqueue.model.controls import QueueTerms
from mpiqueue.model.servers import Servers
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.tallies import CONTROL, Arrays
from mpiqueue.streams.clock import Clock


def server_terms(model: Servers, clock: Clock, series: bool, sums: Arrays) -> Floats:
    """[unit, place, term], for queues in `series` or else side by side."""
    assert model.source is not None
    time, count = clock.time, sums["count"][:, None]
    waits, busy = time(sums["wait"][:, :-1, 0]), time(sums["delay"][:, :-1, 0])
    mean, gap, scvs = model.means(), model.source.mean, model.scvs()
    # The mean of S − A, and its mean square.
    drift, variance = mean - gap, mean**2 * scvs
    spread = variance + gap**2 * model.source.scv + drift**2
    starts = (waits + busy).cumsum(axis=1) - busy if series else waits
    added = time(time(sums["delay"][:, :-1, 1] - sums["wait"][:, :-1, 1]))
    squares = time(time(sums[CONTROL][:, -1:])) - count * model.source.moment(2)
    terms = QueueTerms(
        square=time(time(sums[CONTROL][:, :-1])) + 2 * drift * starts + count * spread,
        linear=time(sums["elapsed"][:, 1:]) - busy + count * drift,
        service=(busy - count * mean) * (scvs > 0),
        local=(added - 2 * mean * waits - count * (variance + mean**2)) * (scvs > 0),
        gaps=np.broadcast_to(squares * (model.source.scv > 0), waits.shape),
    )
    ones = np.ones(model.width)
    feeders = np.arange(model.width) - 1 if series else np.full(model.width, -1)
    return terms.with_system(mean / gap, ones, ones, feeders)

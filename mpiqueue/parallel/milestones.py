"""Lets a rank find out how far several sources have come at the start of its slice.

The slice starts at some customer of all the sources together, which is no set customer of any one.
So the ranks share the work of adding up each source's gaps, and tell each other the times of evenly
spaced customers, the *milestones*. A rank then goes on from the last ones before its slice.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error
from mpiqueue.native import flows as kernels
from mpiqueue.native.flows import DRAWS, FIRST, LAW, START, STREAM
from mpiqueue.native.library import address
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.neighbours import Neighbours

#: A rank makes at most this many milestones, of all the sources together.
MOST_MILESTONES = 2048
#: No milestone is later than this, which leaves the clock room for the customers after it.
_LATEST = 1 << 61


class Gaps(NamedTuple):
    """How the times between each source's customers are drawn. None may be a trace."""

    samplers: int  #: their address
    seed: int
    laws: Ticks  #: [source]: an index of the samplers
    streams: Ticks  #: [source]
    rates: NDArray[np.float64]  #: [source]: customers in any one unit of time

    def spans(self, firsts: Ticks, counts: Ticks, replication: int) -> Ticks:
        """The sums of `counts` [source] gaps from each of the customers `firsts` [part, source]."""
        requests = np.zeros((*firsts.shape, START + 1), np.int64)
        requests[..., LAW], requests[..., STREAM] = self.laws, self.streams
        requests[..., FIRST], requests[..., DRAWS] = firsts, counts
        flat = requests.reshape(-1, START + 1)
        sums = kernels.draw_each(self.samplers, self.seed, replication, flat, None)
        return sums.reshape(firsts.shape)


class Position(NamedTuple):
    """For each source: how many gaps it has drawn, and the time at which the last of them ends."""

    sent: Ticks
    last: Ticks


class Milestones:
    """Source s has one after every `steps[s]` customers from `start`, at the `times[s]`."""

    def __init__(self, start: Position, steps: Ticks, times: Ticks) -> None:
        self._start, self._steps, self._times = start, steps, times
        sources, milestones = times.shape
        self._runs = np.zeros((sources, kernels.RUN_WORDS), np.int64)
        self._runs[:, kernels.TIMES] = address(times) + 8 * milestones * np.arange(sources)
        self._runs[:, kernels.COUNT] = milestones

    @classmethod
    def among(
        cls, ranks: Neighbours, gaps: Gaps, replication: int, start: Position, count: int, each: int
    ) -> "Milestones | None":
        """Milestones among the next `count` customers, or None if their times are out of range.
        Each rank makes up to `each` milestones of every source. Collective."""
        each = min(max(MOST_MILESTONES // len(gaps.rates), 1), each)
        shares = gaps.rates / gaps.rates.sum()
        steps = np.ceil(count * shares / (each * ranks.size)).astype(np.int64)
        firsts = start.sent + np.outer(each * ranks.rank + np.arange(each), steps)
        try:
            spans = gaps.spans(firsts, steps, replication)
        except Error:
            spans = np.full((each, len(steps)), _LATEST)
        spans = np.concatenate(ranks.gather(spans.T), axis=1)
        if spans.min() < 0 or (start.last + spans.sum(axis=1, dtype=float)).max() >= _LATEST:
            return None
        return cls(start, steps, start.last[:, None] + spans.cumsum(axis=1))

    def within(self, count: int) -> Position:
        """One of each source, as late as can be, and surely among the next `count` customers.

        Those before some time are so, if the ones that follow them add up to no more than that.
        """
        times, milestones = self._times, self._times.shape[1]
        low, high = int(times[:, 0].min()), int(times[:, -1].min())
        for _ in range(math.ceil(math.log(8 * milestones, 8))):
            edges = np.array([low + (high - low) * step // 8 for step in range(9)])
            passed = np.minimum(kernels.count_before(self._runs, edges), milestones - 1)
            safe = max(int(((passed + 1) @ self._steps <= count).sum()) - 1, 0)
            low, high = edges[[safe, min(safe + 1, 8)]].tolist()
        (sent, last), own = self._start, passed[safe]
        reached = times[np.arange(len(own)), own - 1]
        return Position(sent + own * self._steps, np.where(own > 0, reached, last))

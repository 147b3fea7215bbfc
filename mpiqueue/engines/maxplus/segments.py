"""Shares one run of a line with blocking among vector lanes and ranks, by guessing and checking.

A round is cut into a segment for each lane of each rank. A lane guesses its start by running, from
empty, the prefix of customers just ahead of its segment. It counts time from the arrival ahead of
the segment, as a shift of the clock changes no wait. If every segment ends in the state that the
next one guessed, all were right, and an exclusive scan of their spans gives each its shift.

That is the way "coupling". It fails in heavy traffic or overload, where the backlog at the first
queue outlasts any prefix. The way "scan" finds the backlog first. The recursion is max-plus linear,
so a state is the maximum of two: what the line would hold had it started empty, and what it would
hold were it saturated, which soon has one shape whatever the start. Only the level b of that shape
remembers the backlog, and a segment maps b to max(b + work, finish), as for a single queue.
"""

from collections.abc import Callable

import numpy as np

from mpiqueue.native.library import BLOCK, LANES, TILE
from mpiqueue.native.line import LineKernel
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel import slices
from mpiqueue.parallel.balance import LoadBalancer
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.parallel.scan import MaxPlusScan
from mpiqueue.stats.tallies import Tallies

#: A backlog that no round clears.
_SATURATED = 1 << 61


def _since_arrival(states: Ticks) -> Ticks:
    return states - states[..., :1]


class Segments:
    """Making one is collective, and so is `run`."""

    def __init__(self, group: Group, kernel: LineKernel) -> None:
        self._group, self._kernel = group, kernel
        self._neighbours, self._scan = Neighbours(group), MaxPlusScan(group, 1)
        self._balancer = LoadBalancer(self._neighbours)

    def shortest(self, count: int) -> int:
        """No rank's segments of a round of so many customers are shorter than this."""
        weights = self._balancer.weights
        tiles = int(count * weights.min() / weights.sum()) // TILE
        return max(tiles - (2 if self._group.size > 1 else 0) - 1, 0) * BLOCK

    def cut(self, first: int, count: int, prefix: int) -> tuple[int, int]:
        """Choose this rank's segments of a round. Gives the first and the count of its slice."""
        rank = self._group.rank
        first, end = slices.in_proportion(first, count, self._balancer.weights)[rank : rank + 2]
        self._first, self._end, self._prefix = first, end, -(-prefix // BLOCK) * BLOCK
        # The first lane also has the customers up to a whole block, and the last those left over.
        start = -(-first // BLOCK) * BLOCK
        self._length = (end - start) // TILE * BLOCK
        self._firsts = start + self._length * np.arange(LANES)
        return first, end - first

    def run(self, state: Ticks, way: str, tallies: Tallies) -> Callable[[Ticks], Ticks] | None:
        """Move `state` on by the round, unless a guess was wrong. Gives a function from customers
        to what their recorded times lack, or None for a wrong guess."""
        group, kernel = self._group, self._kernel
        early = self._first - self._prefix * (not group.leader)
        kernel.samplers.load(early, self._end - early)
        kernel.tally_into({}, {})
        starts = self._after_prefixes(0)
        if group.leader:
            starts[0] = _since_arrival(state)
        if way == "scan":
            starts = self._with_backlogs(starts)
        kernel.tally_into(tallies.sums, tallies.histograms)
        with self._balancer.timing(self._end - self._first):
            ends = self._after_segments(starts)
        self._balancer.compare()

        spans, ends = ends[:, 0], _since_arrival(ends)
        ahead = starts[0].copy()
        self._neighbours.pass_on(ends[-1], ahead, group.size)
        right = np.array_equal(ahead, starts[0]) and np.array_equal(ends[:-1], starts[1:])
        if group.any(not right):
            return None
        self._scan.pairs[:] = spans.sum()
        shifts = self._scan.starts(state[0]) + spans.cumsum() - spans
        state[:] = ends[-1] + shifts[-1] + spans[-1]
        group.broadcast_array(state, group.size - 1)
        return lambda customers: shifts[self._firsts[1:].searchsorted(customers, "right")]

    def _after_prefixes(self, backlog: int) -> Ticks:
        """Each lane's state at its segment, if it had just this backlog at its prefix."""
        states = np.full((LANES, self._kernel.width), backlog, np.int64)
        states[:, 0] = 0
        firsts = self._firsts - self._prefix
        if self._group.leader:
            firsts[0] = firsts[1]  # it needs no guess, and may have no customers ahead of it
        self._kernel.run_segments(states, firsts, self._prefix)
        return _since_arrival(states)

    def _after_segments(self, starts: Ticks) -> Ticks:
        states, rest = starts.copy(), int(self._firsts[-1]) + self._length
        self._kernel.run(states[:1], self._first, int(self._firsts[0]) - self._first)
        self._kernel.run_segments(states, self._firsts, self._length)
        self._kernel.run(states[-1:], rest, self._end - rest)
        return states

    def _with_backlogs(self, from_empty: Ticks) -> Ticks:
        """Raise the starts to what the backlog of all the earlier customers makes them."""
        last = self._kernel.stages - 1
        full = self._after_prefixes(_SATURATED)
        full_ends = _since_arrival(self._after_segments(full))
        empty_ends = _since_arrival(self._after_segments(from_empty))
        # A shape counts back from its last departure, so a level of 0 raises nothing.
        shapes, end_shapes = (x[:, 1:] - x[:, last, None] for x in (full, full_ends))
        works = (full_ends[:, last] - full[:, last]).tolist()
        finishes = (empty_ends[:, 1:] - end_shapes).min(axis=1).tolist()
        if self._group.leader:
            works[0] = 0  # its first lane has the true start, backlog and all

        def levels(level: int) -> list[int]:
            found = [level]
            for work, finish in zip(works, finishes, strict=True):
                found.append(max(found[-1] + work, finish))
            return found

        self._scan.pairs[:] = sum(works), levels(0)[-1]
        own = np.array(levels(int(self._scan.starts(0)[0]))[:-1])
        starts = from_empty.copy()
        np.maximum(starts[:, 1:], shapes + own[:, None], out=starts[:, 1:])
        return starts

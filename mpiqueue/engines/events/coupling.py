"""Shares one run of an open network among ranks, each of which takes a slice of a stride.

Random numbers are addressed by customer, so a run that starts empty in the middle of another soon
becomes equal to it. Each rank runs its slice from that guess, and keeps the state at a few marks.
It then gets its neighbour's final state, and runs again from there until it reaches a mark in the
same state as before. If it never does, its final state has changed, and the ranks go round again.

A stride is accepted only once every slice starts in the state that the one before ends in. So a
poor guess can cost time, but cannot change the path.
"""

import itertools
import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error
from mpiqueue.engines.events.guess import Guess, Run, StoppedError
from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.native.events import BLOCKED, COLUMNS, EPOCH_BITS, WAITING
from mpiqueue.parallel import abandon
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.parallel.slices import forced_slice
from mpiqueue.stats.tallies import Arrays

#: If the tallies list the visits, they do so under this name. Those are not added up: once they
#: are known to be right, one rank calls keep(first, end, visits) with those of each call of `run`.
VISITS = "visits"
Keep = Callable[[int, int, NDArray[np.void]], None]

#: A slice is worth its messages from this many customers, and this many services.
_FEWEST_CUSTOMERS, _FEWEST_SERVICES = 512, 1 << 15
#: It must also be this many times as long as there are customers inside.
_CROWD = 8
#: The first mark comes after at least so many customers, and each later one this much further on.
_FIRST_MARK, _MARK_RATIO = 128, 8
#: After failures in a row, up to this many strides go by before the next try.
_LONGEST_PAUSE = 64


def obstacle(net: Topology) -> str | None:
    """Something that a network remembers for ever, so that no guess would come right."""
    routes = [
        *net.routes,
        *(x for place in net.places for x in (place.lost_to, place.abandoned_to)),
    ]
    if net.closed:
        return "a closed class"
    if any(law.length for law in net.laws()):
        return "a trace"
    if "round-robin" in (*(x.balance for x in routes), *(x.dispatch for x in net.places)):
        return "round robin"
    if any(place.failure and not place.fails_when_idle for place in net.places):
        return "servers that fail only when busy"
    return None


class _Leg(NamedTuple):
    """The run from one mark to the next."""

    state: Arrays  #: at its end
    tallies: Arrays
    ticks: int


class Coupling:
    """Every rank of the group makes the same calls. `most` is the longest that a slice may be."""

    def __init__(self, net: Topology, case: Case, group: Group, most: int, guess: Guess) -> None:
        self._group, self._neighbours, self._guess = group, Neighbours(group), guess
        #: Positions along the run for each customer.
        self._unit = case.horizon / case.customers
        forced = forced_slice()
        self.most = min(most, max(round(forced * self._unit), 1)) if forced else most
        self._insists = bool(forced or case.sharing)
        self._least = max(_FEWEST_CUSTOMERS, _FEWEST_SERVICES / case.description.width)
        self._mark = max(min(_FIRST_MARK * self._unit, self.most / _MARK_RATIO), 1)
        self._nearest_mark = self._mark
        listed = [place.discipline in ("fifo", "lifo") for place in net.places]
        self._in_order = np.repeat(listed, [place.queues for place in net.places])
        self._pause, self._next_pause, self._failed_at = 0, 1, 0
        self._shared_less_unshared = 0

    @property
    def pays(self) -> bool:
        """Whether most of the work so far has been shared."""
        return self._shared_less_unshared > 0

    def advance(
        self, run: Run, state: Arrays, replication: int, span: range, keep: Keep
    ) -> tuple[Arrays, Arrays]:
        """Like `run`, but only the leader's tallies are complete."""
        size, first, end = self._group.size, span.start, span.stop
        count = end - first
        found, paid = None, False
        if self._worth_trying(state, count // size):
            cuts = [first + count * rank // size for rank in range(size + 1)]
            found, full_passes = self._together(run, state, replication, cuts, keep)
            if paid := 2 * full_passes <= size:
                self._pause, self._next_pause = 0, 1
            else:
                self._pause, self._failed_at = self._next_pause - 1, count // size
                self._next_pause = min(2 * self._next_pause + 1, _LONGEST_PAUSE)
        self._shared_less_unshared += count if paid else -count
        return found or self._alone(run, state, first, end, keep)

    def _worth_trying(self, state: Arrays, length: int) -> bool:
        if self._insists:
            return length > 0
        if length < max(self._least, _CROWD * state["customers"].shape[1]) * self._unit:
            return False
        self._pause -= 1
        return self._pause < 0 or length >= 2 * self._failed_at

    def _alone(
        self, run: Run, state: Arrays, first: int, end: int, keep: Keep
    ) -> tuple[Arrays, Arrays]:
        """Every rank runs it all, and so meets any error alike."""
        total: Arrays = {}
        for turn, start in enumerate(range(first, end, self.most)):
            state, tallies = run(state, start, stop := min(start + self.most, end), False)
            visits = tallies.pop(VISITS, None)
            if state and visits is not None and turn % self._group.size == self._group.rank:
                keep(start, stop, visits)
            total = _added([total, tallies]) if total else tallies
            if not state:
                break
        return state, total

    def _together(
        self, run: Run, state: Arrays, replication: int, cuts: list[int], keep: Keep
    ) -> tuple[tuple[Arrays, Arrays] | None, int]:
        """The outcome, and how many times some rank ran all its slice. There is none if a rank met
        an error, which may have come only of its guess."""
        group, neighbours = self._group, self._neighbours
        marks = self._marks(cuts[group.rank], cuts[group.rank + 1])
        legs: list[_Leg] = []
        start, changed, full_passes = None, True, 0
        incoming = None if group.rank else state
        near = self._guess.leap(state, replication, cuts, neighbours)
        while True:
            try:
                incoming = incoming or self._guess.at(marks[0], run, *near, self.most)
                changed = not (start and self._same(start, incoming))
                changed = changed and self._redo(run, start := incoming, marks, legs)
                message = np.frombuffer(pickle.dumps(legs[-1].state), np.uint8)
            except (Error, StoppedError):
                message = np.empty(0, np.uint8)
            ticks = divmod(sum(leg.ticks for leg in legs), 1 << EPOCH_BITS)
            sizes, changes, *spans = neighbours.gather([len(message), changed, *ticks]).T
            if not sizes.all():
                abandon.if_stopped(group)
                return None, group.size
            full_passes += bool(changes.any())
            if not changes[:-1].any():
                break
            received = np.empty(sizes[group.rank - 1], np.uint8)
            neighbours.pass_on(message, received, group.size)
            incoming = pickle.loads(received.data) if group.rank else state

        for (first, end), leg in zip(itertools.pairwise(marks), legs, strict=True):
            if VISITS in leg.tallies:
                keep(first, end, leg.tallies.pop(VISITS))
        after = group.broadcast(legs[-1].state, group.size - 1)
        high, low = (sum(column.tolist()) for column in spans)
        after["clock"][0, :2] = divmod(_epoch(state) + (high << EPOCH_BITS) + low, 1 << EPOCH_BITS)
        tallies = _added(leg.tallies for leg in legs)
        for array in tallies.values():
            group.sum_to_leader(_numbers(array))
        return (after, tallies), full_passes

    def _marks(self, first: int, end: int) -> list[int]:
        """Where a slice starts, where its state is kept, and where it ends."""
        marks, distance = [first], self._mark
        while self._group.rank and 2 * distance <= end - first:
            marks.append(first + round(distance))
            distance *= _MARK_RATIO
        return [*marks, end]

    def _redo(self, run: Run, state: Arrays, marks: list[int], legs: list[_Leg]) -> bool:
        """Run from a new start until the path joins that of `legs`. Says whether it never did."""
        again = bool(legs)
        for index, (first, end) in enumerate(itertools.pairwise(marks)):
            after, tallies = run(state, first, end, False)
            if not after:
                raise StoppedError
            joined = again and self._same(after, legs[index].state)
            legs[index : index + 1] = [_Leg(after, tallies, _epoch(after) - _epoch(state))]
            if joined:
                # Keep the first mark just beyond where the paths usually join.
                self._mark = max(self._mark * (1.5 if index else 0.97), self._nearest_mark)
                self._mark = min(self._mark, max((marks[-1] - marks[0]) / _MARK_RATIO, 1))
                return False
            state = after
        return True

    def _same(self, one: Arrays, other: Arrays) -> bool:
        if one["customers"].shape != other["customers"].shape:
            return False
        one, other = self._comparable(one), self._comparable(other)
        return all(np.array_equal(one[name], other[name]) for name in one.keys() & other.keys())

    def _comparable(self, state: Arrays) -> Arrays:
        """Without what has no effect on the future: the order of the customers who are in no list,
        and the time if nothing depends on it."""
        rows = np.ascontiguousarray(state["customers"][0]).view(COLUMNS["customers"])[:, 0]
        listed = (rows["status"] == WAITING) & self._in_order[rows["queue"]]
        listed |= rows["status"] == BLOCKED
        order = np.where(listed, -1, rows["number"]).argsort(kind="stable")
        return state | {
            "customers": rows[order],
            "clock": state["clock"][:, 2 * self._guess.timeless :],
        }


def _epoch(state: Arrays) -> int:
    high, low = state["clock"][0, :2].tolist()
    return (high << EPOCH_BITS) + low


def _numbers(array: NDArray[Any]) -> NDArray[Any]:
    """The same memory as plain numbers."""
    return array.view(float) if array.dtype.names else array


def _added(parts: Iterable[Arrays]) -> Arrays:
    """Adds the others into the first."""
    total, *others = parts
    for part in others:
        for name, array in part.items():
            _numbers(total[name])[...] += _numbers(array)
    return total

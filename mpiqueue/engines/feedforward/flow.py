"""Customers on their way to a station, shared among the ranks in order."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiqueue.native import network as kernels
from mpiqueue.native.library import address, aligned
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.neighbours import Neighbours

#: The rows of a flow. Sizes are there only if some source has them.
TIME, ENTRY, SIZE = 0, 1, 2
NEVER = np.iinfo(np.int64).max
#: Free places at each end, so that evening out the ranks' parts seldom moves the bulk of one.
_MARGIN = 1 / 16
#: Items in a cache line.
_LINE = 8

#: One number for each rank. At that size, plain Python is quicker than NumPy.
Counts = list[int]


class Split:
    """Items cut into even segments, of which the first `active` ranks each take a run."""

    def __init__(self, items: int, segments: int, ranks: Neighbours) -> None:
        self.items, self.segments = items, max(min(segments, items), 1)
        self.active = min(ranks.size, self.segments)
        owned = [min(r, self.active) * self.segments // self.active for r in range(ranks.size + 1)]
        #: Where each rank's items start, and the last one's end.
        self.bounds = [segment * items // self.segments for segment in owned]
        #: This rank's segments and items.
        self.mine = slice(owned[ranks.rank], owned[ranks.rank + 1])
        self.first, self.end = self.bounds[ranks.rank : ranks.rank + 2]

    @property
    def cuts(self) -> Ticks:
        """Where each segment starts, and the last one ends."""
        return np.arange(self.segments + 1) * self.items // self.segments

    @functools.cached_property
    def local(self) -> Ticks:
        """Where each of this rank's segments starts and the last ends, from its first item."""
        return self.cuts[self.mine.start : self.mine.stop + 1] - self.first


class Flow:
    """This rank's part of a table [row, item], in a buffer with room at both ends."""

    def __init__(self, rows: int, count: int, dtype: DTypeLike = np.int64, first: int = 0) -> None:
        """Numbers to be drawn from customer `first` on will fall on whole cache lines."""
        margin = (int(count * _MARGIN) // _LINE + 2) * _LINE
        self._buffer = aligned(rows, (count // _LINE + 1) * _LINE + 2 * margin, dtype)
        self._start, self.count = margin + first % _LINE, count

    @property
    def table(self) -> NDArray[Any]:
        return self._buffer[:, self._start : self._start + self.count]

    def __getitem__(self, row: int) -> NDArray[Any]:
        return self._buffer[row, self._start : self._start + self.count]

    @property
    def addresses(self) -> tuple[int, int, int]:
        """Where the rows TIME, ENTRY and SIZE start in memory. The last is 0 without sizes."""
        rows, pitch = len(self._buffer), self._buffer.strides[0]
        times = address(self._buffer) + 8 * self._start
        return times, times + pitch, times + 2 * pitch if rows > SIZE else 0

    def narrow(self, start: int, end: int) -> None:
        self._start, self.count = self._start + start, end - start

    def drop_last_row(self) -> None:
        self._buffer = self._buffer[:-1]

    def redistribute(
        self, ranks: Neighbours, starts: Counts, ends: Counts, incoming: Counts
    ) -> None:
        """Give each rank its items [start, end), and take `incoming` from each, in rank order."""
        me, table, sends, receives = ranks.rank, self.table, {}, {}
        for rank, (start, end, count) in enumerate(zip(starts, ends, incoming, strict=True)):
            if end > start and rank != me:
                sends[rank] = table[:, start:end].copy()
            if count and rank != me:
                receives[rank] = np.empty((len(table), count), table.dtype)
        ranks.exchange(sends, receives)

        places = [0, *itertools.accumulate(incoming)]
        self._start, self.count = self._start + starts[me] - places[me], places[-1]
        if not 0 <= self._start <= self._buffer.shape[1] - self.count - kernels.OVERRUN:
            receives[me] = table[:, starts[me] : ends[me]]
            larger = Flow(len(table), self.count, table.dtype)
            self._buffer, self._start = larger._buffer, larger._start
        for rank, part in receives.items():
            self.table[:, places[rank] : places[rank + 1]] = part

    def fetch(self, ranks: Neighbours, held: Counts, starts: Counts, ends: Counts) -> None:
        """Let each rank have the items [start, end) of the whole, of which they now hold the
        runs between `held`. Several may ask for one item."""
        low, high = held[ranks.rank : ranks.rank + 2]
        mine = within(held, starts[ranks.rank], ends[ranks.rank])
        incoming = [end - start for start, end in itertools.pairwise(mine)]
        self.redistribute(ranks, within(starts, low, high), within(ends, low, high), incoming)

    def even_out(self, ranks: Neighbours, segments: int) -> Split:
        """Cut the whole into segments, and move the items to the ranks that own them."""
        held = [0, *itertools.accumulate(ranks.gather(self.count).tolist())]
        split = Split(held[-1], segments, ranks)
        if held != split.bounds:
            self.fetch(ranks, held, split.bounds[:-1], split.bounds[1:])
        return split


def within(indexes: Counts, low: int, high: int) -> Counts:
    """Indexes of a whole as indexes of its part [low, high), or of the nearer end."""
    return [0 if i < low else high - low if i > high else i - low for i in indexes]

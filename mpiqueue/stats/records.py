"""A case's finished replications, in parts, so that they need never be in memory all at once."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiqueue.stats.tallies import Arrays, Record, added, bytes_of

#: Small records are joined into parts of up to this many bytes.
_PART = 1 << 22


def joined(records: Iterable[Record]) -> Iterator[Record]:
    """Join small records of consecutive replications into larger ones."""
    waiting: list[Record] = []
    histograms: Arrays = {}
    size = 0
    for record in records:
        own = bytes_of(record.sums, record.paths)
        large = 2 * own > _PART and own > bytes_of(record.histograms)
        # Each part has its own histograms, which should not be most of it.
        full = large or size + own > max(_PART, bytes_of(histograms))
        if waiting and (full or waiting[-1].replications.stop != record.replications.start):
            yield _one(waiting, histograms)
            histograms, size = {}, 0
        if large:
            yield record
            continue
        if record.histograms:
            histograms = {key: histograms.get(key, 0) + x for key, x in record.histograms.items()}
            record = replace(record, histograms={})
        waiting.append(record)
        size += own
    if waiting:
        yield _one(waiting, histograms)


def _one(waiting: list[Record], histograms: Arrays) -> Record:
    """Empties `waiting`, so that what it held can be freed."""
    record = Record.merge(waiting)
    waiting.clear()
    return replace(record, histograms=histograms) if histograms else record


class Records:
    """Each call of `read` gives the parts in order. If they are not `held`, it reads files."""

    def __init__(
        self, replications: list[range], read: Callable[[], Iterable[Record]], *, held: bool
    ) -> None:
        self.replications, self.read, self.held = replications, read, held
        self.count = sum(map(len, replications))
        first = next(iter(read()))
        self.horizon, self.batches, self.warmup = first.horizon, first.batches, first.warmup
        self._binned = bool(first.histograms)

    @classmethod
    def of(cls, parts: list[Record]) -> Self:
        return cls([part.replications for part in parts], lambda: parts, held=True)

    def __iter__(self) -> Iterator[Arrays]:
        return (part.rows for part in self.read())

    def numbers(self) -> NDArray[np.int64]:
        """The replications, counted from 1."""
        return np.concatenate([np.arange(x.start + 1, x.stop + 1) for x in self.replications])

    @cached_property
    def histograms(self) -> Arrays:
        """Pooled over all the replications."""
        return added(part.histograms for part in self.read()) if self._binned else {}

    @cached_property
    def _pooled(self) -> tuple[Arrays, Arrays, set[int]]:
        """The `totals`, the `phases` and the `warmups`, from one pass through the parts."""
        totals: Arrays = {}
        phases: Arrays = {}
        counts: set[int] = set()
        for part in self.read():
            totals = added([totals, {key: x.sum(axis=0) for key, x in part.sums.items()}])
            phases = added([phases, part.phases])
            counts.update(np.unique(part.sums["count"]).astype(int).tolist())
        return totals, phases, {self.horizon - count for count in counts}

    @property
    def totals(self) -> Arrays:
        """Each sum over all the replications."""
        return self._pooled[0]

    @property
    def phases(self) -> Arrays:
        return self._pooled[1]

    @property
    def warmups(self) -> set[int]:
        """The replications' warm-ups in customers. Another release's may differ from this one's."""
        if self.held:
            counts = np.concatenate([part.sums["count"] for part in self.read()])
            return {self.horizon - int(count) for count in (counts.min(), counts.max())}
        return self._pooled[2]


@dataclass
class Rows:
    """The source of a dataset to which each part adds its own rows.

    `fill(out, rows, part)` puts a part's at the slice `rows`, in an array or in a file's dataset.
    """

    records: Records
    shape: tuple[int, ...]
    dtype: DTypeLike
    fill: Callable[[Any, slice, Arrays], None]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def zeros(self) -> NDArray[Any]:
        """A stand-in that takes no memory."""
        return np.broadcast_to(np.zeros((), self.dtype), self.shape)

    def __call__(self) -> NDArray[Any]:
        out, end = np.empty(self.shape, self.dtype), 0
        for part in self.records:
            start, end = end, end + len(part["count"])
            self.fill(out, slice(start, end), part)
        return out

"""What engines count, and how the counts of stretches and of replications are put together.

Times are in ticks. Everything here is plain arrays, so it can be sent, stored and merged.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.library import on_huge_pages
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import percentiles

Arrays = dict[str, NDArray[Any]]

#: The sum that an engine keeps for control variates. Work that an earlier release began lacks it.
CONTROL = "control"

#: So many numbers are worth huge pages.
_MANY = 1 << 19


@dataclass
class Tallies:
    """What a stretch of customers adds. Each array's first axis is the replication."""

    #: Added from stretch to stretch, after the warm-up. "count" holds the customers.
    sums: Arrays = field(default_factory=dict)
    #: Added likewise; the last axis is that of `stats.histogram`.
    histograms: Arrays = field(default_factory=dict)
    #: Joined along the second axis from stretch to stretch, the warm-up included.
    paths: Arrays = field(default_factory=dict)

    def sum_to_leader(self, group: Group) -> None:
        """Add up the ranks' parts. A rank leaves zeros in a path where it has no customer."""
        for arrays in (self.sums, self.histograms, self.paths):
            for array in arrays.values():
                group.sum_to_leader(array)


def zeroed(*shape: int) -> NDArray[np.float64]:
    """Zeros for a kernel to add to, with few page faults: those can take longer than a short run.

    A page of np.zeros faults twice, when it is read and when it is written.
    """
    size = math.prod(shape)
    block = np.empty(size) if size < _MANY else on_huge_pages(size, float)
    block.fill(0)
    return block.reshape(shape)


def add_into(total: Arrays, part: Arrays) -> None:
    """Add `part` to `total`, which takes over the arrays that are new to it."""
    for name, array in part.items():
        if name in total:
            total[name] += array
        else:
            total[name] = array


def added(parts: Iterable[Arrays]) -> Arrays:
    """The sums of the arrays of the same name, with the parts left as they are."""
    total: Arrays = {}
    for part in parts:
        total |= {name: total[name] + x if name in total else x for name, x in part.items()}
    return total


def stack(parts: Sequence[Arrays], axis: int = 0) -> Arrays:
    """Join the arrays of the same name. A part may lack a name."""
    names = dict.fromkeys(name for part in parts for name in part)
    found = {name: [part[name] for part in parts if name in part] for name in names}
    return {
        name: arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
        for name, arrays in found.items()
    }


def bytes_of(*tables: Arrays) -> int:
    return sum(array.nbytes for arrays in tables for array in arrays.values())


def percentile_sums(
    histograms: Arrays, count: NDArray[np.float64], percents: Sequence[float]
) -> Arrays:
    """Each histogram's percentiles times the count, so that they merge as weighted means."""
    return {
        f"{name}_percentiles": (percentiles(bins, percents).T * count).T
        for name, bins in histograms.items()
    }


@dataclass
class Record:
    """All that is kept of some finished replications, which count from 0."""

    replications: range
    horizon: int  #: where each ended: see `Case.horizon`
    #: [replication, ...]: the sums, and each histogram's `percentile_sums`.
    sums: Arrays
    #: [replication, ...]
    paths: Arrays
    #: Pooled over the replications.
    histograms: Arrays
    #: [batch, ...]: like `sums`, for consecutive batches of the first replication alone.
    batches: Arrays
    #: [stretch, ...]: the sums of that replication's warm-up, without percentiles.
    warmup: Arrays
    #: Pooled over the replications, for the test of drift: see `drift.pooled`.
    phases: Arrays = field(default_factory=dict)

    @property
    def rows(self) -> Arrays:
        """The sums and the paths, which have a row for each replication."""
        return self.sums | self.paths

    @classmethod
    def merge(cls, records: Sequence["Record"]) -> "Record":
        """One record from those of consecutive replications, in any order."""
        records = sorted(records, key=lambda record: record.replications.start)
        if len(records) == 1:
            return records[0]
        first, sums = records[0], stack([record.sums for record in records])
        if any(CONTROL not in record.sums for record in records):
            sums.pop(CONTROL, None)
        return cls(
            range(first.replications.start, records[-1].replications.stop),
            first.horizon,
            sums,
            stack([record.paths for record in records]),
            {name: np.sum([r.histograms[name] for r in records], 0) for name in first.histograms},
            first.batches,
            first.warmup,
            added(record.phases for record in records),
        )

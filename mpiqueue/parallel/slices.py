"""How a round's customers are cut into a slice for each rank."""

import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import count
from mpiqueue.native.library import BLOCK, TILE
from mpiqueue.parallel.group import Group


def forced_slice() -> int | None:
    """The customers that MPIQUEUE_SLICE has a rank hold at a time."""
    if not (forced := os.environ.get("MPIQUEUE_SLICE")):
        return None
    try:
        return count(1, 2**26)(forced)
    except InputError as error:
        raise InputError(f"MPIQUEUE_SLICE={forced}: {error.cause}") from None


def chunks(first: int, count: int, most: int) -> Iterator[tuple[int, int]]:
    """The first and the count of consecutive parts of at most `most` customers.

    They end on block boundaries where possible.
    """
    end = first + count
    while first < end:
        size = end - first
        if size > most:
            size = most if most < BLOCK else most - (first + most) % BLOCK
        yield first, size
        first += size


def share(first: int, count: int, group: Group, most: int) -> tuple[int, int]:
    """This rank's first customer of a round, and how many it has: at most `most`, maybe none."""
    size = -(-count // group.size)
    if size > BLOCK:
        size = min(-(-size // BLOCK) * BLOCK, most)
    start = min(group.rank * size, count)
    return first + start, min(size, count - start)


def in_proportion(first: int, count: int, weights: NDArray[np.float64]) -> list[int]:
    """Where a slice for each weight starts, and where the last ends. Some may be empty. Slices that
    are long enough hold whole tiles, and so may be up to a tile longer than their share."""
    return _ends(first, count, weights).tolist()


def _ends(first: int, count: int, weights: NDArray[np.float64]) -> NDArray[np.int64]:
    parts = len(weights)
    unit = TILE if count >= parts * TILE else BLOCK if count >= parts * BLOCK else 1
    start, sums = first - first % min(unit, BLOCK), weights.cumsum()
    units = -(-(first + count - start) // unit)
    inner = start + unit * (units * sums[:-1] / sums[-1]).round().astype(np.int64)
    return np.concatenate([[first], inner.clip(first, first + count), [first + count]])


class Turns(NamedTuple):
    """Slices that go to the ranks in turn."""

    #: This rank's: the first customer and the count, and whether a slice precedes and follows.
    own: list[tuple[tuple[int, int], bool, bool]]
    last: int  #: the rank that has the last slice


def in_turn(first: int, count: int, weights: NDArray[np.float64], group: Group) -> Turns:
    """Deal out the slices of `in_proportion` that are not empty."""
    ends, rank, ranks = _ends(first, count, weights), group.rank, group.size
    sizes = np.diff(ends)
    parts = np.column_stack([ends[:-1], sizes])[sizes > 0]
    own = zip(parts[rank::ranks].tolist(), range(rank, len(parts), ranks), strict=True)
    return Turns(
        [((start, size), index > 0, index + 1 < len(parts)) for (start, size), index in own],
        (len(parts) - 1) % ranks,
    )

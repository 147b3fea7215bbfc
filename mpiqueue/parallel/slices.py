"""How customers are dealt to ranks, and ranks to replications."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mpiqueue.errors import InputError
from mpiqueue.native.library import BLOCK, TILE
from mpiqueue.options import count
from mpiqueue.parallel.cost import ALONE, PRICES, Machine, Run, hops
from mpiqueue.parallel.group import Group

#: A lone replication with this many customers for each rank is shared among them all.
_AMPLE = 1 << 15


def forced_slice() -> int | None:
    """The customers that MPIQUEUE_SLICE has a rank hold at a time."""
    if not (forced := os.environ.get("MPIQUEUE_SLICE")):
        return None
    try:
        return count(1, 2**26)(forced)
    except InputError as error:
        raise InputError(f"MPIQUEUE_SLICE={forced}: {error.cause}") from None


def scanned_slice(group: Group, customers: int, stages: int) -> int:
    """The customers that a rank should hold between scans. Collective."""
    if group.size == 1:
        return ALONE
    prices = PRICES._replace(hop=group.scan_seconds() / hops(group.size))
    machine = Machine(prices, cache_per_core(), group.neighbours)
    # Nodes may differ, and the ranks must not.
    return group.broadcast(machine.best_slice(Run(customers, stages, group.size)))


@functools.cache
def cache_per_core() -> float:
    """Bytes of cache for each core if all are busy; a guess where the system does not say."""
    total = 0.0
    with contextlib.suppress(OSError, ValueError):
        for cache in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
            sharers = int((cache / "shared_cpu_map").read_text().replace(",", ""), 16).bit_count()
            total += int((cache / "size").read_text().strip().removesuffix("K")) * 1024 / sharers
    return total or Machine().cache


def batches(first: int, count: int, most: int) -> Iterator[tuple[int, int]]:
    """Cut customers into batches of at most `most`, ending on block boundaries where possible."""
    end = first + count
    while first < end:
        size = end - first
        if size > most:
            size = most if most < BLOCK else most - (first + most) % BLOCK
        yield first, size
        first += size


def share(first: int, count: int, group: Group, most: int) -> tuple[int, int]:
    """This rank's first customer of a batch, and how many it has: at most `most`, maybe none."""
    size = -(-count // group.size)
    if size > BLOCK:
        size = min(-(-size // BLOCK) * BLOCK, most)
    start = min(group.rank * size, count)
    return first + start, min(size, count - start)


def in_proportion(first: int, count: int, weights: NDArray[np.float64]) -> list[int]:
    """Where a slice for each weight starts, and where the last ends. Some may be empty. Slices that
    are long enough hold whole tiles, and so may be up to a tile longer than their share."""
    parts = len(weights)
    unit = TILE if count >= parts * TILE else BLOCK if count >= parts * BLOCK else 1
    start, sums = first - first % min(unit, BLOCK), weights.cumsum()
    units = -(-(first + count - start) // unit)
    inner = start + unit * (units * sums[:-1] / sums[-1]).round().astype(np.int64)
    return [first, *inner.clip(first, first + count).tolist(), first + count]


def ranks_per_run(ranks: int, replications: int, customers: int, stages: int) -> int:
    """The group size that should finish soonest. Ranks that fill no group stay idle."""
    if ranks == 1 or (replications == 1 and customers >= ranks * _AMPLE):
        return ranks  # what the user asked for; the model could only save milliseconds
    machine = Machine(cache=cache_per_core())

    def seconds(size: int) -> float:
        turns = math.ceil(replications / (ranks // size))
        return turns * machine.seconds(machine.counts(Run(customers, stages, size)))

    # The largest size for each number of groups, and for each number of hops.
    sizes = {ranks // groups for groups in range(1, ranks + 1)}
    return min(sorted(sizes | {2**power for power in range(hops(ranks))}), key=seconds)

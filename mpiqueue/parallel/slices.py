"""How customers are dealt to ranks, and ranks to replications."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from mpiqueue.errors import InputError
from mpiqueue.native.library import BLOCK, TILE
from mpiqueue.options import count
from mpiqueue.parallel.group import Group

#: A rank alone needs no scan, so its slice can stay in the nearest caches.
_ALONE = 4 * TILE
_SMALLEST, _LARGEST = 16 * TILE, 512 * TILE
#: A slice should take 60 times as long as a scan, at about a nanosecond a customer. It gives up
#: that margin to stay in cache, but only down to 4 times.
_WORK_PER_SCAN, _LEAST_WORK_PER_SCAN = 60, 4
#: Bytes of cache for each customer: 16 for its time and its service, and the rest for headroom.
_FOOTPRINT = 48
#: One round of a scan costs about as much as this many customers' work.
_ROUND = 5000


def slice_size(group: Group) -> int:
    """The customers that a rank holds at a time, or MPIQUEUE_SLICE. Collective."""
    if forced := os.environ.get("MPIQUEUE_SLICE"):
        try:
            return count(1, 2**26)(forced)
        except InputError as error:
            raise InputError(f"MPIQUEUE_SLICE={forced}: {error.cause}") from None
    if group.size == 1:
        return _ALONE
    scan = group.scan_seconds() * 1e9
    cached = group.broadcast(_cache_per_core()) / _FOOTPRINT
    wanted = max(min(_WORK_PER_SCAN * scan, cached), _LEAST_WORK_PER_SCAN * scan, _SMALLEST)
    return int(min(wanted, _LARGEST)) // TILE * TILE


@functools.cache
def _cache_per_core() -> float:
    """Bytes of cache for each core if all are busy; a guess where the system does not say."""
    total = 0.0
    with contextlib.suppress(OSError, ValueError):
        for cache in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
            sharers = int((cache / "shared_cpu_map").read_text().replace(",", ""), 16).bit_count()
            total += int((cache / "size").read_text().strip().removesuffix("K")) * 1024 / sharers
    return total or 2e6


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


def ranks_per_run(ranks: int, replications: int, customers: int) -> int:
    """The group size that should finish soonest. Ranks that fill no group stay idle."""

    def cost(size: int) -> float:
        rounds = math.ceil(replications / (ranks // size))
        return rounds * (customers / size + _ROUND * math.log2(size))

    return min(range(1, ranks + 1), key=cost)

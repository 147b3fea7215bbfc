"""The small loops of src/maxplus/scan.c, src/common/lengths.c and src/common/bins.c."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.library import address, kernel
from mpiqueue.native.mirror import mirror_values

Ticks = NDArray[np.int64]

# A max-plus pair is two words: (work, finish).
mirror_values("maxplus/pair.h", {"sizeof(pair)": 16, "offsetof(pair, finish)": 8})


def pair_product() -> Callable[[int, int, int], None]:
    """The max-plus product, as a function of (earlier address, later address, pairs)."""
    return kernel("compose", "ppi")


def unpack(tiles: Ticks, first: int, count: int) -> Ticks:
    """A slice's customers in plain order, from its tiles."""
    out = np.empty(count, np.int64)
    kernel("unpack", "piip")(address(tiles), first, count, address(out))
    return out


def recursion(arrivals: NDArray[Any], services: NDArray[Any]) -> NDArray[Any]:
    """Departures [customer, queue], from contiguous arrays both of float64 or both of int64."""
    out = np.empty_like(services)
    run = kernel(f"recursion_{services.dtype.name}", "ppiip")
    run(address(arrivals), address(services), *services.shape, address(out))
    return out


def time_at_lengths(arrivals: Ticks, departures: Ticks, now: int) -> Ticks:
    """Ticks with 0, 1, … customers inside, from `now` to the last arrival.

    `departures` starts with some from before these customers; the count stops at that many.
    """
    longest = len(departures) - len(arrivals)
    time = np.zeros(longest + 1, np.int64)
    merge = kernel("lengths", "ppiiip")
    merge(address(arrivals), address(departures), len(arrivals), now, longest, address(time))
    return time


def find_ranks(histograms: Ticks, ranks: Ticks) -> tuple[Ticks, Ticks]:
    """The first bins of `histograms` [row, bin] whose running sums reach `ranks` [row, column],
    and those sums."""
    counts = np.ascontiguousarray(histograms, np.int64)
    bins, sums = np.empty((2, *ranks.shape), np.int64)
    find = kernel("find_ranks", "pipipp")
    find(address(counts), len(counts), address(ranks), ranks.shape[1], address(bins), address(sums))
    return bins, sums

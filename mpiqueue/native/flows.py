"""The kernels that draw, route, sort and merge the customers of a feed-forward network.

Their contracts are in src/feedforward/. Every array is contiguous and writable.
"""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.mirror import mirror_values
from mpiqueue.native.network import call, check
from mpiqueue.native.scan import Ticks

#: Each customer's index among the ways that it might take.
Ways = NDArray[np.uint16]
#: The words of a `run`: the addresses of its rows, or 0, then its tag and its count. The first four
#: are also those of a `table`.
TIMES, ENTRIES, SIZES, TAGS, TAG, COUNT = range(6)
RUN_WORDS, TABLE_WORDS = 6, 4
#: The words of a `request`, which asks for some numbers of one stream.
LAW, STREAM, FIRST, DRAWS, START = range(5)
mirror_values(
    "feedforward/flow.c",
    {
        f"offsetof({structure}, {field})": 8 * word
        for structure, fields in [
            ("run", "times entries sizes tags tag count"),
            ("table", "times entries sizes tags"),
            ("request", "law stream first count start"),
        ]
        for word, field in enumerate(fields.split())
    }
    | {"sizeof(run)": 8 * RUN_WORDS, "sizeof(table)": 8 * TABLE_WORDS, "sizeof(request)": 8 * 5},
)


def draw_each(laws: int, seed: int, replication: int, requests: Ticks, row: Ticks | None) -> Ticks:
    """Draw what `requests` [request, word] ask for, into `row` if any, and give each one's sum."""
    sums = np.empty(len(requests), np.int64)
    check(call("draw_each", laws, seed, replication, requests, len(requests), row, sums))
    return sums


def accumulate_each(requests: Ticks, lasts: Ticks, row: Ticks) -> None:
    """Turn each request's gaps into times after its own of `lasts`, in place."""
    check(call("accumulate_each", requests, len(requests), lasts, row))


def count_ways(departures: Ticks, chosen: Ticks, choices: int) -> tuple[Ways, list[int]]:
    """Each customer's way, and how many take each. The lost get one more way, which comes last."""
    ways, counts = np.empty(len(chosen), np.uint16), np.zeros(choices + 1, np.int64)
    call("count_ways", departures, chosen, len(ways), choices, ways, counts)
    return ways, counts.tolist()


def draw_ways(departures: Ticks, choices: int, *numbers: int) -> tuple[Ways, list[int]]:
    """As `count_ways`, by the `numbers` of a sampler's address, seed, replication, stream and
    first customer."""
    ways, counts = np.empty(len(departures), np.uint16), np.zeros(choices + 1, np.int64)
    call("draw_ways", *numbers, departures, len(ways), ways, counts)
    return ways, counts.tolist()


def deal(run: Ticks, ways: Ways, tables: Ticks) -> None:
    """Copy each customer of a run to the one of `tables` [way, word] that `ways` gives it."""
    call("deal", run, ways, tables)


def pick(departures: Ticks, ways: Ways, way: int) -> Ticks:
    """The departures, with all who go another way marked as lost."""
    out = np.empty_like(departures)
    call("pick", departures, ways, way, len(ways), out)
    return out


def keep(departures: Ticks, values: Ticks, out: Ticks) -> int:
    """Fill `out` [2, customer] with the departures and the values of those who are not lost."""
    return call("keep", departures, values, len(departures), out[0], out[1])


def sort(table: Ticks, out: Ticks, *, tagged: bool = True) -> None:
    """Sort `table` [row, customer] into `out` by its first row, stably. If it is `tagged`, its last
    row decides ties."""
    count = table.shape[1]
    if not count:
        return
    order, buckets = np.empty(count, np.int32), np.empty(2 * count, np.int32)
    if call("order", table[0], table[-1] if tagged else None, count, out[0], order, buckets):
        for row in range(1, len(table)):
            call("take", table[row], order, count, out[row])
    else:
        out[:] = table[:, np.lexsort((table[-1], table[0]) if tagged else (table[0],))]


def count_before(runs: Ticks, edges: Ticks) -> Ticks:
    """[edge, run]: the customers of `runs` [run, word] that come before each of some times."""
    counts = np.empty((len(edges), len(runs)), np.int64)
    call("count_before", runs, len(runs), edges, len(edges), counts)
    return counts


def merge(runs: Ticks, end: int, table: Ticks) -> int:
    """Move the customers before `end` off `runs` [run, word] to a table, in order. Counts them."""
    workspace = np.empty(call("merge_words", len(runs)), np.int64)
    return call("merge_runs", runs, len(runs), end, table, workspace)

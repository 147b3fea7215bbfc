"""How the customers who are bound for one station are put in order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiqueue.engines.feedforward.flow import NEVER, SIZE, TIME, Flow
from mpiqueue.native import flows as kernels
from mpiqueue.native.flows import COUNT, ENTRIES, TAGS
from mpiqueue.native.library import address
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.neighbours import Neighbours


class Feed(NamedTuple):
    """Customers for one station, as runs that are each in order of time.

    A run's tag is the number of the source that it comes from, or after those, of the station.
    """

    flow: Flow  #: which holds them, and perhaps others
    runs: Ticks  #: [run, word], as the kernels take them

    @classmethod
    def of(cls, flow: Flow, tag: int, *, ordered: bool = True) -> "Feed":
        """All of a flow. That from a station with several servers is not yet `ordered`."""
        if not ordered:
            flow, table = Flow(*flow.table.shape), flow.table
            kernels.sort(table, flow.table, tagged=False)
        return cls(flow, np.array([[*flow.addresses, 0, tag, flow.count]]))


def _rows(table: Ticks) -> list[int]:
    """The addresses of the times, entries, sizes and tags, in a table that ends with tags."""
    start, pitch = address(table[TIME]), table.strides[0]
    sizes = start + SIZE * pitch if len(table) > SIZE + 1 else 0
    return [start, start + pitch, sizes, start + (len(table) - 1) * pitch]


def between(runs: Ticks, rows: int, start: int, end: int = NEVER) -> Ticks:
    """The customers of the times [start, end) in order, with their tags as a last row."""
    skipped, ends = kernels.count_before(runs, np.array([start, end]))
    runs = runs.copy()
    runs[:, : TAGS + 1] += 8 * skipped[:, None] * (runs[:, : TAGS + 1] != 0)
    runs[:, COUNT] = ends - skipped
    table = np.empty((rows + 1, runs[:, COUNT].sum()), np.int64)
    if table.size:
        kernels.merge(runs, end, np.array(_rows(table)))
    return table


def runs_of(feeds: Sequence[Feed]) -> Ticks:
    """A copy of all their runs, which is good only while the feeds are kept."""
    return np.concatenate([np.zeros((0, kernels.RUN_WORDS), np.int64), *(x.runs for x in feeds)])


def merge(
    ranks: Neighbours, feeds: Sequence[Feed], held: Ticks, horizon: int, *, entries: bool
) -> tuple[Flow, Ticks]:
    """Put customers in order of time. At a tie the lower tag goes first, then the run's own order.

    Customers at or after `horizon` might yet be overtaken, so they are `held` back for the next
    round. Every rank has all of those, with their tags as a last row. The flow's row ENTRY is
    filled only if `entries` are wanted.
    """
    rows, runs, held = len(held) - 1, runs_of(feeds), np.ascontiguousarray(held)
    if held.size and not ranks.rank:
        runs = np.vstack([[*_rows(held), 0, held.shape[1]], runs])
    shared = ranks.size > 1
    flow = Flow(rows + shared, int(runs[:, COUNT].sum()))
    table = np.array(_rows(flow.table) if shared else [*flow.addresses, 0])
    table[ENTRIES] *= entries
    flow.count = kernels.merge(runs, horizon, table)
    later = ranks.join(between(runs, rows, horizon))
    if shared:
        _sort(later)
        _share_by_time(ranks, flow)
        flow.drop_last_row()
    return flow, later


def _sort(table: Ticks) -> None:
    kernels.sort(table.copy(), table)


def _share_by_time(ranks: Neighbours, flow: Flow) -> None:
    """Merge the ranks' sorted parts, by giving each rank an equal span of time."""
    times = flow[TIME]
    spans = ranks.gather(times[[0, -1]] if flow.count else [NEVER, 0])
    first, last = int(spans[:, 0].min()), int(spans[:, 1].max())
    if first > last:
        return
    edges = [first + (last + 1 - first) * rank // ranks.size for rank in range(ranks.size + 1)]
    cuts = times.searchsorted(edges)
    incoming = ranks.gather(cuts[1:] - cuts[:-1])[:, ranks.rank].tolist()
    flow.redistribute(ranks, cuts[:-1].tolist(), cuts[1:].tolist(), incoming)

    # Only the two ends, where others' customers fall among this rank's own, are out of order.
    times, low = flow[TIME], sum(incoming[: ranks.rank])
    own = times[low : low + incoming[ranks.rank]]
    head = low + own.searchsorted(times[:low].max(initial=-1), "right")
    tail = low + own.searchsorted(times[low + len(own) :].min(initial=NEVER))
    if head < tail:
        _sort(flow.table[:, :head])
        _sort(flow.table[:, tail:])
    else:
        _sort(flow.table)

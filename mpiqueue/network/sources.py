"""The next customers to come from outside: the earliest of all the sources together."""

from collections.abc import Iterator

import numpy as np

from mpiqueue.errors import Error
from mpiqueue.native import network as kernels
from mpiqueue.native.draw import TOO_LONG
from mpiqueue.native.scan import Ticks
from mpiqueue.network.draws import Draws, Moment, Router, Use, stream
from mpiqueue.network.flow import ENTRY, NEVER, SIZE, TIME, Flow, Split
from mpiqueue.network.layout import Layout
from mpiqueue.parallel.neighbours import Neighbours

#: The time of a round's last customer is first narrowed down to one of this many spans.
_SPANS = 512


class Sources:
    """Each copy of a source counts as one here. Its state is how many customers it has `sent`
    and when it sent the `last`. At a tie, the source listed first goes first."""

    def __init__(self, layout: Layout, draws: Draws, ranks: Neighbours, batches: int) -> None:
        self._draws, self._ranks, self._batches = draws, ranks, batches
        sources = layout.sources
        self.copies = [(i, copy) for i, s in enumerate(sources) for copy in range(s.copies)]
        #: The rows of every flow.
        self.rows = 2 + any(source.size for source in sources)
        self._routers = [Router(source, layout, draws) for source in sources]
        self._gaps = [draws.index(source.arrivals.law) for source in sources]
        self._sizes = [draws.index(source.size) if source.size else None for source in sources]
        laws = [sources[index].arrivals.law for index, _ in self.copies]
        self._rates = np.array([1 / law.mean for law in laws])
        self._scvs = np.array([min(law.scv, 100) for law in laws])
        self._lengths = np.array([sources[index].length or NEVER for index, _ in self.copies])

    def emit(
        self, count: int, sent: Ticks, last: Ticks, moment: Moment
    ) -> Iterator[tuple[int, int, Flow]]:
        """The next `count` customers, as (station, source, flow). Moves `sent` and `last` on."""
        if len(self.copies) == 1:
            bounds = np.array(Split(count, self._batches, self._ranks).bounds)[:, None]
            flows, ends = self._draw(bounds, sent, last, moment)
            taken = bounds[-1]
        else:
            bounds, flows, taken, ends = self._earliest(count, sent, last, moment)
        firsts = (sent + bounds[self._ranks.rank]).tolist()
        sent += taken
        last[:] = np.where(taken > 0, ends, last)

        for tag, (flow, (index, copy)) in enumerate(zip(flows, self.copies, strict=True)):
            router, size, first = self._routers[index], self._sizes[index], firsts[tag]
            if size is not None:
                self._draws.fill(flow[SIZE], size, moment, stream(Use.SIZE, index, copy), first)
            elif self.rows > SIZE:
                flow[SIZE].fill(0)
            routed, own = {router.ways[0]: flow}, stream(Use.FIRST_ROUTE, index, copy)
            if len(router.ways) > 1:
                routed, _ = router.send(flow, flow[TIME], moment, own, first)
            for station, part in routed.items():
                yield station, tag, part

    def _draw(
        self, bounds: Ticks, sent: Ticks, last: Ticks, moment: Moment
    ) -> tuple[list[Flow], Ticks]:
        """Each source's next customers, shared by `bounds` [rank, source], and its last time."""
        ranks, flows, sums = self._ranks, [], []
        firsts, ends = (sent + bounds[ranks.rank : ranks.rank + 2]).tolist()
        for (index, copy), first, end in zip(self.copies, firsts, ends, strict=True):
            flows.append(Flow(self.rows, end - first, first=first))
            own = stream(Use.GAP, index, copy)
            sums.append(self._draws.fill(flows[-1][TIME], self._gaps[index], moment, own, first))
        times = np.concatenate([last[None], ranks.gather(sums)]).cumsum(axis=0)
        for flow, start in zip(flows, times[ranks.rank].tolist(), strict=True):
            if not kernels.accumulate(flow[TIME], flow[ENTRY], start):
                raise Error(TOO_LONG)
        return flows, times[-1]

    def _earliest(
        self, count: int, sent: Ticks, last: Ticks, moment: Moment
    ) -> tuple[Ticks, list[Flow], Ticks, Ticks]:
        """Draw more than enough from every source, and keep the first `count` of all. Gives the
        ranks' bounds, the flows, and each source's count and last time."""
        ranks = self._ranks
        most = np.minimum(self._lengths - sent, count)
        rates = np.where(most > 0, self._rates, 0)
        expected = count * rates / rates.sum()
        spare = 4 * np.sqrt(self._scvs * expected) + 8
        while True:
            bounds = np.linspace(0, expected, ranks.size + 1)
            bounds[-1] += spare
            bounds = np.minimum(bounds.astype(np.int64), most)
            flows, ends = self._draw(bounds, sent, last, moment)
            # No customer is missing before the end of the first source that could have more.
            open_ended = bounds[-1] < most
            horizon = int(ends.min(where=open_ended, initial=ends.max() + 1))
            edges = np.arange(_SPANS + 1) * -(-horizon // _SPANS)
            edges = np.minimum(edges, horizon)
            before = ranks.total(sum(flow[TIME].searchsorted(edges) for flow in flows))
            if before[-1] >= count:
                break
            short = open_ended & (ends <= horizon * min(1.1 * count / max(before[-1], 1), 4))
            expected[short] = 2 * bounds[-1, short]

        span = before.searchsorted(count) - 1
        cuts = [flow[TIME].searchsorted(edges[span : span + 2]) for flow in flows]
        times = np.concatenate([f[TIME][a:b] for f, (a, b) in zip(flows, cuts, strict=True)])
        sure, unsure = np.array(cuts).T
        times, owners = ranks.join(np.stack([times, np.arange(len(flows)).repeat(unsure - sure)]))
        chosen = owners[np.lexsort((owners, times))[: count - before[span]]]
        taken = ranks.total(sure) + np.bincount(chosen, minlength=len(flows))

        ends = np.zeros(len(flows), np.int64)
        for index, (flow, own) in enumerate(zip(flows, taken - bounds[ranks.rank], strict=True)):
            if 0 < own <= flow.count:
                ends[index] = flow[TIME][own - 1]
            flow.count = int(min(max(own, 0), flow.count))
        return bounds, flows, taken, ranks.total(ends)

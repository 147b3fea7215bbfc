"""The next customers to come from outside: the earliest of all the sources together."""

from collections.abc import Iterator

import numpy as np

from mpiqueue.core.errors import Error
from mpiqueue.engines.feedforward.draws import Draws, RoundStart, Router
from mpiqueue.engines.feedforward.flow import ENTRY, NEVER, SIZE, TIME, Counts, Flow, Split
from mpiqueue.model.addresses import Use, stream
from mpiqueue.model.layout import Layout
from mpiqueue.native import network as kernels
from mpiqueue.native.draw import TOO_LONG
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.neighbours import Neighbours

#: The time of a round's last customer is first narrowed down to one of this many spans.
_SPANS = 512


class Sources:
    """Each copy of a source counts as one here. Its state is how many customers it has `sent`
    and when it sent the `last`. At a tie, the source listed first goes first."""

    def __init__(self, layout: Layout, draws: Draws, ranks: Neighbours) -> None:
        self._draws, self._ranks = draws, ranks
        sources = layout.sources
        self.copies = [(i, copy) for i, s in enumerate(sources) for copy in range(s.copies)]
        #: The rows of every flow.
        self.rows = 2 + any(source.size for source in sources)
        self._routers = [Router(source, layout, draws) for source in sources]
        first = self._routers[0].ways
        #: Whether nothing reads the flow's times of entry before its station has filled them in.
        self._implied = (
            len(self.copies) == len(first) == 1
            and not layout.feeders[first[0]]
            and len(layout.ways[first[0]]) == 1
        )
        self._gaps = [draws.index(source.arrivals.law) for source in sources]
        self._sizes = [draws.index(source.size) if source.size else None for source in sources]
        laws = [sources[index].arrivals.law for index, _ in self.copies]
        self._rates = np.array([1 / law.mean for law in laws])
        self._scvs = np.array([min(law.scv, 100) for law in laws])
        self._lengths = np.array([sources[index].length or NEVER for index, _ in self.copies])

    def emit(
        self, count: int, segments: int, sent: Ticks, last: Ticks, moment: RoundStart
    ) -> Iterator[tuple[int, int, Flow]]:
        """The next `count` customers, as (station, source, flow). Moves `sent` and `last` on."""
        if len(self.copies) == 1:
            split, before = Split(count, segments, self._ranks), sent.item()
            firsts = [before + split.first]
            flows, ends = self._draw(firsts, [before + split.end], last, moment)
            sent[0], last[0] = before + count, ends[0]
        else:
            firsts, flows = self._earliest(count, sent, last, moment)

        for tag, (flow, (index, copy)) in enumerate(zip(flows, self.copies, strict=True)):
            router, size, first = self._routers[index], self._sizes[index], firsts[tag]
            if not self._implied:
                flow[ENTRY][:] = flow[TIME]
            if size is not None:
                self._draws.fill(flow[SIZE], size, moment, stream(Use.SIZE, index, copy), first)
            elif self.rows > SIZE:
                flow[SIZE].fill(0)
            routed, own = {router.ways[0]: flow}, stream(Use.FIRST_ROUTE, index, copy)
            if len(router.ways) > 1:
                routed, _ = router.split(flow, flow[TIME], moment, own, first)
            for station, part in routed.items():
                yield station, tag, part

    def _draw(
        self, firsts: Counts, ends: Counts, last: Ticks, moment: RoundStart
    ) -> tuple[list[Flow], Counts]:
        """This rank's customers [first, end) of each source, and the last time on any rank."""
        flows, sums, lasts = [], [], []
        for (index, copy), first, end in zip(self.copies, firsts, ends, strict=True):
            flows.append(Flow(self.rows, end - first, first=first))
            own = stream(Use.GAP, index, copy)
            sums.append(self._draws.fill(flows[-1][TIME], self._gaps[index], moment, own, first))
        spans = self._ranks.gather(sums).T.tolist()
        for flow, start, span in zip(flows, last.tolist(), spans, strict=True):
            kernels.accumulate(flow[TIME], start + sum(span[: self._ranks.rank]))
            lasts.append(start + sum(span))
        if max(lasts) > NEVER:
            raise Error(TOO_LONG)
        return flows, lasts

    def _earliest(
        self, count: int, sent: Ticks, last: Ticks, moment: RoundStart
    ) -> tuple[Counts, list[Flow]]:
        """Draw more than enough from every source, and keep the first `count` of all. Gives the
        number of each one's first customer on this rank, and its flow."""
        ranks = self._ranks
        most = np.minimum(self._lengths - sent, count)
        rates = np.where(most > 0, self._rates, 0)
        expected = count * rates / rates.sum()
        spare = 4 * np.sqrt(self._scvs * expected) + 8
        while True:
            bounds = np.linspace(0, expected, ranks.size + 1)
            bounds[-1] += spare
            bounds = np.minimum(bounds.astype(np.int64), most)
            firsts, stops = (sent + bounds[ranks.rank : ranks.rank + 2]).tolist()
            flows, lasts = self._draw(firsts, stops, last, moment)
            # No customer is missing before the end of the first source that could have more.
            ends, open_ended = np.array(lasts), bounds[-1] < most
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
        sent += taken
        last[:] = np.where(taken > 0, ranks.total(ends), last)
        return firsts, flows

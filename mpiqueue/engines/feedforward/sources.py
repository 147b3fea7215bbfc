"""The next customers to come from outside: the earliest of all the sources together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mpiqueue.core.errors import Error
from mpiqueue.engines.feedforward.draws import Draws, RoundStart, Router
from mpiqueue.engines.feedforward.flow import ENTRY, NEVER, SIZE, TIME, Flow, Split
from mpiqueue.engines.feedforward.merge import Feed, between
from mpiqueue.model.addresses import Use, stream
from mpiqueue.model.layout import Layout
from mpiqueue.native import flows as kernels
from mpiqueue.native.draw import TOO_LONG
from mpiqueue.native.flows import COUNT, DRAWS, FIRST, LAW, SIZES, START, STREAM, TAG
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.milestones import Gaps
from mpiqueue.parallel.neighbours import Neighbours

#: The time of a round's last customer is narrowed down to one of this many spans, again and again,
#: until so few customers are in question that every rank can sort them.
_SPANS, _FEW = 8, 1024
#: Words in a cache line.
_LINE = 8


class Emitted(NamedTuple):
    """This rank's customers of every source, before their sizes are drawn or their ways chosen."""

    flow: Flow
    requests: Ticks  #: [source, word]: which customers, and where in the flow
    runs: Ticks  #: [source, word]: the same for a merge. A time of entry is the time itself.


class Sources:
    """Each copy of a source counts as one here. Its state is how many customers it has `sent`
    and when it sent the `last`. At a tie, the source listed first goes first."""

    def __init__(self, layout: Layout, draws: Draws, ranks: Neighbours) -> None:
        self._layout, self._draws, self._ranks = layout, draws, ranks
        sources = layout.sources
        self.copies = [(i, copy) for i, s in enumerate(sources) for copy in range(s.copies)]
        #: The rows of every flow.
        self.rows = 2 + any(source.size for source in sources)
        self._routers = [Router(source, layout, draws) for source in sources]
        #: The sources that have a choice of ways, and the others by their station.
        self._routed, direct = list[int](), dict[int, list[int]]()
        for tag, (index, _) in enumerate(self.copies):
            ways = self._routers[index].ways
            (self._routed if len(ways) > 1 else direct.setdefault(ways[0], [])).append(tag)
        self._direct = [(way, np.array(tags), layout.merges(way)) for way, tags in direct.items()]
        laws = [sources[index].arrivals.law for index, _ in self.copies]
        self._gaps = np.zeros((len(laws), START + 1), np.int64)
        self._gaps[:, LAW] = [draws.index(law) for law in laws]
        self._gaps[:, STREAM] = [stream(Use.GAP, *copy) for copy in self.copies]
        #: [source with a size]: its number, and the law and the stream of its sizes
        self._sized = np.array(
            [
                (tag, draws.index(size), stream(Use.SIZE, index, copy))
                for tag, (index, copy) in enumerate(self.copies)
                if (size := sources[index].size)
            ]
        )
        self.rates = np.array([1 / law.mean for law in laws])
        self._scvs = np.array([min(law.scv, 100) for law in laws])
        self._lengths = np.array([sources[index].length or NEVER for index, _ in self.copies])

    def emit(
        self, count: int, segments: int, sent: Ticks, last: Ticks, moment: RoundStart
    ) -> Emitted:
        """The next `count` customers. Moves `sent` and `last` on."""
        if len(self.copies) > 1:
            return self._earliest(count, sent, last, moment)
        split = Split(count, segments, self._ranks)
        emitted, last[:] = self._draw(sent + split.first, sent + split.end, last, moment)
        sent += count
        return emitted

    def emit_until(self, ends: Ticks, sent: Ticks, last: Ticks, moment: RoundStart) -> Emitted:
        """As `emit` on a rank alone, where it is known how far each source will come."""
        emitted, last[:] = self._draw(sent, ends, last, moment)
        sent[:] = ends
        return emitted

    def route(self, emitted: Emitted, moment: RoundStart) -> defaultdict[int, list[Feed]]:
        """Give the customers their sizes, and send them to their first stations."""
        (flow, requests, runs), feeds = emitted, defaultdict[int, list[Feed]](list)
        if self.rows > SIZE:
            if len(self._sized) < len(self.copies):
                flow[SIZE].fill(0)
            sized = requests[self._sized[:, 0]]
            sized[:, [LAW, STREAM]] = self._sized[:, 1:]
            self._draws.fill_each(flow[SIZE], sized, moment)
        for way, tags, merges in self._direct:
            if merges:
                feeds[way].append(Feed(flow, runs[tags]))
            else:
                feeds[way].append(
                    self._entering(self._alone(emitted, tags.item()), tags.item(), way)
                )
        for tag in self._routed:
            (index, copy), (first, count, start) = self.copies[tag], requests[tag, FIRST:].tolist()
            sizes = runs.item(tag, SIZES)
            times, own = flow[TIME][start : start + count], stream(Use.FIRST_ROUTE, index, copy)
            routed, _ = self._routers[index].split(times, 0, sizes, moment, own, first)
            for way, part in routed.items():
                feeds[way].append(self._entering(part, tag, way))
        return feeds

    @property
    def gaps(self) -> Gaps:
        laws, streams = self._gaps[:, [LAW, STREAM]].T
        return Gaps(self._draws.address, self._draws.seed, laws, streams, self.rates)

    def _alone(self, emitted: Emitted, tag: int) -> Flow:
        """A flow of one source's customers, for a station that has no others."""
        flow, (count, start) = emitted.flow, emitted.requests[tag, DRAWS:].tolist()
        if len(self.copies) == 1:
            flow.narrow(start, start + count)
        else:
            flow = Flow(self.rows, count)
            flow.table[:] = emitted.flow.table[:, start : start + count]
        return flow

    def _entering(self, flow: Flow, tag: int, way: int) -> Feed:
        """A source's flow to a station. Its times of entry are filled in only if they are read,
        which they are not at a station that no other feeds."""
        if self._layout.feeders[way]:
            flow[ENTRY][:] = flow[TIME]
            return Feed.of(flow, tag)
        feed = Feed.of(flow, tag)
        feed.runs[:, kernels.ENTRIES] = feed.runs[:, kernels.TIMES]
        return feed

    def _draw(
        self, firsts: Ticks, ends: Ticks, last: Ticks, moment: RoundStart
    ) -> tuple[Emitted, Ticks]:
        """This rank's customers [first, end) of each source, and the last time on any rank."""
        requests, counts = self._gaps.copy(), ends - firsts
        # Blocks of numbers are quickest to store on whole cache lines.
        rooms = (counts // _LINE + 2) * _LINE
        limits = rooms.cumsum()
        starts = limits - rooms + firsts % _LINE
        requests[:, FIRST], requests[:, DRAWS], requests[:, START] = firsts, counts, starts
        flow = Flow(self.rows, int(limits[-1]))
        spans = self._ranks.gather(self._draws.fill_each(flow[TIME], requests, moment))
        if (last + spans.sum(axis=0, dtype=float)).max() >= NEVER:
            raise Error(TOO_LONG)
        kernels.accumulate_each(requests, last + spans[: self._ranks.rank].sum(axis=0), flow[TIME])
        times, _, sizes = flow.addresses
        runs = np.zeros((len(counts), kernels.RUN_WORDS), np.int64)
        runs[:, :SIZES] = times + 8 * starts[:, None]
        if sizes:
            runs[:, SIZES] = sizes + 8 * starts
        runs[:, TAG], runs[:, COUNT] = np.arange(len(counts)), counts
        return Emitted(flow, requests, runs), last + spans.sum(axis=0)

    def _earliest(self, count: int, sent: Ticks, last: Ticks, moment: RoundStart) -> Emitted:
        """Draw more than enough from every source, and keep the first `count` of all."""
        ranks = self._ranks
        most = np.minimum(self._lengths - sent, count)
        rates = np.where(most > 0, self.rates, 0)
        expected = count * rates / rates.sum()
        spare = 4 * np.sqrt(self._scvs * expected) + 8
        while True:
            bounds = np.linspace(0, expected, ranks.size + 1)
            bounds[-1] += spare
            bounds = np.minimum(bounds.astype(np.int64), most)
            firsts, stops = sent + bounds[ranks.rank : ranks.rank + 2]
            emitted, ends = self._draw(firsts, stops, last, moment)
            # No customer is missing before the end of the first source that could have more.
            open_ended = bounds[-1] < most
            horizon = int(ends.min(where=open_ended, initial=ends.max() + 1))
            drawn = ranks.total(
                kernels.count_before(emitted.runs, np.array([horizon])).sum()
            ).item()
            if drawn >= count:
                break
            short = open_ended & (ends <= horizon * min(1.1 * count / max(drawn, 1), 4))
            expected[short] = 2 * bounds[-1, short]

        flow, requests, runs = emitted
        taken = self._first(runs, count, horizon)
        own = taken - bounds[ranks.rank]
        ending = (own > 0) & (own <= requests[:, DRAWS])
        requests[:, DRAWS] = runs[:, COUNT] = own.clip(0, requests[:, DRAWS])
        ends = flow[TIME][requests[:, START] + requests[:, DRAWS] - 1] * ending
        sent += taken
        last[:] = np.where(taken > 0, ranks.total(ends), last)
        return emitted

    def _first(self, runs: Ticks, count: int, end: int) -> Ticks:
        """How many each source has among the first `count` of all, who come before `end`."""
        ranks, start = self._ranks, 0
        while True:
            step = -(-(end - start) // _SPANS)
            edges = np.array([min(start + span * step, end) for span in range(_SPANS + 1)])
            counts = kernels.count_before(runs, edges)
            before = ranks.total(counts.sum(axis=1))
            span = before.searchsorted(count) - 1
            start, end = edges[span : span + 2].tolist()
            if before[span + 1] - before[span] <= _FEW or step == 1:
                break
        times, owners = ranks.join(between(runs, self.rows, start, end)[[TIME, -1]])
        chosen = owners[np.lexsort((owners, times))[: count - before[span]]]
        return ranks.total(counts[span]) + np.bincount(chosen, minlength=len(runs))

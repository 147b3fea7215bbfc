"""One round of customers at one station, exactly as a sequential simulation would have it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from mpiqueue.engines.feedforward.flow import Split
from mpiqueue.native import interrupt
from mpiqueue.native import network as kernels
from mpiqueue.native.library import address
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.abandon import AbandonedError
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.parallel.scan import MaxPlusScan


class OverwrittenError(Exception):
    """Raised on every rank, if one has to `stream` again the arrivals that it has overwritten."""


class Queue(NamedTuple):
    """A station between rounds: the departures to come that still matter, in rising order.

    The first `present` are those of customers inside; any more are phase one's of PSM-D.
    """

    departures: Ticks
    present: int

    @classmethod
    def of(cls, departures: Ticks) -> "Queue":
        return cls(departures, len(departures))

    @property
    def last(self) -> int:
        return int(self.departures[-1]) if len(self.departures) else 0

    def free(self, servers: int) -> int:
        """A time before which no later customer can leave."""
        return int(self.departures[self.present - servers]) if self.present >= servers else 0

    def rebased(self, now: int) -> "Queue":
        past = int(self.departures.searchsorted(now, "right"))
        return Queue(self.departures[past:] - now, max(self.present - past, 0))


@dataclass
class StationRound:
    """This rank's customers at a station. A method fills in `departures`, negative for those who
    are lost, and returns the new Queue and its count of iterations. There is some customer."""

    ranks: Neighbours
    split: Split
    arrivals: Ticks
    queue: Queue
    servers: int
    capacity: int  #: 0 for no limit
    #: Every method but `stream` needs these.
    services: Ticks = field(init=False)
    departures: Ticks = field(init=False)

    def segments(
        self, kind: Literal["exact", "regular"], width: int, service: int = 0
    ) -> kernels.Segments:
        return kernels.Segments(
            kind,
            self.split.local,
            width,
            before=self.split.mine.start,
            arrivals=self.arrivals,
            services=self.services,
            departures=self.departures,
            servers=self.servers,
            capacity=self.capacity,
            service=service,
        )


def scan(visit: StationRound, departures: Ticks) -> int:
    """One server's departures with unlimited room, by the max-plus scan. Gives this rank's last."""
    ranks, last = visit.ranks, visit.queue.last
    if ranks.size > 1:
        exscan = MaxPlusScan(ranks.group, 1)
        kernels.reduce(visit.arrivals, visit.services, exscan.pairs)
        last = int(exscan.starts(last)[0])
    return kernels.replay(visit.arrivals, visit.services, last, departures)


def unlimited(visit: StationRound) -> tuple[Queue, int]:
    last = scan(visit, visit.departures)
    return Queue.of(visit.ranks.gather(last)[-1:]), 0


def iterate(ranks: Neighbours, split: Split, segments: kernels.Segments) -> int:
    """After a first pass, hand each segment's end to the next and correct it, until none changes.

    Gives the passes as Wang and Abrams count them: the first, and each that had a new start.
    """
    passes = 1
    while True:
        ranks.pass_on(segments.finals[-1], segments.finals[0], split.active)
        corrected, stopped = ranks.total([segments.correct(), interrupt.poll()]).tolist()
        if stopped:
            raise AbandonedError
        if not corrected:
            return passes
        passes += 1


def full_matching(visit: StationRound, *, recount: bool) -> tuple[Queue, int]:
    """Full state matching: Wang and Abrams (1992), sections 3 and 5.

    Every segment first runs from empty. Iterating as the paper does would take P²/2 segments' work
    where paths do not join, so each rank instead corrects its own in turn, and the paper's count
    is inferred from which segments joined. That is exact if all did; if only some did, `recount`
    runs the paper's iterations to be sure.
    """
    station = _station(visit)
    station.hold(visit.services, visit.departures)
    queue, passes = _settle(visit, station)
    if recount and 2 < passes < visit.split.segments:
        segments, inside = visit.segments("exact", station.width), visit.queue.departures
        segments.finals[0, station.width - len(inside) :] = inside
        segments.guess()
        passes = iterate(visit.ranks, visit.split, segments)
    return queue, passes


def stream(
    visit: StationRound, supply: kernels.Supply, outlet: kernels.Outlet
) -> tuple[Queue, int]:
    """Serve, with the kernel drawing the services and passing the customers on. One server without
    a capacity can do so only on a rank alone."""
    if visit.servers == 1 and not visit.capacity:
        last = outlet.stream_unlimited(len(visit.arrivals), visit.queue.last, supply)
        return Queue.of(np.array([last])), 0
    station = _station(visit)
    station.stream_to(outlet, supply)
    return _settle(visit, station)


def _station(visit: StationRound) -> kernels.Station:
    split, servers, capacity = visit.split, visit.servers, visit.capacity
    # A buffer too large to fill in this round might as well be smaller.
    width = max(min(capacity, len(visit.queue.departures) + split.items), servers)
    before, count = split.mine.start, split.mine.stop - split.mine.start
    arrivals = address(visit.arrivals)
    return kernels.Station(
        split.items, split.segments, before, count, width, servers, capacity, arrivals
    )


def _settle(visit: StationRound, station: kernels.Station) -> tuple[Queue, int]:
    handed, end, news = station.open(visit.queue.departures)
    passes = 0
    while not passes:
        visit.ranks.pass_on(end, handed, visit.split.active)
        station.settle()
        visit.ranks.add_up(news)
        if news[kernels.STOPPED]:
            raise AbandonedError
        passes = station.close()
    if passes < 0:
        raise OverwrittenError
    final = news[-station.width :]
    return Queue.of(final[final.searchsorted(1) :].copy()), passes

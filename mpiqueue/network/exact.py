"""One round of customers at one station, exactly as a sequential simulation would have it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from mpiqueue.native import network as kernels
from mpiqueue.native.scan import Ticks
from mpiqueue.network.flow import Split
from mpiqueue.parallel.neighbours import Neighbours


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
class Visit:
    """This rank's customers at a station. A method fills in `departures`, negative for those who
    are lost, and returns the new Queue and its count of iterations. There is some customer."""

    ranks: Neighbours
    split: Split
    arrivals: Ticks
    services: Ticks
    departures: Ticks
    queue: Queue
    servers: int
    capacity: int  #: 0 for no limit

    def batches(
        self, kind: Literal["exact", "regular"], width: int, service: int = 0
    ) -> kernels.Batches:
        return kernels.Batches(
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


def scan(visit: Visit, departures: Ticks) -> int:
    """One server's departures with unlimited room, by the max-plus scan. Gives this rank's last."""
    ranks, last = visit.ranks, visit.queue.last
    if ranks.size > 1:
        mine, preceding = np.zeros((2, 1, 2), np.int64)
        kernels.reduce(visit.arrivals, visit.services, mine)
        ranks.group.scanner(mine, preceding)()
        work, finish = preceding[0].tolist()
        last = max(last + work, finish)
    return kernels.replay(visit.arrivals, visit.services, last, departures)


def unlimited(visit: Visit) -> tuple[Queue, int]:
    last = scan(visit, visit.departures)
    return Queue.of(visit.ranks.gather(last)[-1:]), 0


def iterate(ranks: Neighbours, split: Split, batches: kernels.Batches) -> int:
    """After a first pass, hand each batch's end to the next and correct it, until none changes.

    Gives the passes as Wang and Abrams count them: the first, and each that had a new start.
    """
    passes = 1
    while True:
        ranks.pass_on(batches.finals[-1], batches.finals[0], split.active)
        if not ranks.total(batches.correct()):
            return passes
        passes += 1


class FullMatching:
    """Full state matching: Wang and Abrams (1992), sections 3 and 5.

    Every batch first runs from empty. Iterating as the paper does would take P²/2 batches' work
    where paths do not join, so each rank instead corrects its own in turn, and the paper's count
    is inferred from which batches joined. That is exact if all did.
    """

    def __init__(
        self, ranks: Neighbours, split: Split, arrivals: int, queue: Queue, servers: int, room: int
    ) -> None:
        """`arrivals` is their address, and `room` the capacity or 0."""
        self._ranks, self._split = ranks, split
        self._inside = queue.departures if ranks.rank == 0 else queue.departures[:0]
        # A buffer too large to fill in this round might as well be smaller.
        self._width = max(min(room, len(queue.departures) + split.items), servers)
        before, count = split.mine.start, split.mine.stop - split.mine.start
        self._kernel = kernels.Station(
            split.items, split.batches, before, count, self._width, servers, room, arrivals
        )

    def stream(self, outlet: kernels.Outlet, supply: tuple[int, ...]) -> tuple[Queue, int]:
        """Draw the services on the way, and keep no departures but those that `outlet` does."""
        self._kernel.stream_to(outlet, supply)
        return self._run()

    def serve(self, visit: Visit, *, recount: bool) -> tuple[Queue, int]:
        """If only some batches joined, `recount` runs the paper's iterations to be sure."""
        self._kernel.services = kernels.address(visit.services)
        self._kernel.departures = kernels.address(visit.departures)
        queue, passes = self._run()
        if recount and 2 < passes < self._split.batches:
            batches = visit.batches("exact", self._width)
            batches.finals[0, self._width - len(self._inside) :] = self._inside
            batches.guess()
            passes = iterate(self._ranks, self._split, batches)
        return queue, passes

    def _run(self) -> tuple[Queue, int]:
        handed, end, news = self._kernel.open(self._inside)
        passes = 0
        while not passes:
            self._ranks.pass_on(end, handed, self._split.active)
            self._kernel.settle()
            self._ranks.add_up(news)
            passes = self._kernel.close()
        final = news[-self._width :]
        return Queue.of(final[final.searchsorted(1) :].copy()), passes

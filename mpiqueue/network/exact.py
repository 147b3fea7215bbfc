"""One round of customers at one station, exactly as a sequential simulation would have it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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

    def batches(self, width: int) -> kernels.Batches:
        return kernels.Batches(
            "exact",
            self.split.local,
            width,
            arrivals=self.arrivals,
            services=self.services,
            departures=self.departures,
            servers=self.servers,
            capacity=self.capacity,
            opening=self.ranks.rank == 0,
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


def iterate(
    ranks: Neighbours, split: Split, batches: kernels.Batches, correct: Callable[[], int]
) -> int:
    """After a first pass, hand each batch's end to the next and correct it, until none changes.

    Gives the passes as Wang and Abrams count them: the first, and each that had a new start.
    """
    passes = 1
    while True:
        ranks.pass_on(batches.finals[-1], batches.finals[0], split.active)
        if not ranks.total(correct()):
            return passes
        passes += 1


def full_matching(visit: Visit, *, recount: bool) -> tuple[Queue, int]:
    """Full state matching: Wang and Abrams (1992), sections 3 and 5.

    Every batch first runs from empty. Iterating as the paper does would take P²/2 batches' work
    where paths do not join, so each rank instead corrects its own in turn, and the paper's count
    is inferred from which batches joined. That is exact if all did; if only some did, `recount`
    runs the paper's iterations to be sure.
    """
    ranks, split, inside = visit.ranks, visit.split, visit.queue.departures
    # A buffer too large to fill in this round might as well be smaller.
    width = max(min(visit.capacity, len(inside) + split.items), visit.servers)

    def first_pass() -> kernels.Batches:
        batches = visit.batches(width)
        if ranks.rank == 0:
            batches.finals[0, width - len(inside) :] = inside
        batches.guess()
        return batches

    batches = first_pass()
    ranks.pass_on(batches.finals[-1], batches.finals[0], split.active)
    guesses = batches.finals[:-1].copy()
    batches.sweep()
    if split.active > 1:
        iterate(ranks, split, batches, batches.sweep)

    # One message: which batches the first pass misled, the final state, and whether any batch
    # began with someone inside.
    news = np.zeros(split.batches + width + 1, np.int64)
    final = news[split.batches :] if ranks.rank == split.active - 1 else None
    news[-1] = batches.review(guesses, news[split.mine], final)
    news = ranks.total(news)
    missed, final, passes = news[: split.batches], news[split.batches : -1], 1 + bool(news[-1])
    if np.count_nonzero(missed):
        passes = 2 + _longest_run(missed > 0)
        if recount and passes < split.batches:
            batches = first_pass()
            passes = iterate(ranks, split, batches, batches.correct)
    return Queue.of(final[final.searchsorted(1) :]), passes


def _longest_run(flags: NDArray[np.bool_]) -> int:
    return int(np.diff(np.flatnonzero(~flags), prepend=-1, append=len(flags)).max()) - 1

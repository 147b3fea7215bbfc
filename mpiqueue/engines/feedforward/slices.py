"""Many consecutive rounds on each rank, where every customer visits every station.

A station's random numbers go by its count of arrivals. If nobody is lost on the way or routed
elsewhere, that count is known beforehand. So a rank can find its start by itself, from the last few
customers before its slice, and the ranks meet only to check that each began where another ended.
"""

import contextlib

import numpy as np

from mpiqueue.core.errors import Error
from mpiqueue.engines.feedforward.handover import Handover
from mpiqueue.engines.feedforward.rounds import Rounds, Start
from mpiqueue.engines.feedforward.settings import TAIL_GROWTH, Settings
from mpiqueue.engines.feedforward.state import ARRIVED, SERVED, State
from mpiqueue.engines.feedforward.tallies import RoundTallies
from mpiqueue.model.description import Case
from mpiqueue.native import interrupt
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.abandon import AbandonedError
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours


class Slices:
    def __init__(self, settings: Settings, case: Case, group: Group) -> None:
        self._ranks, self._alone = Neighbours(group), Rounds(settings, case, Group())
        self._size = settings.round_size(case.clock)
        #: How many customers a rank goes back, to find its start.
        self._tail = min(sum(settings.tails()), self._size)

    def simulate(
        self, state: State, replication: int, rounds: list[list[int]]
    ) -> tuple[list[RoundTallies], State] | None:
        """As `WholeRounds.simulate`, for at least as many rounds as ranks."""
        ranks = self._ranks
        first, end = (len(rounds) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        while True:
            own, start, tallies = state.copy(), _words(state), []
            with contextlib.suppress(AbandonedError, Error):
                self._skip(own, replication, rounds[first][0])
                own.epoch, own.totals[SERVED], start = 0, 0, _words(own)
                tallies = [
                    self._alone.simulate(Start(own, replication), x) for x in rounds[first:end]
                ]
            with contextlib.closing(Handover(ranks, ranks.size)) as handover:
                truth = handover.pass_on(_words(own))
            wrong = truth is not None and not np.array_equal(truth, start)
            news = [interrupt.poll(), not tallies, wrong, *divmod(own.epoch, 1 << 32)]
            stopped, failed, wrong, high, low, *served = ranks.total(
                [*news, *own.totals[SERVED]]
            ).tolist()
            if stopped:
                raise AbandonedError
            if failed or (wrong and self._tail == self._size):
                return None
            if not wrong:
                break
            self._tail = min(TAIL_GROWTH * self._tail, self._size)
        after = ranks.group.broadcast(own, ranks.size - 1)
        after.epoch = state.epoch + (high << 32) + low
        after.totals[SERVED] = state.totals[SERVED] + served
        return tallies, after

    def _skip(self, state: State, replication: int, customers: int) -> None:
        """Leave out all but the tail of the customers up to so many, and simulate that."""
        if customers > state.done:
            skipped = max(customers - state.done - self._tail, 0)
            state.sent += skipped
            state.totals[ARRIVED] += skipped
            self._alone.simulate(Start(state, replication), [state.done, customers])


def _words(state: State) -> Ticks:
    """All of a state that bears on what follows, in one array."""
    packed = state.pack() | {"totals": state.totals[ARRIVED]}
    return np.concatenate([array.ravel() for name, array in packed.items() if name != "epoch"])

"""Consecutive rounds at once, which go to the ranks in turn.

A station soon forgets how it started. So the last few arrivals of a round, served from empty, all
but surely leave the state that the whole round would. At each station, a rank works out that
*forecast* first and sends it to the next rank. Then each simulates its round as one rank alone
would, from the forecast that it was sent. At the end they check every forecast against the truth.
If all were right, so were the rounds. If not, they try again with longer tails.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from mpiqueue.core.errors import Error
from mpiqueue.engines.feedforward.flow import NEVER, Flow
from mpiqueue.engines.feedforward.handover import CutOffError, Handover
from mpiqueue.engines.feedforward.merge import Feed, between, runs_of
from mpiqueue.engines.feedforward.rounds import Rounds, Start
from mpiqueue.engines.feedforward.settings import TAIL_GROWTH, Settings
from mpiqueue.engines.feedforward.state import ARRIVED, SERVED, State, rebased
from mpiqueue.engines.feedforward.tallies import RoundTallies
from mpiqueue.model.description import Case
from mpiqueue.native import interrupt
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.abandon import AbandonedError
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.milestones import Milestones, Position
from mpiqueue.parallel.neighbours import Neighbours

#: With several sources, each gets up to this many milestones in a round.
_MILESTONES = 16


class _Attempt:
    """What has come of one rank's rounds, from the state before any of them."""

    def __init__(self, state: State) -> None:
        self.state = state  #: after the latest
        self.tallies: list[RoundTallies] = []
        self.failed = False
        #: As `_Forecast.wrong` gives it, for any of them.
        self.wrong = np.zeros(len(state.queues) + 1, bool)
        self.served = np.zeros_like(state.totals[SERVED])


class WholeRounds:
    def __init__(self, settings: Settings, case: Case, group: Group) -> None:
        self.ranks, self.alone = Neighbours(group), Rounds(settings, case, Group())
        self._size = settings.round_size(case.clock)
        #: For each station, how many of a round's arrivals make its forecast.
        self.tails = np.array(settings.tails())
        #: What the forecasts are tallied in.
        self.unwanted = self.alone.tallies([0, 1])

    def simulate(
        self, state: State, replication: int, rounds: list[list[int]]
    ) -> tuple[list[RoundTallies], State] | None:
        """The rounds that follow `state`, each given by its cuts. Gives this rank's tallies and the
        state after them all, or None if some station remembers more than a round."""
        ranks, milestones = self.ranks, None
        if len(self.alone.sources.copies) > 1:
            sources, count = Position(state.sent, state.last), rounds[-1][-1] - state.done
            each = _MILESTONES * -(-len(rounds) // ranks.size)
            milestones = Milestones.among(
                ranks, self.alone.sources.gaps, replication, sources, count, each
            )
            if milestones is None:
                return None
        while True:
            own = self._attempt(state, replication, milestones, rounds)
            news = ranks.total([interrupt.poll(), own.failed, *own.wrong, *own.served])
            (stopped, failed), wrong, served = np.split(news, [2, 2 + len(own.wrong)])
            if stopped:
                raise AbandonedError
            if failed:
                return None
            if not wrong.any():
                break
            stations = wrong[:-1] > 0
            if not stations.any() or self.tails[stations].max() >= self._size:
                return None
            self.tails[stations] *= TAIL_GROWTH
        after = ranks.group.broadcast(own.state, (len(rounds) - 1) % ranks.size)
        after.totals[SERVED] = state.totals[SERVED] + served
        return own.tallies or [self.alone.tallies([0, 1])], after

    def _attempt(
        self, state: State, replication: int, milestones: Milestones | None, rounds: list[list[int]]
    ) -> _Attempt:
        """This rank's rounds, if it has any. An error is left for the ranks to meet again
        together, since a wrong forecast may have caused it."""
        ranks, own = self.ranks, _Attempt(state)
        if ranks.rank >= len(rounds):
            return own
        with contextlib.closing(Handover(ranks, len(rounds))) as handover:
            try:
                for handover.part in range(ranks.rank, len(rounds), ranks.size):
                    cuts = rounds[handover.part]
                    start = _Forecast(self, state.copy(), replication, handover)
                    if milestones is None:  # a lone source's last time stays 0
                        start.state.sent += cuts[0] - state.done
                    else:
                        self._find_sources(start, milestones, cuts[-1] - state.done)
                    own.tallies.append(self.alone.simulate(start, cuts))
                    own.state = start.state
                    own.wrong |= start.wrong()
                    own.served += start.state.totals[SERVED] - state.totals[SERVED]
            except (AbandonedError, CutOffError, Error):
                own.failed = True
        return own

    def _find_sources(self, start: "_Forecast", milestones: Milestones, count: int) -> None:
        """Find where several sources are at the end of a round, `count` customers after the start
        of the first. That is where the next round starts, and it saves this one a search."""
        state, (sent, last) = start.state, milestones.within(count)
        while left := state.done + count - int(sent.sum()):
            self.alone.sources.emit(min(left, self._size), 1, sent, last, start.moment)
        start.sent_by_end = sent
        if (before := start.handover.pass_on(np.append(sent, last - last.max()))) is not None:
            state.sent[:], state.last[:] = before.reshape(2, -1)


class _Forecast(Start):
    """The start of a round, which comes from the round before, piece by piece."""

    def __init__(
        self, owner: WholeRounds, state: State, replication: int, handover: Handover
    ) -> None:
        super().__init__(state, replication)
        self._owner, self.handover = owner, handover
        self._now = 0
        #: What the tails are served from.
        self._empty = State.empty(
            0, len(state.queues), 0, state.recent.shape[1], state.loads.shape[1]
        )
        #: What this rank has forecast.
        self._held: dict[int, Ticks] = {}
        self._stations: dict[int, Ticks] = {}
        self._latest = state.latest

    def before_routes(self, now: int) -> None:
        self._now = now
        self.state.epoch += self.handover.sum_before(now)
        self.moment.epoch = self.state.epoch

    def before_merge(self, index: int, feeds: Sequence[Feed], horizon: int) -> None:
        rows = len(self.state.held[index]) - 1
        mine = self._held[index] = rebased(between(runs_of(feeds), rows, horizon, NEVER), self._now)
        if (held := self.handover.pass_on(mine.ravel())) is not None:
            self.state.held[index] = held.reshape(rows + 1, -1)

    def before_visit(self, index: int, flow: Flow) -> None:
        state, empty = self.state, self._empty
        state.totals[ARRIVED, index] += self.handover.sum_before(flow.count)
        first = max(flow.count - self._owner.tails.item(index), 0)
        station, tail = self._owner.alone.stations[index], flow.table[:, first:]
        first += state.totals.item(ARRIVED, index)
        station.foresee(tail, first, empty, self.moment, self._owner.unwanted)
        self._stations[index] = empty.station(index, self._now)
        if (words := self.handover.pass_on(self._stations[index])) is not None:
            state.set_station(index, words)

    def before_close(self, tallies: RoundTallies) -> None:
        self._latest = tallies.clocks(self._now) - self._now
        if (latest := self.handover.pass_on(self._latest)) is not None:
            self.state.latest = latest

    def wrong(self) -> list[bool]:
        """After the round: whether each station's forecast was wrong, and then whether any other
        was. The last round's do not matter."""
        state, wrong = self.state, [False] * (len(self.state.queues) + 1)
        if self.handover.followed:
            for index, words in self._stations.items():
                wrong[index] = not np.array_equal(words, state.station(index))
            others = [(held, state.held[index]) for index, held in self._held.items()]
            others.append((self._latest, state.latest))
            wrong[-1] = not all(np.array_equal(*pair) for pair in others)
        return wrong

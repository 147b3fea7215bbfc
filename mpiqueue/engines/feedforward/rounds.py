"""One round: the next customers from outside, taken through the stations one after the other."""

from collections.abc import Sequence

from mpiqueue.engines.feedforward.draws import Draws, RoundStart
from mpiqueue.engines.feedforward.flow import NEVER, Flow
from mpiqueue.engines.feedforward.merge import Feed, merge
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.sources import Sources
from mpiqueue.engines.feedforward.state import ARRIVED, State
from mpiqueue.engines.feedforward.station import Shared, StationEngine
from mpiqueue.engines.feedforward.tallies import RoundTallies
from mpiqueue.model.description import Case
from mpiqueue.native.scan import Ticks
from mpiqueue.parallel import abandon
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours

#: The ranks ask whether to stop after this many services each, or at the latest this many stations.
_UNASKED_SERVICES, _UNASKED_STATIONS = 1 << 21, 16


class Start:
    """The state that a round starts from, which the round moves on.

    Each method is called just before some part of the state is first needed. Here they do nothing,
    as all of it is known. `whole_rounds` starts a round before the one ahead of it has ended.
    """

    def __init__(self, state: State, replication: int) -> None:
        self.state, self.moment = state, RoundStart(replication, state.epoch)
        #: Each source's customers at the end of the round, if that is known beforehand.
        self.sent_by_end: Ticks | None = None

    def before_routes(self, now: int) -> None:
        """The epoch is needed. The round's last customer from outside comes at `now`."""

    def before_merge(self, index: int, feeds: Sequence[Feed], horizon: int) -> None:
        """The customers who were held back at a station are needed."""

    def before_visit(self, index: int, flow: Flow) -> None:
        """The rest of a station's state is needed."""

    def before_close(self, tallies: RoundTallies) -> None:
        """The places' clocks are needed."""


class Rounds:
    """Simulates one round at a time on a group of ranks, who share each station's arrivals."""

    def __init__(self, settings: Settings, case: Case, group: Group) -> None:
        self._settings, self._case, self._layout = settings, case, settings.layout
        self.ranks, draws = Neighbours(group), Draws(case)
        self.sources = Sources(self._layout, draws, self.ranks)
        size, self._drains = settings.round_size(case.clock), not case.description.steady
        shared = Shared(settings, case, draws, self.ranks, size, not self._drains)
        indexes = range(len(self._layout.stations))
        self.stations = [StationEngine(shared, index) for index in indexes]
        self._merges = [self._layout.merges(index) for index in indexes]
        self._ask_every = min(_UNASKED_SERVICES * group.size // size + 1, _UNASKED_STATIONS)
        self._visits = 0

    def tallies(self, cuts: list[int]) -> RoundTallies:
        """Empty tallies for the stretches between these customers."""
        return RoundTallies(self._settings, self.ranks, cuts, self._case.targets)

    def simulate(self, start: Start, cuts: list[int]) -> RoundTallies:
        """The round of the customers from the first of the `cuts` to the last."""
        layout, sources, state, moment = self._layout, self.sources, start.state, start.moment
        count, tallies = cuts[-1] - cuts[0], self.tallies(cuts)
        segments = self._settings.round_segments(count)
        if start.sent_by_end is None:
            emitted = sources.emit(count, segments, state.sent, state.last, moment)
        else:
            emitted = sources.emit_until(start.sent_by_end, state.sent, state.last, moment)
        state.totals[ARRIVED, -1], now = cuts[-1], max(state.last.tolist())
        start.before_routes(now)
        inputs = sources.route(emitted, moment)
        del emitted

        # No customer of a later round can leave a station before its horizon.
        outside = NEVER if self._drains and cuts[-1] == self._case.customers else now
        horizons: dict[int, int] = {}
        for index in layout.order:
            self._visits += 1
            if self._visits % self._ask_every == 0:
                abandon.if_wanted(self.ranks.group)
            limits = [horizons[other] for other, share in layout.feeders[index] if share]
            limits += [outside for _, share in layout.entries[index] if share]
            horizon, servers = min(limits, default=NEVER), layout.servers[index]
            flow = self._arrivals(start, index, inputs.pop(index, []), horizon)
            start.before_visit(index, flow)
            flows = self.stations[index].visit(flow, segments, state, moment, tallies)
            tag = len(sources.copies) + index
            for way in list(flows):
                inputs[way].append(Feed.of(flows.pop(way), tag, ordered=servers == 1))
            horizons[index] = max(horizon, state.queues[index].free(servers))
        start.before_close(tallies)
        tallies.close(state, now)
        state.rebase(now)
        return tallies

    def _arrivals(self, start: Start, index: int, feeds: list[Feed], horizon: int) -> Flow:
        if not self._merges[index]:
            return feeds[0].flow if feeds else Flow(self.sources.rows, 0)
        start.before_merge(index, feeds, horizon)
        held, entries = start.state.held, bool(self._layout.feeders[index])
        flow, held[index] = merge(self.ranks, feeds, held[index], horizon, entries=entries)
        return flow

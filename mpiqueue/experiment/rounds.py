"""One round of work: the leader deals it to groups of ranks, which hand back what they have done.

A round ends when its time is up, when a signal comes, or soon after a group has run out of work.
A pack knows nothing of ranks, so the next round can deal what is left to groups of another size.
"""

import heapq
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from mpiqueue.description import Case
from mpiqueue.errors import Error
from mpiqueue.experiment.alarm import Alarm
from mpiqueue.experiment.loop import Pack, advance, packs_of
from mpiqueue.experiment.roster import grows
from mpiqueue.native import interrupt
from mpiqueue.parallel import slices
from mpiqueue.parallel.abandon import AbandonedError
from mpiqueue.parallel.group import Bell, Group
from mpiqueue.stats.records import joined
from mpiqueue.stats.tallies import Record

#: An idle group waits this many seconds before it asks for a new deal, or longer if deals are slow.
_PATIENCE, _DEALS_OF_PATIENCE = 0.1, 10


@dataclass
class Work:
    """Replications to take to `case.customers`, from their start or from `pack`."""

    lineage: str
    case: Case
    replications: range
    pack: Pack | None = None

    @property
    def customers(self) -> int:
        """Those left in each replication."""
        return self.case.customers - (self.pack.done if self.pack else 0)

    @property
    def services(self) -> int:
        return len(self.replications) * self.customers * self.case.description.width

    def parts(self, count: int) -> Iterator["Work"]:
        size = len(self.replications)
        for index in range(count):
            chosen = self.replications[-(-size * index // count) : -(-size * (index + 1) // count)]
            yield replace(self, replications=chosen, pack=self.pack and self.pack.part(chosen))


@dataclass
class Outcome:
    """What became of a Work. A case that may grow gives its packs as well as their records."""

    lineage: str
    records: list[Record] = field(default_factory=list)
    packs: list[Pack] = field(default_factory=list)
    seconds: float = 0.0


@dataclass
class Share:
    """A rank's orders. Only a group's leader is sent the work."""

    size: int  #: of each group
    groups: int  #: that have work
    seconds: float
    work: list[Work]


@dataclass
class Report:
    outcomes: list[Outcome] = field(default_factory=list)
    signal: int | None = None
    failure: tuple[str, Error] | None = None  #: a lineage, and why it cannot be run


def deal(work: list[Work], ranks: int, size: int | None, seconds: float) -> list[Share]:
    """A share for each rank, as even as the counts of services can tell."""
    if ranks == 1:
        return [Share(1, 1, seconds, sorted(work, key=_turn))]
    services = sum(item.services for item in work) or 1
    if size is None:
        replications = sum(len(item.replications) for item in work)
        customers = sum(item.services * item.customers for item in work) // services
        width = sum(item.services * item.case.description.width for item in work) // services
        size = slices.ranks_per_run(ranks, replications, max(customers, 1), width + 1)
    groups = ranks // size
    parts: list[Work] = []
    for item in work:
        wanted = groups if len(work) < groups else math.ceil(item.services * groups / services)
        parts += item.parts(max(min(wanted, len(item.replications)), 1))
    groups = min(groups, len(parts))
    hands: list[list[Work]] = [[] for _ in range(groups)]
    loads = [(0, index) for index in range(groups)]
    for item in sorted(parts, key=lambda item: -item.services):
        load, index = loads[0]
        hands[index].append(item)
        heapq.heapreplace(loads, (load + item.services + 1, index))
    shares = [Share(size, groups, seconds, []) for _ in range(ranks)]
    for index, hand in enumerate(hands):
        shares[index * size].work = sorted(hand, key=_turn)
    return shares


def _turn(item: Work) -> bool:
    """What is under way comes first, so that little is under way at any time."""
    return item.pack is None


def play(share: Share, world: Group, alarm: Alarm, progress: Callable[[float], None]) -> Report:
    """Do this rank's part of a round. `progress` is told the fraction of its share that is done."""
    start, report = time.monotonic(), Report()
    busy = world.rank < share.size * share.groups
    listeners = range(0, share.size * share.groups, share.size)
    bell = Bell() if share.size == world.size else world.bell(listeners)
    with world.split(share.size) as group:
        patience = max(_PATIENCE, _DEALS_OF_PATIENCE * (time.monotonic() - start))
        if busy:
            bare = [replace(x, pack=x.pack.bare()) if x.pack else x for x in share.work]
            heard = group.broadcast(bare)
            hand = _Hand(share.work if group.leader else heard, group, progress)
            end = time.monotonic() + share.seconds
            with interrupt.watching(alarm.raised):
                hand.play(report, lambda: alarm.raised() or time.monotonic() >= end or bell.rung())
    calls = time.monotonic() + patience if busy and group.leader else math.inf
    bell.meet(lambda: time.monotonic() < calls and not alarm.raised())
    report.signal = alarm.signal
    return report


class _Hand:
    """A group's work in one round."""

    def __init__(self, work: list[Work], group: Group, progress: Callable[[float], None]) -> None:
        self.work, self.group, self.progress = work, group, progress
        self.services, self.done = sum(item.services for item in work), 0
        self.stopping = False

    def play(self, report: Report, interrupted: Callable[[], bool]) -> None:
        for item in self.work:
            outcome, start = Outcome(item.lineage), time.perf_counter()
            if self.stopping:
                outcome.packs += filter(None, [item.pack])
            else:
                try:
                    outcome.records += joined(self._records(item, outcome.packs, interrupted))
                except Error as error:
                    if self.group.size > 1:
                        raise
                    report.failure, self.stopping = (item.lineage, error), True
                    continue
                outcome.seconds = time.perf_counter() - start
            if self.group.leader:
                report.outcomes.append(outcome)

    def _records(
        self, item: Work, packs: list[Pack], interrupted: Callable[[], bool]
    ) -> Iterator[Record]:
        """The record of each pack as it finishes. Those that are to go on are put in `packs`."""
        case, group = item.case, self.group
        engine = case.description.engine(case, group)
        for chosen in packs_of(item.replications, engine.pack):
            if item.pack is not None:
                pack = item.pack.part(chosen)
            elif self.stopping:
                return
            else:
                pack = Pack(chosen, engine.start(chosen), case.customers)
            if self.stopping:
                packs.append(pack)
                continue
            try:
                for customers in advance(pack, engine, case, group.leader):
                    self.done += customers * case.description.width
                    self.progress(self.done / self.services)
                    self.stopping = group.any(interrupted())
                    if self.stopping:
                        break
            except AbandonedError:
                self.stopping = True
            if pack.done < pack.goal or grows(case):
                packs.append(pack)
            if pack.done == pack.goal and group.leader:
                yield pack.record(engine)

"""One cycle of the scheduler: the leader assigns work to groups of ranks, which then report back.

A cycle ends when its time is up, when a signal comes, or soon after a group has run out of work.
A pack knows nothing of ranks, so the next cycle can give what is left to groups of another size.
"""

import contextlib
import functools
import heapq
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mpiqueue.core.errors import Error
from mpiqueue.experiment.loop import advance, packs_of
from mpiqueue.experiment.prepared import grows
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.model.description import Case, Description, Engine
from mpiqueue.model.pack import Pack
from mpiqueue.native import interrupt
from mpiqueue.parallel.abandon import AbandonedError
from mpiqueue.parallel.group import Group, IdleSignal
from mpiqueue.stats.records import joined
from mpiqueue.stats.tallies import Record

if TYPE_CHECKING:
    from mpiqueue.store.spool import SpoolWriter

#: An idle group waits this many seconds before it ends the cycle, or as long as it takes to
#: start that many cycles.
_IDLE_SECONDS, _IDLE_STARTS = 0.1, 10
#: A lone replication with this many customers for each rank is shared among them all.
_AMPLE = 1 << 15


@dataclass
class Work:
    """Replications to take to `case.horizon`, from their start or from `pack`."""

    case_id: str
    case: Case
    replications: range
    pack: Pack | None = None

    @property
    def left(self) -> int:
        """How far each replication has yet to go."""
        return self.case.horizon - (self.pack.done if self.pack else 0)

    @property
    def services(self) -> int:
        return len(self.replications) * self.case.services(self.left)

    def parts(self, count: int) -> Iterator["Work"]:
        size = len(self.replications)
        for index in range(count):
            chosen = self.replications[-(-size * index // count) : -(-size * (index + 1) // count)]
            yield replace(self, replications=chosen, pack=self.pack and self.pack.part(chosen))


@dataclass
class Outcome:
    """What became of a Work. A case that may grow gives its packs as well as their records."""

    case_id: str
    records: list[Record] = field(default_factory=list)
    packs: list[Pack] = field(default_factory=list)
    seconds: float = 0.0
    sharing: str = "none"


@dataclass
class Assignment:
    """What a rank is to do in a cycle. Only a group's leader is sent the work."""

    size: int  #: of each group
    groups: int  #: that have work
    seconds: float
    work: list[Work]
    spool: Path | None = None  #: where to write the rows of any record of visits


@dataclass
class Report:
    outcomes: list[Outcome] = field(default_factory=list)
    signal: int | None = None
    failure: tuple[str, Error] | None = None  #: a case id, and why it cannot be run
    unspooled: str | None = None  #: why the rank could not write its rows


def assign(work: list[Work], ranks: int, size: int | None, seconds: float) -> list[Assignment]:
    """An assignment for each rank, as even as the counts of services can tell."""
    if ranks == 1:
        return [Assignment(1, 1, seconds, sorted(work, key=_not_begun))]
    services = sum(item.services for item in work) or 1
    if size is None:
        # The largest item's model stands for all, at the items' mean length.
        largest = max(work, key=lambda item: item.services).case
        model = largest.description
        each = sum(item.services**2 // len(item.replications) for item in work) // services
        replications = sum(len(item.replications) for item in work)
        size = group_size(model, ranks, replications, max(each // model.width, 1))
        if largest.sharing:  # who chooses a way wants to see it run, even where it does not pay
            size = max(size, ranks // replications)
    groups = ranks // size
    parts: list[Work] = []
    for item in work:
        wanted = groups if len(work) < groups else math.ceil(item.services * groups / services)
        parts += item.parts(max(min(wanted, len(item.replications)), 1))
    groups = min(groups, len(parts))
    queues: list[list[Work]] = [[] for _ in range(groups)]
    loads = [(0, index) for index in range(groups)]
    for item in sorted(parts, key=lambda item: -item.services):
        load, index = loads[0]
        queues[index].append(item)
        heapq.heapreplace(loads, (load + item.services + 1, index))
    assignments = [Assignment(size, groups, seconds, []) for _ in range(ranks)]
    for index, queue in enumerate(queues):
        assignments[index * size].work = sorted(queue, key=_not_begun)
    return assignments


def group_size(model: Description, ranks: int, replications: int, customers: int) -> int:
    """The ranks that should share a replication, to finish soonest. Any left over stay idle."""

    def seconds(size: int) -> float:
        return math.ceil(replications / (ranks // size)) * model.shared_seconds(customers, size)

    if replications == 1 and customers >= ranks * _AMPLE and math.isfinite(seconds(ranks)):
        return ranks  # what the user asked for; another choice could only save milliseconds
    # The largest size for each number of groups, and for each number of steps in a scan.
    sizes = {ranks // groups for groups in range(1, ranks + 1)}
    return min(sorted(sizes | {2**power for power in range(ranks.bit_length())}), key=seconds)


def _not_begun(item: Work) -> bool:
    """A sort key. What is under way comes first, so that little is under way at any time."""
    return item.pack is None


def carry_out(
    assignment: Assignment,
    world: Group,
    stop_request: StopRequest,
    progress: Callable[[float], None],
) -> Report:
    """Do this rank's part of a cycle. `progress` is called with the fraction that is done."""
    start, report = time.monotonic(), Report()
    busy = world.rank < assignment.size * assignment.groups
    listeners = range(0, assignment.size * assignment.groups, assignment.size)
    idle_signal = IdleSignal() if assignment.size == world.size else world.idle_signal(listeners)
    with world.split(assignment.size) as group:
        idle_seconds = max(_IDLE_SECONDS, _IDLE_STARTS * (time.monotonic() - start))
        if busy:
            bare = [replace(x, pack=x.pack.bare()) if x.pack else x for x in assignment.work]
            received = group.broadcast(bare)
            work = assignment.work if group.leader else received
            end = time.monotonic() + assignment.seconds
            with _spool(assignment.spool, report) as spool, interrupt.watching(stop_request.raised):
                _Worker(work, group, progress, spool).run(
                    report,
                    lambda: (
                        stop_request.raised() or time.monotonic() >= end or idle_signal.raised()
                    ),
                )
    give_up = time.monotonic() + idle_seconds if busy and group.leader else math.inf
    idle_signal.barrier(lambda: time.monotonic() < give_up and not stop_request.raised())
    report.signal = stop_request.signal
    return report


@contextlib.contextmanager
def _spool(path: Path | None, report: Report) -> Iterator["SpoolWriter | None"]:
    if path is None:
        yield None
        return
    from mpiqueue.store.spool import SpoolWriter

    with SpoolWriter(path) as spool:
        yield spool
    report.unspooled = spool.failure


class _Worker:
    """A group's work in one cycle."""

    def __init__(
        self,
        work: list[Work],
        group: Group,
        progress: Callable[[float], None],
        spool: "SpoolWriter | None",
    ) -> None:
        self.work, self.group, self.progress, self.spool = work, group, progress, spool
        self.services, self.done = sum(item.services for item in work), 0
        self.stopping = False

    def run(self, report: Report, interrupted: Callable[[], bool]) -> None:
        for item in self.work:
            outcome, start = Outcome(item.case_id), time.perf_counter()
            if self.stopping:
                outcome.packs += filter(None, [item.pack])
            else:
                try:
                    outcome.records += joined(self._records(item, outcome, interrupted))
                except Error as error:
                    if self.group.size > 1:
                        raise
                    report.failure, self.stopping = (item.case_id, error), True
                    continue
                outcome.seconds = time.perf_counter() - start
            if self.group.leader:
                report.outcomes.append(outcome)

    def _engine(self, item: Work) -> Engine:
        case = item.case
        if self.spool is None or (record := case.description.visit_record(case)) is None:
            return case.description.engine(case, self.group)
        return record.engine(self.group, functools.partial(self.spool.add, item.case_id))

    def _records(
        self, item: Work, outcome: Outcome, interrupted: Callable[[], bool]
    ) -> Iterator[Record]:
        """The record of each pack as it finishes. Those that are to go on are put in `outcome`."""
        case, group, packs = item.case, self.group, outcome.packs
        engine = self._engine(item)
        for chosen in packs_of(item.replications, engine.pack):
            if item.pack is not None:
                pack = item.pack.part(chosen)
            elif self.stopping:
                return
            else:
                pack = Pack(chosen, engine.start(chosen), case.horizon)
            if self.stopping:
                packs.append(pack)
                continue
            try:
                for span in advance(pack, engine, case, group.leader):
                    self.done += case.services(span)
                    self.progress(min(self.done / self.services, 1))
                    self.stopping = group.any(interrupted())
                    if self.stopping:
                        break
            except AbandonedError:
                self.stopping = True
            if group.size > 1:
                outcome.sharing = getattr(engine, "sharing", "")
            if pack.done < pack.goal or grows(case):
                packs.append(pack)
            if pack.done == pack.goal and group.leader:
                yield pack.record(engine, case.description.percents)

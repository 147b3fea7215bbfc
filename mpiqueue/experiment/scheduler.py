"""The leader's side of the run loop: what to assign next, and what to keep of each cycle."""

import dataclasses
import math
import platform
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable

from mpiqueue.core.errors import Error
from mpiqueue.experiment.agreement import warn
from mpiqueue.experiment.cycle import Assignment, Outcome, Report, Work, assign, carry_out
from mpiqueue.experiment.effort import Effort
from mpiqueue.experiment.inventory import Inventory, Piece
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.prepared import PreparedSweep, grows
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.model.description import Case
from mpiqueue.model.memory import check_memory, disk_shortage, expected_rows, portion
from mpiqueue.native.library import instruction_set
from mpiqueue.parallel.group import Group
from mpiqueue.stats.records import Records
from mpiqueue.stats.tallies import Record, bytes_of

#: progress(done, total), in services, called on the leader.
Progress = Callable[[float, float], None]

#: A cycle takes on no more cases than this, nor more bytes of tallies, unless ranks would be idle.
_MOST_CASES, _ROOM = 1000, 1 << 26
#: Finished tallies go to a shard once they pass this many bytes.
_HELD = 3 << 23
#: A run of fewer services than this is over before any advice could help.
_WORTH_ADVICE = 10**6
#: By default, checkpoints come a minute apart, or far enough apart to take 0.5% of the time.
INTERVAL, _SAVES_PER_INTERVAL = 60.0, 200


class Scheduler:
    """Gets the `wanted` replications of each case id into the inventory."""

    def __init__(
        self,
        prepared: PreparedSweep,
        wanted: dict[str, list[range]],
        inventory: Inventory,
        parts: Parts | None,
        settings: Settings,
        world: Group,
        stop_request: StopRequest,
    ) -> None:
        self.wanted, self.inventory, self.parts = wanted, inventory, parts
        self.settings, self.world, self.stop_request = settings, world, stop_request
        self._members, self._named = prepared.distinct(), bool(prepared.keys)
        #: The services to do in each case that has not been opened.
        self._waiting = OrderedDict(
            (case_id, services)
            for case_id in sorted(wanted, key=lambda x: x not in inventory.unfinished)
            if (services := self._services(case_id))
        )
        #: The cases being worked on, each at its present length.
        self._open: dict[str, Case] = {}
        #: Time that no piece accounts for yet.
        self._uncounted: dict[str, Effort] = defaultdict(Effort)
        #: For growing cases, the records of the packs that have reached the present length.
        self._arrived: dict[str, list[Record]] = defaultdict(list)
        self._replications = sum(len(part) for parts in wanted.values() for part in parts)
        self._held, self._warned = 0, set[str]()
        self._total = sum(self._waiting.values())
        self._later, self._done, self._assigned = self._total, 0, 0
        self._check_room()
        self._schedule(0)

    def _check_room(self) -> None:
        tallies = 0
        for case_id in self._waiting:
            case, count = self._members[case_id].case, sum(map(len, self.wanted[case_id]))
            tallies += count * case.memory.kept
            at_once = min(count, self._at_once(case)) if self.parts else None
            check_memory(case, self.world.neighbours, at_once)
        if self.parts and tallies > _HELD and (text := disk_shortage(self.parts.out, tallies)):
            self._warn("disk", text)

    def _at_once(self, case: Case) -> int:
        """The most replications to start in a cycle. The others wait for later cycles."""
        if self.parts is None or grows(case):
            return case.description.replications
        return portion(case, self.world.size // (self.settings.ranks_per_run or 1))

    def _services(self, case_id: str) -> int:
        case = self._members[case_id].case
        replications = sum(map(len, self.inventory.missing(case_id, self.wanted[case_id])))
        return replications * case.services(case.horizon)

    def _schedule(self, cost: float) -> None:
        every = self.settings.checkpoint_every
        every = max(INTERVAL, _SAVES_PER_INTERVAL * cost) if every is None else every
        self._due = time.monotonic() + every if every and self.parts else math.inf

    def progress(self, fraction: float) -> tuple[float, float]:
        """Services done and in all, if this fraction of the cycle is done."""
        return self._done + fraction * self._assigned, self._total

    def assign(self) -> list[Assignment] | None:
        """The next cycle's assignments, or None when all is done."""
        if not self._open and not self._waiting:
            return None
        self._admit()
        work, deferred = [], 0
        for case_id, case in self._open.items():
            resting = {r for record in self._arrived.get(case_id, ()) for r in record.replications}
            fresh = self.inventory.untouched(case_id, self.wanted[case_id])
            begun = self.inventory.unfinished.pop(case_id, [])
            for piece in begun:
                if piece.replications.start in resting:
                    self.inventory.unfinished[case_id].append(piece)
                else:
                    self._uncounted[case_id] = self._uncounted[case_id].plus(piece.effort)
                    pack = piece.pack(None)
                    warmup = pack.own_warmup(case)
                    own = (
                        dataclasses.replace(case, warmup=warmup) if warmup != case.warmup else case
                    )
                    work.append(Work(case_id, own, piece.replications, pack))
            room = self._at_once(case)
            for replications in fresh:
                if now := replications[:room]:
                    work.append(Work(case_id, case, now))
                room -= len(now)
                deferred += Work(case_id, case, replications[len(now) :]).services
        if not work:
            return None
        self._start = time.monotonic()
        self._assigned = sum(item.services for item in work)
        self._total = max(self._total, self._done + self._assigned + deferred + self._later)
        self._done = self._total - self._assigned - deferred - self._later
        seconds = min(self._due, self.stop_request.deadline) - self._start
        assignments = assign(work, self.world.size, self.settings.ranks_per_run, seconds)
        if self.parts and any(map(expected_rows, self._open.values())):
            for each, path in zip(assignments, self.parts.new_spools(self.world.size), strict=True):
                each.spool = path
        self._size = assignments[0].size
        case = max(work, key=lambda item: item.services).case
        if advice := case.description.advice(case, self._size):
            self._warn("ranks", advice)
        if case.sharing and self._size == 1:
            text = f"each replication has one rank, so none is shared by {case.sharing}"
            self._warn("sharing", f"{text}; use more ranks, or set --ranks-per-run")
        return assignments

    def _warn(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(text)

    def _advise_replications(self, case: Case) -> None:
        """If ranks have stood idle, or repeated each other's work, for long enough to matter."""
        ranks = self.world.size
        if ranks == 1 or "ranks" in self._warned or case.services(case.horizon) < _WORTH_ADVICE:
            return
        few = self._replications < ranks
        if few and (advice := case.description.unshared_advice(ranks)):
            self._warn("ranks", advice)

    def _admit(self) -> None:
        """Open more cases, as far as memory allows."""
        room = _ROOM - sum(self._bytes(case_id) for case_id in self._open)
        while self._waiting and (
            len(self._open) < self.world.size or (room > 0 and len(self._open) < _MOST_CASES)
        ):
            case_id, services = self._waiting.popitem(last=False)
            self._later -= services
            case = self._members[case_id].runnable()
            if way := self.settings.chosen_sharing:
                case = dataclasses.replace(case, sharing=way)
            if grows(case) and (begun := self.inventory.unfinished.get(case_id)):
                case = dataclasses.replace(case, customers=begun[0].pack(None).goal)
            self._open[case_id] = case
            room -= self._bytes(case_id)

    def _bytes(self, case_id: str) -> int:
        return self._open[case_id].memory.kept * sum(map(len, self.wanted[case_id]))

    def collect(self, reports: list[Report]) -> None:
        """Enter a cycle's outcomes, and save them if it is time. Raises if the run must end."""
        outcomes = [outcome for report in reports for outcome in report.outcomes]
        scale = (time.monotonic() - self._start) / (sum(x.seconds for x in outcomes) or 1)
        place = (self.world.size, self._size, platform.node(), instruction_set())
        for outcome in outcomes:
            self._enter(outcome, Effort(outcome.seconds * scale, *place, outcome.sharing))
            # A cycle that a signal cuts short may end before the ranks have shared anything.
            if outcome.sharing == "none" and not any(report.signal for report in reports):
                self._advise_replications(self._open[outcome.case_id])
        for report in reports:
            self.stop_request.signal = self.stop_request.signal or report.signal
            if report.unspooled is not None:
                self._warn("spool", f"{report.unspooled}; going on, and making its rows at the end")
            if report.failure is not None:
                self.save(quietly=True)
                case_id, error = report.failure
                name = f"case {self._members[case_id].number}"
                raise Error(f"{name}: {error}") if self._named else error
        for case_id in list(self._open):
            self._review(case_id)
        if not self._open and not self._waiting:
            return
        if self.stop_request.raised():
            raise self.stop()
        if self._held > _HELD:
            self.save()
        elif time.monotonic() >= self._due:
            try:
                self.save()
            except Error as error:
                self._warn("saving", f"{error}; going on, and trying again later")

    def _enter(self, outcome: Outcome, effort: Effort) -> None:
        case_id = outcome.case_id
        self._uncounted[case_id] = self._uncounted[case_id].plus(effort)
        if grows(self._open[case_id]):
            self._arrived[case_id] += outcome.records
        elif outcome.records:
            self._finish(case_id, outcome.records)
        for pack in outcome.packs:
            effort = self._uncounted.pop(case_id, Effort())
            self.inventory.unfinished[case_id].append(Piece.of(case_id, pack, effort))

    def _finish(self, case_id: str, records: list[Record]) -> None:
        effort = self._uncounted.pop(case_id, Effort())
        count = sum(len(x.replications) for x in records)
        for x in records:
            own = effort.times(len(x.replications) / count)
            self.inventory.finished[case_id].append(Piece.of(case_id, x, own))
            tables = (x.sums, x.paths, x.histograms, x.batches, x.warmup)
            self._held += bytes_of(*tables) + 200 * sum(map(len, tables))

    def _review(self, case_id: str) -> None:
        """Close a case that is finished, or lengthen one that is not yet precise enough."""
        case, arrived = self._open[case_id], self._arrived.get(case_id, [])
        if sum(len(record.replications) for record in arrived) == case.description.replications:
            records = sorted(self._arrived.pop(case_id), key=lambda x: x.replications.start)
            length = _next_length(case, records)
            if length is None:
                for piece in self.inventory.unfinished.pop(case_id):
                    self._uncounted[case_id] = self._uncounted[case_id].plus(piece.effort)
                self._finish(case_id, records)
            else:
                longer = self._open[case_id] = dataclasses.replace(case, customers=length)
                check_memory(longer, self.world.neighbours)
                for piece in self.inventory.unfinished[case_id]:
                    piece.pack(None).lengthen(case, length)
        if not self.inventory.missing(case_id, self.wanted[case_id]):
            del self._open[case_id]

    def save(self, *, quietly: bool = False) -> None:
        """Write a checkpoint. `quietly` is for when another failure is about to be reported."""
        start = time.monotonic()
        try:
            if self.parts is not None:
                self.parts.save(self.inventory)
                self._held = 0
        except Error:
            if not quietly:
                raise
        finally:
            self._schedule(time.monotonic() - start)

    def stop(self) -> Error:
        """Save the work, and give the error that ends the run."""
        self.save()
        where = self.parts.folder if self.parts else "memory"
        return self.stop_request.stopped(
            f"the work so far is in {where}, and the same command resumes it"
        )


def _next_length(case: Case, records: list[Record]) -> int | None:
    from mpiqueue.planning.stopping import next_length

    return next_length(case, case.description.summarise(case, Records.of(records)))


def run_cycles(
    scheduler: Scheduler | None, world: Group, stop_request: StopRequest, progress: Progress | None
) -> None:
    """The run loop. Collective; the leader alone has the scheduler."""
    assignments: list[Assignment] = []
    reports: list[Report] = []

    def next_cycle() -> bool:
        if scheduler is not None:
            if reports:
                scheduler.collect(reports)
                reports.clear()  # what has gone to a shard must not stay here
            assignments[:] = scheduler.assign() or []
        return bool(assignments)

    def show_progress(fraction: float) -> None:
        if scheduler is not None and progress is not None:
            progress(*scheduler.progress(fraction))

    while world.on_leader(next_cycle):
        reports = world.gather(
            carry_out(world.scatter(assignments), world, stop_request, show_progress)
        )

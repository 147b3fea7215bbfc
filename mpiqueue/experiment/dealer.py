"""The leader's side of the run loop: what to deal next, and what to keep of each round."""

import dataclasses
import math
import platform
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable

from mpiqueue.description import Case
from mpiqueue.errors import Error
from mpiqueue.experiment.agreement import warn
from mpiqueue.experiment.alarm import Alarm
from mpiqueue.experiment.ledger import Effort, Ledger, Piece
from mpiqueue.experiment.memory import check_memory, disk_shortage, portion
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.roster import Roster, grows
from mpiqueue.experiment.rounds import Outcome, Report, Share, Work, deal, play
from mpiqueue.experiment.settings import Settings
from mpiqueue.native.library import instruction_set
from mpiqueue.parallel.group import Group
from mpiqueue.stats.records import Records
from mpiqueue.stats.tallies import Record, bytes_of

#: progress(done, total), in services, called on the leader.
Progress = Callable[[float, float], None]

#: A round takes on no more cases than this, nor more bytes of tallies, unless ranks would be idle.
_MOST_CASES, _ROOM = 1000, 1 << 26
#: Finished tallies go to a shard once they pass this many bytes.
_HELD = 3 << 23
#: By default, checkpoints come a minute apart, or far enough apart to take 0.5% of the time.
INTERVAL, _SAVES_PER_INTERVAL = 60.0, 200


class Dealer:
    """Gets the `wanted` replications of each lineage into the ledger."""

    def __init__(
        self,
        roster: Roster,
        wanted: dict[str, list[range]],
        ledger: Ledger,
        parts: Parts | None,
        settings: Settings,
        world: Group,
        alarm: Alarm,
    ) -> None:
        self.wanted, self.ledger, self.parts = wanted, ledger, parts
        self.settings, self.world, self.alarm = settings, world, alarm
        self._members, self._named = roster.distinct(), bool(roster.keys)
        #: The services to do in each case that has not been opened.
        self._waiting = OrderedDict(
            (lineage, services)
            for lineage in sorted(wanted, key=lambda x: x not in ledger.unfinished)
            if (services := self._services(lineage))
        )
        #: The cases being worked on, each at its present length.
        self._open: dict[str, Case] = {}
        #: Time that no piece accounts for yet.
        self._unbooked: dict[str, Effort] = defaultdict(Effort)
        #: For growing cases, the records of the packs that have reached the present length.
        self._arrived: dict[str, list[Record]] = defaultdict(list)
        self._held, self._warned = 0, set[str]()
        self._total = sum(self._waiting.values())
        self._later, self._done, self._dealt = self._total, 0, 0
        self._check_room()
        self._schedule(0)

    def _check_room(self) -> None:
        tallies = 0
        for lineage in self._waiting:
            case, count = self._members[lineage].case, sum(map(len, self.wanted[lineage]))
            tallies += count * case.memory.kept
            at_once = min(count, self._at_once(case)) if self.parts else None
            check_memory(case, self.world.neighbours, at_once)
        if self.parts and tallies > _HELD and (text := disk_shortage(self.parts.out, tallies)):
            self._warn("disk", text)

    def _at_once(self, case: Case) -> int:
        """The most replications to start in a round. The others wait for later rounds."""
        if self.parts is None or grows(case):
            return case.description.replications
        return portion(case, self.world.size // (self.settings.ranks_per_run or 1))

    def _services(self, lineage: str) -> int:
        case = self._members[lineage].case
        replications = sum(map(len, self.ledger.missing(lineage, self.wanted[lineage])))
        return replications * case.customers * case.description.width

    def _schedule(self, cost: float) -> None:
        every = self.settings.checkpoint_every
        every = max(INTERVAL, _SAVES_PER_INTERVAL * cost) if every is None else every
        self._due = time.monotonic() + every if every and self.parts else math.inf

    def progress(self, fraction: float) -> tuple[float, float]:
        """Services done and in all, if this fraction of the round is done."""
        return self._done + fraction * self._dealt, self._total

    def deal(self) -> list[Share] | None:
        """The next round's shares, or None when all is done."""
        if not self._open and not self._waiting:
            return None
        self._admit()
        work, deferred = [], 0
        for lineage, case in self._open.items():
            resting = {r for record in self._arrived.get(lineage, ()) for r in record.replications}
            fresh = self.ledger.untouched(lineage, self.wanted[lineage])
            begun = self.ledger.unfinished.pop(lineage, [])
            for piece in begun:
                if piece.replications.start in resting:
                    self.ledger.unfinished[lineage].append(piece)
                else:
                    self._unbooked[lineage] = self._unbooked[lineage].plus(piece.effort)
                    pack = piece.pack(None)
                    warmup = pack.own_warmup(case.warmup)
                    own = (
                        dataclasses.replace(case, warmup=warmup) if warmup != case.warmup else case
                    )
                    work.append(Work(lineage, own, piece.replications, pack))
            room = self._at_once(case)
            for replications in fresh:
                if now := replications[:room]:
                    work.append(Work(lineage, case, now))
                room -= len(now)
                deferred += Work(lineage, case, replications[len(now) :]).services
        if not work:
            return None
        self._start = time.monotonic()
        self._dealt = sum(item.services for item in work)
        self._total = max(self._total, self._done + self._dealt + deferred + self._later)
        self._done = self._total - self._dealt - deferred - self._later
        seconds = min(self._due, self.alarm.deadline) - self._start
        shares = deal(work, self.world.size, self.settings.ranks_per_run, seconds)
        self._size = shares[0].size
        case = max(work, key=lambda item: item.services).case
        if advice := case.description.advice(case, self._size):
            self._warn("ranks", advice)
        return shares

    def _warn(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(text)

    def _admit(self) -> None:
        """Open more cases, as far as memory allows."""
        room = _ROOM - sum(self._bytes(lineage) for lineage in self._open)
        while self._waiting and (
            len(self._open) < self.world.size or (room > 0 and len(self._open) < _MOST_CASES)
        ):
            lineage, services = self._waiting.popitem(last=False)
            self._later -= services
            case = self._members[lineage].runnable()
            if begun := self.ledger.unfinished.get(lineage):
                case = dataclasses.replace(case, customers=begun[0].pack(None).goal)
            self._open[lineage] = case
            room -= self._bytes(lineage)

    def _bytes(self, lineage: str) -> int:
        return self._open[lineage].memory.kept * sum(map(len, self.wanted[lineage]))

    def collect(self, reports: list[Report]) -> None:
        """Enter a round's outcomes, and save them if it is time. Raises if the run must end."""
        outcomes = [outcome for report in reports for outcome in report.outcomes]
        scale = (time.monotonic() - self._start) / (sum(x.seconds for x in outcomes) or 1)
        place = (self.world.size, self._size, platform.node(), instruction_set())
        for outcome in outcomes:
            self._enter(outcome, Effort(outcome.seconds * scale, *place))
        for report in reports:
            self.alarm.signal = self.alarm.signal or report.signal
            if report.failure is not None:
                self.save(quietly=True)
                lineage, error = report.failure
                name = f"case {self._members[lineage].number}"
                raise Error(f"{name}: {error}") if self._named else error
        for lineage in list(self._open):
            self._review(lineage)
        if not self._open and not self._waiting:
            return
        if self.alarm.raised():
            raise self.stop()
        if self._held > _HELD:
            self.save()
        elif time.monotonic() >= self._due:
            try:
                self.save()
            except Error as error:
                self._warn("saving", f"{error}; going on, and trying again later")

    def _enter(self, outcome: Outcome, effort: Effort) -> None:
        lineage = outcome.lineage
        self._unbooked[lineage] = self._unbooked[lineage].plus(effort)
        if grows(self._open[lineage]):
            self._arrived[lineage] += outcome.records
        elif outcome.records:
            self._finish(lineage, outcome.records)
        for pack in outcome.packs:
            effort = self._unbooked.pop(lineage, Effort())
            self.ledger.unfinished[lineage].append(Piece.of(lineage, pack, effort))

    def _finish(self, lineage: str, records: list[Record]) -> None:
        effort = self._unbooked.pop(lineage, Effort())
        count = sum(len(x.replications) for x in records)
        for x in records:
            own = effort.times(len(x.replications) / count)
            self.ledger.finished[lineage].append(Piece.of(lineage, x, own))
            tables = (x.sums, x.paths, x.histograms, x.batches, x.warmup)
            self._held += bytes_of(*tables) + 200 * sum(map(len, tables))

    def _review(self, lineage: str) -> None:
        """Close a case that is finished, or lengthen one that is not yet precise enough."""
        case, arrived = self._open[lineage], self._arrived.get(lineage, [])
        if sum(len(record.replications) for record in arrived) == case.description.replications:
            records = sorted(self._arrived.pop(lineage), key=lambda x: x.replications.start)
            length = _next_length(case, records)
            if length is None:
                for piece in self.ledger.unfinished.pop(lineage):
                    self._unbooked[lineage] = self._unbooked[lineage].plus(piece.effort)
                self._finish(lineage, records)
            else:
                longer = self._open[lineage] = dataclasses.replace(case, customers=length)
                check_memory(longer, self.world.neighbours)
                for piece in self.ledger.unfinished[lineage]:
                    piece.pack(None).lengthen(case, length)
        if not self.ledger.missing(lineage, self.wanted[lineage]):
            del self._open[lineage]

    def save(self, *, quietly: bool = False) -> None:
        """Write a checkpoint. `quietly` is for when another failure is about to be reported."""
        start = time.monotonic()
        try:
            if self.parts is not None:
                self.parts.save(self.ledger)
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
        return self.alarm.stopped(f"the work so far is in {where}, and the same command resumes it")


def _next_length(case: Case, records: list[Record]) -> int | None:
    from mpiqueue.planning.stopping import next_length

    return next_length(case, case.description.summarise(case, Records.of(records)))


def run_rounds(
    dealer: Dealer | None, world: Group, alarm: Alarm, progress: Progress | None
) -> None:
    """The run loop. Collective; the leader alone has the dealer."""
    shares: list[Share] = []
    reports: list[Report] = []

    def turn() -> bool:
        if dealer is not None:
            if reports:
                dealer.collect(reports)
                reports.clear()  # what has gone to a shard must not stay here
            shares[:] = dealer.deal() or []
        return bool(shares)

    def tell(fraction: float) -> None:
        if dealer is not None and progress is not None:
            progress(*dealer.progress(fraction))

    while world.on_leader(turn):
        reports = world.gather(play(world.scatter(shares), world, alarm, tell))

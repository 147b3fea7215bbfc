"""One task of an array: its replications, from wherever they had got to, into a shard."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from mpiqueue.experiment.alarm import Alarm
from mpiqueue.experiment.cluster import packing, slurm
from mpiqueue.experiment.cluster.submission import Submission
from mpiqueue.experiment.dealer import Dealer, Progress, run_rounds
from mpiqueue.experiment.ledger import Ledger, pieces_in
from mpiqueue.experiment.parts import CHECKPOINT, SHARD, Parts, Survey
from mpiqueue.experiment.roster import Roster
from mpiqueue.experiment.runner import check_machine
from mpiqueue.experiment.settings import Settings
from mpiqueue.parallel.group import Group
from mpiqueue.store.atomic import check_writable, remove_leftovers


def run_task(
    start: Callable[[Alarm], Dealer], world: Group, progress: Progress | None = None
) -> None:
    """Run the dealer that `start` gives on the leader. Collective."""
    alarm = Alarm()
    led: list[Dealer] = []

    def begin() -> None:
        slurm.watch_time_limit(alarm)
        led.append(start(alarm))

    with alarm.listening(speaks=world.leader):
        world.on_leader(begin)
        run_rounds(led[0] if led else None, world, alarm, progress)
        world.on_leader(lambda: led[0].save())


def submitted_task(submission: Submission, index: int, world: Group, alarm: Alarm) -> Dealer:
    settings, roster = Settings(**submission.settings), submission.roster(index)
    check_machine(settings, world.size)
    wanted: dict[str, list[range]] = defaultdict(list)
    for unit in submission.tasks[index]:
        wanted[unit.lineage].append(unit.replications)

    # Only this task's files are read, so an array's start-up is linear in its size.
    parts, ledger = Parts(submission.out, f"{submission.number}-{index}"), Ledger()
    remove_leftovers(parts.folder, f"*-{parts.writer}-*")
    shards = parts.files(f"{SHARD}-{parts.writer}-*")
    ledger.take_finished(piece for path in shards for piece in pieces_in(path)[1])
    parts.superseded = parts.files(f"{CHECKPOINT}-{parts.writer}-*")
    inherited = [parts.folder / name for name in submission.checkpoints[index]]
    checkpoints = [*parts.superseded, *filter(Path.exists, inherited)]
    ledger.take_unfinished([x for path in checkpoints for x in pieces_in(path)[1]], wanted)
    return Dealer(roster, dict(wanted), ledger, parts, settings, world, alarm)


def numbered_part(
    roster: Roster,
    settings: Settings,
    parts: Parts,
    part: tuple[int, int],
    world: Group,
    alarm: Alarm,
) -> Dealer:
    """Part I of N, for an array that the user has written."""
    check_machine(settings, world.size)
    check_writable(parts.out)
    survey = Survey(roster, parts, force=settings.force)
    survey.refuse(survey.unusable, "move such files away, or choose another output file")
    wanted = packing.part_of(roster, *part)
    survey.ledger.take_unfinished(survey.checkpoints, wanted)
    parts.superseded = parts.files(f"{CHECKPOINT}-{parts.writer}-*")
    return Dealer(roster, wanted, survey.ledger, parts, settings, world, alarm)

"""One task of an array: its replications, from wherever they had got to, into a shard."""

from collections import defaultdict
from pathlib import Path

from mpiqueue.experiment.alarm import Alarm
from mpiqueue.experiment.cluster import slurm
from mpiqueue.experiment.cluster.submission import Submission
from mpiqueue.experiment.dealer import Dealer, Progress, run_rounds
from mpiqueue.experiment.ledger import Ledger, pieces_in
from mpiqueue.experiment.parts import CHECKPOINT, SHARD, Parts
from mpiqueue.experiment.runner import check_machine
from mpiqueue.experiment.settings import Settings
from mpiqueue.parallel.group import Group
from mpiqueue.store.atomic import remove_leftovers


def run_task(path: Path, index: int, world: Group, progress: Progress | None = None) -> None:
    """Collective."""
    alarm = Alarm()
    led: list[Dealer] = []
    with alarm.listening():
        world.on_leader(lambda: led.append(_dealer(Submission.read(path), index, world, alarm)))
        run_rounds(led[0] if led else None, world, alarm, progress)
        world.on_leader(lambda: led[0].save())


def _dealer(submission: Submission, index: int, world: Group, alarm: Alarm) -> Dealer:
    settings, roster = Settings(**submission.settings), submission.roster(index)
    check_machine(settings, world.size)
    slurm.watch_time_limit(alarm)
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

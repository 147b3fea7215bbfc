"""One task of an array: its replications, from wherever they had got to, into a shard."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from mpiqueue.core.atomic import check_writable, remove_leftovers
from mpiqueue.experiment.inventory import Inventory, pieces_in
from mpiqueue.experiment.parts import CHECKPOINT, SHARD, Parts, StoredWork
from mpiqueue.experiment.prepared import PreparedSweep
from mpiqueue.experiment.runner import check_machine
from mpiqueue.experiment.scheduler import Progress, Scheduler, run_cycles
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.slurm import commands, packing
from mpiqueue.experiment.slurm.submission import Submission
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.parallel.group import Group


def run_task(
    start: Callable[[StopRequest], Scheduler], world: Group, progress: Progress | None = None
) -> None:
    """Run the scheduler that `start` gives on the leader. Collective."""
    stop_request = StopRequest()
    led: list[Scheduler] = []

    def begin() -> None:
        commands.watch_time_limit(stop_request)
        led.append(start(stop_request))

    with stop_request.listening(acknowledges=world.leader):
        world.on_leader(begin)
        run_cycles(led[0] if led else None, world, stop_request, progress)
        world.on_leader(lambda: led[0].save())


def submitted_task(
    submission: Submission, index: int, world: Group, stop_request: StopRequest
) -> Scheduler:
    settings, prepared = Settings(**submission.settings), submission.prepared(index)
    check_machine(settings, world.size)
    stop_request.watch(submission.stop_file(index))
    wanted: dict[str, list[range]] = defaultdict(list)
    for unit in submission.tasks[index]:
        wanted[unit.case_id].append(unit.replications)

    # Only this task's files are read, so an array's start-up is linear in its size.
    parts, inventory = Parts(submission.out, f"{submission.number}-{index}"), Inventory()
    remove_leftovers(parts.folder, f"*-{parts.writer}-*")
    shards = parts.files(f"{SHARD}-{parts.writer}-*")
    inventory.take_finished(piece for path in shards for piece in pieces_in(path)[1])
    parts.superseded = parts.files(f"{CHECKPOINT}-{parts.writer}-*")
    inherited = [parts.folder / name for name in submission.checkpoints[index]]
    checkpoints = [*parts.superseded, *filter(Path.exists, inherited)]
    inventory.take_unfinished([x for path in checkpoints for x in pieces_in(path)[1]], wanted)
    return Scheduler(prepared, dict(wanted), inventory, parts, settings, world, stop_request)


def numbered_part(
    prepared: PreparedSweep,
    settings: Settings,
    parts: Parts,
    part: tuple[int, int],
    world: Group,
    stop_request: StopRequest,
) -> Scheduler:
    """Part I of N, for an array that the user has written."""
    check_machine(settings, world.size)
    prepared.check_sharing(settings.chosen_sharing)
    check_writable(parts.out)
    stored_work = StoredWork(prepared, parts, force=settings.force)
    stored_work.refuse(stored_work.unusable, "move such files away, or choose another output file")
    remove_leftovers(parts.folder, f"*-{parts.writer}-*")
    wanted = packing.part_of(prepared, *part)
    stored_work.inventory.take_unfinished(stored_work.checkpoints, wanted)
    prepared.check_disk(parts.out, stored_work.inventory)
    parts.superseded = parts.files(f"{CHECKPOINT}-{parts.writer}-*")
    return Scheduler(prepared, wanted, stored_work.inventory, parts, settings, world, stop_request)

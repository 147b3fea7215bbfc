"""Sends what a job still lacks to SLURM, as one array and a job that merges."""

import dataclasses
import functools
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from mpiqueue.core.errors import Error, InputError
from mpiqueue.experiment.jobfile import Job
from mpiqueue.experiment.parts import REMOVE_OR_FORCE
from mpiqueue.experiment.prepared import PreparedCase
from mpiqueue.experiment.slurm import advice, commands, ids, packing, scripts
from mpiqueue.experiment.slurm.limits import limits_for
from mpiqueue.experiment.slurm.status import FAILED, MISSING, JobStatus
from mpiqueue.experiment.slurm.submission import Submission, Unit
from mpiqueue.model.memory import expected_rows

#: A task's time limit is this multiple of its estimate, and some time to start, up to a day.
_MARGIN, _START_SECONDS, _LONGEST = 3, 600, 86400
#: A generous bound on the merge's time for each case and each task.
_MERGE_SECONDS = 0.1
#: A like bound on its time for a case whose precision sets the replications, which it plans anew.
_TRIAL_SECONDS = 2
#: And on its time to copy a row of a record of visits.
_COPY_SECONDS = 1e-6


class Order(NamedTuple):
    """What is about to be sent."""

    submission: Submission
    array_script: str | None  #: None if only the merge is left to do
    merge_script: str
    seconds: float  #: the estimate for the longest task


def order_for(job: Job, job_status: JobStatus, command: str) -> Order:
    """`command` is what the user typed to submit the job."""
    _check(job, job_status)
    cluster, members = job.cluster, job_status.prepared.members
    wanted = [(x, part) for state in (FAILED, MISSING) for x, part, _ in job_status.units[state]]
    wanted.sort(key=lambda item: (item[0].number, item[1].start))

    @functools.cache
    def each(number: int) -> float:
        return packing.seconds_each(members[number - 1], cluster.ranks)

    def cost(member: PreparedCase) -> float:
        return 1 if cluster.units_per_task else each(member.number)

    room = cluster.units_per_task or packing.TASK_SECONDS
    limits = limits_for(cluster)
    tasks = packing.pack(wanted, cost, room, limits.tasks)
    seconds = max(
        (sum(each(x.case) * len(x.replications) for x in task) for task in tasks), default=0
    )
    submission = _submission(job, job_status, tasks, command)
    longest = min(limits.seconds or _LONGEST, _LONGEST)
    name = re.sub(r"[^\w.-]+", "_", job.path.stem)
    limit = min(_START_SECONDS + _MARGIN * seconds, longest)
    array = scripts.array_script(submission, cluster, name, limit) if tasks else None
    limit = _START_SECONDS + _MERGE_SECONDS * (len(members) + len(tasks) + len(job_status.tasks))
    limit += _TRIAL_SECONDS * sum(member.extends for member in members)
    limit += _COPY_SECONDS * sum(len(x.replications) * expected_rows(x.case) for x in members)
    merge = scripts.merge_script(submission, cluster, name, min(limit, longest))
    return Order(submission, array, merge, seconds)


def _check(job: Job, job_status: JobStatus) -> None:
    if job.cluster.ranks % (job.settings.ranks_per_run or 1):
        cause = f"must divide the tasks, which are {job.cluster.ranks}"
        raise InputError(cause, "ranks_per_run", job.settings.ranks_per_run)
    job_status.prepared.check_sharing(job.settings.chosen_sharing)
    counts = {x: len(member.replications) for x, member in job_status.prepared.distinct().items()}
    for task in job_status.tasks:
        if task.queued and any(unit.stop > counts.get(unit.case_id, 0) for unit in task.units):
            raise InputError(
                f"SLURM is still running another version of this job towards {job.out}; choose "
                f"another output file, or end it with {ids.cancelling(job_status.queued_arrays)}"
            )
    if not job_status.stored_work.complete:
        job_status.prepared.check_disk(job.out, job_status.stored_work.inventory)
    if not job.settings.force:
        job_status.stored_work.refuse(job_status.stored_work.unusable, REMOVE_OR_FORCE)


def _submission(
    job: Job, job_status: JobStatus, tasks: list[list[Unit]], command: str
) -> Submission:
    begun = defaultdict(set)
    for piece in job_status.stored_work.checkpoints:
        if piece.path is not None:
            begun[piece.case_id].add((piece.replications, piece.path.name))
    checkpoints = [
        {
            name
            for unit in task
            for part, name in begun.get(unit.case_id, ())
            if part.start < unit.stop and unit.start < part.stop
        }
        for task in tasks
    ]
    number = max((x.number for x in job_status.submissions), default=0) + 1
    sweep = job.sweep
    return Submission(
        job_status.parts.folder.absolute() / f"submission-{number}.json",
        job_status.prepared.key,
        {"base": sweep.base, "grid": sweep.grid, "cases": sweep.cases, "folder": str(sweep.folder)},
        job.flags,
        job.settings.replace(out=None, force=job_status.force).as_dict(),
        {
            name: x
            for member in job_status.prepared.members
            for name, x in member.case.inputs.items()
        },
        tasks,
        list(map(sorted, checkpoints)),
        job_file=job.path.name,
        cluster=job.cluster.as_dict(),
        command=command,
    )


def send(order: Order, job_status: JobStatus, discard: list[Path]) -> Submission:
    """Queue the array and its merge, which takes the place of any earlier one."""
    submission = order.submission
    submission.log(0).parent.mkdir(parents=True, exist_ok=True)
    submission.write()
    # A job can depend only on those of its own cluster, so all go where the first has gone.
    arrays = job_status.queued_arrays
    cluster = ids.split(arrays[-1])[1] if arrays else ""
    try:
        if order.array_script is not None:
            array = commands.submit(order.array_script, *ids.flags(cluster))
            submission, cluster = dataclasses.replace(submission, array=array), ids.split(array)[1]
            arrays.append(array)
            job_status.parts.discard(discard)
            submission.write()
        # After any end, not only a good one: a failed task would leave the merge pending for ever.
        numbers = ids.by_cluster(arrays).get(cluster)
        after = [f"--dependency=afterany:{':'.join(numbers)}"] if numbers else []
        merge = commands.submit(order.merge_script, *after, *ids.flags(cluster))
        submission = dataclasses.replace(submission, merge=merge)
    except Error as error:
        if submission.array is not None:
            cure = "submit again for the merge, or run mpiqueue merge when it ends"
            raise Error(f"{error}; array {ids.shown(submission.array)} is queued: {cure}") from None
        submission.path.unlink()
        if remedy := advice.for_refusal(str(error), len(submission.tasks)):
            raise Error(f"{error}; {remedy}") from None
        raise
    job_status.parts.discard(discard)
    submission.write()
    for earlier in job_status.merges:
        if earlier.queued:
            commands.cancel(earlier.name)
    return submission

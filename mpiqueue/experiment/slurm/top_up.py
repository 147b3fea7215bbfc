"""What a merge job does first: it sees to the replications that a precision still calls for.

It adds them in the same steps as a local run, and so ends with the same result. It runs a small
step itself, as that is quicker than the queue. For a large one it submits an array and a new merge.

The chain ends. A merge goes on only if all that its own submission sent has finished, so a failure
is never sent again. Each link therefore has more replications, and the model caps those.
"""

import time

from mpiqueue.core.atomic import sole_writer
from mpiqueue.core.errors import Error, Stopped
from mpiqueue.core.numbers import counted
from mpiqueue.experiment import assembly
from mpiqueue.experiment.inventory import Inventory
from mpiqueue.experiment.jobfile import Job
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.prepared import PreparedSweep
from mpiqueue.experiment.scheduler import Scheduler, run_cycles
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.slurm import commands, ids, packing
from mpiqueue.experiment.slurm.merge import checked_work
from mpiqueue.experiment.slurm.status import JobStatus
from mpiqueue.experiment.slurm.submission import Submission, submissions
from mpiqueue.experiment.slurm.submit import order_for, send
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.parallel.group import Group

#: A merge job simulates for at most this many seconds, which is half of its usual time limit.
_OWN_SECONDS = 300.0


def top_up(submission: Submission, prepared: PreparedSweep) -> str | None:
    """Says what was submitted, if the merge is now left to a later job."""
    job = submission.job()
    if job is None or not any(member.extends for member in prepared.members):
        return None
    with sole_writer(job.out):
        parts = Parts(job.out, f"{submission.number}-merge")
        # SLURM may start a merge again, and a user may have submitted since.
        if submissions(parts.folder)[-1].number != submission.number:
            return None
        stored_work = checked_work(prepared, parts)
        for unit in (unit for task in submission.tasks for unit in task):
            prepared.extend(unit.case_id, unit.stop)
        if stored_work.complete or _missing(prepared, stored_work.inventory):
            return None
        if _run_small_steps(job, prepared, stored_work.inventory, parts):
            return None
        try:
            return _submit(job, prepared, submission)
        except Error as error:
            raise Error(
                f"the precision needs more replications, and this job could not submit them "
                f"({error}); all that is done is kept, so on a login node run: {submission.command}"
            ) from None


def _missing(prepared: PreparedSweep, inventory: Inventory) -> dict[str, list[range]]:
    found = {x: inventory.missing(x, [own.replications]) for x, own in prepared.distinct().items()}
    return {case_id: parts for case_id, parts in found.items() if parts}


def _run_small_steps(job: Job, prepared: PreparedSweep, inventory: Inventory, parts: Parts) -> bool:
    """Run each step that one task could do in about a minute. Says whether no more are needed."""
    stop_request, world, short = StopRequest(), Group(), list(prepared.distinct())
    commands.watch_time_limit(stop_request)
    now = time.monotonic()
    stop_request.deadline = now + min((stop_request.deadline - now) / 2, _OWN_SECONDS)
    while short := assembly.add_replications(prepared, inventory, short):
        wanted, members = _missing(prepared, inventory), prepared.distinct()
        counts = [(members[x], sum(map(len, own))) for x, own in wanted.items()]
        seconds = sum(packing.seconds_each(member, 1) * count for member, count in counts)
        total = sum(count for _, count in counts)
        large = seconds > packing.TASK_SECONDS or total > (job.cluster.units_per_task or total)
        if large or stop_request.raised():
            return False
        prepared.check_disk(job.out, inventory)
        scheduler = Scheduler(prepared, wanted, inventory, parts, Settings(), world, stop_request)
        try:
            run_cycles(scheduler, world, stop_request, None)
        except Stopped:
            return False
        scheduler.save()
    return True


def _submit(job: Job, prepared: PreparedSweep, submission: Submission) -> str:
    job_status = JobStatus(prepared, job.out)
    # `send` cancels the merges that it replaces, which must not include this very job.
    job_status.merges = [x for x in job_status.merges if x.log != submission.log("merge")]
    sent = send(order_for(job, job_status, submission.command), job_status, [])
    count = counted(sum(len(x.replications) for task in sent.tasks for x in task), "replication")
    return (
        f"The precision is not met yet. Submitted {count} as array "
        f"{ids.shown(sent.array or '')}, and job {ids.shown(sent.merge or '')} will merge."
    )

"""`mpiqueue submit`: a job file as a SLURM array, and a job that merges it."""

import contextlib
import shlex
import sys
from pathlib import Path

from mpiqueue.cli.flags import guarded
from mpiqueue.cli.job import job_parser, prepare_job, read_job
from mpiqueue.core.atomic import check_writable, sole_writer
from mpiqueue.core.numbers import counted, duration
from mpiqueue.experiment.jobfile import Job
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.settings import Cluster
from mpiqueue.experiment.slurm import commands, ids
from mpiqueue.experiment.slurm.status import DONE, FAILED, MISSING, QUEUED, RUNNING, JobStatus
from mpiqueue.experiment.slurm.submit import Order, order_for, send


def main(arguments: list[str]) -> int:
    parser = job_parser("submit", "Send what a job still lacks to SLURM, and a job that merges it.")
    parser.add_options("what to ask of SLURM (the keys of [slurm])", Cluster)
    parser.add_argument("--dry-run", action="store_true", help="only print the array's script")

    def command() -> None:
        job, flags = read_job(parser, arguments)
        prepared, force = prepare_job(job), job.settings.force
        with contextlib.ExitStack() as stack:
            if not flags.dry_run:
                commands.check_present()
                check_writable(job.out)
                stack.enter_context(sole_writer(job.out))
            stale = Parts(job.out).merged() if force else []
            job_status = JobStatus(prepared, job.out, force=force, ignore=stale)
            if (idle := _nothing_to_send(job, job_status)) is not None:
                print(idle)
                return
            order = order_for(job, job_status, _typed(arguments))
            if flags.dry_run:
                print(order.array_script or order.merge_script, end="")
                print(f"Would submit {_summary(order, job_status)}", file=sys.stderr)
                return
            sent = send(order, job_status, [*stale, *job_status.stored_work.unusable])
        array = f"array {ids.shown(sent.array)}: " if sent.array else ""
        merge = ids.shown(sent.merge or "")
        print(f"Submitted {array}{_summary(order, job_status)}")
        print(f"Job {merge} will merge into {job.out}; mpiqueue status shows the progress.")

    return guarded(command)


def _typed(arguments: list[str]) -> str:
    return f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(['mpiqueue', 'submit', *arguments])}"


def _nothing_to_send(job: Job, job_status: JobStatus) -> str | None:
    if job_status.stored_work.complete:
        return f"Nothing to submit: it is all in {job.out}; add --force to run it again."
    merging = any(merge.queued for merge in job_status.merges)
    if merging and not job_status.count(FAILED, MISSING) and job_status.same_job():
        lines = [f"Nothing to submit: all of {job.out} is done or in the queue."]
        if blocked := job_status.blocked():
            lines += [*blocked, job_status.unblocking()]
        return "\n".join(lines)
    return None


def _summary(order: Order, job_status: JobStatus) -> str:
    if not order.submission.tasks:
        return "only the merge, as no replication is missing."
    text = (
        f"{counted(job_status.count(FAILED, MISSING), 'replication')} in "
        f"{counted(len(order.submission.tasks), 'task')} of up to about {duration(order.seconds)}."
    )
    for count, words in (
        (job_status.count(DONE), "done"),
        (job_status.count(RUNNING, QUEUED), "queued"),
    ):
        text += f" Already {words}: {count:,}." if count else ""
    return text

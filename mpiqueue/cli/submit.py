"""`mpiqueue submit`: a job file as a SLURM array, and a job that merges it."""

import contextlib
import sys

from mpiqueue.cli.flags import guarded
from mpiqueue.cli.job import job_parser, read_job, roster_of
from mpiqueue.cli.numbers import counted, duration
from mpiqueue.experiment.cluster import slurm
from mpiqueue.experiment.cluster.standing import DONE, FAILED, MISSING, QUEUED, RUNNING, Standing
from mpiqueue.experiment.cluster.submit import Order, order_for, send
from mpiqueue.experiment.jobfile import Job
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.settings import Cluster
from mpiqueue.store.atomic import check_writable, sole_writer


def main(arguments: list[str]) -> int:
    parser = job_parser("submit", "Send what a job still lacks to SLURM, and a job that merges it.")
    parser.add_options("what to ask of SLURM (the keys of [slurm])", Cluster)
    parser.add_argument("--dry-run", action="store_true", help="only print the array's script")

    def command() -> None:
        job, flags = read_job(parser, arguments)
        roster, force = roster_of(job), job.settings.force
        with contextlib.ExitStack() as stack:
            if not flags.dry_run:
                slurm.check_present()
                check_writable(job.out)
                stack.enter_context(sole_writer(job.out))
            stale = Parts(job.out).merged() if force else []
            standing = Standing(roster, job.out, force=force, ignore=stale)
            if (idle := _nothing_to_send(job, standing)) is not None:
                print(idle)
                return
            order = order_for(job, standing)
            if flags.dry_run:
                print(order.array_script or order.merge_script, end="")
                print(f"Would submit {_summary(order, standing)}", file=sys.stderr)
                return
            sent = send(order, standing, [*stale, *standing.survey.unusable])
        print(f"Submitted {f'array {sent.array}: ' * bool(sent.array)}{_summary(order, standing)}")
        print(f"Job {sent.merge} will merge into {job.out}; mpiqueue status shows the progress.")

    return guarded(command)


def _nothing_to_send(job: Job, standing: Standing) -> str | None:
    if standing.survey.complete:
        return f"Nothing to submit: it is all in {job.out}; add --force to run it again."
    merging = any(merge.queued for merge in standing.merges)
    if merging and not standing.count(FAILED, MISSING) and standing.same_job():
        return f"Nothing to submit: all of {job.out} is done or in the queue."
    return None


def _summary(order: Order, standing: Standing) -> str:
    if not order.submission.tasks:
        return "only the merge, as no replication is missing."
    text = (
        f"{counted(standing.count(FAILED, MISSING), 'replication')} in "
        f"{counted(len(order.submission.tasks), 'task')} of up to about {duration(order.seconds)}."
    )
    for count, words in (standing.count(DONE), "done"), (standing.count(RUNNING, QUEUED), "queued"):
        text += f" Already {words}: {count:,}." if count else ""
    return text

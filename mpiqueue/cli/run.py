"""`mpiqueue run`: a job file, here and now."""

import re

from mpiqueue.cli.flags import guarded, on_all_ranks, wants_help
from mpiqueue.cli.job import job_parser, prepare_job, read_job, run_and_show
from mpiqueue.cli.progress import reporting
from mpiqueue.core.errors import InputError
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.prepared import PreparedSweep
from mpiqueue.experiment.scheduler import Scheduler
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.slurm.task import numbered_part, run_task
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.parallel.group import Group


def main(arguments: list[str]) -> int:
    parser = job_parser(
        "run", "Run a job file, with or without mpirun. The same command resumes it."
    )
    parser.add_argument(
        "--part", metavar="I/N", help="run only part I of N, into a shard for mpiqueue merge"
    )
    if wants_help(arguments):
        # Reading the job adds its model's flags to the help.
        return guarded(lambda: read_job(parser, arguments))

    def prepare() -> tuple[PreparedSweep, Settings]:
        job, _ = read_job(parser, arguments)
        return prepare_job(job), job.settings.replace(out=job.out)

    def run_part(world: Group) -> None:
        def start(stop_request: StopRequest) -> Scheduler:
            job, flags = read_job(parser, arguments)
            part = _part(flags.part)
            parts = Parts(job.out, "{}of{}".format(*part))
            return numbered_part(prepare_job(job), job.settings, parts, part, world, stop_request)

        with reporting() as progress:
            run_task(start, world, progress)
        if world.leader:
            print("Finished this part; mpiqueue merge joins them all.")

    if any(word.partition("=")[0] == "--part" for word in arguments):
        return on_all_ranks(run_part)
    return run_and_show(prepare)


def _part(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError("expected I/N with I from 1 to N, such as 3/8", "part", text)
    return int(found[1]), int(found[2])

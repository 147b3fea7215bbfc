"""`mpiqueue run`: a job file, here and now."""

from mpiqueue.cli.flags import guarded, wants_help
from mpiqueue.cli.job import job_parser, read_job, roster_of, run_and_show
from mpiqueue.experiment.roster import Roster
from mpiqueue.experiment.settings import Settings


def main(arguments: list[str]) -> int:
    parser = job_parser(
        "run", "Run a job file, with or without mpirun. The same command resumes it."
    )
    if wants_help(arguments):
        return guarded(parser.print_help)

    def prepare() -> tuple[Roster, Settings]:
        job, _ = read_job(parser, arguments)
        return roster_of(job), job.settings.replace(out=job.out)

    return run_and_show(prepare)

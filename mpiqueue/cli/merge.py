"""`mpiqueue merge`: a submitted job's shards as one result file."""

from mpiqueue.cli.flags import guarded
from mpiqueue.cli.job import job_parser, read_submitted, roster_of, show_finished
from mpiqueue.experiment.cluster.merge import merge


def main(arguments: list[str]) -> int:
    parser = job_parser("merge", "Join a job's shards into its result file.", ("out", "force"))
    parser.add_argument(
        "--partial", action="store_true", help="join what has finished, and mark it as partial"
    )

    def command() -> None:
        job, flags = read_submitted(parser, arguments)
        finished = merge(roster_of(job), job.out, partial=flags.partial, force=job.settings.force)
        show_finished(finished)

    return guarded(command)

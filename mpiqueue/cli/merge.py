"""`mpiqueue merge`: a submitted job's shards as one result file."""

from mpiqueue.cli.flags import guarded
from mpiqueue.cli.job import job_parser, prepare_job, read_submitted, show_finished
from mpiqueue.experiment.slurm.merge import merge


def main(arguments: list[str]) -> int:
    parser = job_parser("merge", "Join a job's shards into its result file.", ("out", "force"))
    parser.add_argument(
        "--partial", action="store_true", help="join what has finished, and mark it as partial"
    )

    def command() -> None:
        job, flags = read_submitted(parser, arguments)
        finished = merge(prepare_job(job), job.out, partial=flags.partial, force=job.settings.force)
        show_finished(finished)

    return guarded(command)

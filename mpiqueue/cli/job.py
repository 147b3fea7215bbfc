"""What the commands that take a job file share: reading it with its flags, and showing results."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path

from mpiqueue.cli.flags import Parser, given, on_all_ranks
from mpiqueue.cli.progress import reporting
from mpiqueue.core.errors import InputError
from mpiqueue.experiment.jobfile import Job, JobFile, blaming
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.prepared import PreparedSweep, prepare_sweep
from mpiqueue.experiment.runner import Finished, run_job
from mpiqueue.experiment.settings import Cluster, Settings
from mpiqueue.experiment.slurm.submission import submissions
from mpiqueue.models import MODELS
from mpiqueue.parallel.group import Group


def job_parser(command: str, description: str, settings: Collection[str] | None = None) -> Parser:
    parser = Parser(
        prog=f"mpiqueue {command}",
        usage="%(prog)s JOB.toml [flags]",
        description=description,
        epilog="Any flag of the job's model, such as --replications 20, overrides the file.",
    )
    parser.add_argument("job", type=Path, metavar="JOB.toml")
    parser.add_options("how and where to run it", Settings, settings)
    return parser


def read_job(parser: Parser, words: list[str]) -> tuple[Job, argparse.Namespace]:
    """The job that the words name, with their flags in force. The parser gains the model's."""
    file, flags = _read(parser, words)
    return file.job(*(given(flags, kind) for kind in (file.model, Settings, Cluster))), flags


def read_submitted(parser: Parser, words: list[str]) -> tuple[Job, argparse.Namespace]:
    """The job that the words name. Without flags of the model, the last submit's are in force."""
    file, flags = _read(parser, words)
    settings = given(flags, Settings)
    job = file.job(given(flags, file.model), settings, {})
    sent = submissions(Parts(job.out).folder)
    if sent and not job.flags and sent[-1].flags.keys() <= file.model.options().keys():
        job = file.job(sent[-1].flags, settings, {})
    return job, flags


def _read(parser: Parser, words: list[str]) -> tuple[JobFile, argparse.Namespace]:
    bare = [word for word in words if not word.startswith("-")]
    names = [word for word in bare if word.lower().endswith(".toml")]
    if words[:1] == bare[:1]:
        names = bare[:1]
    if not names:
        parser.read([word for word in words if word in ("-h", "--help")] or ["JOB.toml"])
        parser.error("name a job file first")
    if names[0] in MODELS and not Path(names[0]).is_file():
        raise InputError(f"{parser.prog} takes a job file; without one, use mpiqueue {names[0]}")
    file = JobFile(Path(names[0]))
    parser.add_options("the experiment", file.model)
    return file, parser.read(words)


def prepare_job(job: Job) -> PreparedSweep:
    try:
        return prepare_sweep(job.sweep)
    except InputError as error:
        if error.key in job.flags:
            raise
        with blaming(job.path):
            raise


def run_and_show(prepare: Callable[[], tuple[PreparedSweep, Settings]]) -> int:
    """Run a job on all the ranks, and give the exit status."""

    def command(world: Group) -> None:
        with reporting() as progress:
            finished = run_job(prepare, world, progress)
        if finished is not None:
            show_finished(finished)

    return on_all_ranks(command)


def show_finished(finished: Finished) -> None:
    results = finished.results
    print(results)
    if finished.stored:
        print(f"\nAlready in {results.path}; add --force to run it again.")
        if "cautions" not in results[0].attributes:
            print("An earlier release wrote it, with fewer checks of its intervals than this one.")
    else:
        if finished.reused:
            print(f"\nResumed: {finished.reused:.0%} of the work was done by earlier runs.", end="")
        print(f"\nWrote {results.path}")

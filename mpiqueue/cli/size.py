"""`mpiqueue size`: the edge of the values that meet some requirements."""

import json
import sys

from mpiqueue.cli.flags import given, guarded, on_all_ranks, wants_help
from mpiqueue.cli.job import job_parser, read_job
from mpiqueue.cli.progress import reporting
from mpiqueue.experiment.agreement import warn
from mpiqueue.experiment.settings import Settings
from mpiqueue.parallel.group import Group
from mpiqueue.sizing.candidates import Candidates
from mpiqueue.sizing.question import Question
from mpiqueue.sizing.runner import Finished, run_search


def main(arguments: list[str]) -> int:
    parser = job_parser(
        "size",
        "Find the fewest servers, the smallest buffer, the highest arrival rate or the like that\n"
        "meets some requirements, with or without mpirun. The same command resumes it.",
        ("out", "force", "checkpoint_every"),
    )
    parser.usage = "%(prog)s JOB.toml --vary KEY=LO..HI --require 'METRIC:PLACE>=X' [flags]"
    parser.add_options("the question", Question)
    parser.add_argument("--format", choices=("table", "json"), default="table")
    if wants_help(arguments):
        return guarded(lambda: read_job(parser, arguments))
    formats: list[str] = []

    def prepare() -> tuple[Candidates, Settings]:
        job, flags = read_job(parser, arguments)
        formats.append(flags.format)
        candidates = Candidates(job.sweep, Question(**given(flags, Question)))
        for key in ("precision", *["customers"] * candidates.lengthens):
            if key in job.flags:
                warn(f"the search chooses each run's length, so --{key} has no effect")
        # The job's own file is for its runs, and each question gets another beside it.
        beside = job.out.with_name(f"{job.out.stem}-size-{candidates.key[:10]}.h5")
        return candidates, job.settings.replace(out=flags.out or beside)

    def command(world: Group) -> None:
        with reporting() as progress:
            finished = run_search(prepare, world, progress)
        if finished is not None:
            _show(finished, as_json=formats == ["json"])

    return on_all_ranks(command)


def _show(finished: Finished, *, as_json: bool) -> None:
    sizing, path = finished.sizing, finished.sizing.results.path
    last = f"Wrote {path}"
    if finished.stored:
        last = f"Already in {path}; add --force to run it again."
    elif finished.reused:
        last = f"Resumed: {finished.reused:.0%} of the work was done by earlier runs.\n{last}"
    if as_json:
        print(json.dumps(sizing.as_dict() | {"file": str(path)}, indent=1))
        print(last, file=sys.stderr)
    else:
        print(f"{sizing}\n\n{last}")

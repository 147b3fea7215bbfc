"""`mpiqueue doctor`: checks the machine and the launcher, before a large job."""

from pathlib import Path

from mpiqueue.cli.diagnosis import Finding, examine
from mpiqueue.cli.flags import Parser, guarded, on_all_ranks, wants_help
from mpiqueue.core.errors import Error
from mpiqueue.core.numbers import counted
from mpiqueue.core.printing import printable
from mpiqueue.experiment.settings import file_name
from mpiqueue.parallel.group import Group


def main(arguments: list[str]) -> int:
    parser = Parser(
        prog="mpiqueue doctor",
        description="Check MPI, the hosts, the kernels and the folders. Start it as you will start "
        "the job,\nas in: srun --mpi=pmix -N 2 -n 64 mpiqueue doctor",
    )
    parser.add_argument(
        "--out", default="results", metavar="PATH", help="the job's result file, or its folder"
    )
    if wants_help(arguments):
        return guarded(lambda: parser.read(arguments))

    def command(world: Group) -> None:
        out: Path = world.on_leader(lambda: file_name(parser.read(arguments).out))
        findings = examine(world, out.parent if out.suffix and not out.is_dir() else out)
        world.on_leader(lambda: _report(findings))

    return on_all_ranks(command)


def _report(findings: list[Finding]) -> None:
    for finding in findings:
        verdict = "FAULT" if finding.fault else "note" if finding.cure else "ok"
        print(printable(f"{verdict:<7}{finding.topic:<10}{finding.text}"), flush=True)
        if finding.cure:
            print(printable(f"{'':<17}{finding.cure}"), flush=True)
    if faults := [finding.topic for finding in findings if finding.fault]:
        raise Error(f"found {counted(len(faults), 'fault')}: {', '.join(faults)}")

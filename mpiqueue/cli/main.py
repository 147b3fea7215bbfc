"""The `mpiqueue` command, which `python -m mpiqueue.MODEL` also goes through."""

import os
import sys
from importlib import import_module

from mpiqueue.core.version import __version__

#: Each command is the function `main(arguments)` of the module of that name in this package.
COMMANDS = {
    "run": "run a job file here, with or without mpirun",
    "size": "find the fewest servers, or the like, that meet some requirements",
    "fit": "list a log's columns, and fit laws and rates to them",
    "plan": "predict the customers and the time that a job needs",
    "submit": "send a job file to SLURM as an array",
    "status": "say which parts of a job are done, running, failed or missing",
    "merge": "join a submitted job's parts into one result file",
    "doctor": "check MPI, the hosts and the folders, under the job's launcher",
    "show": "print the estimates in a result file",
    "report": "write a result's plots as an HTML page",
    "papers": "rerun a paper's experiments and compare",
}


def main(arguments: list[str] | None = None) -> int:
    # Before NumPy loads, or every rank starts a spinning thread for every core of its node.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpiqueue.cli import flags, model
    from mpiqueue.core.errors import InputError, unknown
    from mpiqueue.models import MODELS
    from mpiqueue.parallel.launch import is_first_rank

    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in COMMANDS:
        return import_module(f"mpiqueue.cli.{command}").main(rest)
    if command in MODELS:
        return model.main(command, rest)

    def answer() -> None:
        if command not in ("-h", "--help", "--version"):
            raise InputError(unknown("command", command, [*COMMANDS, *MODELS]))
        rows = COMMANDS | {name: f"the same as python -m mpiqueue.{name}" for name in MODELS}
        lines = "\n".join(f"  {name:<10}{text}" for name, text in rows.items())
        usage = f"usage: mpiqueue COMMAND ...\n\n{lines}\n\nmpiqueue COMMAND --help says more."
        if is_first_rank():
            print(f"mpiqueue {__version__}" if command == "--version" else usage)

    return flags.guarded(answer)

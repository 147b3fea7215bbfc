"""The `mpiqueue` command."""

import sys
from importlib import import_module

from mpiqueue import __version__
from mpiqueue.cli import model
from mpiqueue.cli.flags import guarded
from mpiqueue.description import MODELS
from mpiqueue.errors import InputError, unknown
from mpiqueue.parallel.launch import speaks

#: Each command is the function `main(arguments)` of the module of that name in this package.
COMMANDS = {
    "show": "print the estimates in a result file",
}


def _usage() -> str:
    rows = COMMANDS | {name: f"the same as python -m mpiqueue.{name}" for name in MODELS}
    lines = "\n".join(f"  {name:<10}{text}" for name, text in rows.items())
    return f"usage: mpiqueue COMMAND ...\n\n{lines}\n\nmpiqueue COMMAND --help says more."


def main(arguments: list[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in COMMANDS:
        return import_module(f"mpiqueue.cli.{command}").main(rest)
    if command in MODELS:
        return model.main(command, rest)

    def answer() -> None:
        if command not in ("-h", "--help", "--version"):
            raise InputError(unknown("command", command, [*COMMANDS, *MODELS]))
        if speaks():
            print(f"mpiqueue {__version__}" if command == "--version" else _usage())

    return guarded(answer)

"""Options that say how and where to run. None of them changes the numbers."""

import os
import re
from pathlib import Path
from typing import Any

from mpiqueue.core import units
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, Options, count, one_of, optional, switch
from mpiqueue.core.printing import has_controls

_SHARINGS = ("auto", "scan", "coupling", "wavefront")
#: Such a name is a mistake, and with --force it could cost a job file or a trace.
_OTHER_FORMATS = (".toml", ".csv", ".tsv", ".txt", ".json", ".npy", ".npz", ".gz", ".html", ".py")
#: The options of sbatch that the array depends on, and the key that sets each, if any.
_OWN_OPTIONS = {
    "--array": "use throttle or units_per_task",
    "--nodes": "use nodes",
    "--ntasks": "use tasks",
    "--output": "the logs go beside the result, where status reads them",
}


def file_name(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise InputError("expected a file name")
    return Path(os.path.expanduser(value))  # noqa: PTH111 - Path's raises for an unknown user


def _result_file(value: Any) -> Path:
    path = file_name(value)
    if str(value).endswith(os.sep):
        raise InputError(f"this is a folder; name a file in it, such as {path / 'run.h5'}")
    if path.suffix.lower() in _OTHER_FORMATS:
        cure = "mpiqueue show --format csv or json converts it"
        raise InputError(f"a result is an HDF5 file, so end its name in .h5; {cure}")
    return path


def _seconds(value: Any) -> float:
    if (seconds := units.time(value, "the seconds")) < 0:
        raise InputError("must not be negative")
    return seconds


class Settings(Options):
    ranks_per_run = Option(
        optional(count(1, 2**31 - 1)),
        None,
        "N",
        "ranks that share one replication (default: whatever should finish soonest)",
    )
    sharing = Option(
        optional(one_of("way of sharing", *_SHARINGS)),
        None,
        "|".join(_SHARINGS),
        "how ranks share one replication; scan is MPI's Exscan with the max-plus operator at "
        "each queue (default auto: the quickest)",
    )
    checkpoint_every = Option(
        optional(_seconds),
        None,
        "SECONDS",
        "how often to save the work so far (default 60; 0 saves it only when told to stop)",
    )
    out = Option(
        optional(_result_file), None, "FILE", "the result file (default: a name under results/)"
    )
    force = Option(switch, False, None, "run again, and replace the file if it exists")

    @property
    def chosen_sharing(self) -> str | None:
        """The way of sharing that was asked for, or None to leave it to the engine."""
        return None if self.sharing == "auto" else self.sharing


def _line(value: Any) -> str:
    if not isinstance(value, str | int) or has_controls(str(value)):
        raise InputError("expected one line of text")
    return str(value)


def _script(value: Any) -> tuple[str, ...]:
    lines = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(line, str) for line in lines):
        raise InputError('expected lines of text, such as ["module load openmpi"]')
    return tuple(lines)


def _sbatch_options(value: Any) -> tuple[str, ...]:
    options = tuple(map(_line, _script(value)))
    for option in options:
        if not re.fullmatch(r"--[a-z][a-z-]*(=.*)?", option):
            raise InputError("expected a long option, such as --mem=8G", value=option)
        if cure := _OWN_OPTIONS.get(option.partition("=")[0]):
            raise InputError(f"submit sets this itself; {cure}", value=option)
    return options


def _time_limit(value: Any) -> str:
    text = str(value)  # TOML reads 02:00:00 without quotes as a time of day
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", text):
        raise InputError("expected minutes, HOURS:MINUTES:SECONDS or DAYS-HOURS, such as 2:00:00")
    return text


class Cluster(Options):
    """What each task of a SLURM array asks for."""

    partition = Option(optional(_line), None, "NAME", "the partition (default: the cluster's)")
    account = Option(optional(_line), None, "NAME", "the account to charge")
    time = Option(
        optional(_time_limit),
        None,
        "H:MM:SS",
        "each task's time limit, at which it requeues itself (default: from the estimated cost)",
    )
    nodes = Option(optional(count(1, 10**6)), None, "N", "nodes for each array task (default 1)")
    tasks = Option(
        optional(count(1, 2**31 - 1)),
        None,
        "N",
        "MPI ranks for each array task, on all its nodes together (default: one a node)",
    )
    launcher = Option(
        optional(_line),
        None,
        "COMMAND",
        "what starts the ranks, such as 'srun --mpi=pmix' (default: mpirun)",
    )
    setup = Option(
        _script, (), "LINE", "a shell line to run first, such as 'module load openmpi'", many=True
    )
    throttle = Option(optional(count()), None, "N", "the most array tasks to run at once")
    units_per_task = Option(
        optional(count()),
        None,
        "N",
        "replications to pack into each array task (default: at least a minute's work)",
    )
    sbatch = Option(
        _sbatch_options, (), "OPTION", "any other option, as in --sbatch=--mem=8G", many=True
    )

    def check(self) -> None:
        if self.ranks < (self.nodes or 1):
            raise InputError(f"must be at least the {self.nodes} nodes", "tasks", self.tasks)

    @property
    def ranks(self) -> int:
        return self.tasks or self.nodes or 1

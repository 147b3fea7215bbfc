"""Checks on how the ranks of a script call `run`."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

from mpiqueue.core.errors import Error
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.sweep import Sweep, check_model
from mpiqueue.model.description import Description, digest
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.launcher import launched


def warn(text: str) -> None:
    with contextlib.suppress(OSError):  # the log may be on a disk that is full
        print(f"warning: {text}", file=sys.stderr, flush=True)


def agreed_settings(model: Any, read: Callable[[], Settings], world: Group) -> Settings:
    """This rank's settings. Bad arguments on any rank are raised on all of them. Collective."""
    try:
        if not isinstance(model, Sweep):
            check_model(model)
        settings = read()
    except Error as error:
        # Only its words travel, since the bad value may not survive pickling.
        with contextlib.suppress(Error):
            _exchange(type(error)(f"{error} (on rank {world.rank})"), world)
        error.shared = True
        raise
    if world.size > 1:
        _exchange(_fingerprint(model), world)
    return settings


def _exchange(mine: str | Error, world: Group) -> None:
    everyone = world.gather(mine)
    world.on_leader(lambda: _compare(everyone))


def _fingerprint(model: Description | Sweep) -> str:
    return digest([getattr(model, "model", "sweep"), model.as_dict()])


def _compare(everyone: list[str | Error]) -> None:
    for item in everyone:
        if isinstance(item, Error):
            raise item
    if others := [rank for rank, item in enumerate(everyone) if item != everyone[0]]:
        who = f"rank {others[0]}" + (f" and {len(others) - 1:,} more" if others[1:] else "")
        warn(
            f"{who} passed a different model from rank 0's, and only rank 0's is run; for several "
            "models, pass one Sweep on every rank, or give each model its own communicator"
        )


@functools.cache
def warn_if_launched() -> None:
    """For a run that writes a file without a communicator. Once is enough."""
    rank, size = launched()
    if rank == 0 and size > 1:
        warn(
            f"{size} processes were launched, but run() has no comm, so each does a whole run "
            "alone; pass comm=MPI.COMM_WORLD to share one, or comm=MPI.COMM_SELF if each has its "
            "own model and file"
        )

"""Options that say how and where to run. None of them changes the numbers."""

import os
from pathlib import Path
from typing import Any

from mpiqueue.errors import InputError
from mpiqueue.options import Option, Options, count, optional, switch


def file_name(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise InputError("expected a file name")
    return Path(os.path.expanduser(value))  # noqa: PTH111 - Path's raises for an unknown user


class Settings(Options):
    ranks_per_run = Option(
        optional(count(1, 2**31 - 1)),
        None,
        "N",
        "ranks that share one replication (default: whatever should finish soonest)",
    )
    out = Option(
        optional(file_name), None, "FILE", "the result file (default: a name under results/)"
    )
    force = Option(switch, False, None, "run again, and replace the file if it exists")

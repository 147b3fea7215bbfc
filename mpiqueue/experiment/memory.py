"""Refuses a run that cannot fit in memory, before it starts."""

import contextlib
import functools
import os
import resource
from pathlib import Path

from mpiqueue.description import Case
from mpiqueue.errors import InputError

#: Running, gathering and merging each hold a replication's tallies once more, in whole or in part.
_COPIES_UNDER_WAY = 4
#: A result that stays in memory has the tallies, and the datasets that are read from it.
_COPIES_KEPT = 2
#: Bytes for every replication in any run, as their numbers are listed whole.
_NUMBER = 16


@functools.cache
def _limit() -> int:
    """The memory of this node, or of this job's control group if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            leaf = "memory.limit_in_bytes" if controllers else "memory.max"
            if controllers in ("", "memory"):
                for group in (Path(name), *Path(name).parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(
                            int(Path(f"/sys/fs/cgroup/{controllers}{group}", leaf).read_text())
                        )
    return min(limits)


def check_memory(case: Case, ranks_on_node: int, at_once: int = 0, *, spill: bool = False) -> None:
    """`at_once` replications, or else all, are under way at a time. With `spill`, the finished ones
    go to disk."""
    working, each = case.memory
    replications = case.description.replications
    at_once = at_once or replications
    resting = 0 if spill else _COPIES_KEPT * each * (replications - at_once)
    kept = _COPIES_UNDER_WAY * each * at_once + _NUMBER * replications + resting
    needed, limit = working * ranks_on_node + kept, _limit()
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if 0 < own_limit < working + kept:
        needed, limit = working + kept, own_limit
    if needed > limit:
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB; ask for fewer queues, replications, records or statistics"
            + ", or write the result to a file"
            * (needed - resting <= limit)
        )

"""How much of a run to hold at a time, and whether it fits, before it starts."""

import contextlib
import functools
import os
import resource
import shutil
from pathlib import Path

from mpiqueue.core.errors import InputError
from mpiqueue.core.numbers import quantity
from mpiqueue.model.description import Case
from mpiqueue.model.visits import ROW_BYTES

#: Gathering, joining and the datasets each hold the tallies once more, in whole or in part.
_COPIES = 4
#: Bytes for every replication in any run, as their numbers are listed whole.
_NUMBER = 16
#: Bytes of one case's tallies to take on at a time, when finished ones can go to disk.
_PORTION = 1 << 24
#: The shards, the result's tallies and its datasets are each about as large as the tallies.
_COPIES_ON_DISK = 3


def portion(case: Case, groups: int) -> int:
    """The replications to take on at a time: as many for each group of ranks."""
    return groups * max(_PORTION // (groups * case.memory.kept), 1)


def disk_shortage(out: Path, tallies: int) -> str | None:
    """A warning if the disk may be too small. It is no error, since some tallies compress well."""
    with contextlib.suppress(OSError):
        needed, free = _COPIES_ON_DISK * tallies, shutil.disk_usage(out.parent).free
        if needed > free:
            return (
                f"{out} may need {needed / 1e9:,.1f} GB of disk, and {free / 1e9:,.1f} GB is free"
            )
    return None


def expected_rows(case: Case) -> float:
    """About how many rows one replication adds to the record of visits, if there is one."""
    record = case.description.visit_record(case)
    return 0 if record is None else record.expected_rows()


def check_record(out: Path, rows: float, spooled: float) -> None:
    """Refuse to record more visits than the disk can hold. Some have yet to be `spooled` too."""
    with contextlib.suppress(OSError):
        folder = next(x for x in out.absolute().parents if x.exists())
        if rows and (needed := ROW_BYTES * (rows + spooled)) > (
            free := shutil.disk_usage(folder).free
        ):
            raise InputError(
                f"about {quantity(rows)} visits need {needed / 1e9:,.1f} GB of disk"
                f"{' with their temporary copy' * bool(spooled)}, and "
                f"{free / 1e9:,.1f} GB is free; record a shorter run, or fewer replications",
                "record",
                "all",
            )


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


def check_memory(case: Case, ranks_on_node: int, at_once: int | None = None) -> None:
    """`at_once` is how many replications are in memory at a time, if the rest are on disk."""
    working, each = case.memory
    replications = case.description.replications
    kept = _COPIES * each * (at_once or replications) + _NUMBER * replications
    needed, limit = working * ranks_on_node + kept, _limit()
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if 0 < own_limit < working + kept:
        needed, limit = working + kept, own_limit
    if needed > limit:
        cure = "ask for fewer queues, replications, records or statistics"
        if not at_once and case.cap is None and needed - kept + _COPIES * each <= limit:
            cure += ", or write the result to a file"
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB; {cure}"
        )

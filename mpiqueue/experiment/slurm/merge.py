"""Joins a job's shards into its result file."""

from pathlib import Path

from mpiqueue.core.atomic import check_writable, sole_writer
from mpiqueue.core.errors import Error
from mpiqueue.experiment import assembly
from mpiqueue.experiment.parts import CHECKPOINT, Parts, StoredWork
from mpiqueue.experiment.prepared import PreparedSweep
from mpiqueue.experiment.runner import Finished
from mpiqueue.experiment.slurm.status import overrides_result
from mpiqueue.experiment.slurm.submission import submissions


def checked_work(prepared: PreparedSweep, parts: Parts, *, force: bool = False) -> StoredWork:
    """What there is to merge, provided that every file is fit for it."""
    force = force or any(map(overrides_result, submissions(parts.folder)))
    stored_work = StoredWork(prepared, parts, force=force)
    stored_work.refuse(
        stored_work.unusable, "move such files away, and submit again for what is missing"
    )
    stored_work.refuse(stored_work.duplicates, "remove the copy")
    return stored_work


def merge(
    prepared: PreparedSweep, out: Path, *, partial: bool = False, force: bool = False
) -> Finished:
    """The shards stay, since tasks may be adding to them."""
    from mpiqueue.store import hdf5

    parts = Parts(out)
    if not parts.files() and not out.exists():
        raise Error(f"there is nothing to merge in {parts.folder}; see mpiqueue status")
    check_writable(out)
    with sole_writer(out):
        stored_work = checked_work(prepared, parts, force=force)
        if stored_work.complete:
            return Finished(hdf5.read_all(out), True, 0)
        short = assembly.add_replications(prepared, stored_work.inventory)
        members = prepared.distinct().values()
        wanted = sum(len(member.replications) for member in members)
        present = sum(len(piece.replications) for piece in stored_work.inventory.all_finished())
        if not present:
            raise Error("no replication has finished; see mpiqueue status")
        if short and not partial:
            raise Error(
                f"the precision is not met, and needs at least {wanted - present:,} replications "
                f"beyond these {present:,}: mpiqueue status says whether they are on their way, "
                "submit or run adds them, and merge --partial joins what there is"
            )
        if present < wanted and not partial:
            raise Error(
                f"{wanted - present:,} of {wanted:,} replications have not finished: mpiqueue "
                "status says why, submit sends them again, and merge --partial joins the rest"
            )
        prepared.check_disk(out, stored_work.inventory)
        results = assembly.write(prepared, stored_work.inventory, out, replace=stored_work.replace)
        if present == wanted:
            parts.discard([*parts.files(f"{CHECKPOINT}-*"), *parts.spools()])
    return Finished(results, False, 0)

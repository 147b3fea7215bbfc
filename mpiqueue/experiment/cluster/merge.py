"""Joins a job's shards into its result file."""

from pathlib import Path

from mpiqueue.errors import Error
from mpiqueue.experiment import assembly
from mpiqueue.experiment.cluster.standing import overrides_result
from mpiqueue.experiment.cluster.submission import submissions
from mpiqueue.experiment.parts import CHECKPOINT, Parts, Survey
from mpiqueue.experiment.roster import Roster
from mpiqueue.experiment.runner import Finished
from mpiqueue.store.atomic import check_writable, sole_writer


def merge(roster: Roster, out: Path, *, partial: bool = False, force: bool = False) -> Finished:
    """The shards stay, since tasks may be adding to them."""
    from mpiqueue.store import hdf5

    parts = Parts(out)
    if not parts.files() and not out.exists():
        raise Error(f"there is nothing to merge in {parts.folder}; see mpiqueue status")
    check_writable(out)
    with sole_writer(out):
        force = force or any(map(overrides_result, submissions(parts.folder)))
        survey = Survey(roster, parts, force=force)
        survey.refuse(survey.unusable, "move such files away, and submit again for what is missing")
        survey.refuse(survey.duplicates, "remove the copy")
        if survey.complete:
            return Finished(hdf5.read_all(out), True, 0)
        members = roster.distinct().values()
        wanted = sum(len(member.replications) for member in members)
        present = sum(len(piece.replications) for piece in survey.ledger.all_finished())
        if not present:
            raise Error("no replication has finished; see mpiqueue status")
        if present < wanted and not partial:
            raise Error(
                f"{wanted - present:,} of {wanted:,} replications have not finished: mpiqueue "
                "status says why, submit sends them again, and merge --partial joins the rest"
            )
        results = assembly.write(roster, survey.ledger, out, replace=survey.replace)
        if present == wanted:
            parts.discard(parts.files(f"{CHECKPOINT}-*"))
    return Finished(results, False, 0)

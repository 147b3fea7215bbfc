"""Gathers a case's record of visits from wherever its rows are, for the result file."""

import functools
from collections.abc import Iterator
from pathlib import Path

from mpiqueue.experiment.agreement import warn
from mpiqueue.experiment.inventory import Piece
from mpiqueue.experiment.parts import Parts
from mpiqueue.model.visits import VisitRecord
from mpiqueue.stats.tallies import Arrays
from mpiqueue.store import hdf5, visits
from mpiqueue.store.spool import SpoolReader


class StoredRows:
    """The rows that the ranks have spooled, and those in the result that is to be replaced."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._spools, self._warned = parts, SpoolReader(parts.spools()), False

    def close(self) -> None:
        self._spools.close()

    def of(self, pieces: list[Piece], record: VisitRecord) -> visits.Visits:
        """The rows of a case's finished pieces, which are in order."""
        return visits.Visits(record.labels, functools.partial(self._rows, pieces, record))

    def _rows(self, pieces: list[Piece], record: VisitRecord) -> Iterator[Arrays]:
        case_id, horizon = pieces[0].case_id, pieces[0].done

        def rerun(replications: range) -> Iterator[Arrays]:
            if not self._warned:
                self._warned = True
                warn(
                    f"{self._parts.folder} lacks some rows of the record, so their replications "
                    "are run once more, on one rank"
                )
            return record.rerun([replications])

        for stored, replications in _consecutive(pieces, self._parts.out):
            if stored and case_id in self._groups:
                with hdf5.opened(self._parts.out, again=True) as file:
                    yield from visits.read(file[self._groups[case_id]], replications)
            else:
                yield from self._spools.rows(case_id, horizon, replications, rerun)

    @functools.cached_property
    def _groups(self) -> dict[str, str]:
        """Where the earlier result has the record of each case id."""
        with hdf5.opened(self._parts.out, again=True) as file:
            names = [visits.GROUP, *(f"{name}/{visits.GROUP}" for name in file if "case_" in name)]
            return {file[x].attrs.get(visits.CASE_ID): x for x in names if x in file}


def _consecutive(pieces: list[Piece], out: Path) -> list[tuple[bool, range]]:
    """The pieces' replications, joined where they can be, and whether the file `out` has them."""
    found: list[tuple[bool, range]] = []
    for piece in pieces:
        stored, own = piece.path == out, piece.replications
        if found and (found[-1][0], found[-1][1].stop) == (stored, own.start):
            own = range(found.pop()[1].start, own.stop)
        found.append((stored, own))
    return found

"""Which replications of which cases are finished or under way, in memory or in files."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpiqueue.experiment import schema
from mpiqueue.experiment.effort import Effort
from mpiqueue.model.pack import Pack
from mpiqueue.stats.tallies import Record

if TYPE_CHECKING:
    from mpiqueue.store.pieces import Reader, Stored


@dataclass
class Piece:
    """Consecutive replications of one case: a Record once finished, and until then a Pack."""

    case_id: str
    replications: range
    finished: bool
    done: int  #: how far each replication has come: see `Case.horizon`
    effort: Effort
    content: "Record | Pack | Stored"

    @classmethod
    def of(cls, case_id: str, content: Record | Pack, effort: Effort) -> "Piece":
        done = content.horizon if isinstance(content, Record) else content.done
        finished = isinstance(content, Record)
        return cls(case_id, content.replications, finished, done, effort, content)

    @property
    def path(self) -> Path | None:
        return None if isinstance(self.content, Record | Pack) else self.content.path

    def facts(self) -> dict[str, Any]:
        """Its row in a file's index."""
        row = schema.Row(self.case_id, self.replications, self.finished, self.done, self.effort)
        return schema.stored_row(row)

    def tree(self) -> dict[str, Any]:
        """Its content, as it is stored."""
        if not isinstance(self.content, Record | Pack):
            raise TypeError("this piece is in a file already")
        return schema.tree(self.content)

    def record(self, reader: "Reader | None") -> Record:
        if isinstance(self.content, Record):
            return self.content
        return schema.record(self.replications, self._read(reader))

    def pack(self, reader: "Reader | None") -> Pack:
        if isinstance(self.content, Pack):
            return self.content
        return schema.pack(self.replications, self._read(reader))

    def _read(self, reader: "Reader | None") -> dict[str, Any]:
        if reader is None or isinstance(self.content, Record | Pack):
            raise TypeError("this piece is not of the kind asked for")
        return reader.read(self.content)


def pieces_in(path: Path) -> tuple[dict[str, Any], list[Piece]]:
    """A file's attributes and its pieces, whose content stays in the file."""
    from mpiqueue.store import pieces

    attributes, rows = pieces.index(path)
    return attributes, [Piece(*schema.row(row), where) for row, where in rows]


def reader_for(pieces: Iterable[Piece]) -> contextlib.AbstractContextManager["Reader | None"]:
    """A reader if any piece is in a file. A run that stores nothing never loads HDF5."""
    if all(piece.path is None for piece in pieces):
        return contextlib.nullcontext()
    from mpiqueue.store.pieces import Reader

    return contextlib.closing(Reader())


def without(wanted: Iterable[range], taken: Iterable[range]) -> list[range]:
    """The replications of `wanted` that are not `taken`."""
    left, holes = [], sorted(taken, key=lambda part: part.start)
    for part in wanted:
        start = part.start
        for hole in holes:
            if hole.start < part.stop and hole.stop > start:
                left.append(range(start, hole.start))
                start = hole.stop
        left.append(range(start, part.stop))
    return [part for part in left if part]


class Inventory:
    """Pieces by case id. No replication is in two of them, so none can be counted twice."""

    def __init__(self) -> None:
        self.finished: dict[str, list[Piece]] = defaultdict(list)
        self.unfinished: dict[str, list[Piece]] = defaultdict(list)

    def take_finished(self, pieces: Iterable[Piece]) -> list[tuple[Piece, Piece]]:
        """Enter finished pieces. Gives each one that is left out, with one that it overlaps."""
        offered: dict[str, list[Piece]] = defaultdict(list)
        for piece in pieces:
            offered[piece.case_id].append(piece)
        clashes = []
        for case_id, candidates in offered.items():
            held = self.finished[case_id]
            kept: list[Piece] = []
            for piece in sorted(candidates, key=lambda piece: piece.replications.start):
                rival = next((x for x in [*kept[-1:], *held] if _overlap(x, piece)), None)
                if rival is None:
                    kept.append(piece)
                else:
                    clashes.append((piece, rival))
            held += kept
        return clashes

    def take_unfinished(self, pieces: list[Piece], wanted: dict[str, list[range]]) -> None:
        """Load the wanted parts of some checkpoints' packs, the furthest on first."""
        with reader_for(pieces) as reader:
            for piece in sorted(pieces, key=lambda piece: -piece.done):
                parts = self.untouched(piece.case_id, wanted.get(piece.case_id, []))
                parts = without([piece.replications], without([piece.replications], parts))
                if not parts:
                    continue
                pack = piece.pack(reader)
                for part in parts:
                    effort = piece.effort.times(len(part) / len(piece.replications))
                    self.unfinished[piece.case_id].append(
                        dataclasses.replace(
                            piece, replications=part, effort=effort, content=pack.part(part)
                        )
                    )

    def missing(self, case_id: str, wanted: Iterable[range]) -> list[range]:
        return without(wanted, (piece.replications for piece in self.finished.get(case_id, ())))

    def untouched(self, case_id: str, wanted: Iterable[range]) -> list[range]:
        begun = (piece.replications for piece in self.unfinished.get(case_id, ()))
        return without(self.missing(case_id, wanted), begun)

    def all_finished(self) -> Iterator[Piece]:
        return (piece for pieces in self.finished.values() for piece in pieces)

    def all_unfinished(self) -> list[Piece]:
        return [piece for pieces in self.unfinished.values() for piece in pieces]


def _overlap(one: Piece, other: Piece) -> bool:
    a, b = one.replications, other.replications
    return a.start < b.stop and b.start < a.stop

"""The folder OUT.parts, which holds the shards and checkpoints of work towards the file OUT.

Each file has one writer, appears whole and never changes. A shard holds finished replications, and
a checkpoint those under way. A checkpoint is removed only once a later one is in place. A spool
holds rows of a record of visits, and is whole before any shard or checkpoint that has come as far.
"""

import contextlib
import math
import os
import uuid
from collections.abc import Container, Iterable
from pathlib import Path

from mpiqueue.core.atomic import reason, remove_leftovers
from mpiqueue.core.errors import Error, InputError
from mpiqueue.experiment.inventory import Inventory, Piece, pieces_in
from mpiqueue.experiment.prepared import PreparedSweep

SHARD, CHECKPOINT = "shard", "checkpoint"
SPOOL_SUFFIX = ".rows"
REMOVE_OR_FORCE = "choose another output file, or discard such files with --force"
_CURE = "choose another output file, or replace it with --force"


class Parts:
    """`writer` names this process's files: "local", or an array task's label."""

    def __init__(self, out: Path, writer: str = "local") -> None:
        self.out, self.writer = out, writer
        self.folder = Path(f"{out}.parts")
        #: Checkpoints that the next one makes needless.
        self.superseded: list[Path] = []

    def files(self, pattern: str = "[!.]*", suffix: str = ".h5") -> list[Path]:
        if not os.path.isdir(self.folder):  # noqa: PTH112 - Path's raises for an overlong name
            return []
        return sorted(self.folder.glob(f"{pattern}{suffix}"))

    def spools(self) -> list[Path]:
        return self.files("spool-*", SPOOL_SUFFIX)

    def useless_spools(self, case_ids: Container[str]) -> list[Path]:
        """Those that are damaged, or have rows of none of these cases."""
        if not (paths := self.spools()):
            return []
        from mpiqueue.store.spool import blocks_in

        return [x for x in paths if not any(case_id in case_ids for case_id, _ in blocks_in(x))]

    def new_spools(self, ranks: int) -> list[Path]:
        """A name for each rank to write to."""
        with contextlib.suppress(OSError):  # the ranks will say so
            self.folder.mkdir(parents=True, exist_ok=True)
        name = f"spool-{self.writer}-{uuid.uuid4().hex[:10]}"
        return [self.folder.absolute() / f"{name}-{rank}{SPOOL_SUFFIX}" for rank in range(ranks)]

    def merged(self) -> list[Path]:
        """The files from before the result was written. Any later ones are of a forced run."""
        try:
            written = self.out.stat().st_mtime_ns
            return [path for path in self.files() if path.stat().st_mtime_ns <= written]
        except OSError:
            return []

    def take_over(
        self, inventory: Inventory, checkpoints: list[Piece], wanted: dict[str, list[range]]
    ) -> None:
        """Go on from every earlier writer's checkpoints. No other may be at work."""
        remove_leftovers(self.folder, "*")
        inventory.take_unfinished(checkpoints, wanted)
        self.superseded = list({piece.path for piece in checkpoints if piece.path})

    def save(self, inventory: Inventory) -> None:
        """Store all that is only in memory. Finished pieces then leave it."""
        fresh = [piece for piece in inventory.all_finished() if piece.path is None]
        under_way = inventory.all_unfinished()
        try:
            if fresh:
                self._write(SHARD, fresh)
            written = [self._write(CHECKPOINT, under_way)] if under_way else []
        finally:
            self.discard([])
        self.discard(self.superseded)
        self.superseded = written

    def _write(self, kind: str, pieces: list[Piece]) -> Path:
        from mpiqueue.store import hdf5
        from mpiqueue.store.pieces import Stored, Writer

        path = self.folder / f"{kind}-{self.writer}-{uuid.uuid4().hex[:10]}.h5"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise Error(f"cannot write {self.folder}: {reason(error)}") from None
        with hdf5.create(path, kind, replace=True) as file:
            writer = Writer(file)
            for piece in pieces:
                writer.add(piece.facts(), piece.tree())
            places = writer.finish()
        if kind == SHARD:
            for piece, place in zip(pieces, places, strict=True):
                piece.content = Stored(path, *place)
        return path

    def discard(self, paths: Iterable[Path]) -> None:
        """Remove some files, and the folder if that empties it."""
        for path in paths:
            with contextlib.suppress(OSError):
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()


class StoredWork:
    """What the result file and its parts hold of a job, and what is wrong with any of them."""

    def __init__(
        self,
        prepared: PreparedSweep,
        parts: Parts,
        *,
        force: bool = False,
        ignore: Iterable[Path] = (),
    ) -> None:
        self.inventory = Inventory()
        #: Whether the result file is there and may be replaced, and whether it is this very job's.
        self.replace, self.complete = force, False
        self.checkpoints: list[Piece] = []
        #: Files that are damaged or of another job, and then those that repeat another's work.
        self.unusable: dict[Path, str] = {}
        self.duplicates: dict[Path, str] = {}
        members = prepared.distinct()
        self._counts = {
            case_id: math.inf if member.extends else len(member.replications)
            for case_id, member in members.items()
        }
        if not force and os.path.isfile(parts.out):  # noqa: PTH113 - as above
            self._read_result(parts.out, prepared.key)
        shards: list[Piece] = []
        for path in sorted(set(parts.files()) - set(ignore)):
            for piece in self._read_part(path):
                (shards if piece.finished else self.checkpoints).append(piece)
        for piece, rival in Inventory().take_finished(shards):
            if piece.path is not None:
                cause = f"{piece.path} repeats replications that {rival.path} holds"
                self.duplicates[piece.path] = cause
        self.inventory.take_finished(shards)
        for piece in (*self.inventory.all_finished(), *self.checkpoints):
            if piece.replications.stop > len(members[piece.case_id].replications):
                prepared.extend(piece.case_id, piece.replications.stop)

    def _foreign(self, pieces: list[Piece]) -> bool:
        return any(x.replications.stop > self._counts.get(x.case_id, 0) for x in pieces)

    def _read_result(self, path: Path, key: str) -> None:
        try:
            attributes, pieces = pieces_in(path)
        except InputError as error:
            raise InputError(f"{error}; {_CURE}") from None
        if self._foreign(pieces):
            ours = any(piece.case_id in self._counts for piece in pieces)
            what = "cases or replications that this job lacks" if ours else None
            raise InputError(f"{path} holds {what or 'the result of a different run'}; {_CURE}")
        self.inventory.take_finished(pieces)
        self.replace = True
        self.complete = attributes.get("key") == key and not attributes.get("partial")

    def _read_part(self, path: Path) -> list[Piece]:
        try:
            attributes, pieces = pieces_in(path)
        except InputError as error:
            if path.exists():  # a running task may have replaced its checkpoint
                self.unusable[path] = str(error)
            return []
        if self._foreign(pieces):
            self.unusable[path] = (
                f"{path} is a {attributes['kind']} of another job, or of this one before an edit"
            )
            return []
        return pieces

    def refuse(self, faults: dict[Path, str], cure: str) -> None:
        if faults:
            causes = list(faults.values())
            causes[3:] = [f"and {len(causes) - 3:,} more like them"] * (len(causes) > 3)
            raise InputError(f"{'; '.join(causes)}; {cure}")

"""The rows of a record of visits on their way to the result file.

Each rank writes the blocks that it simulates to a file of its own. A seed decides the sample path,
so a block holds the same rows whoever wrote it, and whenever. A replication's record is therefore
any chain of blocks from its start to its end, and a block that was written twice does no harm.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from mpiqueue.core.errors import Error, InputError
from mpiqueue.model.visits import Block, in_order
from mpiqueue.stats.tallies import Arrays
from mpiqueue.store import hdf5, pieces

KIND = "spool"

_Placed = tuple[Block, pieces.Stored]


class SpoolWriter:
    """A context in which blocks go to a file, which gets its name at the end if there were any.

    A failure to write does not end the run, since rows can be made again. It is kept in `failure`.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._open = path, contextlib.ExitStack()
        self._writer: pieces.Writer | None = None
        self.failure: str | None = None

    def add(self, case_id: str, block: Block, rows: Arrays) -> None:
        if self.failure is not None:
            return
        facts = {"lineage": case_id, "from": block.first, "to": block.end}
        facts |= {"first": block.replications.start + 1, "last": block.replications.stop}
        with self._noting_failure(), self._open:
            if self._writer is None:
                file = self._open.enter_context(hdf5.create(self._path, KIND, replace=True))
                self._writer = pieces.Writer(file)
            self._writer.add(facts, rows)
            self._open = self._open.pop_all()  # only a failure is to close the file here

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except Error as error:
            self.failure, self._writer = str(error), None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if error[0] is not None:
            self._open.__exit__(*error)  # which removes the file, as no checkpoint will follow
        elif self._writer is not None:
            with self._noting_failure(), self._open:
                self._writer.finish()


def blocks_in(path: Path) -> list[tuple[str, _Placed]]:
    """Each block of a file, with its case id. One that cannot be read has none."""
    try:
        rows = pieces.index(path)[1]
    except InputError:
        return []
    return [
        (x["lineage"], (Block(range(x["first"] - 1, x["last"]), x["from"], x["to"]), where))
        for x, where in rows
    ]


class SpoolReader:
    """Reads the rows back from some files."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._blocks: dict[str, list[_Placed]] = defaultdict(list)
        for path in paths:
            for case_id, placed in blocks_in(path):
                self._blocks[case_id].append(placed)
        self._reader = pieces.Reader()

    def close(self) -> None:
        self._reader.close()

    def rows(
        self,
        case_id: str,
        horizon: int,
        replications: range,
        otherwise: Callable[[range], Iterable[Arrays]],
    ) -> Iterator[Arrays]:
        """In order. Those of replications that lack some block come from `otherwise`."""
        later = sorted(self._blocks[case_id], key=lambda x: -x[0].replications.start)
        start, own = replications.start, list[_Placed]()
        while start < replications.stop:
            while later and later[-1][0].replications.start <= start:
                own.append(later.pop())
            own = [x for x in own if start in x[0].replications]
            if chain := _chain(own, horizon):
                stop = min(replications.stop, *(block.replications.stop for block, _ in chain))
                yield from in_order((self._read(where) for _, where in chain), range(start, stop))
            else:
                stop = min([replications.stop, *(x[0].replications.start for x in later[-1:])])
                yield from otherwise(range(start, stop))
            start = stop

    def _read(self, where: pieces.Stored) -> Arrays:
        try:
            return self._reader.read(where)
        except InputError as error:
            raise InputError(f"{error}; remove it, and its rows will be made again") from None


def _chain(blocks: list[_Placed], horizon: int) -> list[_Placed]:
    """Blocks that lead from the start of a replication to its end, or none if there is a gap."""
    ending: dict[int | None, _Placed] = {}
    for block, where in sorted(blocks, key=lambda x: x[0].first):
        reached = block.first == 0 or block.first in ending
        if reached and (block.end is not None or block.first == horizon):
            ending.setdefault(block.end, (block, where))
    chain = [ending[None]] if None in ending else []
    while chain and (first := chain[-1][0].first):
        chain.append(ending[first])
    return chain[::-1]

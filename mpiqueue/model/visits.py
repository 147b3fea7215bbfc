"""A row for each visit of a run, which is too many to hold at once."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from mpiqueue.parallel.group import Group
from mpiqueue.stats.tallies import Arrays, stack

if TYPE_CHECKING:
    from mpiqueue.model.description import Engine

#: The columns and their types. Those of `VisitRecord.labels` hold indexes into their labels.
COLUMNS = {
    "replication": "u4",
    "customer": "i8",
    "class": "i2",
    "station": "i2",
    "arrival": "f8",
    "start": "f8",
    "departure": "f8",
    "outcome": "i1",
}
ROW_BYTES = sum(int(kind[1]) for kind in COLUMNS.values())


class Block(NamedTuple):
    """Names the visits that end between two positions of some replications, which count from 0.

    A block of several replications is of a run so short that all its rows fit in memory.
    """

    replications: range
    first: int  #: in the unit of `Case.horizon`
    #: None for the last block, which follows out those inside, if the run ends at `first`.
    end: int | None


#: Takes a block and its rows, which are in order of replication and then of departure.
Keep = Callable[[Block, Arrays], None]


def in_order(blocks: Iterable[Arrays], replications: range) -> Iterator[Arrays]:
    """The rows of some replications, from those of blocks that follow each other along the run."""
    if len(replications) > 1:
        rows = stack(list(blocks))
        order = rows["replication"].argsort(kind="stable")
        blocks = [{name: column[order] for name, column in rows.items()}]
    bounds = np.array([replications.start, replications.stop], COLUMNS["replication"])
    for rows in blocks:
        start, stop = rows["replication"].searchsorted(bounds, side="right")
        yield {name: column[start:stop] for name, column in rows.items()}


class VisitRecord(Protocol):
    labels: dict[str, list[str]]

    def expected_rows(self) -> float:
        """In one replication."""

    def engine(self, group: Group, keep: Keep) -> "Engine":
        """The model's engine, with each block given to `keep` on one of the group's ranks."""

    def rerun(self, replications: Iterable[range]) -> Iterator[Arrays]:
        """The same rows in order, a few at a time, from running some replications once more."""

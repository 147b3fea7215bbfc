"""A row for each visit of a run, which is too many to hold at once."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from mpiqueue.stats.tallies import Arrays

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


class VisitRecord(Protocol):
    labels: dict[str, list[str]]

    def expected_rows(self) -> float:
        """In one replication."""

    def chunks(self, replications: Iterable[range]) -> Iterator[Arrays]:
        """The rows of some replications, which count from 0, in order and a few at a time."""

"""The record of visits, as the columns of a group `visits` beside a result's datasets."""

import functools
import json
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpiqueue.model.visits import COLUMNS
from mpiqueue.stats.tallies import Arrays

if TYPE_CHECKING:
    import h5py
    import pandas as pd

GROUP = "visits"
#: The attribute by which a larger job finds the rows that it can copy.
CASE_ID = "lineage"
NO_RECORD = "this run has no record of visits; run a network with --record all"
#: Rows in a chunk of the file, and those that are read at a time.
_CHUNK, _READ = 1 << 13, 1 << 17


class Visits(NamedTuple):
    """`labels` has the names that some columns' numbers stand for. `chunks` gives the rows."""

    labels: dict[str, list[str]]
    chunks: Callable[[], Iterable[Arrays]]

    def held(self) -> "Visits":
        """The same with its rows in memory, so that it can be pickled."""
        return Visits(self.labels, functools.partial(list, list(self.chunks())))

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        parts = list(self.chunks())
        columns: dict[str, Any] = {
            name: np.concatenate([np.empty(0, kind), *(part[name] for part in parts)])
            for name, kind in COLUMNS.items()
        }
        for name, labels in self.labels.items():
            columns[name] = pd.Categorical.from_codes(columns[name], labels)
        return pd.DataFrame(columns, copy=False)


def write(
    parent: "h5py.Group", visits: Visits, case_id: str, checks: Iterable[Callable[[], None]]
) -> None:
    """The `checks` are called after each chunk, and may raise to give up."""
    group, rows = parent.create_group(GROUP), 0
    group.attrs[CASE_ID] = case_id
    columns = {
        name: group.create_dataset(
            name, (0,), kind, maxshape=(None,), chunks=(_CHUNK,), fletcher32=True
        )
        for name, kind in COLUMNS.items()
    }
    for name, labels in visits.labels.items():
        columns[name].attrs["labels"] = json.dumps(labels)
    for chunk in visits.chunks():
        first, rows = rows, rows + len(chunk["customer"])
        for name, column in columns.items():
            column.resize((rows,))
            column[first:] = chunk[name]
        for check in checks:
            check()


def labels_in(group: "h5py.Group") -> dict[str, list[str]]:
    return {x: json.loads(own.attrs["labels"]) for x, own in group.items() if "labels" in own.attrs}


def read(group: "h5py.Group", replications: range | None = None) -> Iterator[Arrays]:
    """All the rows, or those of some replications, which count from 0."""
    numbers = group["replication"]
    start, stop = 0, len(numbers)
    if replications is not None:
        start, stop = (bisect(numbers, x) for x in (replications.start, replications.stop))
    for first in range(start, stop, _READ):
        yield {name: group[name][first : min(first + _READ, stop)] for name in COLUMNS}

"""One case's result, whether just computed or stored."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.stats.datasets import SYSTEM, TABLES, Estimate, Variable
from mpiqueue.store.visits import NO_RECORD, Visits

if TYPE_CHECKING:
    import pandas as pd


@dataclass(eq=False, repr=False)
class Result:
    """The estimates and datasets of a run. `result["departure"]` is a NumPy array, and
    `print(result)` shows the summary."""

    attributes: dict[str, Any]
    variables: Mapping[str, Variable]
    path: Path | None = None
    #: Gives the estimate of a metric at a place, if there is one, without making all the TABLES.
    find: Callable[[str, str], Estimate | None] | None = None
    #: Gives the rows of `visits`, if there are any, a few at a time.
    record: Visits | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"find": None, "record": self.record and self.record.held()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.variables:
            raise KeyError(unknown("dataset", name, self.variables))
        return self.variables[name].data

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __iter__(self) -> Iterator[str]:
        """The names of the datasets."""
        return iter(self.variables)

    @property
    def description(self) -> dict[str, Any]:
        """The job that was run, with the keys of a job file."""
        return json.loads(self.attributes["description"])

    @property
    def case(self) -> int:
        """Its number in its sweep, from 1."""
        return self.attributes.get("case", 1)

    @property
    def swept(self) -> dict[str, Any]:
        """The values that its sweep gave it."""
        return json.loads(self.attributes.get("swept", "{}"))

    @property
    def notes(self) -> list[str]:
        """Warnings about what the estimates can and cannot claim."""
        return json.loads(self.attributes["notes"])

    @property
    def visits(self) -> "pd.DataFrame":
        """A row for each visit to a station, if the run was asked to record them."""
        if self.record is None:
            raise InputError(NO_RECORD)
        return self.record.frame()

    def estimate(self, metric: str, place: int | str = SYSTEM) -> Estimate:
        """One estimate, at a queue's number, a station's name or the whole system."""
        if self.find is not None and (known := self.find(metric, str(place))):
            return known
        metrics = self["metric"].tolist()
        if metric not in metrics:
            raise InputError(unknown("metric", metric, metrics))
        for found in self._estimates([metrics.index(metric)], self["place"] == str(place)):
            return found
        places = self["place"][~np.isnan(self["estimate"][metrics.index(metric)])][:10]
        raise InputError(f"{metric} has no estimate at {place!r}; try {', '.join(places)}")

    def estimates(self) -> Iterator[Estimate]:
        """Every estimate, metric by metric."""
        return self._estimates(list(range(len(self["metric"]))), slice(None))

    def _estimates(self, metrics: list[int], places: Any) -> Iterator[Estimate]:
        labels, names = self["metric"].tolist(), self["place"][places].tolist()
        tables = [self[name] for name in TABLES]
        for index in metrics:
            columns = [table[index, places].tolist() for table in tables]
            for place, *numbers in zip(names, *columns, strict=True):
                if found := Estimate.of(labels[index], place, numbers):
                    yield found

    def __str__(self) -> str:
        from mpiqueue.store.table import render

        return render(self)

    def _repr_html_(self) -> str:
        from mpiqueue.store.markup import as_html
        from mpiqueue.store.table import sections

        return as_html(sections(self))

    def __repr__(self) -> str:
        return f"<Result: {self.attributes['title']}>"

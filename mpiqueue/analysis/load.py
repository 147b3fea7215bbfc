"""`mpiqueue.load`: a result file for analysis."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from mpiqueue.analysis.extra import require
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def load(path: str | os.PathLike[str]) -> "Loaded":
    """Open the file of a single run or of a sweep, for its `.dataset` and its `.table`.

    It needs no MPI, and reads numbers only when they are asked for.
    """
    require("mpiqueue.load", "xarray", "pandas")
    from mpiqueue.store import hdf5

    return Loaded(hdf5.read_all(Path(path).expanduser()))


class Loaded:
    """A result file. `results` has its cases as `mpiqueue.run` gives them, with their notes."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self._path = Path(results.path or "").absolute()

    @cached_property
    def cases(self) -> list[Result]:
        """`results`, read once."""
        return list(self.results)

    @cached_property
    def dataset(self) -> "xr.Dataset":
        """The datasets with their labels. A sweep has its swept keys as coordinates."""
        from mpiqueue.analysis.labelled import of_sweep

        if not self.results.keys:
            return self.case(1)
        return of_sweep(self.results, self.cases, self._path)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each estimate, with the columns of `mpiqueue show --format csv`."""
        from mpiqueue.analysis.tidy import table

        return table(self.results.keys, self.cases)

    @cached_property
    def windows(self) -> "pd.DataFrame":
        """A row for each estimate in each window of time, as in `mpiqueue show --windows`."""
        from mpiqueue.analysis.tidy import windows

        return windows(self.results.keys, self.cases)

    @cached_property
    def visits(self) -> "pd.DataFrame":
        """A row for each recorded visit. A sweep's also have their case and its swept values."""
        from mpiqueue.analysis.tidy import visits

        return visits(self.results.keys, self.cases)

    def case(self, number: int) -> "xr.Dataset":
        """Every dataset of the case with this number, from 1."""
        from mpiqueue.analysis.labelled import of_case

        return of_case(self.results.case(number), self._path)

    def __str__(self) -> str:
        return str(self.results)

    def _repr_html_(self) -> str | None:
        return self.results._repr_html_()

    def __repr__(self) -> str:
        partial = ", partial" * self.results.partial
        return f"<Loaded: {self.results.attributes['title']}{partial}; see .dataset and .table>"

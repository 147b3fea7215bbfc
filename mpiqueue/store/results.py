"""The results of a sweep's cases, and the differences between them."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.stats import histogram
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.stats.intervals import Floats, divide, half_width, skew_factor, student
from mpiqueue.store.result import Result


class Difference(NamedTuple):
    """One case's estimate less another's. A number that is missing is NaN."""

    metric: str
    place: str
    estimate: float
    half_width: float  #: of the 95% confidence interval
    paired: bool  #: if not, the half-width is the sum of the two cases' own


class Results(Sequence[Result]):
    """A sweep's results in order. `results[0]` is the first, whose `.swept` gives its values, and
    `print(results)` shows a row for each."""

    def __init__(
        self,
        attributes: dict[str, Any],
        numbers: Sequence[int],
        read: Callable[[int], Result],
        path: Path | None = None,
    ) -> None:
        self.attributes, self.numbers, self.path, self._read = attributes, numbers, path, read

    @property
    def keys(self) -> list[str]:
        """The swept keys. A single run has none."""
        return json.loads(self.attributes.get("swept_keys", "[]"))

    @property
    def partial(self) -> bool:
        """Whether some of the job's cases or replications are missing."""
        return bool(self.attributes.get("partial"))

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Results": ...
    def __getitem__(self, index: int | slice) -> "Result | Results":
        if isinstance(index, slice):
            return self.only(self.numbers[index])
        return self._read(self.numbers[index])

    def only(self, numbers: Iterable[int]) -> "Results":
        return Results(self.attributes, list(numbers), self._read, self.path)

    def case(self, number: int) -> Result:
        """The case with this number, as tables show it: from 1."""
        if number not in self.numbers:
            total = self.attributes.get("cases", 1)
            known = "it is unfinished" if 1 <= number <= total else f"they run from 1 to {total:,}"
            raise InputError(f"there is no case {number}: {known}")
        return self._read(number)

    def difference(
        self, case: int, baseline: int, metric: str, place: int | str = SYSTEM
    ) -> Difference:
        """An estimate of one case less that of another, both given by their numbers."""
        one, other = self.case(case), self.case(baseline)
        wanted = one.estimate(metric, place)[:2]
        other.estimate(metric, place)
        return next(found for found in differences(one, other) if found[:2] == wanted)

    def __str__(self) -> str:
        from mpiqueue.store.sweep_table import render_all

        return render_all(self)

    def _repr_html_(self) -> str | None:
        from mpiqueue.store.markup import as_html
        from mpiqueue.store.sweep_table import sections_of_all

        return as_html(sections_of_all(self, notebook=True)) if len(self) else None

    def __repr__(self) -> str:
        return f"<Results: {self.attributes['title']}>"


def differences(result: Result, baseline: Result) -> Iterator[Difference]:
    """Each estimate that both have, less the baseline's.

    The cases share random numbers, so the interval comes from the differences of their
    replications, or batches, one by one. Where those do not match, the sum of the two half-widths
    holds whatever the correlation.
    """
    rows = {metric: index for index, metric in enumerate(baseline["metric"].tolist())}
    places, ours, theirs = np.intersect1d(
        result["place"].astype(object), baseline["place"].astype(object), return_indices=True
    )
    order = ours.argsort()
    places, ours, theirs = places[order], ours[order], theirs[order]
    paired = (
        "residual" in result
        and "residual" in baseline
        and result.attributes["interval_method"] == baseline.attributes["interval_method"]
        and np.array_equal(result["replication"], baseline["replication"])
    )
    for index, metric in enumerate(result["metric"].tolist()):
        if (row := rows.get(metric)) is None:
            continue
        values = result["estimate"][index, ours] - baseline["estimate"][row, theirs]
        if paired:
            one, other = result["residual"][index][:, ours], baseline["residual"][row][:, theirs]
            widths = half_width(one - other)
            # What each case's own interval has beyond its units' scatter does not cancel.
            plain = np.array([half_width(one), half_width(other)])
            full = np.array(
                [result["half_width"][index, ours], baseline["half_width"][row, theirs]]
            )
            if percentile := re.fullmatch(r"(\w+)_p([\d.]+)", metric):
                name, percent = percentile[1], float(percentile[2])
                bins = np.array(
                    [_blur(result, name, percent)[ours], _blur(baseline, name, percent)[theirs]]
                )
                widened = np.where(full > 1.001 * bins, divide(full, plain), 1)
                widths = widths * np.fmax(widened, 1).max(axis=0) + bins.sum(axis=0)
            else:
                # An unseen tail moves both estimates the same way.
                means = np.array(
                    [result["estimate"][index, ours], baseline["estimate"][row, theirs]]
                )
                plain *= skew_factor(means, plain / student(len(one) - 1))
                extra = np.sqrt(np.where(full > 1.000001 * plain, full**2 - plain**2, 0))
                widths = np.hypot(widths, extra[0] - extra[1])
        else:
            widths = result["half_width"][index, ours] + baseline["half_width"][row, theirs]
        for place, value, width in zip(places, values.tolist(), widths.tolist(), strict=True):
            if not math.isnan(value):
                yield Difference(metric, place, value, width, paired)


def _blur(result: Result, name: str, percent: float) -> Floats:
    """[place]: how far the bins of the stored histogram may have moved a percentile."""
    if name == "response":
        name = "response" if "response_histogram" in result else "delay"
    tick = result.attributes["tick"]
    counts = histogram.restored(np.atleast_2d(result[f"{name}_histogram"]), result["bin"] / tick)
    blur = histogram.blur(counts, [percent])[:, 0] * tick
    return np.broadcast_to(blur, len(result["place"]))

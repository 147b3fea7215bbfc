"""A result's estimates for each window of time, as rows and as tables for people."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.core.numbers import figure, interval
from mpiqueue.core.printing import printable
from mpiqueue.store.result import Result

#: A summary shows no more windows and stations than this, and leaves out these metrics.
_MOST_WINDOWS, _MOST_STATIONS = 48, 4
_MINOR = ("delay", "throughput")
#: How the names of the metrics start that come first in a table.
_FIRST = ("arrivals", "wait")

Columns = list[list[str]]


class WindowEstimate(NamedTuple):
    metric: str
    place: str
    window: float  #: when it starts
    estimate: float
    half_width: float


def check_windowed(results: Sequence[Result]) -> None:
    if not any("window" in result for result in results):
        raise InputError("this run has no windows of time; run a network with --window")


def window_estimates(result: Result) -> Iterator[WindowEstimate]:
    if "window" not in result:
        return iter(())
    known = np.nonzero(~np.isnan(result["window_estimate"]))
    labels = (result[x][own] for x, own in zip(WindowEstimate._fields, known, strict=False))
    columns = [*labels, result["window_estimate"][known], result["window_half_width"][known]]
    return map(WindowEstimate._make, zip(*(x.tolist() for x in columns), strict=True))


def window_columns(
    result: Result, metrics: Sequence[str] = (), place: str | None = None
) -> Iterator[tuple[str, Columns]]:
    """For one place or for each, a heading and its columns. The first has the windows."""
    values, widths = result["window_estimate"], result["window_half_width"]
    covered = ~np.isnan(values).all(axis=(0, 1))
    starts = ["from", *(f"{x:,.10g}" for x in result["window"][covered])]
    rows = sorted(enumerate(result["metric"].tolist()), key=lambda x: not x[1].startswith(_FIRST))
    for index, name in enumerate(result["place"].tolist()):
        if place not in (None, name):
            continue
        columns = [starts]
        if index < len(result["station"]) and np.isfinite(result["window_servers"][index]).any():
            servers = result["window_servers"][index, covered]
            columns.append(["servers", *(figure(x, 4) for x in servers)])
        for row, metric in rows:
            own = values[row, index, covered]
            if (not metrics or metric in metrics) and not np.isnan(own).all():
                columns.append([metric, *map(interval, own, widths[row, index, covered])])
        if any(column[0] not in ("from", "servers") for column in columns):
            yield f"Each window of time at {printable(name)}:", columns


def summary_columns(result: Result) -> list[tuple[str, Columns]]:
    """The main metrics at the stations, if those are few."""
    if len(result["window"]) > _MOST_WINDOWS or len(result["station"]) > _MOST_STATIONS:
        return []
    dull = ~(np.nan_to_num(result["window_estimate"]) > 0).any(axis=-1)
    found: list[tuple[str, Columns]] = []
    for index, station in enumerate(result["station"].tolist()):
        shown = result["metric"][~dull[:, index]].tolist()
        found += window_columns(result, [x for x in shown if x not in _MINOR] or ["wait"], station)
    return found

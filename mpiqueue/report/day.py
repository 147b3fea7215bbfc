"""The plot of a day at a station: its demand, its servers and its service level in each window."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.words import metric_name
from mpiqueue.stats.intervals import divide

_MOST_STATIONS, _MOST_TARGETS = 4, 4
_HOUR = 3600
#: The ways of going unserved, and the indexes of their colours.
_UNSERVED = {"abandonment": 1, "loss": 3, "baulking": 7}


def windows(data: xr.Dataset) -> Iterator[Plot]:
    """For the stations with the longest waits."""
    if "window_estimate" not in data:
        return
    stations = data["station"].values
    waits = data["estimate"].sel(metric="wait", place=stations).fillna(-1).values
    for index in sorted(np.argsort(-waits, kind="stable")[:_MOST_STATIONS]):
        if waits[index] >= 0:
            yield _station(data, index)


def _edges(data: xr.Dataset, width: float) -> Any:
    starts = data["window"].values
    edges = np.append(starts, starts[-1] + width)
    return edges.clip(data.attrs.get("warmup_time", 0), data.attrs.get("until", np.inf))


def _mark_hours(axes: Axes, edges: Any, width: float) -> None:
    """A result does not know its unit, but such windows are nearly always meant as seconds."""
    if len(edges) < 3 or width % 300 or not 2 * _HOUR <= edges[-1] <= 400 * _HOUR:
        return
    step = next(x for x in (1, 2, 3, 6, 12, 24, 48) if edges[-1] <= 12 * x * _HOUR)
    hours = np.arange(0, edges[-1] // _HOUR + 1, step)
    axes.set_xticks(hours * _HOUR, [f"{x * _HOUR:,.0f}\n{x:.0f} h" for x in hours])
    axes.set_xlabel("time (and hours, if its unit is the second)")


def _station(data: xr.Dataset, index: int) -> Plot:
    window = json.loads(data.attrs["description"])["window"]
    name, edges = str(data["station"].values[index]), _edges(data, window)
    metrics = data["metric"].values.tolist()
    own = data[["window_estimate", "window_half_width"]].isel(place=index)
    servers = data["window_servers"].values[index]

    def steps(axes: Axes, metric: str, colour: str, label: str = "", factor: Any = 1) -> None:
        value, width = (draw.finite(x.sel(metric=metric)) * factor for x in own.values())
        low, high = (np.append(x, x[-1]) for x in (value - width, value + width))
        axes.fill_between(edges, low, high, step="post", color=colour, alpha=0.2, lw=0)
        axes.stairs(value, edges, baseline=None, color=colour, lw=1.6, label=label)

    def happens(metric: str) -> bool:
        return metric in metrics and bool((own["window_estimate"].sel(metric=metric) > 0).any())

    targets = [x for x in metrics if x.startswith("wait_within_")][:_MOST_TARGETS]
    shares = [*zip(targets, (2, 0, 5, 6), strict=False)]
    shares += [pair for pair in _UNSERVED.items() if happens(pair[0])]
    rows = 3 + bool(shares)
    figure = Figure((draw.WIDE[0], 1.9 * rows), layout="constrained")
    demand, staff, waiting, *_ = map(draw.plain, figure.subplots(rows, sharex=True))
    # A window that is cut short has fewer arrivals, but no less demand.
    steps(demand, "arrivals", draw.BLUE, factor=divide(np.array(window), np.diff(edges)))
    demand.set_ylabel("arrivals per window")
    if np.isfinite(servers).any():
        staff.stairs(servers, edges, baseline=None, color=draw.INK, lw=1.6, label="on duty")
        steps(staff, "utilisation", draw.BLUE, "busy", servers)
    steps(staff, "length", draw.COLOURS[4], "customers present")
    staff.set_ylabel("servers")
    steps(waiting, "wait", draw.BLUE)
    waiting.set_ylabel("mean wait")
    for metric, colour in shares:
        level, label = figure.axes[-1], metric_name(metric)
        steps(level, metric, draw.COLOURS[colour], re.sub("^(share of|fraction) ", "", label))
        level.set_ylabel("share of arrivals")
        level.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    for axes in figure.axes:
        draw.from_zero(axes)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, borderaxespad=0)
    figure.axes[-1].set_xlabel("time")
    _mark_hours(figure.axes[-1], edges, window)
    figure.axes[-1].set_xlim(edges[0], edges[-1])
    figure.align_ylabels()
    caption = "A customer counts in the window in which it arrives. Bands are 95% intervals."
    if "until" not in data.attrs:
        caption += " Every cycle of the rates and shifts is laid over the first."
    return Plot(f"day-{index + 1}", f"Demand, servers and service at {name}", caption, figure)

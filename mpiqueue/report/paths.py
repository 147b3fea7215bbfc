"""Plots of how a run went: its running mean, and its customers' progress."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.places import TABLES

_MOST_CUSTOMERS, _MOST_RUNS = 6, 1000


def running_mean(data: xr.Dataset) -> Iterator[Plot]:
    if "batch_mean" not in data or data.sizes["batch"] < 4:
        return
    ends, means = data["batch"].values, draw.finite(data["batch_mean"][:, -1])
    edges, warmup = np.append(0, ends), data.attrs["warmup"]
    counted = (ends > warmup) & ~np.isnan(means)
    if not counted.any():
        return
    sizes = np.diff(edges)[counted]
    running = (means[counted] * sizes).cumsum() / sizes.cumsum()
    overall = data[TABLES].sel(metric="response").isel(place=-1)
    value, width = float(overall["estimate"]), float(overall["half_width"])

    # A short warm-up would be a hairline, so it gets a panel of its own.
    apart = 0 < warmup < ends[-1] / 20
    figure = Figure(draw.WIDE, layout="constrained")
    ratios = [1, 6] if apart else [1]
    panels = figure.subplots(1, len(ratios), sharey=True, squeeze=False, width_ratios=ratios)[0]
    for axes in map(draw.plain, panels):
        own = (ends <= warmup) == (axes is panels[0]) if apart else True
        axes.stairs(np.where(own, means, np.nan), edges, baseline=None, color=draw.GREY, lw=1.1)
        axes.axvspan(0, warmup, color=draw.COLOURS[4], alpha=0.18, lw=0)
    axes.plot(ends[counted], running, color=draw.BLUE, lw=2)
    axes.set(xlim=(warmup * apart, ends[-1]), xlabel="customer")
    draw.key(axes, "batch mean", color=draw.GREY)
    draw.key(axes, "running mean", color=draw.BLUE, lw=2)
    if width > 0:
        axes.axhspan(value - width, value + width, color=draw.BLUE, alpha=0.15, lw=0)
        draw.key(axes, "final 95% interval", color=draw.BLUE, alpha=0.15, lw=8)
    if np.isfinite(overall["theory"]) and overall["theory_exact"] == 1:
        axes.axhline(float(overall["theory"]), color=draw.INK, ls="--", lw=1)
        draw.key(axes, "exact theory", color=draw.INK, ls="--", lw=1)
    if warmup:
        draw.key(axes, "warm-up", color=draw.COLOURS[4], alpha=0.18, lw=8)
    if apart:
        panels[0].set(xlim=(0, warmup), xticks=[0, warmup], xlabel="warm-up, enlarged")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    panels[0].set_ylabel("response time")
    draw.legend(figure)
    caption = "The running mean should level off if there is a steady state."
    if warmup:
        caption += f" It leaves out the warm-up of {warmup:,} customers."
    if data.sizes["replication"] > 1:
        caption += " The curves are of the first replication alone; an interval is from them all."
    if "lost" in data and data["lost"][0, -1] > 0:
        caption += " Batches are weighted by their arrivals, the lost included."
    yield Plot("running-mean", "Running mean of the response time", caption, figure)


def departures(data: xr.Dataset) -> Iterator[Plot]:
    """Departure times along a series without arrivals, whose times would swamp the rest."""
    if "batch" in data.dims or data.sizes.get("queue", 0) < 2:
        return
    customers = data["customer"].values
    chosen = np.arange(len(customers))
    if len(customers) < customers[-1]:
        # Of the neighbours recorded for a gap, one curve would hide the other.
        chosen = chosen[(np.diff(customers, prepend=-1) > 1) & (customers < customers[-1] - 1)]
        chosen = np.append(chosen, len(customers) - 1)
    if len(chosen) < 2:
        return
    chosen = chosen[draw.spaced(len(chosen), _MOST_CUSTOMERS)]
    figure, axes = draw.canvas(draw.NARROW, "queue", "departure time")
    for colour, index in zip(draw.COLOURS, chosen, strict=False):
        times = data["departure"][:_MOST_RUNS, index]
        axes.plot(data["queue"], times.values.mean(axis=0), color=colour, lw=1.4)
        draw.key(axes, f"{times['customer'].item():,}", color=colour)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    draw.from_zero(axes)
    draw.legend(figure, "customer")
    runs = len(times)
    caption = "When recorded customers leave each queue"
    caption += f", as a mean of {runs:,} replications." if runs > 1 else "."
    yield Plot("departures", "Departure times along the queues", caption, figure)

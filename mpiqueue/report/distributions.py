"""Plots of a case's distributions: tails, queue lengths and Q-Q plots."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from scipy.special import ndtri

from mpiqueue.core.numbers import plural
from mpiqueue.core.printing import short
from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.places import TABLES, busiest
from mpiqueue.report.words import capital, words_of
from mpiqueue.streams.law import Floats

_MOST_CURVES = 3
#: A tail is drawn while this many customers lie beyond.
_TAIL_CUSTOMERS = 10
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_POINTS = 20, 10**6, 400


def _chosen(data: xr.Dataset) -> tuple[list[int], str]:
    """The places to draw, and the words for that choice."""
    order, nouns = busiest(data), plural(data.attrs["place_kind"])
    words = f" The {_MOST_CURVES} busiest {nouns} are shown."
    return sorted(order[:_MOST_CURVES]), words * (len(order) > _MOST_CURVES)


def _label(data: xr.Dataset, index: int) -> str:
    return f"{data.attrs['place_kind']} {short(data['place'].values[index], 16)}"


def tails(data: xr.Dataset) -> Iterator[Plot]:
    if "response_histogram" in data:
        yield from _tails(data, "response", {-1: data["response_histogram"]}, "")
    elif "delay_histogram" in data:
        yield from _tails(data, "response", {-1: data["delay_histogram"][-1]}, "")
    if "wait_histogram" in data:
        places, words = _chosen(data)
        yield from _tails(data, "wait", {i: data["wait_histogram"][i] for i in places}, words)


def _tails(
    data: xr.Dataset, time: str, histograms: dict[int, xr.DataArray], words: str
) -> Iterator[Plot]:
    name = "response time" if time == "response" else time
    figure, axes = draw.canvas(draw.NARROW, f"{name} t", f"share with a {name} over t")
    metrics = [x for x in data["metric"].values.tolist() if x.startswith(f"{time}_p")]
    shares = 1 - np.array([float(x.rpartition("_p")[2]) for x in metrics]) / 100
    starts = data["bin"].values
    for colour, (index, histogram) in zip(draw.COLOURS, histograms.items(), strict=False):
        counts = histogram.values
        # Whoever is not in a bin or an earlier one has at least the time at which the next starts.
        beyond = counts.sum() - counts.cumsum()[:-1]
        kept = beyond >= _TAIL_CUSTOMERS
        if np.count_nonzero(counts) < 3 or not kept.any():
            continue
        axes.plot(starts[1:][kept], beyond[kept] / counts.sum(), color=colour, lw=1.4)
        draw.key(axes, "estimate" if index < 0 else _label(data, index), color=colour)
        own = data[TABLES].sel(metric=metrics).isel(place=index)
        own = own.where((own["estimate"] > 0) & (shares * counts.sum() >= _TAIL_CUSTOMERS))
        value, width = own["estimate"], own["half_width"]
        axes.hlines(shares, value - width, value + width, color=colour, lw=1.2)
        for sure, face in ((width.notnull(), colour), (width.isnull(), "white")):
            axes.plot(value.where(sure), shares, "o", color=colour, mfc=face, ms=3.5)
        draw.theory(axes, shares, own, colour if len(histograms) > 1 else None, across=True)
    if axes.lines:
        draw.logarithmic(axes, "y")
        axes.set_xlim(left=0)
        draw.legend(figure)
        caption = (
            "An exponential tail is straight. Dots are percentiles, with 95% intervals unless "
            f"hollow. The far end rests on a few busy periods, and tends to fall short.{words}"
        )
        yield Plot(f"{time}-tail", f"Tail of the {name}", caption, figure)


def lengths(data: xr.Dataset) -> Iterator[Plot]:
    if "length_probability" not in data:
        return
    places, words = _chosen(data)
    figure, axes = draw.canvas(draw.NARROW, "number present", "share of time")
    least, last = 1.0, data.sizes["length"] - 1
    for colour, index in zip(draw.COLOURS, places, strict=False):
        share = data["length_probability"][index].values
        if share[last] > 0 and "leaves out" not in words:
            words += f" The plot leaves out the time with {last:,} or more present."
        if not (seen := np.flatnonzero(share[:last] > 0)).size:
            continue
        x = np.arange(seen[-1] + 1)
        share = np.where(share[x] > 0, share[x], np.nan)
        least = min(least, np.nanmin(share))
        axes.plot(x, share, color=colour, lw=1.3, marker="o" * (len(x) <= draw.MOST_MARKERS), ms=3)
        draw.key(axes, _label(data, index), color=colour)
        if "length_half_width" in data and data["half_width"].sel(metric="length")[index] > 0:
            width = data["length_half_width"][index].values[x]
            axes.fill_between(x, share - width, share + width, color=colour, alpha=0.2, lw=0)
        if "length_theory" in data and (known := data["length_theory"][index].values[x])[0] > 0:
            axes.plot(x, known, "--", color=draw.INK, lw=1)
            draw.key(axes, "exact theory", last=True, color=draw.INK, ls="--", lw=1)
    if axes.lines:
        axes.set_ylim(least / 3, min(3 * axes.dataLim.y1, 1.2))
        draw.logarithmic(axes, "y")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        draw.legend(figure)
        bands = " Bands are 95% intervals." * bool(axes.collections)
        caption = f"Those in service count as present.{bands}{words}"
        yield Plot("lengths", "Queue-length distribution", caption, figure)


def _quantiles(sample: Floats) -> tuple[Floats, Floats]:
    """Plotting positions and sorted values, thinned in the middle where the points would merge."""
    count = len(sample)
    chances = (np.arange(count) + 0.5) / count
    if count <= _MOST_POINTS:
        return chances, np.sort(sample)
    scores = ndtri(chances)
    kept = np.unique(scores.searchsorted(np.linspace(scores[0], scores[-1], _MOST_POINTS)))
    return chances[kept], np.sort(sample)[kept]


def _qq(x: Floats, y: Floats, line: Floats, law: str, x_label: str, y_label: str) -> Any:
    figure, axes = draw.canvas(draw.NARROW, x_label, y_label)
    axes.plot(x, line, color=draw.GREY, lw=1.2)
    axes.plot(x, y, "o", color=draw.BLUE, ms=3, mew=0)
    draw.key(axes, "simulated", color=draw.BLUE, marker="o", ms=3, ls="")
    draw.key(axes, law, color=draw.GREY)
    return figure, axes


def makespans(data: xr.Dataset) -> Iterator[Plot]:
    if "departure" not in data or data.sizes["replication"] < _FEWEST_SAMPLES:
        return
    job = json.loads(data.attrs["description"])
    if "arrivals" in job and data.sizes["replication"] < 5 * _FEWEST_SAMPLES:
        return  # it is little more than the last arrival time
    sample = data["departure"][:, -1, -1].values
    if not np.ptp(sample) > 0:
        return
    chances, values = _quantiles(sample)
    x = ndtri(chances)
    line = sample.mean() + sample.std(ddof=1) * x
    figure, axes = _qq(x, values, line, "fitted normal", "standard normal quantile", "makespan")
    if cdf := words_of(data.attrs, data.sizes["place"] - 1).makespan_cdf(data.attrs["customers"]):
        grid = np.linspace(values[0], values[-1], 25)
        axes.plot(ndtri(cdf(grid)), grid, "--", color=draw.INK, lw=1)
        draw.key(axes, "exact law", color=draw.INK, ls="--", lw=1)
    draw.legend(figure)
    caption = (
        f"The time of the last departure in {len(sample):,} replications. A normal law would "
        "follow the straight line."
    )
    yield Plot("makespan-qq", "Q-Q plot of the makespan", caption, figure)


def _gap_sample(data: xr.Dataset) -> tuple[Floats, str, str] | None:
    """Gaps between recorded neighbours, what they are called, and where they come from."""
    customers, departures = data["customer"].values, data["departure"]
    pairs = np.flatnonzero((np.diff(customers) == 1) & (customers[:-1] >= data.attrs["warmup"]))
    if not len(pairs):
        return None
    runs, last = data.sizes["replication"], slice(pairs[-1], pairs[-1] + 2)
    between = f"between customers {customers[pairs[-1]]:,} and {customers[pairs[-1]] + 1:,}"
    # Without arrivals, each customer's gap has a law of its own, so they are not pooled.
    if "batch" in data.dims and len(pairs) > 1 and len(pairs) * runs >= _FEWEST_SAMPLES:
        pairs = pairs[pairs < pairs[0] + _MOST_SAMPLES]
        span = slice(pairs[0], pairs[-1] + 2)
        times = departures[: _MOST_SAMPLES // (span.stop - span.start) + 1, span, -1].values
        gaps = np.diff(times)[:, pairs - pairs[0]].ravel()
        return gaps, "gap", f"{len(gaps):,} times between departures from the system"
    if runs >= _FEWEST_SAMPLES:
        gaps = np.diff(departures[:, last, -1].values).ravel()
        return gaps, "gap", f"the time {between} as they leave, in {runs:,} replications"
    if "batch" not in data.dims and data.sizes.get("queue", 0) >= _FEWEST_SAMPLES:
        gaps = np.diff(departures[:, last].values, axis=1) / np.sqrt(data["queue"].values)
        source = f"the gap {between} after each queue j, over √j. Neighbouring queues' gaps are "
        return gaps.ravel(), "gap / √j", source + "strongly dependent, so expect a ragged line"
    return None


def gaps(data: xr.Dataset) -> Iterator[Plot]:
    found = _gap_sample(data) if "departure" in data else None
    if found is None or not np.ptp(found[0]) > 1e-6 * found[0].mean():
        return
    sample, name, source = found
    chances, values = _quantiles(sample)
    x = -sample.mean() * np.log1p(-chances)
    figure, _ = _qq(x, values, x, "exponential of the same mean", "exponential quantile", name)
    draw.legend(figure)
    caption = f"{capital(source)}. Exponential gaps would follow the straight line."
    yield Plot("gaps-qq", "Q-Q plot of the departure gaps", caption, figure)

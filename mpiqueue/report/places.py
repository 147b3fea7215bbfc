"""Plots of a case's estimates: along its places, and against theory."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib import ticker

from mpiqueue.core.numbers import plural
from mpiqueue.core.printing import short
from mpiqueue.model.words import Words
from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.words import capital, metric_name, place_name, words_of
from mpiqueue.stats.datasets import SYSTEM

TABLES = ["estimate", "half_width", "theory", "theory_exact"]


def busiest(data: xr.Dataset) -> list[int]:
    """The places but for the system, from the longest mean wait to the shortest.

    Exact theory decides where there is any: of like places, the one with the longest estimate is
    just the one furthest from its theory.
    """
    own = data[TABLES].sel(metric="wait")
    known = (own["theory_exact"] == 1) & own["theory"].notnull()
    waits = own["theory"].where(known, own["estimate"]).fillna(-1).values[:-1]
    return np.argsort(-waits, kind="stable").tolist()


def along(data: xr.Dataset) -> Iterator[Plot]:
    if data.sizes["place"] <= 2:
        return
    words = words_of(data.attrs, data.sizes["place"] - 1)
    for metric, about in words.metrics.items():
        if about.caption and metric in data["metric"]:
            own = data[TABLES].sel(metric=metric).isel(place=slice(0, -1))
            if not words.in_series:
                own = own.isel(place=own["estimate"].notnull())
            if (own["estimate"] > about.dull).any():
                yield _along(own, metric, words, _classical(data) if metric == "wait" else None)


def _classical(data: xr.Dataset) -> xr.DataArray | None:
    """The waits by the usual two-moment method, which misses a bottleneck behind other queues."""
    if "wait_approximation" not in data:
        return None
    return data["wait_approximation"].sel({"method": "stationary-interval"})


def _along(data: xr.Dataset, metric: str, words: Words, classical: xr.DataArray | None) -> Plot:
    noun, names, label = data.attrs["place_kind"], data["place"].values, metric_name(metric)
    x, size = (
        np.arange(1, len(names) + 1),
        draw.WIDE if metric == "delay" or classical is not None else draw.NARROW,
    )
    numbered = names.tolist() == list(map(str, x))
    caption = words.metrics[metric].caption
    if numbered or len(x) > draw.MOST_MARKERS:
        figure, axes = draw.canvas(size, noun if numbered else f"{noun}, in listed order", label)
        draw.estimates(axes, x, data, joined=words.in_series or len(x) > draw.MOST_MARKERS)
        draw.theory(axes, x, data)
        if classical is not None and np.isfinite(classical).any():
            axes.plot(x, draw.finite(classical), "-.", color=draw.GREY, lw=1.3)
            draw.key(axes, "stationary-interval method", last=True, color=draw.GREY, ls="-.")
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if len(x) <= 12:
            axes.set_xticks(x)
        if metric != "utilisation" and draw.spans(data["estimate"].values, 50):
            draw.logarithmic(axes, "y")
            caption += " The scale is logarithmic."
            # Along a long saturated series, most happens at the first few queues.
            if len(x) > draw.MOST_MARKERS and np.nanargmax(data["estimate"].values) == 0:
                draw.logarithmic(axes, "x")
        else:
            draw.from_zero(axes)
    else:
        figure, axes = draw.canvas((draw.NARROW[0], draw.height(len(x))), label)
        draw.rows(axes, [short(x, 20) for x in names], data["estimate"], data["half_width"])
        draw.theory(axes, x - 1, data, across=True)
        draw.from_zero(axes, "x")
    draw.legend(figure)
    where = f"along the {plural(noun)}" if noun == "queue" else f"at each {noun}"
    return Plot(metric, capital(f"{label} {where}"), caption, figure)


def agreement(data: xr.Dataset) -> Iterator[Plot]:
    """Intervals are mostly too narrow to see beside the estimates, so show the differences."""
    for place in (SYSTEM, data["place"].values[busiest(data)[0]]):
        own = data[TABLES].sel(place=place)
        known = np.isfinite(own["theory"] + own["half_width"]) & (own["theory"] > 0)
        own = own.isel(metric=known & (own["half_width"] > 1e-9 * own["theory"]))
        if set(own["metric"].values) - {"throughput", "utilisation", "gap"}:
            break
    else:
        return
    labels = [
        metric_name(metric) + " *" * bool(exact != 1)
        for metric, exact in zip(own["metric"].values, own["theory_exact"].values, strict=True)
    ]
    figure, axes = draw.canvas(
        (draw.NARROW[0], draw.height(len(labels))), "difference from theory, %"
    )
    axes.axvline(0, color=draw.INK, lw=1)
    percent = 100 / own["theory"]
    draw.rows(axes, labels, own["estimate"] * percent - 100, own["half_width"] * percent)
    draw.legend(figure)
    caption = (
        "A sound interval misses exact theory one time in twenty; related metrics miss together."
    )
    if (own["theory_exact"] != 1).any():
        caption += " Where marked *, the theory is an approximation and may be far off."
    where = place_name(data.attrs["place_kind"], short(place))
    yield Plot("theory", f"Estimates against theory, for {where}", caption, figure)


def approximations(data: xr.Dataset) -> Iterator[Plot]:
    if "wait_approximation" in data:
        metric, index = "wait", busiest(data)[0]
        values = draw.finite(data["wait_approximation"][:, index])
    elif "response_approximation" in data:
        metric, index, values = "response", -1, draw.finite(data["response_approximation"])
    else:
        return
    own = data[TABLES].sel(metric=metric).isel(place=index)
    value, width = float(own["estimate"]), float(own["half_width"])
    if np.isnan(values).all() or not width > 0:
        return
    figure, axes = draw.canvas(draw.NARROW, metric_name(metric))
    axes.axvspan(value - width, value + width, color=draw.BLUE, alpha=0.2, lw=0)
    axes.axvline(value, color=draw.BLUE)
    axes.plot(values, range(len(values)), "D", color=draw.ORANGE)
    draw.name_rows(
        axes,
        [
            f"{name} ({error:+.1%})".replace("(-", "(−") if np.isfinite(error) else name
            for name, error in zip(data["method"].values, values / value - 1, strict=True)
        ],
    )
    axes.use_sticky_edges = False
    axes.margins(x=0.1)
    draw.key(axes, "estimate, 95% interval", color=draw.BLUE)
    draw.key(axes, "approximation", color=draw.ORANGE, marker="D", ls="")
    draw.legend(figure)
    where = place_name(data.attrs["place_kind"], own["place"].item())
    caption = f"The {metric_name(metric)} by each formula, and how far that is from the estimate."
    yield Plot("approximations", f"Approximations for {where}", caption, figure)

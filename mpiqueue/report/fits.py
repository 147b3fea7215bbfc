"""The plot of `mpiqueue fit`: a trace's distribution beside its laws, and its course in time."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from mpiqueue.analysis.arrival_rates import DAY, HOUR, Rates
from mpiqueue.analysis.fitting import LAGS, Fit, Sample
from mpiqueue.core.printing import short
from mpiqueue.report import drawing as draw
from mpiqueue.streams.law import Floats

_MOST_DOTS = 3000


def plot(
    title: str, sample: Sample, fits: Sequence[Fit], lags: Floats, rates: Rates | None
) -> draw.Plot:
    figure = Figure((9.6, 3.9 if rates is None else 6.8), layout="constrained")
    grid = figure.add_gridspec(1 if rates is None else 2, 3)
    body, tail, memory = (draw.plain(figure.add_subplot(grid[-1, n])) for n in range(3))
    noun = ("value" if rates is None else "gap") + " (s)" * sample.trace.in_seconds
    _histogram(body, sample, fits)
    _tail(tail, sample, fits)
    body.set(xlabel=noun, ylabel="share in each bar")
    tail.set(xlabel=noun, ylabel="share above")
    _autocorrelations(memory, lags, sample.count)
    if rates is not None:
        _rates(draw.plain(figure.add_subplot(grid[0, :])), rates)
    draw.key(body, "data", color=draw.GREY, lw=6, alpha=0.6)
    for fit, colour in zip(fits, draw.COLOURS, strict=False):
        draw.key(body, short(str(fit.law).partition(",probs")[0], 36), color=colour)
    draw.legend(figure, short(title, 90))
    return draw.Plot("fit", title, "", figure)


def _histogram(axes: Axes, sample: Sample, fits: Sequence[Fit]) -> None:
    """Bars are whole steps of the rounding wide, or some would hold more steps than others."""
    step, top = sample.resolution, sample.quantile(0.98) or float(sample.values[-1])
    low = sample.values[0] if sample.values[0] > top / 2 else 0
    bars = min(max(math.isqrt(sample.count), 5), 40)
    width = max(math.ceil((top - low) / bars / step), 1) * step
    edges = low - step / 2 + width * np.arange(int((top - low) / width) + 2)
    shares = np.histogram(sample.values, edges, weights=sample.weights)[0]
    axes.stairs(shares, edges, fill=True, color=draw.GREY, alpha=0.45)
    for fit, colour in zip(fits, draw.COLOURS, strict=False):
        below = fit.law.cdf(np.maximum(edges, 0)) * (edges > 0)
        axes.plot(
            edges[:-1] + width / 2, np.diff(below), color=colour, marker="o" * (len(edges) < 4)
        )
    axes.set_ylim(bottom=0)
    axes.locator_params("x", nbins=4)


def _tail(axes: Axes, sample: Sample, fits: Sequence[Fit]) -> None:
    at_least = sample.weights[::-1].cumsum()[::-1]
    x = np.linspace(0, sample.values[-1] * 1.05, 300)
    if long := x[-1] > 50 * sample.mean:
        x = np.geomspace(max(sample.quantile(0.1), sample.resolution), x[-1], 300)
    axes.step([0, *sample.values], [1, *at_least], color=draw.GREY, lw=3.5, alpha=0.6)
    for fit, colour in zip(fits, draw.COLOURS, strict=False):
        axes.plot(x, fit.law.survival(x), color=colour, lw=1.3)
    draw.logarithmic(axes, "y")
    axes.set_ylim(0.5 / sample.count, 1.3)
    if long:
        draw.logarithmic(axes, "x")
        axes.set_xlim(x[0], x[-1])
        axes.xaxis.set_major_locator(LogLocator(numticks=4))
    else:
        axes.locator_params("x", nbins=4)


def _autocorrelations(axes: Axes, lags: Floats, count: int) -> None:
    chance = 1.96 / math.sqrt(count)
    axes.axhspan(-chance, chance, color=draw.BLUE, alpha=0.12, lw=0)
    axes.bar(np.arange(1, len(lags) + 1), lags, 0.5, color=draw.GREY)
    reach = max(0.1, 1.2 * chance, 1.2 * np.abs(lags).max(initial=0))
    axes.set(xlabel="lag", ylabel="autocorrelation (shaded: chance)", ylim=(-reach, reach))
    axes.set_xlim(0, LAGS + 1)
    axes.locator_params("x", integer=True, nbins=5)


def _rates(axes: Axes, rates: Rates) -> None:
    per = HOUR if rates.in_seconds and rates.every >= 60 else 1
    start = 0 if rates.cycle else rates.start % DAY if per == HOUR else rates.start
    edges = (start + rates.every * np.arange(len(rates.rates) + 1)) / per
    if rates.cycles > 1:
        cycle, period = np.nonzero(rates.observed > 0.99 * rates.every)
        some = np.random.default_rng(0).permutation(len(cycle))[:_MOST_DOTS]
        cycle, period = cycle[some], period[some]
        x = edges[period] + (0.2 + 0.6 * cycle / len(rates.counts)) * rates.every / per
        y = rates.counts[cycle, period] / rates.every * per
        axes.plot(x, y, ".", color=draw.GREY, ms=3, alpha=0.6)
    axes.stairs(rates.rates * per, edges, baseline=None, color=draw.INK, lw=1.8)
    axes.axhline(rates.mean * per, color=draw.INK, ls="--", lw=0.8)
    dots = f"; dots: single {'days' if rates.cycle == DAY else 'cycles'}" * (rates.cycles > 1)
    axes.set_title(f"Rate in each period (dashed: the mean{dots})")
    unit = "an hour" if per == HOUR else "a second" if rates.in_seconds else "in a unit of time"
    axes.set(xlabel="hour" if per == HOUR else "time", ylabel=f"arrivals {unit}")
    axes.set_xlim(edges[0], edges[-1])
    if rates.cycle and per == HOUR and rates.cycle % DAY == 0:
        axes.set_xticks(np.arange(0, edges[-1] + 1, 3 if rates.cycle == DAY else 24))
    if per == HOUR and edges[-1] - edges[0] <= 24:
        axes.set_xlabel("time of day")
        axes.xaxis.set_major_formatter(
            lambda x, _: f"{round(60 * x) // 60:02}:{round(60 * x) % 60:02}"
        )
    axes.set_ylim(0, 1.08 * axes.dataLim.y1)

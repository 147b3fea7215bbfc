"""Draws the speed plot of the docs."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.harness import figure, machine
from benchmarks.races import CEILING, OURS

_BLUE, _PALE, _GREY = "#0072b2", "#9ecae1", "#8c8c8c"


def draw(path: Path, rates: dict[str, float], ratios: dict[str, float]) -> None:
    """The simulators' rates, beside each model's ratio to its Numba loop."""
    page = Figure(figsize=(12, 3.8), layout="constrained")
    left, right = page.subplots(1, 2, width_ratios=(7, 5))
    colours = [{OURS: _BLUE, CEILING: _PALE}.get(name, _GREY) for name in rates]
    _dots(left, {name: rate / 1e6 for name, rate in rates.items()}, colours)
    left.set(title="Nine queues in series", xlabel="Million services a second")
    _dots(right, ratios, [_BLUE] * len(ratios))
    right.axvline(1, color=_GREY, linewidth=1, zorder=1)
    right.set(title="mpiqueue against a Numba loop", xlabel="Times as fast")
    page.supxlabel(f"One core of: {machine()}", fontsize="small", color=_GREY)
    page.savefig(path, dpi=110)


def _dots(axes: Axes, values: dict[str, float], colours: list[str]) -> None:
    """Dots rather than bars, since a logarithmic axis has no zero for a bar to start from."""
    axes.scatter(list(values.values()), list(values), c=colours, s=60, zorder=2)
    for name, value in values.items():
        axes.annotate(figure(value), (value, name), (8, 0), textcoords="offset points", va="center")
    low, high = min(*values.values(), 1), max(values.values())
    axes.set(
        xscale="log", xlim=(low / 2, high * (high / low) ** 0.25), ylim=(len(values) - 0.5, -0.5)
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(axis="x", color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)

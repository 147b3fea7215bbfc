"""What all plots share: their look, and how an estimate and its theory are drawn."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

#: Every file of a report carries this near its start, which is how a later report knows it.
MARK = "mpiqueue report"
#: Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a51a3", "#7f7f7f")
BLUE, ORANGE, INK, GREY = COLOURS[0], COLOURS[1], "#1c2430", "#8a94a3"
WIDE, NARROW = (9.6, 3.7), (4.8, 3.4)
#: More points than this are drawn as a line.
MOST_MARKERS = 40
_BAND_POINTS = 600

_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "Arial Unicode MS")
_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 9.5,
    "figure.labelsize": 9.5,
    "font.size": 9.5,
    "grid.color": "#e8ebef",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "svg.fonttype": "none",
    "svg.hashsalt": MARK,
    # A dollar sign in a name is a dollar sign.
    "text.parse_math": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Plot(NamedTuple):
    name: str  #: of its file; never a user's text
    title: str
    caption: str
    figure: Figure

    def image(self, kind: str) -> bytes:
        """As "png" or "svg"."""
        out = io.BytesIO()
        metadata = {"Software": MARK} if kind == "png" else {"Creator": MARK, "Date": None}
        self.figure.savefig(out, format=kind, dpi=160, metadata=metadata)
        return out.getvalue()


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Plots are made and saved inside this, whatever the user's matplotlibrc says."""
    installed = set(font_manager.get_font_names())
    fonts = ["DejaVu Sans", *(name for name in _FONTS if name in installed), "sans-serif"]
    with matplotlib.style.context(["default", _STYLE, {"font.family": fonts}]):
        yield


def canvas(size: tuple[float, float], x: str = "", y: str = "") -> tuple[Figure, Axes]:
    figure = Figure(size, layout="constrained")
    axes = plain(figure.add_subplot(xlabel=x, ylabel=y))
    axes.locator_params("x", nbins=round(size[0]))
    return figure, axes


def plain(axes: Axes) -> Axes:
    axes.xaxis.set_major_formatter(_Numbers())
    axes.yaxis.set_major_formatter(_Numbers())
    axes.locator_params(steps=[1, 2, 5, 10])
    return axes


class _Numbers(ticker.Formatter):
    """Each tick in full, with no offset or factor in the corner to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        top = max(map(abs, values), default=0)
        sizes = ((1e12, " T"), (1e9, " G"), (1e6, " M"))
        size, unit = next((pair for pair in sizes if top >= pair[0]), (1, ""))
        shown = [0 if abs(x) < 1e-12 * top else x / size for x in values]
        return [f"{x:,.10g}{unit}".replace("-", "−") if x else "0" for x in shown]


def logarithmic(axes: Axes, which: str) -> None:
    def label(value: float, _: int) -> str:
        if 1e-3 <= value < 1e6:
            return f"{value:,g}"
        factor, power = f"{value:.0e}".split("e")
        return f"{factor}×10".removeprefix("1×") + str(int(power)).translate(_RAISED)

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high < 500 * low and (which == "y" or high < 100 * low):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FuncFormatter(label))
    axis.set_minor_formatter(ticker.NullFormatter())


def spans(values: Any, ratio: float) -> bool:
    """Whether the values are positive, and far enough apart to want a logarithmic axis."""
    known = np.asarray(values, float)[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() >= ratio * known.min())


def spaced(count: int, most: int) -> list[int]:
    """At most `most` indexes below `count`, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def estimates(
    axes: Axes,
    x: Any,
    data: xr.Dataset,
    colour: Any = BLUE,
    *,
    joined: bool = True,
    label: str = "",
) -> None:
    """Estimates along one dimension with their intervals. One that has no interval is hollow."""
    value, width = finite(data["estimate"]), finite(data["half_width"])
    sure, few = ~np.isnan(width), len(x) <= MOST_MARKERS or not joined
    if joined:
        axes.fill_between(*_band(x, value - width, value + width), color=colour, alpha=0.2, lw=0)
        axes.plot(x, value, color=colour, lw=1.4 if len(x) <= _BAND_POINTS else 0.6, zorder=3)
    if few:
        size = 4.5 if len(x) <= MOST_MARKERS else 2
        axes.vlines(x, value - width, value + width, color=colour, lw=1.2, zorder=3)
        axes.plot(x[sure], value[sure], "o", color=colour, ms=size, zorder=4)
        axes.plot(x[~sure], value[~sure], "o", color=colour, ms=size, mfc="white", zorder=4)
    if label:
        key(axes, label, color=colour, marker="o" if few else "", ls="-" if joined else "")
    else:
        for chosen, text, face in ((sure, ", 95% interval", colour), (~sure, ", no interval", "w")):
            if (chosen & ~np.isnan(value)).any() and (few or sure.any() == (chosen is sure)):
                look: Any = {"marker": "o" if few else "", "ls": "-" if joined else "", "mfc": face}
                key(axes, f"estimate{text}", color=colour, **look)


def _band(x: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """A band with more points than can be told apart is drawn as its envelope."""
    if len(x) <= _BAND_POINTS:
        return x, low, high
    steps = (space(1, len(x), _BAND_POINTS // 2) for space in (np.linspace, np.geomspace))
    starts = np.unique(np.concatenate(list(steps)).astype(int)) - 1
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def theory(
    axes: Axes, x: Any, data: xr.Dataset, colour: Any = None, *, across: bool = False
) -> None:
    """Exact theory and approximations. With `across`, `x` runs down the vertical axis."""
    value, exact = finite(data["theory"]), data["theory_exact"].values == 1
    for chosen, label, own, marker, dashes in (
        (exact, "exact theory", INK, "s", "--"),
        (~exact, "approximation", ORANGE, "D", ":"),
    ):
        shown = np.where(chosen, value, np.nan)
        if count := np.count_nonzero(~np.isnan(shown)):
            look: dict[str, Any] = {"ls": dashes, "lw": 1.5}
            if count <= MOST_MARKERS:
                size = (8.5 if len(x) <= (20 if colour is None else 8) else 6) - (marker == "D")
                look = {"ls": "", "marker": marker, "ms": size, "mfc": "none", "mew": 0.9}
            points = (shown, x) if across else (x, shown)
            axes.plot(*points, color=own if colour is None else colour, zorder=5, **look)
            key(axes, label, last=True, color=own if colour is None else GREY, **look)


def rows(axes: Axes, labels: Sequence[str], value: Any, width: Any) -> None:
    """Estimates one under another, each with its label and its interval."""
    y, value, width = np.arange(len(labels)), finite(value), finite(width)
    axes.hlines(y, value - width, value + width, color=BLUE, lw=1.6)
    for chosen, text, face in ((~np.isnan(width), "95%", BLUE), (np.isnan(width), "no", "w")):
        if (chosen & ~np.isnan(value)).any():
            axes.plot(value[chosen], y[chosen], "o", color=BLUE, mfc=face, zorder=4)
            key(axes, f"estimate, {text} interval", color=BLUE, marker="o", mfc=face)
    name_rows(axes, labels)


def name_rows(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))


def height(count: int) -> float:
    """Of a plot of so many rows."""
    return max(NARROW[1], 1.1 + 0.23 * count)


def key(axes: Axes, label: str, *, last: bool = False, **look: Any) -> None:
    """Ask for an entry in the legend."""
    axes.add_artist(Line2D([], [], label=f" {label}", gid="last" if last else "key", **look))


def legend(figure: Figure, title: str | None = None) -> None:
    """Above the plot, where it hides nothing."""
    lines = [line for axes in figure.axes for line in axes.lines if line.get_gid()]
    entries = {str(x.get_label()): x for x in sorted(lines, key=lambda x: x.get_gid() == "last")}
    if entries:
        room, widths = 13.2 * figure.get_figwidth(), [len(label) + 6 for label in entries]
        fit = len(entries) if sum(widths) <= room else max(int(room // max(widths)), 1)
        columns = math.ceil(len(entries) / math.ceil(len(entries) / fit))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside upper center",
            ncols=columns,
            title=title,
            columnspacing=1.2,
            handletextpad=0.6,
        )


def from_zero(axes: Axes, which: str = "y") -> None:
    """So that noise does not pass for a trend."""
    low, high = axes.dataLim.intervalx if which == "x" else axes.dataLim.intervaly
    if math.isfinite(high) and high >= 0 and low >= -high:
        axes.set(**{f"{which}lim": np.array([-0.03, 1.08]) * (high or 1)})


def finite(values: Any) -> Any:
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.nan)

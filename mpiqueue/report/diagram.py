"""Draws a network: a box for each station, in columns by distance from the entrance, and arrows."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle
from matplotlib.path import Path

from mpiqueue.core.numbers import figure as digits
from mpiqueue.core.printing import short
from mpiqueue.model.words import Arrow, Box, Diagram
from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.words import words_of
from mpiqueue.streams.law import Floats

#: In inches, as are the axes: half of a box, and the steps between columns and between rows.
_HALF, _STEP = np.array([0.52, 0.33]), np.array([1.9, 1.45])
_MOST_COLUMNS = 6
#: The length of an arrow that enters or leaves the network.
_STUB = 0.5
_LOOKS = {
    "served": (draw.BLUE, "-", "arrivals, and those served"),
    "lost": (draw.ORANGE, "--", "lost or baulked"),
    "abandoned": (draw.COLOURS[6], ":", "abandoned"),
}
#: A station this busy is drawn as a warning.
_HEAVY = 0.9


def network(data: xr.Dataset) -> Iterator[Plot]:
    found = words_of(data.attrs, data.sizes["place"] - 1).diagram(data)
    if found is None:
        return
    figure = Figure(draw.WIDE, layout="constrained")
    axes = figure.add_subplot(aspect="equal")
    axes.set_axis_off()
    centres = _centres(found)
    for box, centre in zip(found.boxes, centres, strict=True):
        _box(axes, box, centre)
    canvas = _Canvas(axes, centres, max((arrow.flow for arrow in found.arrows), default=1))
    # Those between stations choose first, and the rest take the sides that are still free.
    for arrow in sorted(found.arrows, key=lambda x: (None in x[:2] or x[0] == x[1], -x.flow)):
        canvas.add(arrow)
    low, high = canvas.points.min(axis=0) - 0.25, canvas.points.max(axis=0) + 0.25
    margin = max(draw.WIDE[0] - (high - low)[0], 0) / 2
    axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1], high[1]))
    figure.set_size_inches((high - low)[0] + 2 * margin, (high - low)[1] + 0.45)
    if any(arrow.outcome != "served" for arrow in found.arrows):
        draw.legend(figure)
    caption = (
        "A bar shows the share of time that a server is busy. An arrow gives the customers who "
        "take that route in a unit of time, all classes together."
    )
    yield Plot("network", "The network and its flows", caption, figure)


def _centres(found: Diagram) -> Floats:
    """[station, x or y]. A row of columns that is too long turns back on the next row."""
    onward = defaultdict(list)
    for arrow in sorted(found.arrows, key=lambda x: (x.outcome != "served", -x.flow)):
        onward[arrow.sender].append(arrow.receiver)
    order: list[int] = []
    seen: set[int | None] = {None}

    def visit(station: int | None) -> None:
        if station is not None and station not in seen:
            seen.add(station)
            for other in onward[station]:
                visit(other)
            order.append(station)

    for station in [*onward[None], *range(len(found.boxes))]:
        visit(station)
    # In reverse order of finishing, every route leads forwards but those that close a cycle.
    depths = dict.fromkeys(order, 0)
    for position in reversed(range(len(order))):
        for other in (x for x in order[:position] if x in onward[order[position]]):
            depths[other] = max(depths[other], depths[order[position]] + 1)

    columns = [
        [x for x in sorted(order) if depths[x] == d] for d in range(max(depths.values()) + 1)
    ]
    across = math.ceil(len(columns) / math.ceil(len(columns) / _MOST_COLUMNS))
    centres, top = np.zeros((len(order), 2)), 0.0
    for row, start in enumerate(range(0, len(columns), across)):
        tallest = max(map(len, columns[start : start + across]))
        for x, column in enumerate(columns[start : start + across]):
            for y, station in enumerate(column):
                down = top + y + (tallest - len(column)) / 2
                centres[station] = across - 1 - x if row % 2 else x, -down
        top += tallest
    return centres * _STEP


def _box(axes: Axes, box: Box, centre: Floats) -> None:
    (x, y), (width, height) = centre, 2 * _HALF
    frame = FancyBboxPatch(tuple(centre - _HALF), width, height, "round,pad=0,rounding_size=0.06")
    frame.set(facecolor="white", edgecolor=draw.INK, lw=1, zorder=3)
    axes.add_patch(frame)
    look: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 5, "size": 7.5}
    axes.text(x, y + 0.2, short(box.name, 13), weight="bold", **look).set_fontsize(8.5)
    axes.text(x, y + 0.02, box.servers, **look)
    if math.isnan(box.utilisation):
        axes.text(x, y - 0.18, f"{digits(box.length, 3)} present", **look)
        return
    colour = draw.ORANGE if box.utilisation >= _HEAVY else draw.COLOURS[5]
    for share, fill, alpha in ((1, "#e8ebef", 1), (min(box.utilisation, 1), colour, 0.6)):
        bar = Rectangle((x - 0.45, y - 0.27), 0.9 * share, 0.18, fc=fill, alpha=alpha, zorder=4)
        axes.add_patch(bar)
    axes.text(x, y - 0.19, f"{box.utilisation:.1%} busy", **look)


class _Canvas:
    """Gives each arrow, of several shapes that it could take, the one furthest from all else."""

    def __init__(self, axes: Axes, centres: Floats, largest: float) -> None:
        self._axes, self._centres, self._largest = axes, centres, largest
        self._labels = np.zeros((0, 2))
        self._lines = np.zeros((0, 2))

    @property
    def points(self) -> Floats:
        return np.vstack([self._centres - _HALF, self._centres + _HALF, self._lines, self._labels])

    def add(self, arrow: Arrow) -> None:
        shapes = ((x + self._crowding(*shape), shape) for x, *shape in self._shapes(arrow))
        _, (line, label) = min(shapes, key=lambda pair: pair[0])
        self._lines, self._labels = np.vstack([self._lines, line]), np.vstack([self._labels, label])
        colour, dashes, words = _LOOKS[arrow.outcome]
        width = 0.8 + 2 * math.sqrt(arrow.flow / self._largest)
        # A dashed arrow's head would be dashed too, so the head is drawn apart.
        self._axes.plot(*line[:-2].T, color=colour, ls=dashes, lw=width, solid_capstyle="butt")
        head = FancyArrowPatch(
            path=Path(line[-3:]), arrowstyle="-|>", mutation_scale=11 + 3 * width
        )
        head.set(color=colour, lw=0, zorder=4)
        self._axes.add_patch(head)
        backing = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none"}
        look: dict[str, Any] = {"ha": "center", "va": "center", "size": 8, "bbox": backing}
        self._axes.text(label[0], label[1], digits(arrow.flow, 3), zorder=6, **look)
        draw.key(self._axes, words, color=colour, ls=dashes, lw=1.6)

    def _outside(self, points: Floats, margin: float = 0) -> Any:
        return (np.abs(points[:, None] - self._centres) >= _HALF + margin).any(axis=2).all(axis=1)

    def _crowding(self, line: Floats, label: Floats) -> float:
        def near(these: Floats, those: Floats, reach: Any) -> float:
            return float((np.abs(these[:, None] - those) < reach).all(axis=2).any(axis=1).mean())

        own = label[None]
        hidden = 1 - self._outside(line, -0.01).mean() + 1 - self._outside(own, 0.08).mean()
        labels = near(own, self._labels, (0.45, 0.18)) + near(own, self._lines, (0.2, 0.1))
        lines = near(line, self._lines, 0.09) + 3 * near(line, self._labels, (0.22, 0.11))
        return float(30 * hidden + 3 * labels + 4 * lines)

    def _shapes(self, arrow: Arrow) -> Iterator[tuple[float, Floats, Floats]]:
        """Each shape's own cost, its points, and where its label goes."""
        steps = np.linspace(0, 1, 200)[:, None]
        sender, receiver = (None if x is None else self._centres[x] for x in arrow[:2])
        if sender is not None and receiver is not None and arrow.sender != arrow.receiver:
            span = receiver - sender
            right = np.array([span[1], -span[0]]) / np.hypot(*span)
            for bend in (0, 0.35, -0.35, 0.6, -0.6, 0.9, -0.9, 1.2, -1.2, 1.6, -1.6):
                line = sender + steps * span - 4 * bend * steps * (1 - steps) * right
                line = _trimmed(line, sender, receiver)
                for along in (0.45, 0.3, 0.65):
                    yield abs(bend) + abs(along - 0.45), line, line[int(along * len(line))]
            return
        centre = receiver if sender is None else sender
        assert centre is not None
        usual = 90 if arrow.sender == arrow.receiver else 180 if sender is None else 0
        usual = usual if arrow.outcome == "served" else -90
        for turn, sign in itertools.product(range(0, 181, 30), (1, -1)):
            angle = math.radians(usual + sign * turn)
            way = np.array([math.cos(angle), math.sin(angle)])
            edge = centre + way / np.max(np.abs(way) / _HALF)
            if arrow.sender == arrow.receiver:
                turns = angle + 2 * math.pi * (0.5 - steps)
                line = edge + 0.1 * way + 0.2 * np.hstack([np.cos(turns), np.sin(turns)])
                line = _trimmed(line, centre, centre)
                yield turn / 180 + (turn % 90 > 0), line, edge + way * (0.55, 0.42)
            else:
                line = edge + steps[::18] * way * _STUB
                cost = turn / 180 + 0.3 * (turn % 90 > 0)
                yield cost, line[:: -1 if sender is None else 1], line[-1] + way * (0.24, 0.12)


def _trimmed(line: Floats, *centres: Floats) -> Floats:
    """About thirty points of a line, without those inside some boxes."""
    kept = line[np.all([(np.abs(line - x) >= _HALF).any(axis=1) for x in centres], axis=0)]
    return kept[draw.spaced(len(kept), max(int(np.abs(np.diff(kept, axis=0)).sum() / 0.05), 8))]

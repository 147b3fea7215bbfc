"""Plots of a sweep: a metric against the swept keys."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from mpiqueue.analysis.axes import CASE
from mpiqueue.core import units
from mpiqueue.core.cells import spelled
from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.printing import short
from mpiqueue.experiment.sweep import NAME
from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.places import TABLES
from mpiqueue.report.words import capital, metric_name, of_result, place_name
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.store.result import Result
from mpiqueue.store.results import differences

_MOST_CURVES, _MOST_PANELS = 8, 12


class Measure(NamedTuple):
    """A metric at a place."""

    metric: str
    place: str
    noun: str  #: what the places are

    def __str__(self) -> str:
        where = f" at {place_name(self.noun, short(self.place))}" * (self.place != SYSTEM)
        return metric_name(self.metric) + where


def measures(
    data: xr.Dataset, first: Result, metrics: list[str], place: str | None
) -> list[Measure]:
    """What to show. A metric that the system lacks is shown where it is worst."""
    known, places = data["metric"].values.tolist(), data["place"].values.tolist()
    if place is not None and place not in places:
        raise InputError(unknown("place", place, places[-20:]))
    for metric in set(metrics) - set(known):
        raise InputError(unknown("metric", metric, known))
    words = of_result(first)
    usual = words.headline(place in (None, SYSTEM), list(map(str, data.coords)))
    if place is None and words.has_bottleneck:
        usual.append("wait")
    found = []
    for metric in dict.fromkeys(metrics or (name for name in usual if name in known)):
        values = data["estimate"].sel(metric=metric).values.reshape(-1, len(places))
        held = ~np.isnan(values).all(axis=0)
        badness = np.nansum(1 - values if "_within_" in metric else values, axis=0)
        largest = int(np.where(held, badness, -np.inf)[:-1].argmax())
        if not held[largest]:
            largest = -1
        # Unasked, the wait is there to show the bottleneck, which every case must then have.
        bottleneck = metric == "wait" and not metrics and not np.isnan(values[:, largest]).any()
        where = place or (SYSTEM if held[-1] and not bottleneck else places[largest])
        if held[places.index(where)] and (metrics or metric != "loss" or np.nansum(values)):
            found.append(Measure(metric, where, first.attributes["place_kind"]))
        elif metrics:
            cure = f"try --place {places[largest]}" if held.any() else "choose another"
            raise InputError(f"it has no estimate at {where}; {cure}", "metric", metric)
    return found


def _value(value: Any) -> str:
    return f"{value:,.10g}" if isinstance(value, int | float) else spelled(value) or "unchanged"


def label(case: Result) -> str:
    values = dict(case.swept)
    name = [_value(values[NAME])] if NAME in values else []
    parts = [f"{key} = {_value(value)}" for key, value in values.items() if key != NAME]
    return f"{case.case}: {short(', '.join(name or parts) or 'unchanged', 56)}"


def _swept(data: xr.Dataset) -> list[str]:
    return [str(name) for name in data[CASE].dims if data.sizes[name] > 1 and name != CASE]


def _numeric(data: xr.Dataset) -> list[str]:
    return [name for name in _swept(data) if data[name].dtype.kind in "iuf" and name != "seed"]


def _without_units(data: xr.Dataset) -> xr.Dataset:
    """Keys swept over values such as "3min" as numbers, with the unit in the key's name."""
    for name in _swept(data):
        found = units.in_one_unit(data[name].values.tolist()) if name != NAME else None
        if found is not None and len(set(found[0])) == len(found[0]):
            words = found[1].replace("/", "per ")
            data = data.assign_coords({name: found[0]}).rename({name: f"{name} ({words})"})
    return data


def plots(data: xr.Dataset, cases: Sequence[Result], chosen: list[Measure]) -> Iterator[Plot]:
    data = _without_units(data)
    for measure in chosen:
        own = data[TABLES].sel(metric=measure.metric, place=measure.place)
        yield _curves(own, measure) if _numeric(data) else _listed(own, cases, measure)
    if chosen and not _numeric(data) and 1 < len(cases) <= draw.MOST_MARKERS:
        yield from _differences(cases, chosen[0])
    if 1 < len(cases) <= _MOST_CURVES and data.sizes["place"] > 3:
        yield from _profiles(cases)


def _curves(data: xr.Dataset, measure: Measure) -> Plot:
    """The numeric key with the most values runs along, the next makes curves, the rest panels."""
    x = max(_numeric(data), key=lambda name: (name == "batches", data.sizes[name]))
    others = sorted((name for name in _swept(data) if name != x), key=lambda k: -data.sizes[k])
    data = data.squeeze().sortby(_numeric(data))
    curves, panels = others[:1], others[1:]
    every = list(itertools.product(*(range(data.sizes[name]) for name in panels)))
    shown = [every[index] for index in draw.spaced(len(every), _MOST_PANELS)]
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    lines = math.ceil(len(shown) / columns)
    figure = Figure((draw.WIDE[0], max(4.0, 1 + 2.4 * lines)), layout="constrained")
    for number, indexes in enumerate(shown, 1):
        first = figure.axes[0] if figure.axes else None
        axes = draw.plain(figure.add_subplot(lines, columns, number, sharex=first, sharey=first))
        panel = data.isel(dict(zip(panels, indexes, strict=True)))
        titles = (f"{name} = {_value(panel[name].item())}" for name in panels)
        axes.set_title("\n".join(short(title, 38) for title in titles))
        for own, colour, text in _series(panel, curves):
            draw.estimates(axes, data[x].values, own, colour or draw.BLUE, label=text)
            draw.theory(axes, data[x].values, own, colour)

    captions = [_reading(data)]
    if draw.spans(data[x].values, 30) and np.median(data[x]) < data[x].max() / 4:
        draw.logarithmic(axes, "x")
    if data.sizes[x] <= 8 and (axes.get_xscale() == "log" or data[x].dtype.kind != "f"):
        gaps = np.diff(axes.xaxis.get_transform().transform(data[x].values.astype(float)))
        if gaps.min() > gaps.sum() / 12:
            axes.xaxis.set_major_locator(ticker.FixedLocator(data[x].values.tolist()))
    if draw.spans(data["estimate"].values, 30):
        values = draw.finite(
            [data["estimate"], data["estimate"] + data["half_width"], data["theory"]]
        )
        axes.set_ylim(np.nanmin(values[values > 0]) / 1.5, np.nanmax(values) * 1.5)
        draw.logarithmic(axes, "y")
        captions.append("The vertical axis is logarithmic.")
    else:
        for other in figure.axes:
            axes.update_datalim(other.dataLim.get_points())
        draw.from_zero(axes)
    figure.supxlabel(short(x, 60))
    figure.supylabel(metric_name(measure.metric))
    draw.legend(figure, short(curves[0], 60) if curves else None)

    if along := [str(name) for name in data[x].coords if name not in (x, CASE) and data[name].ndim]:
        captions.append(f"Other keys change with {x}: {', '.join(along)}.")
    if curves and _coincide(data["estimate"], curves[0]):
        captions.append("Some curves coincide, and the later hides the earlier.")
    if curves and data.sizes[curves[0]] > _MOST_CURVES:
        captions.append(f"{_MOST_CURVES} of {data.sizes[curves[0]]:,} curves are shown.")
    if len(shown) < len(every):
        captions.append(f"{len(shown)} of {len(every):,} panels are shown.")
    return Plot(measure.metric, capital(f"{measure} against {x}"), " ".join(captions), figure)


def _coincide(values: xr.DataArray, key: str) -> bool:
    curves = values.transpose(key, ...).values.reshape(values.sizes[key], -1)
    shown = curves[draw.spaced(len(curves), _MOST_CURVES)]
    return any(np.allclose(*pair, rtol=5e-3, atol=0) for pair in itertools.combinations(shown, 2))


def _series(data: xr.Dataset, keys: list[str]) -> Iterator[tuple[xr.Dataset, Any, str]]:
    """Each curve with its colour and its label."""
    if not keys:
        yield data, None, ""
        return
    values = data[keys[0]].values
    indexes = draw.spaced(len(values), _MOST_CURVES)
    colours: Any = draw.COLOURS
    if values.dtype.kind in "iuf" and len(indexes) > 3:
        colours = map(tuple, matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(indexes))))
    texts = [short(_value(value), 40) for value in values[indexes].tolist()]
    for index, colour, text in zip(indexes, colours, texts, strict=False):
        unique = text if texts.count(text) == 1 else f"{text} ({index + 1})"
        yield data.isel({keys[0]: index}), colour, unique


def _reading(data: xr.Dataset) -> str:
    bare = (data["estimate"].notnull() & data["half_width"].isnull()).any()
    if data["half_width"].isnull().all():
        return "These estimates have no intervals."
    text = "Intervals are 95%, and may be narrower than the dots."
    return text + " A hollow dot, or a curve without its band, has none." * bool(bare)


def _listed(data: xr.Dataset, cases: Sequence[Result], measure: Measure) -> Plot:
    data = data.stack(row=data[CASE].dims, create_index=False)
    data = data.isel(row=data[CASE].values > 0).sortby(CASE)
    name = metric_name(measure.metric)
    if len(cases) <= draw.MOST_MARKERS:
        figure, axes = draw.canvas((draw.WIDE[0], 1.3 + 0.3 * len(cases)), name)
        draw.rows(axes, [label(case) for case in cases], data["estimate"], data["half_width"])
        draw.theory(axes, np.arange(len(cases)), data, across=True)
        draw.from_zero(axes, "x")
    else:
        figure, axes = draw.canvas(draw.WIDE, CASE, name)
        draw.estimates(axes, data[CASE].values, data, joined=False)
        draw.theory(axes, data[CASE].values, data)
        draw.from_zero(axes)
    draw.legend(figure)
    return Plot(measure.metric, capital(f"{measure} in each case"), _reading(data), figure)


def _differences(cases: Sequence[Result], measure: Measure) -> Iterator[Plot]:
    found = {
        label(case): item
        for case in cases[1:]
        for item in differences(case, cases[0])
        if item[:2] == measure[:2]
    }
    if not any(item.half_width > 0 for item in found.values()):
        return
    name = f"{metric_name(measure.metric)}, less that of case {cases[0].case}"
    figure, axes = draw.canvas((draw.WIDE[0], 1.3 + 0.3 * len(found)), name)
    axes.axvline(0, color=draw.INK, lw=1)
    draw.rows(axes, list(found), *zip(*(item[2:4] for item in found.values()), strict=True))
    draw.legend(figure)
    caption = "The intervals are of paired differences, as cases of one seed share their numbers."
    if not all(item.paired for item in found.values()):
        caption += " Where replications do not match, it is the sum of both cases' own."
    yield Plot("differences", f"Differences from case {label(cases[0])}", caption, figure)


def _profiles(cases: Sequence[Result]) -> Iterator[Plot]:
    if not all(of_result(case).profiled for case in cases):
        return
    figure, axes = draw.canvas((draw.WIDE[0], 4.2), "queue", metric_name("delay"))
    for colour, case in zip(draw.COLOURS, cases, strict=False):
        row = case["metric"].tolist().index("delay")
        own = xr.Dataset({name: ("queue", case[name][row, :-1]) for name in TABLES})
        draw.estimates(axes, np.arange(1, own.sizes["queue"] + 1), own, colour, label=label(case))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    draw.from_zero(axes)
    draw.legend(figure)
    caption = "Delay is the wait plus the service. Bands are 95% intervals, where there are any."
    yield Plot("delay-along", "Mean delay along the queues", caption, figure)

"""A search's answer, and its candidates against each requirement."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpiqueue.core.printing import short
from mpiqueue.report import drawing as draw
from mpiqueue.report.drawing import Plot
from mpiqueue.report.markup import Html, table, tag
from mpiqueue.report.sweeps import Measure
from mpiqueue.report.words import capital, metric_name
from mpiqueue.sizing import answer as words
from mpiqueue.store.result import Result

#: The colour, marker and label of each verdict on one requirement.
_LOOKS = {
    "meets": (draw.BLUE, "o", "meets it"),
    "fails": (draw.ORANGE, "X", "fails it"),
    "other": (draw.GREY, "o", "not decided"),
}


def answer(facts: dict[str, Any]) -> Iterator[Html]:
    first, *rest = facts["answer"]
    yield tag("p", tag("b", first))
    yield tag("p", " ".join(rest))


def verdicts(facts: dict[str, Any]) -> Iterator[Html]:
    head, *rows = words.table(facts)
    yield table(head, rows, 1)
    yield tag("p", words.legend(facts), kind="soft")


def measures(facts: dict[str, Any], first: Result) -> list[Measure]:
    noun = first.attributes["place_kind"]
    return list({Measure(x["metric"], x["place"], noun): 0 for x in facts["requirements"]})


def plots(facts: dict[str, Any]) -> Iterator[Plot]:
    """For each requirement, the whole range beside the values next to the edge."""
    ran = [x for x in facts["candidates"] if x["estimates"]]
    values = np.array([x["value"] for x in ran], float)
    near = _near_the_edge(facts, values)
    unit = f" ({facts['unit'].replace('/', 'per ')})" if facts["unit"] else ""
    for index, wanted in enumerate(facts["requirements"]):
        own = [x["estimates"][index] for x in ran]
        figure = Figure((draw.WIDE[0], 4.0), layout="constrained")
        panels = {"The whole range": np.ones(len(ran), bool)}
        panels |= {"Near the edge": near} if 1 < near.sum() < len(ran) else {}
        for number, (title, chosen) in enumerate(panels.items(), 1):
            axes = draw.plain(figure.add_subplot(1, len(panels), number, title=title))
            _panel(axes, facts, wanted, values[chosen], [own[i] for i in np.flatnonzero(chosen)])
        figure.supxlabel(short(facts["key"], 60) + unit)
        figure.supylabel(metric_name(wanted["metric"]))
        draw.legend(figure)
        caption = (
            "Bars are each estimate's own 95% interval, and a verdict takes a wider one. A hollow "
            "mark has none. Values far from the edge had only short runs."
        )
        name = f"{wanted['metric']}-{index + 1}"
        yield Plot(name, capital(f"requirement {wanted['text']}"), caption, figure)


def _near_the_edge(facts: dict[str, Any], values: Any) -> Any:
    """The values that the answer names, and any others close to them."""
    named = [x for x in (facts["value"], facts["fails"], *facts["undecided"]) if x is not None]
    if not named:
        return np.zeros(len(values), bool)
    low, high = min(named), max(named)
    return (values >= low - 4 * (high - low)) & (values <= high + 4 * (high - low))


def _panel(
    axes: Axes, facts: dict[str, Any], wanted: dict[str, Any], x: Any, found: list[dict[str, Any]]
) -> None:
    value, width, theory = (
        draw.finite([np.nan if own[name] is None else float(own[name]) for own in found])
        for name in ("estimate", "half_width", "theory")
    )
    axes.axhline(wanted["bound"], color=draw.INK, lw=1.1)
    draw.key(axes, "the bound", color=draw.INK, lw=1.1)
    if facts["value"] is not None:
        axes.axvline(facts["value"], color=draw.BLUE, lw=1, ls=":")
        draw.key(axes, "the answer", color=draw.BLUE, lw=1, ls=":")
    kinds = np.array([own["verdict"] if own["verdict"] in _LOOKS else "other" for own in found])
    axes.plot(x[kinds != "other"], value[kinds != "other"], color=draw.GREY, lw=0.8, zorder=2)
    for kind, (colour, marker, label) in _LOOKS.items():
        if (chosen := kinds == kind).any():
            ends = value[chosen] - width[chosen], value[chosen] + width[chosen]
            axes.vlines(x[chosen], *ends, color=colour, lw=1.2, zorder=3)
            for own, face in (chosen & ~np.isnan(width), colour), (chosen & np.isnan(width), "w"):
                axes.plot(x[own], value[own], marker, color=colour, mfc=face, ms=6, zorder=4)
            draw.key(axes, label, color=colour, marker=marker, ls="")
    exact = np.array([bool(own["theory_exact"]) for own in found])
    for chosen, label, marker in (exact, "exact theory", "s"), (~exact, "approximation", "D"):
        if not np.isnan(theory[chosen]).all():
            look: Any = {"ls": "", "marker": marker, "ms": 8, "mfc": "none", "mew": 0.9}
            axes.plot(x[chosen], theory[chosen], color=draw.INK, zorder=5, **look)
            draw.key(axes, label, last=True, color=draw.INK, **look)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=facts["whole"], steps=[1, 2, 5, 10]))
    # Overloaded values would flatten all the others.
    top = np.nanmax([*value, wanted["bound"]])
    if wanted["bound"] > 0 and top > 20 * wanted["bound"]:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(wanted["bound"]) - 1))
        axes.set_ylim(-wanted["bound"] / 200, 2 * top)
        axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda y, _: f"{y:,.10g}"))

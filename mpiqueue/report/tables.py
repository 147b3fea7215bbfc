"""The tables of a report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpiqueue.core.cells import rounded
from mpiqueue.core.numbers import interval, plural, predicted
from mpiqueue.model.words import Words
from mpiqueue.report.drawing import spaced
from mpiqueue.report.markup import Html, table, tag
from mpiqueue.report.sweeps import Measure
from mpiqueue.report.words import capital, metric_name
from mpiqueue.stats.datasets import SYSTEM, Estimate
from mpiqueue.store.result import Result

_MOST_PLACES, _MOST_CASES, _MOST_NODES = 50, 1000, 200
_MEANS = ("wait", "delay", "response", "loss", "abandonment", "baulking", "utilisation", "blocked")


def lookup(result: Result, metric: str, place: str) -> Estimate:
    """An estimate, with NaN if the case has none."""
    try:
        return result.estimate(metric, place)
    except ValueError:
        return Estimate(metric, place, math.nan, math.nan, math.nan, None)


def _side_by_side(
    head: list[str], rows: list[list[str]], columns: Mapping[str, list[Estimate]]
) -> Html:
    """Rows of labels, with each column of estimates and its theory to their right."""
    names, cells = [], []
    for name, found in columns.items():
        if any(values := [interval(x.estimate, x.half_width) for x in found]):
            names.append(name)
            cells.append(values)
        if any(theories := [predicted(x.theory, x.theory_exact, "≈ ") for x in found]):
            names.append("theory")
            cells.append(theories)
    whole = [[*row, *rest] for row, *rest in zip(rows, *cells, strict=True)]
    return table([*head, *names], whole, len(head)) if names else Html()


def _one_place(result: Result, place: str) -> Html:
    found = [lookup(result, metric, place) for metric in result["metric"].tolist()]
    found = [item for item in found if not math.isnan(item.estimate)]
    return _side_by_side(["metric"], [[metric_name(x.metric)] for x in found], {"estimate": found})


def estimates(result: Result) -> Iterator[Html]:
    names, noun = result["place"][:-1].tolist(), result.attributes["place_kind"]
    system = tag("div", tag("h3", "The system"), _one_place(result, SYSTEM))
    if len(names) == 1:
        own = tag("div", tag("h3", f"The {noun}"), _one_place(result, names[0]))
        yield tag("div", system, own, kind="gallery")
        return
    yield system
    metrics = result["metric"].tolist()
    longest = int(np.nan_to_num(result["estimate"][metrics.index("wait"), :-1], nan=-1).argmax())
    if len(names) > _MOST_PLACES:
        steps = (step * 10**power - 1 for power in range(9) for step in (1, 2, 3, 5))
        chosen = sorted({i for i in steps if i < len(names)} | {longest, len(names) - 1})
    else:
        chosen = list(range(len(names)))

    def at_places(wanted: Sequence[str]) -> Html:
        columns = {metric_name(x): [lookup(result, x, names[i]) for i in chosen] for x in wanted}
        return _side_by_side([noun], [[names[i]] for i in chosen], columns)

    yield tag("h3", capital(plural(noun)))
    yield at_places([metric for metric in metrics if metric in _MEANS])
    if len(chosen) < len(names):
        text = f"{len(chosen)} of {len(names):,} are shown; mpiqueue show --all lists every one."
        yield tag("p", text, kind="soft")
    if rest := at_places([metric for metric in metrics if metric not in _MEANS]):
        yield tag("details", tag("summary", f"The other metrics of each {noun}"), rest)


def cases(keys: list[str], every: Sequence[Result], measures: Sequence[Measure]) -> Iterator[Html]:
    shown = [every[index] for index in spaced(len(every), _MOST_CASES)]
    rows = [[str(case.case), *(_setting(case.swept.get(key)) for key in keys)] for case in shown]
    columns = {str(x): [lookup(case, x.metric, x.place) for case in shown] for x in measures}
    yield _side_by_side(["case", *keys], rows, columns)
    if len(shown) < len(every):
        text = f"{len(shown):,} of {len(every):,} are shown; mpiqueue show --all lists every one."
        yield tag("p", text, kind="soft")


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_setting(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "; ".join(map(_setting, value))
    return rounded(value)


def listings(words: Words) -> Iterator[Html]:
    """The parts that a model lists, such as a network's sources and stations."""
    for rows in words.listings():
        shown = rows[:_MOST_NODES]
        keys = dict.fromkeys(key for row in shown for key in row)
        head = sorted(keys, key=lambda key: key == "to")
        yield table(head, ([_setting(row.get(key)) for key in head] for row in shown), len(head))
        if len(shown) < len(rows):
            yield tag("p", f"The first {len(shown)} of {len(rows):,} are shown.", kind="soft")


def settings(values: Mapping[str, Any]) -> Html:
    rows = [(key, _setting(value)) for key, value in values.items()]
    return table(["setting", "value"], (row for row in rows if row[1]), 2)

"""Chooses what suits a result, and lays it out."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiqueue.analysis.load import Loaded
from mpiqueue.core.numbers import counted, interval, listed_cases, predicted
from mpiqueue.report import (
    day,
    diagram,
    distributions,
    paths,
    places,
    sizing,
    sweeps,
    tables,
    words,
)
from mpiqueue.report.drawing import Plot
from mpiqueue.report.markup import Html, document, gallery, section, tag
from mpiqueue.sizing.answer import ATTRIBUTE, Sizing
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.store.result import Result
from mpiqueue.store.sweep_table import extent
from mpiqueue.store.table import speed

_MOST_NOTES = 8


class Report(NamedTuple):
    page: str
    plots: list[Plot]


def of_case(loaded: Loaded, number: int, source: str) -> Report:
    result, data = loaded.results.case(number), loaded.case(number)
    groups = {
        title: [plot for make in makers for plot in make(data)]
        for title, makers in {
            "Over time": (day.windows,),
            "Estimates": (diagram.network, places.along, places.approximations, places.agreement),
            "Distributions": (
                distributions.tails,
                distributions.lengths,
                distributions.makespans,
                distributions.gaps,
            ),
            "The course of the run": (paths.running_mean, paths.departures),
        }.items()
    }
    if loaded.results.keys:
        source += f", case {sweeps.label(result)}"
    title = words.heading(result)
    parts = [
        tag("p", source, kind="soft"),
        tag("h1", title),
        tag("p", words.model(result)),
        *tables.listings(words.of_result(result)),
        tag("div", *_cards(result), kind="cards"),
        _notes(result.notes),
        _legend([result]),
        *(section(name, gallery(plots)) for name, plots in groups.items()),
        section("Tables", *tables.estimates(result)),
        _provenance(result.attributes, result, "Settings"),
    ]
    return Report(document(f"{title}: {source}", parts), [x for xs in groups.values() for x in xs])


def of_sweep(loaded: Loaded, source: str, metrics: list[str], place: str | None) -> Report:
    facts, cases, data = loaded.results.attributes, loaded.cases, loaded.dataset
    search = Sizing(loaded.results).as_dict() if ATTRIBUTE in facts else None
    if search and not metrics and place is None:
        measures, plots = sizing.measures(search, cases[0]), list(sizing.plots(search))
    else:
        measures = sweeps.measures(data, cases[0], metrics, place)
        plots = list(sweeps.plots(data, cases, measures))
    notes = [*(search["notes"] if search else ()), *_case_notes(cases)]
    if loaded.results.partial:
        notes.insert(0, f"This file is partial: it has {extent(loaded.results)}.")
    more = "mpiqueue report with --case N gives one case in full."
    parts = [
        tag("p", source, kind="soft"),
        tag("h1", f"Sizing {search['key']}" if search else facts["title"]),
        *(sizing.answer(search) if search else ()),
        tag("p", tag("b", f"Case {cases[0].case}. "), words.model(cases[0])),
        *tables.listings(words.of_result(cases[0])),
        tag("p", "The other cases differ from it in the swept keys, as the table of cases shows."),
        _notes(notes),
        _legend(cases),
        section("Estimates", gallery(plots)),
        section("Verdicts", *(sizing.verdicts(search) if search else ())),
        section(
            "Cases",
            *tables.cases(loaded.results.keys, cases, measures),
            tag("p", more, kind="soft"),
        ),
        _provenance(facts, cases[0], f"Settings of case {cases[0].case}"),
    ]
    return Report(document(f"{facts['title']}: {source}", parts), plots)


def _cards(result: Result) -> Iterator[Html]:
    metrics = ["response", "response_p99", "loss", "length", "throughput"]
    if "until" in result.attributes:
        metrics = ["arrivals", "response", "abandonment", "loss", "length"]
    elif "batch" not in result:
        metrics = ["makespan", "scaled_makespan", "response", "throughput"]
    found = (tables.lookup(result, metric, SYSTEM) for metric in metrics)
    for item in [x for x in found if x.estimate and not math.isnan(x.estimate)][:4]:
        kind = "exact theory" if item.theory_exact else "approximation"
        kind += " of its mean:" if "makespan" in item.metric else ":"
        known = predicted(item.theory, item.theory_exact, "")
        yield tag(
            "div",
            tag("p", words.capital(words.metric_name(item.metric)), kind="soft"),
            tag("p", tag("b", interval(item.estimate, item.half_width))),
            tag("p", f"{kind} {known}" if known else "", kind="soft"),
        )


def _notes(notes: Iterable[str]) -> Html:
    items = [tag("li", note) for note in notes]
    return tag("ul", *items, kind="notes") if items else Html()


def _case_notes(cases: Sequence[Result]) -> list[str]:
    """Notes that differ only in their figures are given once."""
    kinds: dict[str, dict[int, str]] = defaultdict(dict)
    for case in cases:
        for note in case.notes:
            kinds[re.sub(r"\d[\d,.]*", "0", note)][case.case] = note
    lines = []
    for notes in sorted(kinds.values(), key=len, reverse=True)[:_MOST_NOTES]:
        own = list(notes)
        label = "All cases" if len(own) == len(cases) else words.capital(listed_cases(own))
        if len(set(notes.values())) > 1:
            label += f" (figures for case {own[0]})"
        lines.append(f"{label}: {notes[own[0]]}")
    if len(kinds) > _MOST_NOTES:
        lines.append(f"{counted(len(kinds) - _MOST_NOTES, 'more note')}: see each case in full.")
    return lines


def _legend(cases: Sequence[Result]) -> Html:
    methods = {case.attributes["interval_method"] for case in cases} - {"none"}
    if len(methods) > 1:
        methods = {method.lstrip("0123456789, ") for method in methods}
    text = f"± is a 95% interval from {' or '.join(sorted(methods))}. " * bool(methods)
    if any(((case["theory_exact"] == 0) & ~np.isnan(case["theory"])).any() for case in cases):
        text += "In the tables, ≈ marks theory that is approximate. "
    return tag("p", text + "Times are in the model's own unit.", kind="soft")


def _provenance(facts: Mapping[str, Any], case: Result, title: str) -> Html:
    inputs = json.loads(case.attributes["inputs"])
    values = case.description | {f"SHA-256 of {name}": digest for name, digest in inputs.items()}
    when = facts["created"].replace("T", " at ").replace("+00:00", " UTC")
    return section(
        "How it was run",
        tag("p", f"{speed(facts)}. Written by mpiqueue {facts['mpiqueue_version']} on {when}."),
        tag("details", tag("summary", title), tables.settings(values)),
    )

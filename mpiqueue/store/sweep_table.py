"""A sweep as a short text for people: a row for each case."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from mpiqueue.core.cells import rounded
from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.numbers import counted, interval, listed_cases, predicted
from mpiqueue.core.printing import printable, short
from mpiqueue.stats.datasets import SYSTEM, Estimate
from mpiqueue.store.result import Result
from mpiqueue.store.results import Difference, Results, differences
from mpiqueue.store.table import WIDTH, align, joined, sections, speed, wrap

#: A longer sweep shows only its first and last cases.
_MOST_CASES = 40
_LONGEST_VALUE = 32
_MOST_NOTES = 8


def render_all(results: Results, **choices: Any) -> str:
    return joined(sections_of_all(results, **choices))


def sections_of_all(
    results: Results,
    *,
    everything: bool = False,
    metrics: Sequence[str] = (),
    place: str | None = None,
    against: int | None = None,
    notebook: bool = False,
) -> list[str]:
    """The cases' estimates at one place, or with `against` their differences from that case.

    A `notebook` has room for every metric, and no use for the flags of a command.
    """
    if not (results.keys or metrics or place or against):
        return sections(results[0], everything=everything)
    baseline = None if against is None else results.case(against)
    check_choice(results, metrics, place)
    cut = not everything and len(results) > _MOST_CASES
    shown = [*results[: _MOST_CASES - 10], *results[-10:]] if cut else results
    rows, cells = [], []
    notes: dict[str, list[int]] = defaultdict(list)
    methods, found = set(), []
    for result in shown:
        values = (rounded(result.swept.get(key)) for key in results.keys)
        rows.append([str(result.case), *(short(value, _LONGEST_VALUE) for value in values)])
        found = list(result.estimates() if baseline is None else differences(result, baseline))
        cells.append(_cells((x for x in found if x.place == (place or SYSTEM)), bool(metrics)))
        if result.case == against:
            cells[-1] = dict.fromkeys(cells[-1], "baseline")
        methods.add(result.attributes["interval_method"].lstrip("0123456789, "))
        for note in [*result.notes, *_unpaired(found)]:
            notes[note].append(result.case)
    if metrics and not any(row.keys() & set(metrics) for row in cells):
        shown[0].estimate(metrics[0], place or SYSTEM)  # raises, with the places that have it
    if cut:
        rows.insert(-10, ["…"] + [""] * len(results.keys))
        cells.insert(-10, {})
    if notebook:
        metrics = list(dict.fromkeys(name for row in cells for name in row))
    table, hidden = _table(["case", *map(printable, results.keys)], rows, cells, metrics)
    legend = _legend(results, shown[0], place, against, methods - {"none"})
    if notebook:
        legend += " The results' case(N) gives a case in full."
    elif against is None and results.keys:
        legend += " In mpiqueue show, --case N gives a case in full and --against N differences."
    if hidden:
        legend += f" --metric shows any of {', '.join(hidden)}."
    levels = (x for x in found if x.metric.startswith("wait_within") and x.metric not in cells[-1])
    if not (metrics or place) and (level := next(levels, None)):
        legend += f" --place {printable(level.place)} shows {level.metric}."
    if cut:
        legend += f" {_MOST_CASES} of {len(results):,} cases are shown"
        legend += "." if notebook else "; --all lists every one."
    return [_heading(results, shown[0]), table, wrap(legend), grouped_notes(notes, len(shown))]


def check_choice(results: Iterable[Result], metrics: Sequence[str], place: str | None) -> None:
    """Refuse a metric or a place that no case has."""
    for kind, words in ("metric", metrics), ("place", [] if place is None else [place]):
        known: dict[str, None] = {}
        for result in results if words else ():
            known |= dict.fromkeys(result[kind].tolist())
            if known.keys() >= set(words):
                break
        for word in (word for word in words if word not in known):
            raise InputError(unknown(kind, word, list(known)[-50:]))


def _cells(found: Iterable[Estimate | Difference], theory: bool) -> dict[str, str]:
    cells = {}
    for item in found:
        cells[item.metric] = interval(item.estimate, item.half_width)
        if theory and isinstance(item, Estimate) and item.theory_exact is not None:
            cells[f"{item.metric} theory"] = predicted(item.theory, item.theory_exact)
    return cells


def _unpaired(found: Sequence[Estimate | Difference]) -> list[str]:
    if any(isinstance(x, Difference) and not x.paired and x.half_width > 0 for x in found):
        return ["Its replications do not match the baseline's, so ± is the sum of both cases' own."]
    return []


def _table(
    head: list[str], rows: list[list[str]], cells: list[dict[str, str]], metrics: Sequence[str]
) -> tuple[str, list[str]]:
    """The chosen metrics, or else as many as fit. Also gives those that are left out."""
    columns = [list(column) for column in zip(head, *rows, strict=True)]
    names = list(dict.fromkeys(name for row in cells for name in row))
    chosen = [x for metric in metrics for x in (metric, f"{metric} theory") if x in names]
    hidden: list[str] = []
    for name in chosen if metrics else names:
        column = [name.rpartition(" ")[2], *(row.get(name, "") for row in cells)]
        wide = sum(max(map(len, c)) + 2 for c in [*columns, column]) > WIDTH + 2
        if not metrics and len(columns) > len(head) and (wide or hidden):
            hidden.append(name)
        else:
            columns.append(column)
    return align(list(zip(*columns, strict=True))), hidden


def _heading(results: Results, first: Result) -> str:
    facts = results.attributes
    lines = [wrap(printable(facts["title"]))]
    if results.keys:
        lines.append(wrap(printable(f"Case {first.case}: {first.attributes['title']}")))
    lines.append(speed(facts))
    if "sizing" in facts:
        lines += map(wrap, json.loads(facts["sizing"])["answer"])
    if results.partial and results.keys:
        lines.append(f"Partial: {extent(results)}.")
    return "\n".join(lines)


def extent(partial: Results) -> str:
    facts = partial.attributes
    return (
        f"{len(partial):,} of {counted(facts['cases'], 'case')}, with "
        f"{counted(facts['missing_replications'], 'replication')} still to run"
    )


def _legend(
    results: Results, first: Result, place: str | None, against: int | None, methods: set[str]
) -> str:
    where = "the system"
    if place not in (None, SYSTEM):
        where = printable(f"{first.attributes['place_kind']} {place}")
    text = f"Estimates for {where}"
    if against is not None:
        text = f"Each case less case {against}, for {where}"
    if methods:
        kind = "a 95%" if against is None else "a paired 95%"
        text += f"; ± is {kind} interval from {' or '.join(sorted(methods))}"
    return text + "."


def grouped_notes(notes: dict[str, list[int]], shown: int, most: int = _MOST_NOTES) -> str:
    """Each note once, with the cases that have it unless all those `shown` do."""
    lines = [
        wrap(f"Note{f' on {listed_cases(cases)}' * (len(cases) < shown)}: {printable(note)}")
        for note, cases in list(notes.items())[:most]
    ]
    if len(notes) > most:
        lines.append(f"{counted(len(notes) - most, 'more note')}: see each case in full.")
    return "\n".join(lines)

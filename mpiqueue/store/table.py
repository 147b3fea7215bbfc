"""A result as a short text for people."""

import json
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpiqueue.core.numbers import counted, duration, interval, predicted, quantity
from mpiqueue.core.printing import display_width, printable
from mpiqueue.store.result import Result
from mpiqueue.store.windows import Columns, summary_columns, window_columns

WIDTH = 100
#: A longer series shows only its ends, some round numbers, and the place with the longest wait.
_MOST_PLACES = 16


class Aligned(str):
    """A table as text. It keeps its `rows`, so that a notebook can show a real table."""

    rows: Sequence[Sequence[str]]


def render(result: Result, *, everything: bool = False) -> str:
    """The model, the estimates at each place and for the system, and any cautions."""
    return joined(sections(result, everything=everything))


def sections(result: Result, *, everything: bool = False) -> list[str]:
    """The paragraphs and the `Aligned` tables of `render`. Some may be empty."""
    parts = [_heading(result), *_place_tables(result, everything), _system_table(result)]
    if "window" in result and everything:
        parts += window_tables(window_columns(result))
    elif "window" in result:
        parts += window_tables(summary_columns(result))
        parts.append("(mpiqueue show --windows lists every metric and place in each window)")
    return [*parts, _legend(result), "\n".join(wrap(f"Note: {note}") for note in result.notes)]


def joined(parts: Sequence[str]) -> str:
    return "\n\n".join(filter(None, parts))


def wrap(text: str) -> str:
    return textwrap.fill(
        printable(text),
        WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _heading(result: Result) -> str:
    facts = result.attributes
    size = [counted(facts["customers"], "customer"), counted(facts["replications"], "replication")]
    size += [f"warm-up {facts['warmup']:,}"] if facts["warmup"] else []
    if "until" in facts:
        span = f"from time {facts['warmup_time']:,.10g} " * (facts["warmup_time"] > 0)
        size[0] = f"{size[0]} on average {span}until {facts['until']:,.10g}"
    return "\n".join(
        [
            wrap(facts["title"]),
            ", ".join([*size, f"seed {result.description['seed']}"]),
            speed(facts),
        ]
    )


def speed(facts: Mapping[str, Any]) -> str:
    ranks = counted(facts["ranks"], "rank")
    # A small run is not worth sharing among all the ranks.
    if facts.get("replications") == 1 and facts["ranks_per_run"] < facts["ranks"]:
        ranks = f"{facts['ranks_per_run']:,} of {ranks}"
    if facts.get("sharing", "") not in ("", "none"):
        ranks += f", shared by {facts['sharing']}"
    return (
        f"{duration(facts['seconds'])} on {ranks} "
        f"({facts['instruction_set']}): {quantity(facts['services_per_second'])} services a second"
    )


def align(rows: Sequence[Sequence[str]]) -> str:
    """Columns, the first flush left and the rest flush right."""
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - display_width(x)) for x, width in zip(row, widths, strict=True)]
        cells = [row[0] + pads[0], *(pad + x for pad, x in zip(pads[1:], row[1:], strict=True))]
        lines.append("  ".join(cells).rstrip())
    text = Aligned("\n".join(lines))
    text.rows = rows
    return text


def _columns(result: Result, metric: int, places: Sequence[int]) -> list[list[str]]:
    """The cells of a metric's estimates and, if there is any, of its theory."""
    value, width, theory, exact = (
        result[name][metric, places].tolist()
        for name in ("estimate", "half_width", "theory", "theory_exact")
    )
    theories = list(map(predicted, theory, exact))
    return [list(map(interval, value, width)), *([theories] if any(theories) else [])]


def _shown_places(result: Result, everything: bool) -> list[int]:
    count = len(result["place"]) - 1
    if everything or count <= _MOST_PLACES:
        return list(range(count))
    steps = (1, 2, 5) if count <= 1000 else (1,)
    numbers = {1, 2, 3, count - 1, count} | {step * 10**i for i in range(9) for step in steps}
    numbers.add(int(np.nan_to_num(result["estimate"][0, :-1], nan=-np.inf).argmax()) + 1)
    return sorted(number - 1 for number in numbers if number <= count)


def _place_tables(result: Result, everything: bool) -> Iterator[str]:
    places, noun = _shown_places(result, everything), result.attributes["place_kind"]
    names = [noun, *map(printable, result["place"][places].tolist())]
    groups = []
    hidden = [] if everything else json.loads(result.attributes.get("diagnostics", "[]"))
    for index, metric in enumerate(result["metric"].tolist()):
        cells = _columns(result, index, places)
        if metric in hidden or not any(cells[0]):
            continue
        groups.append([[x, *body] for x, body in zip((metric, "theory"), cells, strict=False)])
    yield from _side_by_side(names, groups)
    if groups and len(places) < (total := len(result["place"]) - 1):
        yield f"({len(places)} of {total:,} shown; mpiqueue show --all lists every {noun})"


def _side_by_side(names: list[str], groups: Iterable[Columns]) -> Iterator[str]:
    """As many groups of columns as fit beside the names, then the next ones."""
    table = [names]
    for columns in groups:
        if len(table) > 1 and sum(max(map(len, c)) + 2 for c in table + columns) > WIDTH:
            yield align(list(zip(*table, strict=True)))
            table = [names]
        table += columns
    if len(table) > 1:
        yield align(list(zip(*table, strict=True)))


def window_tables(places: Iterable[tuple[str, Columns]]) -> Iterator[str]:
    for heading, (starts, *columns) in places:
        yield heading
        yield from _side_by_side(starts, ([column] for column in columns))


def _system_table(result: Result) -> str:
    rows = []
    for index, metric in enumerate(result["metric"].tolist()):
        cells = [column[0] for column in _columns(result, index, [-1])]
        if cells[0]:
            rows.append([metric, *cells, ""][:3])
    head = ["system", "estimate", "theory" if any(row[2] for row in rows) else ""]
    return align([head, *rows]) if rows else ""


def _legend(result: Result) -> str:
    method = result.attributes["interval_method"]
    words = [] if method == "none" else [f"± is a 95% interval from {method}."]
    known = ~np.isnan(result["theory"])
    if known.any():
        exact = result["theory_exact"][known].all()
        words.append("Theory is exact" + ("." if exact else ", or approximate where marked ~."))
    return " ".join(words)

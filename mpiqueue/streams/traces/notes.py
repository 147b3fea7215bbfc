"""What a run says about its traces: the rows left out, and any sign that units are mixed."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.traces.units import NAMES, SECONDS, unit_in

if TYPE_CHECKING:
    from mpiqueue.streams.traces.laws import Recorded

_DAY = 86400
_END_WORD = re.compile(r"(?i:(?<![a-z]))(?i:end|finish|exit|stop|depart|complet|close)|[a-z]End")
#: Unix times of the years 2001 to 2039, and a spreadsheet's day numbers of 1982 to 2064.
_UNIX_TIMES, _DAY_NUMBERS = (1e9, 2.2e9), (30_000, 60_000)
_COMPARED_ROWS = 1000


def notes_on(law: "Recorded", others: Sequence[Law], recorded: Sequence["Recorded"]) -> list[str]:
    """`others` are the model's other laws, and `recorded` those of them that have a file."""
    file = law.parameters["file"]
    notes = [f"{file}: {remark}." for remark in law.column.remarks]
    name = f"{file}, column {law.parameters['column']}," if "column" in law.parameters else file
    doubts = [*_disguised_times(law, others)] or [*_stated_units(law, recorded)]
    doubts += _ends(law, recorded)
    return notes + [f"Check the units: {name} {doubt}." for doubt in doubts]


def _as_it_stands(law: "Recorded") -> bool:
    """Whether the column has plain numbers, of which the user has said nothing."""
    return law.column.kind == "number" and not {"unit", "scale"} & law.parameters.keys()


def apparent_unit(law: "Recorded") -> tuple[str, str] | None:
    """The unit that a law's values have in the model, if anything tells it, and what does."""
    column = law.column
    if "scale" in law.parameters:
        return None
    if not _as_it_stands(law):
        return "s", ""
    if unit := unit_in(column.header):
        return unit, "by its header"
    time = column.low if law.holds_times else column.first_end or 0
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_TIMES[0] <= time * SECONDS[unit] <= _UNIX_TIMES[1]:
            return unit, "by the size of its Unix times"
    # Few times in seconds lie so close together and have so many decimal places.
    close = column.high - column.low < 1000 if law.holds_times else column.high < 1
    if _DAY_NUMBERS[0] <= time <= _DAY_NUMBERS[1] and column.digits > 3 and close:
        return "d", "as a spreadsheet counts them"
    return None


def _stated_units(law: "Recorded", recorded: Sequence["Recorded"]) -> Iterator[str]:
    given, named = law.parameters.get("unit"), unit_in(law.column.header)
    if given and named and given != named and "scale" not in law.parameters:
        yield f"has unit={given}, but its header names {NAMES[named]}"
    unit, reason = apparent_unit(law) or ("s", "")
    for other in recorded if unit != "s" else ():
        if (theirs := apparent_unit(other)) and theirs[0] != unit:
            yield (
                f"is in {NAMES[unit]} {reason}, but {other.column.header or other} is in "
                f"{NAMES[theirs[0]]}; add unit={unit} to convert it to seconds"
            )
            return


def _disguised_times(law: "Recorded", others: Sequence[Law]) -> Iterator[str]:
    column = law.column
    times = law.holds_times or column.first_end is not None
    if not times or column.kind != "number" or law.parameters.get("format") == "number":
        return
    if column.like_clock and _as_it_stands(law) and not unit_in(column.header):
        yield (
            "looks like clock times, in which 0859 and 0900 are a minute apart, not 41; add "
            "format=h:mm to read them as seconds, and give the other columns their unit=, "
            "or add format=number if they are plain numbers"
        )
    days = _DAY_NUMBERS[0] <= column.low <= column.high <= _DAY_NUMBERS[1] or column.high < 1
    # Beside day numbers, a service time of 1 would be a whole day.
    days = days and law.holds_times and _as_it_stands(law) and column.digits > 0
    if days and law.mean < 1 and any(other.mean >= 1 for other in others):
        yield (
            "looks like a spreadsheet's day numbers; add unit=d to convert them to seconds, "
            "or format=number if they are in the unit of the service times"
        )


def _ends(law: "Recorded", recorded: Sequence["Recorded"]) -> Iterator[str]:
    """Service times that are each a little after their row's arrival time are times of ending."""
    column = law.column
    if law.for_arrivals or column.first_end is not None:
        return
    clock = column.kind == "duration" and column.high < _DAY
    named = _END_WORD.search(column.header) is not None
    sources = [x for x in recorded if x.holds_times and x.shares_file(law)]
    suspect = named and clock and column.low >= 3600
    if law.length is not None and (named or clock or column.rows >= 10):
        ends = _first_values(law)
        for source in (x for x in sources if x.length == law.length):
            starts = _first_values(source)
            for times in (starts, starts % _DAY) if source.column.dated else (starts,):
                suspect |= bool(np.mean(ends >= times) >= 0.9 and np.mean(2 * times > ends) > 0.5)
    if suspect:
        start = sources[0].parameters.get("column", "START") if sources else "START"
        end = law.parameters.get("column", "END")
        yield (
            "looks like times of ending rather than durations; if so, subtract the start of "
            f"service, as in column={end}-{start}"
        )


def _first_values(law: "Recorded") -> Floats:
    """As the file has them, before any scale, and from the column's own zero."""
    column = law.column
    units = np.fromfile(column.path, np.int64, min(column.rows, _COMPARED_ROWS))
    return (units.astype(float) + column.origin) / 10.0**column.digits

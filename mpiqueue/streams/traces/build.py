"""Checks a file's parsed columns, and writes their entries of the cache."""

import contextlib
import itertools
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Column, Field, Integers, Request, Role, Selection
from mpiqueue.streams.traces.dates import look_like_dates
from mpiqueue.streams.traces.exact import BadCell, Spool, refuse, sort_by
from mpiqueue.streams.traces.formats import open_table
from mpiqueue.streams.traces.parsing import locating_errors, parse
from mpiqueue.streams.traces.rows import Rows

#: Numbers keep their own zero if the first arrival is at most this many mean gaps after it.
_NEAR_ZERO = 10
_SUBTRACT = "name a column of durations, or subtract two, as in column=END-START"
#: What a Column takes over from the Spool of its values.
_FACTS = (
    *("dated", "skipped", "first_skipped", "kind", "header", "first_end", "like_clock"),
    *("low", "high", "remarks"),
)


def build(
    source: Path | NDArray[Any], name: str, selection: Selection, targets: Mapping[Request, Path]
) -> None:
    if not targets:
        return
    folder = next(iter(targets.values())).parent
    rows = Rows(open_table(source, name, selection), selection)
    wanted = (field for request in targets for field in (request.field, request.order) if field)
    skip = isinstance(source, Path) and all(request.role is not Role.GAPS for request in targets)
    with contextlib.ExitStack() as stack:

        def scratch() -> IO[bytes]:
            return stack.enter_context(tempfile.TemporaryFile(dir=folder))

        spools = parse(rows, list(dict.fromkeys(wanted)), scratch, skip)
        for request, path in targets.items():
            with scratch() as room, locating_errors(rows, request.field):
                _write(rows, request, spools, path, room)


def _write(
    rows: Rows, request: Request, spools: Mapping[Field, Spool], path: Path, scratch: IO[bytes]
) -> None:
    spool, times = spools[request.field], request.role is Role.TIMES
    digits = spool.digits_for(spool.total * 1.001 if request.role is Role.GAPS else 0)
    if times:
        _check_times(rows, request, spool, digits)
    else:
        _check_durations(request, spool)
    blocks = spool.blocks(digits)
    if request.order is not None:
        keys = spools[request.order]
        blocks = sort_by(keys.blocks(keys.digits_for()), blocks, scratch)

    pairs: Iterator[tuple[NDArray[Any], Integers]]
    origin = 0
    if request.role is Role.DURATIONS:
        pairs = ((block, block) for block in blocks)
    elif times:
        head = next(blocks)
        origin = 0 if _keeps_zero(request, spool) else int(head[0])
        pairs = _with_gaps(block - origin for block in itertools.chain([head], blocks))
    else:
        pairs = _with_gaps(_summed(blocks))
    if request.resampled:
        pairs = ((sample.astype(float), sample) for _, sample in pairs)
    facts = {name: getattr(spool, name) for name in _FACTS}
    revised = any(spools[field].revised for field in (request.field, request.order) if field)
    Column.write(path, pairs, digits=digits, origin=origin, revised=revised, **facts)


def _numbered(blocks: Iterator[Integers]) -> Iterator[tuple[int, Integers]]:
    first = 0
    for block in blocks:
        yield first, block
        first += len(block)


def _check_durations(request: Request, spool: Spool) -> None:
    if spool.dated:
        cure = "leave out gaps=true" if request.role is Role.GAPS else _SUBTRACT
        raise BadCell(0, f"is a date, where a length of time is needed; {cure}")
    _check_signs(spool, "is negative; correct it or remove the row")
    if spool.high == 0:
        raise BadCell(0, "is zero, as are all the rows after it; the mean must be positive")


def _check_signs(spool: Spool, cause: str) -> None:
    if spool.low < 0:
        for first, block in _numbered(spool.blocks(spool.digits_for())):
            refuse(block < 0, cause, first)


def _check_times(rows: Rows, request: Request, spool: Spool, digits: int) -> None:
    if request.origin == "zero" and spool.dated:
        raise BadCell(0, "is a date, and dates have no zero; leave out origin=zero")
    if request.origin != "first" and not spool.dated:
        cure = "correct it, or add origin=first to count from the first arrival"
        _check_signs(spool, f"is negative; {cure}")
    if request.field.format != "number" and _may_be_dates(spool):
        raise BadCell(0, "could be a date; add format=ymd if it is one, or else format=number")
    last: Sequence[int] | Integers = []
    spread = False
    for first, block in _numbered(spool.blocks(digits)):
        steps = np.diff(block, prepend=last if len(last) else block[:1])
        if request.order is None and steps.min() < 0:
            own_origin = request.origin and not request.resampled
            row, gaps = int((steps < 0).argmax()), not (spool.dated or spool.low < 0 or own_origin)
            raise _unsorted(rows, request.field, first + row, gaps)
        last, spread = block[-1:], spread or bool(steps.any())
    if spread or (_keeps_zero(request, spool) and spool.high > 0):
        return
    if request.resampled:
        cure = "replay it with trace:" + ", or add gaps=true if these are gaps" * (
            spool.low > 0 and not spool.dated
        )
        raise BadCell(0, f"is the only arrival time, so there are no gaps to draw from; {cure}")
    if request.origin is None and (spool.dated or spool.high > 0):
        other = (
            "name a column with the time of day" if spool.dated else "gaps=true if these are gaps"
        )
        cure = f"add origin=first if all customers arrive together, or {other}"
        raise BadCell(0, f"is the only arrival time; {cure}")


def _may_be_dates(spool: Spool) -> bool:
    """Whether most values look like 20240131. Read as numbers, that day and the next would be 70
    apart."""
    if spool.dated or spool.digits or not look_like_dates(next(spool.blocks(0))[:1]).all():
        return False
    return 2 * sum(int(look_like_dates(block).sum()) for block in spool.blocks(0)) > spool.rows


def _unsorted(rows: Rows, field: Field, row: int, may_be_gaps: bool) -> InputError:
    (earlier, before), (place, text) = rows.cells(field, [row - 1, row])
    other = ", or gaps=true if they are times between arrivals" * (may_be_gaps and ":" not in text)
    cure = f"add sort=true to sort them{other}"
    late, early = (re.match(r"(\d\d?):", time) for time in (before, text))
    if late and early and int(late[1]) > int(early[1]) + 1:
        cure = f"if a new day starts, give the date too, as in column=DATE+TIME; else {cure}"
    return InputError(f"{rows.name} {place}: arrival {text} is before {earlier}'s; {cure}")


def _keeps_zero(request: Request, spool: Spool) -> bool:
    """Whether time 0 is the column's own zero, rather than the first arrival."""
    if request.origin or spool.dated:
        return request.origin == "zero"
    return spool.low * (spool.rows - 1) <= _NEAR_ZERO * (spool.high - spool.low)


def _summed(gaps: Iterator[Integers]) -> Iterator[Integers]:
    last = 0
    for block in gaps:
        times = block.cumsum() + last
        last = times[-1]
        yield times


def _with_gaps(blocks: Iterator[Integers]) -> Iterator[tuple[Integers, Integers]]:
    """Times since time 0, and their gaps. An arrival at time 0 itself ends no gap."""
    last = None
    for times in blocks:
        gaps = np.diff(times, prepend=last or 0)
        yield times, gaps[1:] if last is None and not times[0] else gaps
        last = times[-1]

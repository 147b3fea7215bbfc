"""How each column of a file would be read, judged from its first rows."""

import dataclasses
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.cells import CellParser
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.exact import BadCell, Kind, Spool
from mpiqueue.streams.traces.formats import open_table
from mpiqueue.streams.traces.laws import Recorded
from mpiqueue.streams.traces.rows import Rows, as_text, missing
from mpiqueue.streams.traces.selection import selection_of
from mpiqueue.streams.traces.table import Block, matches, shown
from mpiqueue.streams.traces.units import NAMES, unit_in

ROWS, MOST_COLUMNS = 1000, 200
_FEWEST_RISING = 20


class ColumnSurvey(NamedTuple):
    column: str  #: what to write after column=
    kind: str  #: a `Kind`, "text", "empty" or "unclear"
    cell: str = ""  #: the first that has a value
    value: str = ""  #: what that cell is read as
    remark: str = ""
    #: Whether it looks like times of arrival, rather than durations.
    times: bool = False


class Survey(NamedTuple):
    format: str
    width: int
    columns: list[ColumnSurvey]


def survey(law: Recorded) -> Survey:
    """The first `MOST_COLUMNS` columns of the law's file, read with the law's options."""
    rows = _rows(law)
    names = rows.table.names()
    fields = [
        dataclasses.replace(law.field, column=name if _usable(name, names) else str(number))
        for number, name in enumerate(names[:MOST_COLUMNS], 1)
    ]
    try:
        blocks = _first_blocks(rows, fields)
        columns = [_column(rows, field, blocks[field]) for field in fields]
    except InputError:
        # One column, such as a list in Parquet, may be at fault.
        columns = [_alone(rows, field) for field in fields]
        if all(column.kind == "unclear" for column in columns):
            raise
    return Survey(rows.table.format, len(names), columns)


def holds_times(law: Recorded) -> bool:
    """Whether the law's column has date-times, or values that rise as times of arrival do."""
    rows = _rows(law)
    if len(rows.ends(law.field)) == 2:
        return False
    return len(rows.parts(law.field)) == 2 or _alone(rows, law.field).times


def _rows(law: Recorded) -> Rows:
    selection = selection_of([law])
    if "column" not in law.parameters:
        selection = dataclasses.replace(selection, complete=())
    return Rows(open_table(law.source, law.parameters["file"], selection), selection)


def _usable(name: str, names: Sequence[str]) -> bool:
    plain = name and not name.isdecimal() and "=" not in name and name.isprintable()
    return bool(plain) and len(matches(name, names[: 10 * MOST_COLUMNS])) == 1


def _first_blocks(rows: Rows, fields: Sequence[Field]) -> dict[Field, Block]:
    blocks: dict[Field, Block] = {}
    for field, block in (rows if rows.filtered else rows.table).read(fields):
        blocks.setdefault(field, block.where(np.arange(len(block.cells)) < ROWS))
        if len(blocks) == len(fields):
            return blocks
    raise rows.why_empty()


def _alone(rows: Rows, field: Field) -> ColumnSurvey:
    try:
        return _column(rows, field, _first_blocks(rows, [field])[field])
    except InputError as error:
        return ColumnSurvey(field.column or "1", "unclear", remark=str(error))


def _column(rows: Rows, field: Field, block: Block) -> ColumnSurvey:
    name, absent = field.column or "1", missing(block)
    if absent.all():
        return ColumnSurvey(name, "empty")
    cells = block.where(~absent).cells
    first = shown(str(cells[0]))
    remarks = [f"{absent.sum():,} of {len(absent):,} missing"] if absent.any() else []
    parser, spool = CellParser(rows, field), Spool(io.BytesIO(), 1)
    try:
        values = parser.parse(cells)
    except BadCell as bad:
        text = shown(str(cells[bad.row]))
        address = re.fullmatch(r"[\d.]{7,15}|[\da-f]*(:[\da-f]*){3,7}", first) and bad.row == 0
        words = bad.cause.startswith("is not a number") and (bad.row == 0 or first.isdecimal())
        if words or (address and first.count(".") != 2):
            distinct = pc.unique(as_text(cells)).to_pylist()
            remarks += [", ".join(map(shown, distinct))] * (1 < len(distinct) <= 6)
            remarks += [f'also "{text}"'] * (bad.row > 0 and len(distinct) > 6)
            return ColumnSurvey(name, "text", first, remark="; ".join(remarks))
        return ColumnSurvey(name, "unclear", first, remark=f'"{text}" {bad.cause}')
    spool.add(values)
    parser.describe(spool)

    number = int(values.units[0]) / 10**values.digits
    value = repr(number).removesuffix(".0") + " s" * (spool.kind is Kind.DURATION)
    if spool.dated:
        value = (
            str(np.datetime64(round(number * 1000), "ms")).replace("T", " ").removesuffix(".000")
        )
        value = value.removeprefix("1970-01-01 ") + " UTC" * (spool.form[1] == "known")
    steps = np.diff(values.units)
    rising = len(steps) >= _FEWEST_RISING and spool.high > spool.low and np.mean(steps >= 0) > 0.95
    rising = rising and np.mean(steps > 0) > 0.1
    if spool.dated and (steps < 0).any():
        remarks.append("as arrivals, needs sort=true")
    unit = unit_in(rows.table.header(field))
    if spool.kind is Kind.NUMBER and unit not in (None, "s"):
        remarks.append(f"for {NAMES[unit or 's']}, add unit={unit}")
    if spool.like_clock and rising:
        remarks.append("for clock times, add format=h:mm")
    return ColumnSurvey(
        name, spool.kind, first, value, "; ".join(remarks), spool.dated or bool(rising)
    )

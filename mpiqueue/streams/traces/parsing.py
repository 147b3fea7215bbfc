"""One pass over a file, which leaves the values of some columns in scratch files."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import pyarrow.compute as pc

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.cells import CellParser
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.differences import subtract
from mpiqueue.streams.traces.exact import BadCell, Spool
from mpiqueue.streams.traces.progress import Progress
from mpiqueue.streams.traces.rows import MISSING, Rows, as_text

#: SLURM's names for a job, and for a step of one: 123_4 and 123_4.batch.
_JOB = r"^\s*\d+([_+]\d+)?"


@contextlib.contextmanager
def locating_errors(rows: Rows, field: Field, first: int = 0, skip: bool = False) -> Iterator[None]:
    """Turn a BadCell among the rows from `first` into a message with its place and its text.

    If `skip`, the message for a missing value offers missing=skip.
    """
    try:
        yield
    except BadCell as bad:
        [(place, text)] = rows.cells(field, [first + bad.row])
        label = rows.table.label(field)
        what = f'{label} "{text}" {bad.cause}'.lstrip()
        if not text:
            what = f"{label or 'the row'} has no value; fill it in or remove the row"
        joined = "+" in label and len(rows.ends(field)) == 1 and len(rows.parts(field)) == 2
        cells = [text, *(text.split(" ") if joined else [])]
        if skip and any(cell.lower() in MISSING for cell in cells):
            what = re.sub(r",? or remove the row$", "", what) + ", or add missing=skip"
        raise InputError(f"{rows.name} {place}: {what}") from None


def parse(
    rows: Rows, fields: Sequence[Field], scratch: Callable[[], IO[bytes]], skip: bool
) -> dict[Field, Spool]:
    """Each field's values. `scratch` gives a new file, and `skip` is as in `locating_errors`."""
    table, ends = rows.table, {field: rows.ends(field) for field in fields}
    pairs = [pair for pair in ends.values() if len(pair) == 2]
    parsers = {
        # An end and its start are written alike, so either can settle what the other leaves open.
        end: CellParser(rows, end, [x for pair in pairs if end in pair for x in pair])
        for own in ends.values()
        for end in own
    }
    spools = {field: Spool(scratch(), table.start(rows.parts(field)[0])) for field in parsers}
    steps = _JobSteps(rows)
    wanted = list(dict.fromkeys([*parsers, *steps.fields]))
    with Progress(rows.name) as progress:
        for field, block in rows.read(wanted, paired=bool(pairs)):
            if field in steps.fields:
                steps.count(block.cells)
            if field in parsers:
                with locating_errors(rows, field, spools[field].rows, skip):
                    values = parsers[field].parse(block.cells)
                spools[field].add(values, None if rows.filtered else block.places)
                progress.show(spools[field].rows, table.share_read)
    for field, spool in spools.items():
        if not spool.rows:
            raise rows.why_empty()
        parsers[field].describe(spool)
        spool.header = "+".join(map(table.header, rows.parts(field)))
    for field, own in ends.items():
        if len(own) == 2:
            spools[field] = Spool(scratch(), 1)
            with locating_errors(rows, field):
                subtract(spools[own[0]], spools[own[1]], spools[field])
        spools[field].remarks += [*table.remarks, *_left_out(rows), *steps.remarks()]
        spools[field].revised |= table.revised
    return spools


def _left_out(rows: Rows) -> Iterator[str]:
    if rows.filtered:
        counts = rows.left_out
        causes = [f"{n:,} by {x}" if len(counts) > 1 else f"by {x}" for x, n in counts.items()]
        yield f"left out {sum(counts.values()):,} of {rows.total:,} rows, {', '.join(causes)}"


class _JobSteps:
    """Counts the steps that sacct lists under each job, which are no customers of their own."""

    def __init__(self, rows: Rows) -> None:
        names = ("JobID", "JobIDRaw") if rows.table.tabular else ()
        self.fields = [Field(name) for name in names if rows.table.has(Field(name))][:1]
        self._jobs = self._steps = 0

    def count(self, cells: Any) -> None:
        cells = as_text(cells)
        self._jobs += pc.match_substring_regex(cells, rf"{_JOB}\s*$").true_count
        self._steps += pc.match_substring_regex(cells, rf"{_JOB}\.\w").true_count

    def remarks(self) -> Iterator[str]:
        if self._jobs and self._steps:
            yield (
                f"job steps make {self._steps:,} of the rows, and each counts as a customer; "
                f"add drop={self.fields[0].column}:*.* to keep only the jobs"
            )

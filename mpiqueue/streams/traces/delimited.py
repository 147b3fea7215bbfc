"""Columns of CSV and like files.

Arrow splits each chunk whose lines are all whole rows. Python's csv module takes any other chunk,
as it tells which line each row is on.
"""

import csv
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.layout import NONE, FirstLines, Layout, Located, is_comment, reader
from mpiqueue.streams.traces.table import Block, Table, shown
from mpiqueue.streams.traces.textfile import LONGEST_LINE, TextFile, share_read

_ENDING = 1 << 16
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|average|mean)\s*:?\s*", re.I)

#: The cells of some columns, and the line of each row.
Chunk = tuple[list[Any], Sequence[int]]


class TextTable(Table):
    format, noun = "a table in text", "line"

    def __init__(self, file: TextFile) -> None:
        super().__init__(file.name)
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        self._file, self._first_lines = file, FirstLines(file)
        self._find: Callable[[Field], Located] = functools.cache(self._first_lines.find)

    def names(self) -> list[str]:
        return [name.strip() for name in self._find(Field("1")).names]

    def header(self, field: Field) -> str:
        found = self._find(field)
        return f"{found.names[found.position]} {found.unit}".strip()

    def start(self, field: Field) -> int:
        return self._find(field).layout.skip + 1

    def separator(self, field: Field) -> str:
        return self._find(field).layout.separator

    def sample(self, field: Field) -> list[str]:
        layout = self._find(field).layout
        rows = self._first_lines.rows(layout.encoding, layout.separator)
        return [cell.strip() for line, row in rows if line > layout.skip for cell in row]

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        passes: dict[Layout, dict[Field, int]] = {}
        for field in fields:
            found = self._find(field)
            # A name that needs another code page decides it for the other columns too.
            encodings = (self._find(x).layout.encoding for x in fields if not str(x).isascii())
            layout = dataclasses.replace(
                found.layout, encoding=next(encodings, found.layout.encoding)
            )
            passes.setdefault(layout, {})[field] = found.position
        for layout, wanted in passes.items():
            indexes = sorted(set(wanted.values()))
            for columns, lines in self._chunks(layout, indexes):
                for field, index in wanted.items():
                    yield field, Block(columns[indexes.index(index)], lines)

    def _chunks(self, layout: Layout, indexes: list[int]) -> Iterator[Chunk]:
        with self._file.open(layout.encoding) as file:
            done = sum(1 for _ in itertools.islice(file, layout.skip))
            # Each chunk is held until the next is seen, as the last one needs a further check.
            held: list[Chunk] = []
            ending, end = "", done
            while text := self._file.chunk(file, done):
                count, self.share_read = text.count("\n"), share_read(file)
                columns = _split_whole_rows(text, count, layout, indexes)
                lines: Sequence[int] = range(done + 1, done + count + 1)
                if columns is None:
                    rest = self._file.lines(file, done + count + 1)
                    (columns, lines), count = self._split(text, rest, done, layout, indexes)
                if lines:
                    yield from held
                    held, end = [(columns, lines)], lines[-1]
                    ending = (ending + text[-_ENDING:])[-_ENDING:]
                done += count
        self._refuse_total(ending, end, layout)
        yield from held

    def _split(
        self, text: str, rest: Iterator[str], done: int, layout: Layout, indexes: list[int]
    ) -> tuple[Chunk, int]:
        """Split a chunk with the csv module. Gives its rows and the count of lines used, which
        includes any of the `rest` of the file that a quoted cell runs on into."""
        own = io.StringIO(text).readlines()
        count, width = len(own), layout.width

        def source() -> Iterator[str]:
            yield from own[:count]
            size = 0
            for line in rest:
                own.append(line)
                if (size := size + len(line)) > LONGEST_LINE:
                    raise csv.Error
                yield line

        rows, kept, lines, start = reader(source(), layout.separator), [], [], 0
        while start < count:
            try:
                row = next(rows)
                if rows.line_num > start + 1:
                    list(reader(own[start : rows.line_num], layout.separator, strict=True))
            except csv.Error:
                raise InputError(
                    f"{self.name} line {done + start + 1}: a quotation mark is never closed; "
                    "close it or remove it"
                ) from None
            # In a table of one column, pandas writes a missing value as "", and no row as nothing.
            filled = "".join(row).strip("\x1a \t\n\xa0") or (width == 1 and own[start] == '""\n')
            if filled and not (is_comment(row, width) or own[start].startswith("# ")):
                if len(row) != width:
                    row = self._padded(row, layout, done + start + 1)
                kept.append(row)
                lines.append(done + start + 1)
            start = rows.line_num
        columns = [pa.array([row[index] for row in kept], pa.string()) for index in indexes]
        return (columns, lines), start

    def _padded(self, row: list[str], layout: Layout, line: int) -> list[str]:
        """Empty cells may be added or left off at the end, where that cannot shift a column."""
        if "".join(row[layout.width :]).strip() or layout.separator == " ":
            cure = "put quotes around any cell that holds the separator"
            raise InputError(
                f"{self.name} line {line} has {len(row)} cells, where the table has "
                f"{layout.width}; {cure if len(row) > layout.width else 'fill in the others'}"
            )
        return row + [""] * (layout.width - len(row))

    def _refuse_total(self, text: str, line: int, layout: Layout) -> None:
        """A spreadsheet's last row may be a sum, which would pass for one more customer."""
        text = text.rstrip(f"\n \t{layout.separator}")
        rows = list(reader(text.rsplit("\n", 2)[-2:], layout.separator))
        label = next((cell.strip()[:100] for cell in rows[-1] if cell.strip()), "")
        if len(rows) == 2 and _TOTAL.fullmatch(label) and label not in map(str.strip, rows[0]):
            raise InputError(
                f'{self.name} {self.noun} {line}: "{shown(label)}" marks a summary, not a '
                "customer; remove that row"
            )


def _split_whole_rows(
    text: str, count: int, layout: Layout, indexes: list[int]
) -> list[Any] | None:
    """The columns, if each of the `count` lines is one full row with nothing unusual in it."""
    if ("#" in text or "`" in text) and re.search("^(# |```)", text, re.MULTILINE):
        return None
    if '"' in text and (
        text[text.rfind("\n", 0, -1) + 1 :].count('"') % 2
        or (layout.separator != NONE and f'{layout.separator} "' in text)
    ):
        return None
    names, data = [str(index) for index in range(layout.width)], text.encode()
    wanted = {names[index]: pa.string() for index in indexes}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=layout.separator),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=wanted, include_columns=list(wanted)
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    columns = [table[names[index]].combine_chunks() for index in indexes]
    if " " in text or "\t" in text:
        columns = [pc.ascii_trim_whitespace(cells) for cells in columns]
    # A row that is empty in all these columns may be an empty row.
    return columns if any(pc.min(pc.binary_length(c)).as_py() for c in columns) else None

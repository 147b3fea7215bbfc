"""Finds a text file's encoding, separator and header from its first lines."""

import collections
import contextlib
import csv
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.table import LONGEST_VALUE, choose, matches, shown
from mpiqueue.streams.traces.textfile import TextFile

#: The separator of a file with one column.
NONE = "\x1f"

MOST_COLUMNS = 100_000
#: A cell of data rather than of a header: a number, a time, or a mark for a missing value.
_VALUE = re.compile(r"\s*([-+−]?[.,]?\d|.*\d:\d\d|(n/?a|nan|null|none|-?inf|#\S+[!?A])\s*$)", re.I)
#: What may underline a header or close a comment.
_RULE = re.compile(r"\s*([-=_:]{3,}|#+)\s*")
#: The end of "about 7.5", which may be a header or a mistyped value.
_ENDS_IN_NUMBER = re.compile(r"\s\d[\d.,]+\s*$")
_UNITS = {"ns", "us", "µs", "μs", "ms", "s", "sec", "seconds", "min", "minutes", "h", "hours"}
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.I)


@dataclass(frozen=True)
class Layout:
    encoding: str
    separator: str
    #: Lines before the data.
    skip: int
    width: int


class Located(NamedTuple):
    """Where a column is."""

    layout: Layout
    position: int
    #: The names of all the columns, which are empty if there is no header.
    names: list[str]
    #: The column's cell in a row of units under the header.
    unit: str = ""


def reader(lines: Any, separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def is_comment(row: list[str], width: int) -> bool:
    """Not every # starts a comment: #N/A is a missing value, and #1042 an order number."""
    first = row[0].lstrip()
    return first.startswith(("# ", "```")) or (first.startswith("#") and len(row) == 1 < width)


class FirstLines:
    """The first lines of a file, from which its layout is found."""

    def __init__(self, file: TextFile) -> None:
        self.name, self._encodings, self._lines = file.name, file.encodings, file.first_lines
        self._rows: dict[tuple[str, str], list[tuple[int, list[str]]]] = {}
        if not any(map(str.strip, lines := file.first_lines())):
            raise InputError(f"{file.name} is empty")
        self._refuse_wide(lines)

    def _refuse_wide(self, lines: list[str]) -> None:
        """Refuse too many columns, but not a long text in one cell, whatever marks it holds."""
        lines = [line for line in lines if line.strip()]
        if any(0 < lines[0].count(x) == lines[-1].count(x) < MOST_COLUMNS for x in ",;\t|"):
            return
        for separator in ",;\t| ":
            wide = [line for line in lines if line.count(separator) >= MOST_COLUMNS]
            if 2 * len(wide) >= len(lines):
                width = len(next(reader(wide[-1:], separator)))
                if width > MOST_COLUMNS:
                    raise InputError(
                        f"{self.name} has {width:,} columns, and the limit is {MOST_COLUMNS:,}; "
                        "save only the columns that you need, with one customer a row"
                    )

    def rows(self, encoding: str, separator: str) -> list[tuple[int, list[str]]]:
        """Each row that is not empty, after the number of its last line. Long cells are cut."""
        if (encoding, separator) not in self._rows:
            self._rows = {key: x for key, x in self._rows.items() if key[0] == encoding}
            rows = reader(self._lines(encoding), separator)
            found = self._rows[encoding, separator] = []
            # A quotation mark that is never closed is reported when the rows are read.
            with contextlib.suppress(csv.Error):
                for row in rows:
                    if len(row) <= MOST_COLUMNS and any(map(str.strip, row)):
                        found.append((rows.line_num, [cell[:LONGEST_VALUE] for cell in row]))
        return self._rows[encoding, separator]

    def find(self, field: Field) -> Located:
        if field.column is not None and not field.column.isdecimal():
            for encoding in self._encodings[: 1 if field.column.isascii() else None]:
                if found := self._by_name(encoding, field.column):
                    return found
        return self._by_shape(field)

    def _by_name(self, encoding: str, column: str) -> Located | None:
        """The header is a row that has the name. A title may have it too, so prefer the row that
        has a value right under the name, and then the widest."""
        found = []
        for separator in ("\t", ";", ",", "|", NONE, " "):
            rows = self.rows(encoding, separator)
            for (line, row), (_, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
                names = _names(row, separator)
                if separator == " " and len(below) != len(names):
                    continue
                if (where := matches(column, names)) and (len(names) > 1 or separator == NONE):
                    fits = where[0] < len(below) and _VALUE.match(below[where[0]]) is not None
                    tabular = separator not in (" ", NONE)
                    rank = (not tabular, not fits, -len(names) * tabular, line)
                    found.append((rank, Layout(encoding, separator, line, len(names)), names))
        if not found:
            return None
        _, layout, names = min(found, key=lambda candidate: candidate[0])
        # Of a header that is repeated, take the first: no rows may be passed over.
        skip = min(other.skip for _, other, same in found if same == names)
        rows = [row for row in self.rows(encoding, layout.separator) if row[0] > skip]
        index, unit = choose(self.name, column, names), ""
        if rows and _are_units(rows[0][1]):
            skip, unit = rows[0][0], "".join(rows[0][1][index : index + 1])
        layout = Layout(encoding, layout.separator, skip, layout.width)
        return Located(layout, index, names, unit)

    def _by_shape(self, field: Field) -> Located:
        """The data start at the first row of the usual width that has a value in it."""
        encoding = self._encodings[0]
        for separator in ("\t", ";", "|", *"," * (field.decimal != "comma"), " ", NONE):
            rows = self.rows(encoding, separator)
            data = [
                (line, row)
                for line, row in rows
                if any(map(_VALUE.match, row)) and not (is_comment(row, 1) or row[0] == "#")
            ] or rows[-1:]
            widths = collections.Counter(len(row) for _, row in reversed(data))
            width = widths.most_common(1)[0][0] if data else 1
            if width > 1 and (separator != " " or all(map(_NUMBER.fullmatch, data[-1][1]))):
                break
        if not data:
            raise InputError(f"{self.name} has no rows of data")
        start = next(line for line, row in data if len(row) == width or _VALUE.match(row[0]))
        above = [(line, _names(row, separator)) for line, row in rows if line < start]
        if data[0][1] == ["", *map(str, range(width - 1))]:
            above = data[:1]  # pandas names columns by number
        skip, names = above[-1] if above else (0, [])
        if len(names) != width:
            names = [""] * width
        used = max(len(_trimmed(row)) for _, row in data)
        if field.column is None and width == 1 and _ENDS_IN_NUMBER.search(names[0]):
            raise InputError(
                f'{self.name} line {skip}: "{shown(names[0])}" could be a header or a value; '
                "correct it, or add column=1 if it is a header"
            )
        if separator == "," and used == 2 and field.column is None and not any(names):
            raise InputError(
                f"{self.name} line {start} has a comma; add column=1 or column=2 if it separates "
                "two columns, or decimal=comma if it is a decimal mark"
            )
        example = next((n for n, cell in enumerate(data[-1][1][:width]) if _VALUE.match(cell)), 0)
        listed = names[: max(used, len(_trimmed(names)))]
        index = choose(self.name, field.column, listed, example)
        # Under a row that names the column, a row that does not is data with a bad value.
        cells = {line: row[index] for line, row in above if len(row) == width}
        named = [
            line
            for line, x in cells.items()
            if re.search(r"\w", x) and not _ENDS_IN_NUMBER.search(x)
        ]
        heading = _RULE.fullmatch(names[index]) or _are_units(names)
        if named and skip in cells and not heading:
            skip = named[-1]
        unit = ""
        if _are_units(names) and len(above) > 1 and len(above[-2][1]) == width:
            unit, listed = names[index], above[-2][1][: len(listed)]
        return Located(Layout(encoding, separator, skip, width), index, listed, unit)


def _names(row: list[str], separator: str) -> list[str]:
    """A header's names, without the # that numpy.savetxt and gnuplot put before them."""
    if separator == " " and row[0] == "#":
        return row[1:]
    return [row[0].lstrip("# ") or row[0], *row[1:]]


def _are_units(row: list[str]) -> bool:
    units = [cell.strip(" []()").lower() for cell in row]
    return bool(_UNITS.intersection(units)) and not any(map(_VALUE.match, row))


def _trimmed(row: list[str]) -> list[str]:
    """The row without the empty cells at its end."""
    return row[: max((index for index, cell in enumerate(row, 1) if cell.strip()), default=0)]

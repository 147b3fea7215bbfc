"""Reads cells as numbers, durations or dates, and settles what is ambiguous or refuses it."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.dates import COMPACT, Dates, nanoseconds, parts, whole_numbers
from mpiqueue.streams.traces.days import ORDERS
from mpiqueue.streams.traces.exact import (
    BadCell,
    Decimals,
    Kind,
    Spool,
    from_numbers,
    from_numpy_times,
    magnitude,
    most_places,
    refuse,
)
from mpiqueue.streams.traces.rows import Rows, as_text
from mpiqueue.streams.traces.table import LONGEST_VALUE

_NOT_A_NUMBER = "is not a number; correct it or remove the row"
_DURATION = (
    r"^(?:(?P<days>\d{1,4})(?P<after_days> days?,? |-|d ?))?"
    r"(?P<a>\d{1,6}):(?P<b>[0-5]?\d)(?::(?P<c>[0-5]?\d))?(?:[.,](?P<fraction>\d+))?$"
)
_BARE_CLOCK = r"\d{1,6}|\d\d?[.,h]\d{0,2}|\d\d?\.\d\d\.\d\d"
_DATE = re.compile(
    r"\d:\d\d|\d([-/.]) ?\d+\1 ?\d|\b(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)"
    r"|\d[年년]|\d\W*[^\W\d]{3}\D*\d{4}",
    re.I,
)
_GROUPED = re.compile(r"\d{1,3}(\.\d{3})+(,\d+)?")


def _number(point: str, groups: str) -> str:
    """A pattern for numbers with this decimal mark. It allows India's groups of two digits."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups}]\d\d)*([{groups}]\d{{3}})+)"
    return rf"^[-+]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?$"


_NUMBERS = {"point": _number(".", ", '’_"), "comma": _number(",", ". '’_")}


def _match_numbers(cells: Any, mark: str) -> Any:
    return np.asarray(pc.match_substring_regex(cells, _NUMBERS[mark]))


def _proven_mark(cells: Any) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    point, comma = _match_numbers(cells, "point"), _match_numbers(cells, "comma")
    decisive = np.flatnonzero(point != comma)
    return None if not len(decisive) else "point" if point[decisive[0]] else "comma"


def _nfkc(cells: Any) -> Any:
    """Unicode's normal form KC. Older versions of Arrow leave letters decomposed, so ask first."""
    if pc.utf8_normalize("é", "NFKC").as_py() == "é":
        return pc.utf8_normalize(cells, "NFKC")
    return pa.array([x and unicodedata.normalize("NFKC", x) for x in cells.to_pylist()], cells.type)


def _normalised(cells: Any) -> Any:
    """Without padding, and with full-width digits and typographic spaces and signs made plain."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        # A superscript, such as a footnote's, must not turn into one more digit.
        cells = pc.replace_substring_regex(cells, r"\p{No}", "?")
        cells = pc.replace_substring(_nfkc(cells), "−", "-")
    cells = pc.ascii_trim_whitespace(cells)
    cause = f"is over {LONGEST_VALUE:,} bytes long; correct it or remove the row"
    refuse(pc.greater(pc.binary_length(cells), LONGEST_VALUE), cause)
    return cells


class CellParser:
    """Parses one column, block by block. Its first cell says whether it holds numbers, durations
    or date-times."""

    def __init__(self, rows: Rows, field: Field, alike: Sequence[Field] = ()) -> None:
        """The columns `alike` are written in the same way, and so may settle an ambiguity."""
        self._rows, self._table, self._field = rows, rows.table, field
        self._columns = list(dict.fromkeys([field, *alike]))
        self._mark = field.decimal
        self._parse: Callable[[Any], Decimals] | None = None
        self._dates: Dates | None = None
        self.kind = Kind.NUMBER
        #: Whether the cells are clock times without colons, and whether some look like 0850.
        self._bare_clock = self._leading_zeros = False

    def parse(self, cells: Any) -> Decimals:
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind in "mM":
                self.kind = Kind.DURATION if cells.dtype.kind == "m" else Kind.DATE_TIME
                return from_numpy_times(cells)
            numbers = from_numbers(cells)
            if self._field.format not in ("ymd", "h:mm"):
                return numbers
            if self._field.format == "ymd":
                cause = "is not a date such as 20240131; leave out format=ymd"
                refuse(cells != np.trunc(cells), cause)
            cells = _number_texts(cells)
        cells = _normalised(cells)
        self._parse = self._parse or self._parser_for(cells[0].as_py())
        return self._parse(cells)

    def _parser_for(self, first: str) -> Callable[[Any], Decimals]:
        """The method that reads a column with this first cell."""
        form, joined = self._field.format, len(self._rows.parts(self._field)) == 2
        if form == "number":
            return self._numbers
        self._bare_clock = form == "h:mm" and re.fullmatch(_BARE_CLOCK, first) is not None
        if self._bare_clock or re.match(_DURATION, first.removeprefix("-")):
            self.kind = Kind.DURATION
            return self._bare_clock_times if self._bare_clock else self._durations
        spelled = re.match(COMPACT, first) or (
            _DATE.search(first) and not _GROUPED.fullmatch(first)
        )
        digits = (joined or form in ORDERS) and re.match(r"\d{6}(\d\d)?( |$)", first)
        if spelled or digits or form == "ymd":
            self.kind, self._dates = Kind.DATE_TIME, Dates(self._field, self._whole_column, joined)
            self._dates.revised = not spelled and form != "ymd"
            return self._dates.parse
        if joined:
            raise BadCell(0, "is not a date and time; + joins a date column to a time column")
        self._leading_zeros = re.fullmatch(r"0\d{3}(\d\d)?", first) is not None
        return self._numbers

    def describe(self, spool: Spool) -> None:
        """Tell the spool of all the parsed values how they were written."""
        spool.kind, spool.revised = self.kind, self._bare_clock
        if self._dates is not None:
            spool.form, spool.revised = self._dates.form, self._dates.revised
        spool.like_clock = self.kind is Kind.NUMBER and _like_clock(spool, self._leading_zeros)

    def _whole_column(self) -> Iterator[Any]:
        for column in self._columns:
            for _, block in self._rows.read([column]):
                text = _number_texts if isinstance(block.cells, np.ndarray) else _normalised
                yield text(block.cells)

    @cached_property
    def _separator(self) -> str:
        return self._table.separator(self._field)

    @cached_property
    def _clock_digits(self) -> tuple[int, bool]:
        """The most digits in any of the column's clock times, and whether any has a point."""
        longest, dotted = 0, False
        for cells in self._whole_column():
            whole = cells.filter(pc.ascii_is_decimal(cells))
            longest = max(longest, pc.max(pc.binary_length(whole)).as_py() or 0)
            dotted |= bool(pc.match_substring_regex(cells, "[.,h]").true_count)
        return longest, dotted

    def _bare_clock_times(self, cells: Any) -> Decimals:
        """0810, 081005, 8.10, 8.10.05 or 8h10. As numbers, they may have lost their zeros."""
        longest, dotted = self._clock_digits
        if dotted:
            steps = [(r"^(\d\d?)h?$", r"\1.00"), (r"^(\d\d?[.,]\d)$", r"\10"), ("[.,h]", ":")]
        else:
            cells = pc.if_else(
                pc.ascii_is_decimal(cells),
                pc.ascii_lpad(cells, 6 if longest > 4 else 4, "0"),
                cells,
            )
            steps = [(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3"), (r"^(\d\d)(\d\d)$", r"\1:\2")]
        for pattern, replacement in steps:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        return self._durations(cells)

    def _numbers(self, cells: Any) -> Decimals:
        if self._mark is None:
            self._settle_mark(cells)
        if self._mark != "comma":
            with contextlib.suppress(pa.ArrowInvalid):
                return _plain_numbers(cells)
        mark = self._mark or "point"
        wrong = np.flatnonzero(~_match_numbers(cells, mark))
        if len(wrong):
            cause = _NOT_A_NUMBER
            if _proven_mark(cells[wrong[0] : wrong[0] + 1]):
                cause = f"does not fit this column's decimal {mark}; write all its numbers one way"
            raise BadCell(int(wrong[0]), cause)
        cells = pc.replace_substring_regex(cells, "[, '’_]" if mark == "point" else "[. '’_]", "")
        return _plain_numbers(pc.replace_substring(cells, ",", "."))

    def _settle_mark(self, cells: Any) -> None:
        """Choose the decimal mark once a cell has a point or a comma. If these cells could be read
        either way, consult the rest of the column, and then the other columns."""
        text = cells.buffers()[2].to_pybytes() if cells.buffers()[2] else b""
        if b"," not in text and b"." not in text:
            return
        marked = np.asarray(pc.match_substring_regex(cells, "[.,]")) & _match_numbers(
            cells, "point"
        )
        self._mark = _proven_mark(cells)
        if self._mark or not marked.any():
            return
        row = int(marked.argmax())
        points = "." in cells[row].as_py()
        if points and self._separator == ",":
            self._mark = "point"
            return
        self._mark = next(filter(None, map(_proven_mark, self._whole_column())), None)
        self._mark = self._mark or _proven_mark(
            pa.array(self._table.sample(self._field), pa.string())
        )
        # Thousands points would leave the smaller numbers without one.
        if not self._mark and points and marked.all() and self._separator != ";":
            self._mark = "point"
        if not self._mark:
            digits = re.sub("[.,]", "", cells[row].as_py())
            whole, other = ("comma", "point") if points else ("point", "comma")
            raise BadCell(
                row,
                f"is ambiguous; add decimal={other} if it has three decimal places, "
                f"or decimal={whole} if it means {digits}",
            )

    def _durations(self, cells: Any) -> Decimals:
        refuse(pc.starts_with(cells, "-"), "is negative; correct it or remove the row")
        found = parts(cells, _DURATION, "is not a time as h:mm:ss; correct it or remove the row")
        days, a, b, c = (whole_numbers(found[key]) for key in ("days", "a", "b", "c"))
        short = np.asarray(pc.equal(found["c"], ""))
        minutes = short & np.asarray(pc.not_equal(found["fraction"], ""))
        # After SLURM's "1-" for a day come hours.
        either = short & ~minutes & np.asarray(pc.not_equal(found["after_days"], "-"))
        if self._field.format not in ("h:mm", "m:ss"):
            refuse(either, "is ambiguous; add format=h:mm or format=m:ss")
        minutes |= either & (self._field.format == "m:ss")
        seconds = days * 86400 + np.where(minutes, a * 60 + b, a * 3600 + b * 60 + c)
        return Decimals(seconds * 10**9 + nanoseconds(found["fraction"]), 9)


def _number_texts(values: NDArray[Any]) -> Any:
    whole = values.dtype.kind == "f" and bool(np.all(values == np.trunc(values)))
    return as_text(values.astype(np.int64) if whole else values)


def _like_clock(spool: Spool, leading_zeros: bool) -> bool:
    """Whether numbers look like HHMM, HHMMSS or H.MM: no pair of digits after the first is 60 or
    more. Without `leading_zeros` that may be chance, so it takes enough different values."""
    most = 24 if spool.digits else 240_000
    if spool.digits > 2 or spool.low < 0 or spool.high > most:
        return False
    endings, hours = np.zeros(100, bool), set()
    for block in spool.blocks(2 if spool.digits else 0):
        endings[block % 100] = True
        hours.update(np.unique(block // 100).tolist())
    if endings[60:].any() or any(value % 100 >= 60 for value in hours) or len(hours) < 2:
        return False
    return leading_zeros or int(endings.sum()) >= 10


def _fixed_point(cells: Any) -> Decimals | None:
    """A fast path for cells that all have the same number of decimal places; else None."""
    places = len(cells[0].as_py().partition(".")[2])
    if places:
        marks = pc.binary_slice(cells.view(pa.binary()), -places - 1, -places)
        if not pc.all(pc.equal(marks, b".")).as_py():
            return None
        cells = pc.binary_replace_slice(cells, -places - 1, -places, "")
    if pc.max(pc.binary_length(cells)).as_py() > 18 or pc.ascii_is_decimal(cells).false_count:
        return None
    return Decimals(pc.cast(cells, pa.int64()).to_numpy(), places)


def _plain_numbers(cells: Any) -> Decimals:
    """Numbers with a decimal point and no grouping. Those longer than 15 characters are parsed as
    decimals, since a float would lose their last digits."""
    if exact := _fixed_point(cells):
        return exact
    floats = pc.cast(cells, pa.float64()).to_numpy()
    if not 15 < pc.max(pc.binary_length(cells)).as_py() <= 38:
        return from_numbers(floats)
    digits = most_places(magnitude(floats))
    if (tiny := np.abs(floats) < 10.0**-digits).any():
        cells = pc.if_else(tiny, "0", cells)
    options = pc.CastOptions(pa.decimal128(38, digits), allow_decimal_truncate=True)
    words = np.frombuffer(pc.cast(cells, options=options).buffers()[1], np.int64)
    return Decimals(words[: 2 * len(cells) : 2].copy(), digits)

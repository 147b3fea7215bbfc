"""Reads date-times to the nanosecond. Every part of a cell is read, or the cell is refused.

Arrow reads ISO 8601. In any other spelling the time of day is first rewritten as h:mm:ss and cut
out, for all cells at once. That leaves only a few distinct dates and zones to read one by one.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field, Integers
from mpiqueue.streams.traces.date_words import split_half
from mpiqueue.streams.traces.days import NO_DAY, NOT_A_DATE, Days
from mpiqueue.streams.traces.exact import BadCell, Decimals, refuse

_TIME = (
    r"^(?P<before>|.*?\D)(?P<h>[01]?\d|2[0-3]):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?(?P<after>|[^\d:.,].*)$"
)
#: 20240131T091402 or 202401310914. Neither is a plausible number: Unix times have other lengths.
COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-6]\d)?(\D|$)"
#: A whole date, and all up to the next digit: three numbers, six or eight digits, or two numbers
#: and the name of a month.
_DATE_FIRST = r"\D*(?:\d+\D+\d+\D+\d+|\d{6}|\d{8}|\d+\D*\pL{3}\D*\d+|\pL{3}\D*\d+\D+\d+)\D*[^\d.+/]"
#: Times without a colon, as (pattern, replacement). They follow a date.
_CLOCK_TIMES = (
    (r"(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?(?:[^\d.].*)?)", r"\1\2:\3:\4"),
    (r"(\d\d?)\.(\d\d(?:[^\d.].*)?)", r"\1\2:\3"),
    (r"(\d\d?) ?[hH時时시] ?(\d\d) ?(?:m|min|分|분) ?(\d\d) ?[s秒초]?", r"\1\2:\3:\4"),
    (r"(\d\d?) ?[hH時时시] ?(\d\d) ?(?:m|min|分|분)?", r"\1\2:\3"),
    (r"(\d\d?) ?[hH時时시]", r"\1\2:00"),
    (r"(\d\d?)( ?[AaPp]\.? ?[Mm]\b.*)", r"\1\2:00\3"),
)
#: A time as digits alone, such as 0810 or 081005, perhaps with a fraction, a.m. or a zone after it.
_DIGITS = r"(?P<digits>\d{1,6})(?P<after>|[.,]\d+Z?|Z|[-+]\d{4}| ?[A-Za-z][A-Za-z. ]*| [-+]\d{4})"
_SPAN = r"(?:^| )(?P<start>\d\d?:\d\d) ?- ?(?P<end>\d\d?:\d\d)$"
_ZONE = re.compile(
    r"(?P<name>[A-Z]{1,5}\b)? ?"
    r"(?:(?P<sign>[-+])(?P<h>[01]?\d):?(?P<m>[0-5]\d)?(?: [A-Z]{3,5})?)?"
    r"(?P<remark> ?\(.*\))?(?: ?(?P<year>\d{4}))?"
)
#: Hours ahead of UTC. Any other name must be the same on every row, and then it cancels.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def parts(cells: Any, pattern: str, cause: str) -> dict[str, Any]:
    """Each named group of a pattern that every cell must match."""
    found = pc.extract_regex(cells, pattern)
    refuse(found.is_null(), cause)
    return {field.name: found.field(field.name) for field in found.type}


def whole_numbers(digits: Any) -> Integers:
    return pc.cast(pc.ascii_lpad(digits, 1, "0"), pa.int64()).to_numpy()


def nanoseconds(fractions: Any) -> Integers:
    return whole_numbers(pc.utf8_slice_codeunits(pc.ascii_rpad(fractions, 9, "0"), 0, 9))


def look_like_dates(numbers: Integers) -> NDArray[np.bool_]:
    """Which whole numbers start as YYYYMMDD, and have as many digits as a date or as COMPACT."""
    days = numbers // np.select([numbers >= 10**12, numbers >= 10**8], [10**6, 10**4], 1)
    year, month, day = days // 10**4, days // 100 % 100, days % 100
    return (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)


class Dates:
    """The date-times of one column. If `joined`, each is a date's cell and a time's cell."""

    def __init__(
        self, field: Field, whole_column: Callable[[], Iterator[Any]], joined: bool = False
    ) -> None:
        self._field, self._whole_column, self._joined = field, whole_column, joined
        self._days = Days(field, whole_column)
        #: What the first row gives of a date, its kind of zone, and any remark in brackets. Rows
        #: that differ in these cannot be compared.
        self._form: tuple[str, str, str] | None = None
        #: Whether an earlier release may have read other values from these cells.
        self.revised = False

    def parse(self, cells: Any) -> Decimals:
        self._refuse_spans(cells)
        units = self._iso(cells)
        if units is None:
            units = self._spelled(cells)
        if self._field.zone and self._form is not None:
            if self._form[1] == "local" and not self._field.wall_clock:
                units = self._in_zone(units)
            elif self._form[1] == "known" and self._field.wall_clock:
                instants = pa.array(units, pa.timestamp("ns", self._field.zone))
                units = pc.local_timestamp(instants).cast(pa.int64()).to_numpy()
        return Decimals(units, 9, dated=True)

    @property
    def form(self) -> tuple[str, str]:
        """Whether the dates have a year, and the kind of zone. Two columns that are to be
        subtracted must agree in these."""
        given, zone, _ = self._form or ("full", "local", "")
        zone = "known" if self._field.zone and zone == "local" else zone
        return "no year" if given == "no year" else "full", zone

    @property
    def _drops_offsets(self) -> bool:
        return self._field.wall_clock and not self._field.zone

    def _refuse_spans(self, cells: Any) -> None:
        """In 09:00-09:30, the end would pass for an offset from UTC."""
        if self._form is not None or not re.search(_SPAN, cells[0].as_py()):
            return
        ends = set()
        for block in self._whole_column():
            found = pc.extract_regex(block, _SPAN).drop_null()
            start, end = (pc.ascii_lpad(found.field(key), 5, "0") for key in ("start", "end"))
            ends.update(end.unique().to_pylist())
            if pc.less(end, start).true_count and len(ends) <= 2:
                return
        if len(ends) > 1:
            raise BadCell(0, "is a span of time; put its start in a column of its own")

    def _iso(self, cells: Any) -> Integers | None:
        # Some versions of Arrow let a year overflow its nanoseconds without a word.
        if not all("1701" <= end.as_py() < "2250" for end in pc.min_max(cells).values()):
            return None
        for zone, kind in [(None, "local"), ("UTC", "known")][: 1 if self._drops_offsets else 2]:
            if self._form in (None, ("full", kind, "")):
                with contextlib.suppress(pa.ArrowInvalid):
                    pc.cast(cells[:1], pa.timestamp("ns", zone))  # failing in bulk is slow
                    units = pc.cast(cells, pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
                    self._form = "full", kind, ""
                    return units
        return None

    def _spelled(self, cells: Any) -> Integers:
        if _lack_colons(cells).true_count:
            cells = self._with_colons(cells)
        found = parts(cells, _TIME, NOT_A_DATE)
        hours, minutes, seconds = (whole_numbers(found[key]) for key in "hms")
        rests = pc.binary_join_element_wise(found["before"], found["after"], "\0")
        rests = rests.dictionary_encode()
        which, starts, halves = rests.indices.to_numpy(), [], []
        for index, text in enumerate(rests.dictionary.to_pylist()):
            before, after = text.split("\0", 1)
            day, rest, half = split_half(before, after)
            self.revised |= bool(half) and not re.match(r" ?[ap]\.?m", after, re.I)
            try:
                starts.append(self._midnight(day, rest))
            except BadCell as bad:
                raise BadCell(int((which == index).argmax()), bad.cause) from None
            halves.append({None: -1, "am": 0, "pm": 12}[half])
        shifts = np.array(halves)[which]
        refuse((shifts >= 0) & (hours > 12), NOT_A_DATE)
        hours = np.where(shifts >= 0, hours % 12 + shifts, hours)
        seconds = np.array(starts)[which] + hours * 3600 + minutes * 60 + seconds
        return seconds * 10**9 + nanoseconds(found["fraction"])

    def _with_colons(self, cells: Any) -> Any:
        """The cells with every time of day written as h:mm or h:mm:ss."""
        cells = _expand_compact(cells)
        bare = _lack_colons(cells)
        for time, replacement in _CLOCK_TIMES:
            if (left := _lack_colons(cells)).true_count:
                mended = pc.replace_substring_regex(cells, f"^({_DATE_FIRST}){time}$", replacement)
                cells = pc.if_else(left, mended, cells)
        if _lack_colons(cells).true_count:
            cells = self._digits_as_times(cells)
        untimed = _lack_colons(cells)
        self.revised |= untimed.true_count < bare.true_count
        if self._joined:
            refuse(untimed, "has no time of day; write it as 09:14:02, or remove the row")
        refuse(pc.and_(untimed, pc.match_substring_regex(cells, "[-/]$")), NOT_A_DATE)
        # A spreadsheet leaves out the time at midnight.
        return pc.if_else(untimed, pc.binary_join_element_wise(cells, "00:00", "|"), cells)

    def _digit_times(self, cells: Any) -> Any:
        untimed = pc.if_else(_lack_colons(cells), cells, "")
        return pc.extract_regex(untimed, f"^(?P<before>{_DATE_FIRST}){_DIGITS}$")

    def _digits_as_times(self, cells: Any) -> Any:
        """0810 becomes 08:10, and so does 810, whose zero a spreadsheet has dropped."""
        found = self._digit_times(cells)
        timed = found.is_valid()
        if not timed.true_count:
            return cells
        digits, width = pc.if_else(timed, found.field("digits"), "0"), self._digit_width
        if width < 4:
            refuse(timed, "has a time that could be hours or minutes; write it as 09:14:02")
        padded = pc.match_substring_regex(digits, r"^0\d")
        refuse(pc.and_(padded, pc.not_equal(pc.binary_length(digits), width)), NOT_A_DATE)
        digits = pc.ascii_lpad(digits, width, "0")
        pairs = (pc.utf8_slice_codeunits(digits, n, n + 2) for n in range(0, width, 2))
        time = pc.binary_join_element_wise(*pairs, ":")
        mended = pc.binary_join_element_wise(found.field("before"), time, found.field("after"), "")
        return pc.if_else(timed, mended, cells)

    @cached_property
    def _digit_width(self) -> int:
        """4 if the column's times are HHMM, and 6 if they are HHMMSS."""
        longest = 0
        for cells in self._whole_column():
            digits = self._digit_times(cells).drop_null().field("digits")
            longest = max(longest, pc.max(pc.binary_length(digits)).as_py() or 0)
        return longest + longest % 2

    def _midnight(self, day: str, after: str) -> int:
        """When a day starts, in seconds since 1970. `after` is what follows the time of day."""
        day = re.sub(r"(?<=[\d日일])[T_]$|^\[", "", day).strip(" ,@|:")
        after = re.sub(r"^(Uhr|uur|hrs|hs?)\b\.?", "", after.strip(" ,]")).strip()
        zone, offset, remark = "local", 0, ""
        if found := _ZONE.fullmatch(after):
            day += f" {found['year']}" if found["year"] else ""
            if found["sign"]:
                minutes = int(found["h"]) * 60 + int(found["m"] or 0)
                zone, offset = "known", int(f"{found['sign']}{minutes * 60}")
            else:
                remark = found["remark"] or ""
                if name := found["name"]:
                    zone, offset = ("known", _ZONES[name] * 3600) if name in _ZONES else (name, 0)
        elif day:
            raise BadCell(0, NOT_A_DATE)
        else:
            day = after
        date, given = self._days.read(day) if day else NO_DAY
        self._form = self._form or (given, zone, remark)
        if given != self._form[0]:
            raise BadCell(0, "is not written like the first row; give every row its full date")
        if (zone, remark) != self._form[1:]:
            raise BadCell(0, "has a time zone unlike the first row's; give each row its offset")
        return (date - NO_DAY.date).days * 86400 - (0 if self._drops_offsets else offset)

    def _in_zone(self, units: Integers) -> Integers:
        zone, local = self._field.zone, pa.array(units, pa.timestamp("ns"))
        try:
            early, late = (
                pc.assume_timezone(local, zone, ambiguous=side, nonexistent=side).cast(pa.int64())
                for side in ("earliest", "latest")
            )
        except pa.ArrowInvalid:
            raise InputError(f'unknown zone "{zone}"; name one as in zone=Europe/Berlin') from None
        cause = f"is skipped or repeated when the clocks change in {zone}; give each row its offset"
        refuse(pc.not_equal(early, late), cause)
        return early.to_numpy()


def _lack_colons(cells: Any) -> Any:
    """Which cells have no time with a colon. An offset such as +01:00 is no time."""
    if not (lacking := pc.invert(pc.match_substring(cells, ":"))).false_count:
        return lacking
    if not pc.match_substring(cells, "+").true_count:
        return lacking
    return pc.invert(pc.match_substring_regex(cells, r"(^|[^+\d])\d+:"))


def _expand_compact(cells: Any) -> Any:
    cells = pc.replace_substring_regex(cells, COMPACT, r"\1-\2-\3 \4:\5:\6\7")
    return pc.replace_substring_regex(cells, r"(:\d\d):(\D|$)", r"\1\2")


def join_date_and_time(dates: Any, times: Any) -> Any:
    """Two columns as one. A database may give each date a midnight, and each time a dummy date."""
    midnight = r"(?i)[ T](0?0:00(:00([.,]0+)?)?Z?|12:00(:00([.,]0+)?)? ?a\.? ?m\.?)$"
    if pc.match_substring(dates, ":").true_count:
        dates = pc.replace_substring_regex(dates, midnight, "")
    if pc.match_substring_regex(times, "1899|1900|1970").true_count:
        dummy = r"^(1899-12-3[01]|(1900|1970)-01-01|12/3[01]/1899|3[01][./]12[./]1899)[ T]"
        times = pc.replace_substring_regex(times, dummy, "")
    # An empty half must not pass for midnight, or for a time with no date.
    empty = pc.or_(pc.equal(dates, ""), pc.equal(times, ""))
    return pc.if_else(empty, "", pc.binary_join_element_wise(dates, times, " "))

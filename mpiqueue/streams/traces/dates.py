"""Reads date-times to the nanosecond.

Arrow reads ISO 8601. Of any other spelling the time of day is cut out in bulk, which leaves only a
few distinct days for dateutil.
"""

import contextlib
import datetime
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser
from numpy.typing import NDArray

from mpiqueue.errors import InputError
from mpiqueue.streams.traces.column import Field, Integers
from mpiqueue.streams.traces.exact import BadCell, Exact, refuse

_NOT_A_DATE = "is not a date and time; write it as 2024-01-31 09:14:02, or remove the row"
_TIME = (
    r"^(?P<before>|.*?\D)(?P<h>[01]?\d|2[0-3]):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?(?P<after>|[^\d:.,].*)$"
)
#: 20240131T091402 or 202401310914. Neither is a plausible number: Unix times have other lengths.
COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-6]\d)?(\D|$)"
_NUMERIC = re.compile(r"(?<!\d)(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
_ZONE = re.compile(
    r"(?P<name>[A-Z]{1,5}\b)? ?(?:(?P<sign>[-+])(?P<h>[01]?\d):?(?P<m>[0-5]\d)?)?"
    r"(?: [A-Z]{3,5})?(?: ?\(.*\))?(?: ?(?P<year>\d{4}))?"
)
#: Hours ahead of UTC. Any other name must be the same on every row, and then it cancels.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_EPOCH = datetime.datetime(1970, 1, 1)
#: What dateutil fills gaps from. A part that differs between the two was not written.
_DEFAULTS = datetime.datetime(2001, 1, 1), datetime.datetime(2002, 3, 3)


def parts(cells: Any, pattern: str, cause: str) -> dict[str, Any]:
    """Each named group of a pattern that every cell must match."""
    found = pc.extract_regex(cells, pattern)
    refuse(found.is_null(), cause)
    return {field.name: found.field(field.name) for field in found.type}


def whole_numbers(digits: Any) -> Integers:
    return pc.cast(pc.ascii_lpad(digits, 1, "0"), pa.int64()).to_numpy()


def nanoseconds(fractions: Any) -> Integers:
    return whole_numbers(pc.utf8_slice_codeunits(pc.ascii_rpad(fractions, 9, "0"), 0, 9))


def spell_dates(numbers: Integers) -> NDArray[np.bool_]:
    """Which whole numbers start as YYYYMMDD, and have as many digits as a date or as COMPACT."""
    days = numbers // np.select([numbers >= 10**12, numbers >= 10**8], [10**6, 10**4], 1)
    year, month, day = days // 10**4, days // 100 % 100, days % 100
    return (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)


class Dates:
    def __init__(self, field: Field, whole_column: Callable[[], Iterator[Any]]) -> None:
        self._field, self._whole_column = field, whole_column
        #: What the first row gives of a date, and its kind of zone. Rows that differ in either
        #: cannot be compared.
        self._form: tuple[str, str] | None = None

    def parse(self, cells: Any) -> Exact:
        units = self._iso(cells)
        if units is None:
            units = self._spelled(cells)
        if self._field.zone and self._form is not None and self._form[1] == "local":
            units = self._in_zone(units)
        return Exact(units, 9, dated=True)

    def _iso(self, cells: Any) -> Integers | None:
        # Some versions of Arrow let a year overflow its nanoseconds without a word.
        if not all("1701" <= end.as_py() < "2250" for end in pc.min_max(cells).values()):
            return None
        for zone, kind in ((None, "local"), ("UTC", "known")):
            if self._form in (None, ("full", kind)):
                with contextlib.suppress(pa.ArrowInvalid):
                    pc.cast(cells[:1], pa.timestamp("ns", zone))  # failing in bulk is slow
                    units = pc.cast(cells, pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
                    self._form = "full", kind
                    return units
        return None

    def _spelled(self, cells: Any) -> Integers:
        if (bare := pc.invert(pc.match_substring(cells, ":"))).true_count:
            cells = pc.replace_substring_regex(cells, COMPACT, r"\1-\2-\3 \4:\5:\6\7")
            cells = pc.replace_substring_regex(cells, r"(:\d\d):(\D|$)", r"\1\2")
            # A spreadsheet leaves out the time at midnight.
            bare = pc.invert(pc.match_substring(cells, ":"))
            cells = pc.if_else(bare, pc.binary_join_element_wise(cells, "00:00", " "), cells)
        found = parts(cells, _TIME, _NOT_A_DATE)
        hours, minutes, seconds = (whole_numbers(found[key]) for key in "hms")
        half = pc.ascii_lower(found["half"])
        twelve = np.asarray(pc.not_equal(half, ""))
        refuse(twelve & (hours > 12), _NOT_A_DATE)
        hours = np.where(twelve, hours % 12 + 12 * np.asarray(pc.equal(half, "p")), hours)

        days = pc.binary_join_element_wise(found["before"], found["after"], "\0")
        days = days.dictionary_encode()
        which, starts = days.indices.to_numpy(), []
        for index, text in enumerate(days.dictionary.to_pylist()):
            try:
                starts.append(self._midnight(*text.split("\0", 1)))
            except BadCell as bad:
                raise BadCell(int((which == index).argmax()), bad.cause) from None
        seconds = np.array(starts)[which] + hours * 3600 + minutes * 60 + seconds
        return seconds * 10**9 + nanoseconds(found["fraction"])

    def _midnight(self, day: str, after: str) -> int:
        """When a day starts, in seconds since 1970. `after` is what follows the time of day."""
        day, after = re.sub(r"(?<=\d)[T:_]$|^\[", "", day).strip(" ,"), after.strip(" ,]")
        zone, offset = "local", 0
        if found := _ZONE.fullmatch(after):
            day += f" {found['year']}" if found["year"] else ""
            if found["sign"]:
                minutes = int(found["h"]) * 60 + int(found["m"] or 0)
                zone, offset = "known", int(f"{found['sign']}{minutes * 60}")
            elif name := found["name"]:
                zone, offset = ("known", _ZONES[name] * 3600) if name in _ZONES else (name, 0)
        elif day:
            raise BadCell(0, _NOT_A_DATE)
        else:
            day = after
        date, given = self._date(day) if day else (_EPOCH, "none")
        self._form = self._form or (given, zone)
        if given != self._form[0]:
            raise BadCell(0, "is not written like the first row; give every row its full date")
        if zone != self._form[1]:
            raise BadCell(0, "has a time zone unlike the first row's; give each row its offset")
        return (date - _EPOCH).days * 86400 - offset

    def _date(self, text: str) -> tuple[datetime.datetime, str]:
        try:
            if found := _NUMERIC.search(text):
                order = self._order(found)
                year, month, day = (int(found[(1, 3, 4)[order.index(key)]]) for key in "ymd")
                year += 0 if year > 99 else 2000 if year < 69 else 1900
                one = other = datetime.datetime(year, month, day)
            else:
                text = re.sub(r"^(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3", text)
                named = re.search("[A-Za-z]{3}", text)
                if not (named or re.match(r"\d{4}", text)):
                    raise ValueError
                with warnings.catch_warnings(action="error"):
                    first = self._field.format == "ymd" or not named
                    one, other = (parser.parse(text, default=x, yearfirst=first) for x in _DEFAULTS)
                if not named and one.month != int(re.findall(r"\d\d?", text)[2]):
                    raise ValueError  # dateutil would swap month and day to make them fit
        except (ValueError, OverflowError, Warning):
            raise BadCell(0, _NOT_A_DATE) from None
        whole_day = one.time() == datetime.time() and one.tzinfo is None
        if (one.month, one.day) != (other.month, other.day) or not whole_day:
            raise BadCell(0, _NOT_A_DATE)
        if not 1700 < one.year < 2250:
            raise BadCell(0, "is not between the years 1700 and 2250; correct it or remove the row")
        return one, "full" if one == other else "no year"

    def _order(self, date: re.Match[str]) -> str:
        if self._field.format in ("dmy", "mdy", "ymd"):
            return self._field.format
        order = "dmy" if date[2] == "." else self._evident_order
        if order is None:
            choices = "format=dmy or format=mdy" + (" or format=ymd" if len(date[4]) == 2 else "")
            raise BadCell(0, f"could have the day or the month first; add {choices}")
        return order

    @cached_property
    def _evident_order(self) -> str | None:
        """The order that some row proves. In a log of one day, any order gives the same gaps."""
        firsts, seconds, lasts = seen = {0}, {0}, {0}
        for cells in self._whole_column():
            found = pc.extract_regex(cells, r"(?P<day>\d+[-/.] ?\d+[-/.] ?\d+)").drop_null()
            for text in found.field("day").unique().to_pylist():
                if date := _NUMERIC.fullmatch(text):
                    for values, group in zip(seen, (1, 3, 4), strict=True):
                        values.add(int(date[group]))
            if max(lasts) > 31 and max(firsts | seconds) > 12:
                break
        # 24/01/30 and 24/01/31 are more likely two days than two years.
        if len(lasts) > len(firsts) and max(lasts) <= 31 and max(seconds) <= 12:
            return None
        if max(firsts | seconds) > 12:
            return "dmy" if max(firsts) > 12 else "mdy"
        one_day = all(len(values) == 2 for values in seen)
        return "dmy" if one_day and not self._field.zone else None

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

"""Reads the date in a date-time. Every word and number in it must have a meaning."""

import contextlib
import datetime
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow.compute as pc
from dateutil import parser

from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.date_words import LANGUAGES, MONTHS, WORD, folded, vocabulary
from mpiqueue.streams.traces.exact import BadCell

NOT_A_DATE = "is not a date and time; write it as 2024-01-31 09:14:02, or remove the row"
ORDERS = ("dmy", "mdy", "ymd")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ]+(\d{1,2})[-/. ]+(\d{1,2})")
#: What dateutil fills gaps from. A part that differs between the two was not written.
_DEFAULTS = datetime.datetime(2001, 1, 1), datetime.datetime(2002, 3, 3)


class Day(NamedTuple):
    date: datetime.date
    #: What was written: "full", "no year", "six digits" or "none". A column keeps to one.
    form: str


NO_DAY = Day(datetime.date(1970, 1, 1), "none")


class Days:
    """The dates of one column. Other rows may settle the order of day and month, or a language."""

    def __init__(self, field: Field, whole_column: Callable[[], Iterator[Any]]) -> None:
        self._field, self._whole_column = field, whole_column

    def read(self, text: str) -> Day:
        text = folded(text)
        # "Am" starts a German date, but elsewhere it is a half of the day out of its place.
        text = re.sub(r"^am (?=\d\d?\.)", "", text)
        found = self._readings(text, ["en"]) or self._readings(text, LANGUAGES)
        if len(found) > 1:
            found = self._readings(text, self._languages)
        if len(found) != 1:
            raise BadCell(0, NOT_A_DATE)
        day = found.pop()
        if not 1700 < day.date.year < 2250:
            raise BadCell(0, "is not between the years 1700 and 2250; correct it or remove the row")
        return day

    def _readings(self, text: str, languages: Sequence[str]) -> set[Day]:
        """Every date that the text could be in these languages."""
        words = WORD.findall(text)
        if len(words) > 8 or re.search(r"[^\w\s,./'()-]", text):
            return set()
        choices = {
            meanings
            for language in languages
            if words or language == "en"
            for meanings in itertools.product(*(vocabulary(language).get(x, ()) for x in words))
        }
        found = set()
        for meanings in choices:
            months = [x.month for x in meanings if x.month]
            if len(months) > 1:
                continue
            names = [f" {MONTHS.split()[x.month - 1]} " if x.month else " " for x in meanings]
            plain = "".join(a + b for a, b in zip(WORD.split(text), [*names, ""], strict=True))
            plain = " ".join(re.sub("[,'()_]", " ", plain).split()).strip(" ./-")
            weekdays = {x.weekday for x in meanings} - {None}
            try:
                days = [self._named(plain)] if months else self._numeric(plain)
            except (ValueError, OverflowError, Warning):
                continue
            if any(x.form == "no year" or weekdays <= {x.date.weekday()} for x in days):
                found.add(days[0])
        return found

    def _named(self, text: str) -> Day:
        """A date with the English name of its month."""
        if len(numbers := re.findall(r"\d+", text)) > 2 or any(len(x) > 4 for x in numbers):
            raise ValueError
        text = " ".join(re.findall(r"\w+", text))
        with warnings.catch_warnings(action="error"):
            first = self._field.format == "ymd"
            one, other = (parser.parse(text, default=x, yearfirst=first) for x in _DEFAULTS)
        whole = len(numbers) == 1 + (one == other) and one.time() == datetime.time()
        if (one.month, one.day) != (other.month, other.day) or not whole:
            raise ValueError
        return Day(one.date(), "full" if one == other else "no year")

    def _numeric(self, text: str) -> list[Day]:
        """The date, followed by its other reading if the order of day and month does not matter."""
        given = self._field.format if self._field.format in ORDERS else None
        if found := _YEAR_FIRST.fullmatch(text):
            return [_day(found.groups(), "ymd")]
        if found := _YEAR_LAST.fullmatch(text):
            numbers = found.group(1, 3, 4)
            order = given or ("dmy" if found[2] == "." else self._evident_order)
            if order is None:
                orders = ORDERS if len(found[4]) == 2 else ("dmy", "mdy")
                raise _ambiguous(numbers, orders, "the day or the month")
            if order == "any":
                return [_day(numbers, "dmy"), _day(numbers, "mdy")]
            return [_day(numbers, order)]
        if re.fullmatch(r"\d{8}", text):
            if given in ("dmy", "mdy") and re.fullmatch(r"\d{4}(19|20)\d\d", text):
                return [_day((text[:2], text[2:4], text[4:]), given)]
            return [_day((text[:4], text[4:6], text[6:]), "ymd")]
        if re.fullmatch(r"\d{6}", text):
            numbers = text[:2], text[2:4], text[4:]
            if given is None:
                raise _ambiguous(numbers, ORDERS[::-1], "the year, the day or the month")
            return [_day(numbers, given)._replace(form="six digits")]
        raise ValueError

    @cached_property
    def _languages(self) -> list[str]:
        """Those that have every word of the column that some language has."""
        words: set[str] = set()
        for cells in self._whole_column():
            for text in pc.replace_substring_regex(cells, r"\PL+", " ").unique().to_pylist():
                words.update(x for x in folded(text).split() if len(words) < 1000)
        known = {word for word in words if any(word in vocabulary(x) for x in LANGUAGES)}
        return [x for x in LANGUAGES if known <= vocabulary(x).keys()]

    @cached_property
    def _evident_order(self) -> str | None:
        """The order that some row proves, or "any" for a log of one day, whose gaps need none."""
        firsts, seconds, lasts = seen = {0}, {0}, {0}
        for cells in self._whole_column():
            found = pc.extract_regex(cells, r"(?P<day>\d+[-/.] ?\d+[-/.] ?\d+)").drop_null()
            for text in found.field("day").unique().to_pylist():
                if date := _YEAR_LAST.fullmatch(text):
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
        return "any" if one_day and not self._field.zone else None


def _day(numbers: Sequence[str], order: str) -> Day:
    year, month, day = (numbers[order.index(key)] for key in "ymd")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return Day(datetime.date(century + int(year), int(month), int(day)), "full")


def _ambiguous(numbers: Sequence[str], orders: Sequence[str], parts: str) -> BadCell:
    """A refusal that offers those orders in which the numbers are a date."""
    offers = []
    for order in orders:
        with contextlib.suppress(ValueError):
            _day(numbers, order)
            offers.append(f"format={order}")
    cause = f"could have {parts} first; add {' or '.join(offers)}"
    return BadCell(0, cause if offers else NOT_A_DATE)

"""Units of time, as `unit=` and the headers of columns name them."""

import re
from decimal import Decimal

from mpiqueue.core import units
from mpiqueue.core.errors import InputError, unknown

EXACT_SECONDS = {"ns": Decimal("1e-9"), **units.SECONDS}
SECONDS = {unit: float(size) for unit, size in EXACT_SECONDS.items()}
#: The words for each unit. Messages use the first.
_WORDS = {
    "ns": "nanoseconds nanosecond nanos nsec",
    "us": "microseconds microsecond micros usec μs",
    "ms": "milliseconds millisecond millis msec msecs",
    "s": "seconds second sec secs sekunden segundos secondes secondi",
    "min": "minutes minute mins minuten minutos minuti мин 分",
    "h": "hours hour hr hrs stunden horas heures",
    "d": "days day tage días jours",
}
NAMES = {unit: words.split()[0] for unit, words in _WORDS.items()}
_UNITS = {word: unit for unit, words in _WORDS.items() for word in [unit, *words.split()]}


def parse_unit(value: object) -> str:
    if (word := str(value).casefold()) not in _UNITS:
        raise InputError(unknown("unit", str(value), SECONDS))
    return _UNITS[word]


def unit_in(header: str) -> str | None:
    """The unit that a header names, as in service_min, "Wait (ms)" or TalkSeconds."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())
    if {"per", "hh", "mm", "ss"} & set(words):
        return None
    for index, word in reversed(list(enumerate(words))):
        # Elsewhere these mean something else: min_wait, time_of_day, s_time, second_call.
        doubtful = len(word) <= 2 or word in ("min", "second", "minute", "hour")
        if word in _UNITS and word != "day" and not (doubtful and index < len(words) - 1):
            return None if len(words) == len(word) == 1 else _UNITS[word]
    return None

"""A source's rates and a station's shifts: a value for each period, repeating from time 0 on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpiqueue.core import units
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import count, items
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Law
from mpiqueue.streams.text import parse_law

MOST_PERIODS = 10**6
#: As typed: the values, or the column of a file that has them.
Listed = tuple[float, ...] | Law


@dataclass(frozen=True)
class Schedule:
    values: tuple[float, ...]
    every: float

    @property
    def mean(self) -> float:
        return math.fsum(self.values) / len(self.values)

    @property
    def cycle(self) -> float:
        return self.every * len(self.values)

    def at(self, time: float) -> float:
        return self.values[int(time / self.every + 1e-9) % len(self.values)]

    def mean_until(self, end: float) -> float:
        """From time 0 to this."""
        cycles, rest = divmod(end, self.cycle)
        whole, part = divmod(rest, self.every)
        last = self.values[int(whole) % len(self.values)] * part
        begun = math.fsum(self.values[: int(whole)]) * self.every + last
        return (cycles * self.cycle * self.mean + begun) / end

    def ticks(self, clock: Clock) -> int:
        """Of one period."""
        return round(clock.ticks(self.every))


def parse_span(value: Any) -> float:
    """A time that is more than zero."""
    if (span := units.time(value)) <= 0:
        raise InputError("must be more than zero")
    return span


def _rate(value: Any) -> float:
    if (rate := units.rate(value)) < 0:
        raise InputError("a rate cannot be negative")
    return rate


def _parser(each: Callable[[Any], float], example: str) -> Callable[[Any], Listed]:
    def parse(value: Any) -> Listed:
        if isinstance(value, str) and not _is_number(value.partition(",")[0]):
            value = parse_law(value if value.startswith("trace:") else f"trace:{value}")
        if isinstance(value, Law) and value.name == "trace":
            return value
        values = tuple(map(each, items(value)))
        if not any(values) or len(values) > MOST_PERIODS:
            raise InputError(
                f"expected a value for each period, not all zero, such as {example}; or a file's "
                'column, as in "day.csv,column=NAME"'
            )
        return values

    return parse


def _is_number(text: str) -> bool:
    try:
        float(text.partition("/")[0])
    except ValueError:
        return False
    return True


parse_rates = _parser(_rate, "[20, 35, 0]")
parse_shifts = _parser(count(0, 10**6), "[10, 14, 0]")


def schedule(listed: Listed | None, every: float | None, key: str) -> Schedule | None:
    """That of the key "rates" or "shifts". A file is read here."""
    if listed is None or every is None:
        return None
    if isinstance(listed, Law):
        trace: Any = listed
        trace.load([trace])
        try:
            values = trace.read(0, min(trace.length, MOST_PERIODS + 1)).tolist()
            listed = (parse_rates if key == "rates" else parse_shifts)(values)
        except InputError as error:
            raise InputError(f"the {key} in {trace}: {error.cause}") from None
    assert isinstance(listed, tuple)
    return Schedule(listed, every)

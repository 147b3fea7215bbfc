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
from mpiqueue.streams.traces.units import EXACT_SECONDS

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
    return Schedule(_read(listed, key) if isinstance(listed, Law) else listed, every)


def _read(trace: Any, key: str) -> tuple[float, ...]:
    """A row is a period, so none can be left out without moving all the later ones."""

    def refuse(cause: str) -> InputError:
        return InputError(f"the {key} in {trace.parameters['file']}: {cause}")

    unit = trace.parameters.get("unit")
    if trace.parameters.get("missing") == "skip":
        raise refuse("missing=skip would move the later periods; write 0 for an empty one")
    if unit and key == "shifts":
        raise refuse("a number of servers has no unit; leave it out")
    column = trace.replace(unit="s") if unit else trace  # it would multiply, as for a time
    try:
        column.load([column])
    except InputError as error:
        raise InputError(str(error).replace(", or add missing=skip", "")) from None
    if column.column.kind != "number":
        raise refuse(f"the column has {column.column.kind}s; choose one of plain numbers")
    if column.column.skipped:
        cure = "write 0 for an empty period, or remove the line"
        raise refuse(f"line {column.column.first_skipped} has no value; {cure}")
    values = column.read(0, min(column.length, MOST_PERIODS + 1)) / float(
        EXACT_SECONDS[unit or "s"]
    )
    try:
        listed = (parse_rates if key == "rates" else parse_shifts)(values.tolist())
    except InputError as error:
        raise refuse(error.cause) from None
    assert isinstance(listed, tuple)
    return listed

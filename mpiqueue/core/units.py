"""Times and rates that may carry a unit, such as 3min or 180/h. They convert to seconds."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import number

#: Decimals, so that 0.1ms is exactly the 0.0001 that a user could have typed.
SECONDS = {
    "us": Decimal("1e-6"),
    "ms": Decimal("1e-3"),
    "s": Decimal(1),
    "min": Decimal(60),
    "h": Decimal(3600),
    "d": Decimal(86400),
}
_WITH_UNIT = re.compile(r"\s*(.*[\d.])\s*(/?)\s*([^\W\d]+)\s*")


def time(value: Any, name: str = "the value") -> float:
    """A finite number, which may end in a unit of time."""
    return _converted(value, name, per=False)


def rate(value: Any, name: str = "the value") -> float:
    """A finite number, which may end in a slash and a unit of time."""
    return _converted(value, name, per=True)


def split(text: str) -> tuple[str, str]:
    """A number's text and its unit, such as "min" or "/h". The unit is empty if there is none."""
    found = _WITH_UNIT.fullmatch(text)
    return (found[1], found[2] + found[3]) if found else (text, "")


def in_one_unit(values: Sequence[Any]) -> tuple[list[float], str] | None:
    """Times, or rates, as numbers of the commonest unit among them, and that unit. None if they
    are anything else, or if none has a unit."""
    named = [unit for value in values if (unit := split(str(value))[1])]
    if not named:
        return None
    unit = max(named, key=named.count)
    read = rate if unit.startswith("/") else time
    try:
        return [float(f"{read(value) / read(f'1{unit}'):.12g}") for value in values], unit
    except InputError:
        return None


def _converted(value: Any, name: str, *, per: bool) -> float:
    found = _WITH_UNIT.fullmatch(value) if isinstance(value, str) else None
    if found is None:
        return number(value, name)
    amount, slash, unit = Decimal(repr(number(found[1], name))), found[2], found[3]
    if unit not in SECONDS:
        raise InputError(f'{name} is "{value}": {unknown("unit", unit, SECONDS)}')
    if bool(slash) != per:
        kind, example = ("rate", f"{found[1]}/{unit}") if per else ("time", f"{found[1]}{unit}")
        raise InputError(f'{name} must be a {kind}, such as {example}, not "{value}"')
    return number(float(amount / SECONDS[unit] if per else amount * SECONDS[unit]), name)

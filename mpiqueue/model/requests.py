"""Parsers of the service levels and the percentiles that a user asks for."""

from collections.abc import Callable
from typing import Any

from mpiqueue.core import units
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import items, number

#: Each target or percentile costs a pass over the customers or the bins.
MOST = 32


def _listed(value: Any, parse: Callable[[Any], float], example: str) -> tuple[float, ...]:
    values = tuple(sorted(set(map(parse, items(value)))))
    if not 1 <= len(values) <= MOST:
        raise InputError(f"expected from 1 to {MOST} values, such as {example}")
    return values


def parse_targets(value: Any) -> tuple[float, ...]:
    targets = _listed(value, lambda item: units.time(item) + 0.0, "20 or 0,30s,2min")
    if targets[0] < 0:
        raise InputError("a time must not be negative")
    return targets


def parse_percents(value: Any) -> tuple[float, ...]:
    def percent(item: Any) -> float:
        return number(item.removesuffix("%") if isinstance(item, str) else item, "a percentile")

    percents = _listed(value, percent, "80,99.5")
    if percents[0] < 1 or percents[-1] >= 100:
        raise InputError("each must be at least 1 and less than 100: the 95th is 95, not 0.95")
    return percents

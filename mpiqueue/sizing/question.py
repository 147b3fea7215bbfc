"""What a user asks: the key to vary, the requirements, and how closely to look."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpiqueue.core import units
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, Options, count, items, number, one_of, optional
from mpiqueue.model.levels import level_name
from mpiqueue.model.requests import parse_percents, parse_targets
from mpiqueue.stats.histogram import percentile_name
from mpiqueue.streams.law import spell
from mpiqueue.theory.precision import Precision, parse_precision

_REQUIREMENT = re.compile(r"([^:<>=]+)(?::(.+?))?(>=|<=|>|<)([^<>=]+)", re.DOTALL)
#: The metrics, beside the service levels, that lie between 0 and 1.
_SHARES = ("loss", "abandonment", "baulking", "blocked", "downtime", "utilisation")
#: The metrics that do not rise as a queue fills from empty, or that settle at once.
_FLOWS = ("utilisation", "throughput", "visits", "downtime")
#: How to read the bound of a metric that is neither a share nor a time.
_READERS = {"throughput": units.rate, "length": number, "visits": number}
_ENDS = ("lowest", "highest")


@dataclass(frozen=True)
class Range:
    """Keys that move together, and the least and the most that they may be."""

    keys: tuple[str, ...]
    low: float
    high: float
    unit: str = ""  #: such as "min" or "/h"

    @property
    def key(self) -> str:
        return ",".join(self.keys)

    def setting(self, value: float) -> float | str:
        """A value as a job file would give it."""
        return f"{spell(value)}{self.unit}" if self.unit else value

    def __str__(self) -> str:
        return f"{self.key}={spell(self.low)}{self.unit}..{spell(self.high)}{self.unit}"


def parse_range(value: Any) -> Range:
    """From KEY=LO..HI, or {KEY: (LO, HI)}."""
    if isinstance(value, Range):
        return value
    key, ends = "", None
    if isinstance(value, Mapping) and len(value) == 1:
        [(key, ends)] = value.items()
    elif isinstance(value, str):
        key, _, text = value.rpartition("=")
        ends = text.split("..") if "..." not in text else None
    if not items(str(key)) or not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError("expected one key and its range, as in station.q.servers=1..200")
    unit = ""
    if any(units.split(str(end))[1] for end in ends):
        if not all(units.split(str(end))[1] for end in ends):
            raise InputError("give a unit at both ends, as in 30s..5min, or at neither")
        unit = units.split(str(ends[1]))[1]
        read = units.rate if unit.startswith("/") else units.time
        ends = [float(f"{read(end) / read(f'1{unit}'):.12g}") for end in ends]
    low, high = (number(end, "each end of the range") for end in ends)
    if not low < high:
        raise InputError("the first end of the range must be less than the second")
    if max(abs(low), abs(high)) > 1e15:
        raise InputError("the ends of the range must be at most 1e15")
    parts = (name.partition(".") for name in items(str(key)))
    keys = dict.fromkeys(head.replace("-", "_") + dot + rest for head, dot, rest in parts)
    return Range(tuple(keys), low, high, unit)


@dataclass(frozen=True)
class Requirement:
    """A bound on a metric. Without a `place` it is at the system, or the one place that has it."""

    metric: str
    place: str | None
    relation: str
    bound: float

    @property
    def sign(self) -> int:
        """1 if more is better, and -1 if less is."""
        return 1 if self.relation.startswith(">") else -1

    @property
    def is_level(self) -> bool:
        return "_within_" in self.metric

    @property
    def is_share(self) -> bool:
        return self.is_level or self.metric in _SHARES

    @property
    def is_flow(self) -> bool:
        return self.metric in _FLOWS

    @property
    def limits_congestion(self) -> bool:
        """Whether longer queues make it harder to meet."""
        return not self.is_flow and self.sign == (1 if self.is_level else -1)

    def holds(self, value: float) -> bool:
        slack = self.sign * (value - self.bound)
        return slack > 0 or (slack == 0 and self.relation.endswith("="))

    def tolerance(self, asked: Precision) -> float:
        """A percentage is of the bound, or for a share of its distance from 0 or 1."""
        size = min(self.bound, 1 - self.bound) if self.is_share else self.bound
        return float(asked.half_width(size))

    @property
    def subject(self) -> str:
        return self.metric + ("" if self.place is None else f":{self.place}")

    def __str__(self) -> str:
        return f"{self.subject}{self.relation}{spell(self.bound)}"


def parse_requirement(value: Any) -> Requirement:
    if isinstance(value, Requirement):
        return value
    text = value.replace("≥", ">=").replace("≤", "<=") if isinstance(value, str) else ""
    try:
        if (found := _REQUIREMENT.fullmatch(text)) is None:
            raise InputError(
                "expected METRIC:PLACE>=X or METRIC:PLACE<=X, such as 'wait_within_20:q>=0.8'; "
                "in a shell it needs the quotes"
            )
        metric, place, relation, bound = (part and part.strip() for part in found.groups())
        wanted = Requirement(_spelled(metric), place or None, relation, 0.0)
        return Requirement(wanted.metric, wanted.place, relation, _bound(bound, wanted))
    except InputError as error:
        raise InputError(error.cause, value=value) from None


def _spelled(metric: str) -> str:
    """As a result names it: wait_within_2min is wait_within_120."""
    if level := re.fullmatch(r"(wait|response)_within_([^,]+)", metric):
        return level_name(level[1], parse_targets(level[2])[0])
    if percentile := re.fullmatch(r"(wait|delay|response)_p([\d.]+)", metric):
        return percentile_name(percentile[1], parse_percents(percentile[2])[0])
    return metric


def _bound(text: str, wanted: Requirement) -> float:
    if not wanted.is_share:
        read = _READERS.get(wanted.metric, units.time)
        if (bound := read(text, "the bound")) < 0:
            raise InputError("the bound must not be negative")
        return bound
    bound = number(text.removesuffix("%"), "the bound")
    bound = float(f"{bound / 100:.15g}") if text.endswith("%") else bound
    if not 0 <= bound <= 1:
        raise InputError(f"{wanted.metric} is a share from 0 to 1; write 0.8 or 80%, not 80")
    return bound


def _requirements(value: Any) -> tuple[Requirement, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(dict.fromkeys(map(parse_requirement, listed)))


class Question(Options):
    vary = Option(
        parse_range,
        None,
        "KEY=LO..HI",
        "any key that a sweep can change, and its range, as in station.q.servers=1..200 or "
        "arrivals.rate=100/h..900/h; keys with commas between them move together",
    )
    require = Option(
        _requirements,
        None,
        "'METRIC:PLACE>=X'",
        "a bound on a metric, with >= or <=; repeat the flag for several, which must all hold",
        many=True,
    )
    tolerance = Option(
        parse_precision,
        "1%",
        "P%|X",
        "give up on a value whose metric is shown to be this near its bound; for a share, P% is "
        "of the bound's distance from 0 or 1 (default 1%)",
    )
    step = Option(
        optional(parse_precision),
        None,
        "P%|X",
        "find the edge to within P% of its value, or try only LO, LO+X and so on (default: 1 for "
        "a whole key, and otherwise 0.5%)",
    )
    find = Option(
        optional(one_of("end", *_ENDS)),
        None,
        "|".join(_ENDS),
        "which edge to find, if the values that meet the requirements have two",
    )
    max_customers = Option(
        count(),
        10**9,
        "N",
        "the most customers in the run of one value, over all its replications (default 1e9)",
    )

    def check(self) -> None:
        if self.vary is None:
            raise InputError("name a key and its range, as in station.q.servers=1..200", "vary")
        if not self.require:
            raise InputError("give a requirement, such as 'wait_within_20:q>=0.8'", "require")

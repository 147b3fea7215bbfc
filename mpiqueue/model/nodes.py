"""The sources and stations of a network, as a job file lists them."""

import math
import tomllib
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeVar

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, Options, count, number, optional, positive
from mpiqueue.core.printing import has_controls
from mpiqueue.core.toml import parse_toml
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.streams.text import Repeated, parse_law, parse_repeated

MOST_NODES = 10**4
#: Probabilities may miss 1 by this much, so that thirds can be typed.
SLACK = 1e-6

parse_servers = count(1, 10**6)


def parse_capacity(value: Any) -> int | Literal["none"]:
    return "none" if str(value).lower() in ("none", "inf") else count(1, 10**9)(value)


def parse_sources(value: Any) -> Repeated:
    """An arrival law, with `repeat=` for many independent sources alike."""
    parsed = parse_repeated(value)
    return Repeated(parsed.law.as_arrivals(), parsed.repeat)


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError("expected a station's name")
    if not str(value).strip() or has_controls(str(value)):
        raise InputError("a name must be printable text, and not blank")
    return str(value)


def _to(value: Any) -> str | dict[str, float]:
    if isinstance(value, list | tuple):
        raise InputError("expected a name, or probabilities such as { b = 0.5, c = 0.5 }")
    if not isinstance(value, Mapping):
        return _name(value)
    chances = {_name(name): number(chance, "a probability") for name, chance in value.items()}
    if min(chances.values(), default=0) < 0:
        raise InputError("a probability cannot be negative")
    if (total := math.fsum(chances.values())) > 1 + SLACK:
        raise InputError(f"the probabilities add up to {total:.7g}, which is above 1")
    return chances


def _slots(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError('expected a list of names, one for each slot, such as ["a", "b", "b"]')
    return tuple(map(_name, value))


def _scale(value: Any) -> float:
    if not 1e-3 <= positive(value) <= 1e3:
        raise InputError("must lie between 0.001 and 1000; rescale the sources' sizes instead")
    return float(value)


class Node(Options):
    """Where customers go next."""

    to = Option(optional(_to), None, "NAME", "a station, or a table of stations' probabilities")
    slots = Option(optional(_slots), None, "NAMES", "a station for each equal slot of the cycle")
    cycle = Option(optional(positive), None, "TIME", "how long all the slots take (default 1)")

    def check(self) -> None:
        if self.slots is not None and self.to is not None:
            raise InputError("give to or slots, not both")
        if self.slots is None and self.cycle is not None:
            raise InputError('needs slots, such as ["a", "b", "b"]', "cycle", self.cycle)

    @property
    def shares(self) -> Mapping[str, float]:
        """The share of customers for each station named. The rest leave the network."""
        if self.slots is not None:
            return {name: self.slots.count(name) / len(self.slots) for name in set(self.slots)}
        return {self.to: 1.0} if isinstance(self.to, str) else MappingProxyType(self.to or {})


class Source(Node):
    """A stream of customers from outside. Without `to` or `slots` it feeds the first station."""

    arrivals = Option(parse_sources, None, "LAW", "the time between arrivals")
    size = Option(optional(parse_law), None, "LAW", "a service time that the customer keeps")
    repeat = Option(optional(count(1, MOST_NODES)), None, "N", "independent sources alike")

    def check(self) -> None:
        super().check()
        if self.arrivals is None:
            raise InputError('needs its arrivals, as in arrivals = "exp:1"')
        if self.repeat is not None and self.arrivals.repeat > 1:
            raise InputError("repeat is given twice")
        if self.to is not None and (total := math.fsum(self.shares.values())) < 1 - SLACK:
            raise InputError(f"a source's probabilities must add up to 1, not {total:.7g}")

    @property
    def copies(self) -> int:
        return self.repeat or self.arrivals.repeat

    @property
    def length(self) -> int | None:
        """How many customers each copy has, if a trace ends it."""
        laws = filter(None, [self.arrivals.law, self.size])
        return min((law.length for law in laws if law.length is not None), default=None)


class Station(Node):
    """A FIFO queue. Without `service` it serves each customer for its size times `scale`."""

    name = Option(_name, None, "NAME", "how routes and results refer to it")
    service = Option(optional(parse_law), None, "LAW", "the service time")
    scale = Option(optional(_scale), None, "X", "service time for a size of 1 (default 1)")
    capacity = Option(optional(parse_capacity), None, "K|none", "room, counting those in service")
    servers = Option(optional(parse_servers), None, "C", "servers that share the queue")

    def check(self) -> None:
        super().check()
        if self.name is None:
            raise InputError('needs a name, as in name = "a"')
        if self.name == SYSTEM:
            raise InputError(f'"{SYSTEM}" stands for the whole network; choose another name')
        if self.service is not None and self.scale is not None:
            raise InputError("scale applies to the customers' sizes; leave out it or service")


N = TypeVar("N", bound=Node)


def nodes(kind: type[N]) -> Callable[[Any], tuple[N, ...]]:
    """A parser of a list of tables. As a flag, each is a TOML inline table."""

    def one(item: Any) -> N:
        if isinstance(item, kind):
            return item
        if isinstance(item, str):
            try:
                item = parse_toml(f"table = {item}")["table"]
            except tomllib.TOMLDecodeError:
                item = None
        if not isinstance(item, Mapping):
            keys = ", ".join(kind.options())
            raise InputError(f'expected a table, {{ key = "value", ... }}, with keys from {keys}')
        return kind(**{str(key): value for key, value in item.items()})

    def parse(value: Any) -> tuple[N, ...]:
        listed = value if isinstance(value, list | tuple) else [value]
        if not 1 <= len(listed) <= MOST_NODES:
            raise InputError(f"there must be from 1 to {MOST_NODES:,}", value=len(listed))
        parsed = []
        for position, item in enumerate(listed, 1):
            try:
                parsed.append(one(item))
            except InputError as error:
                label = item.get("name", position) if isinstance(item, Mapping) else item
                raise InputError(str(error), value=label) from None
        return tuple(parsed)

    return parse

"""The sources and stations of a network, as a job file lists them."""

import math
import tomllib
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeVar

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import Option, Options, count, items, number, one_of, optional, positive
from mpiqueue.core.printing import has_controls
from mpiqueue.core.toml import parse_toml
from mpiqueue.model.schedules import parse_rates, parse_shifts, parse_span
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.streams.text import Repeated, parse_law, parse_repeated

MOST_NODES = 10**4
#: Probabilities may miss 1 by this much, so that thirds can be typed.
SLACK = 1e-6

MOST_CLASSES = 1000

DISCIPLINES = ("fifo", "lifo", "random", "priority", "ps", "sjf", "srpt")
#: The rules of dispatch that look at the candidates, and all of them.
COMPARING = ("shortest", "least-work")
RULES = ("random", "round-robin", *COMPARING)


parse_discipline = one_of("discipline", *DISCIPLINES)
parse_full = one_of("action", "lose", "block")


def parse_servers(value: Any) -> int | Literal["inf"]:
    return "inf" if str(value).lower() == "inf" else count(1, 10**6)(value)


def parse_capacity(value: Any) -> int | Literal["none"]:
    return "none" if str(value).lower() in ("none", "inf") else count(1, 10**9)(value)


def parse_sources(value: Any) -> Repeated:
    """An arrival law, with `repeat=` for many independent sources alike."""
    parsed = parse_repeated(value)
    return Repeated(parsed.law.as_arrivals(), parsed.repeat)


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError("expected a name")
    if not str(value).strip() or has_controls(str(value)):
        raise InputError("a name must be printable text, and not blank")
    return str(value)


def _name_or_chances(value: Any) -> str | dict[str, float]:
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


def _to(value: Any) -> str | dict[str, float] | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return _name_or_chances(value)
    names = tuple(map(_name, value))
    if not names or len(set(names)) < len(names):
        raise InputError("list each station to choose among once; for fixed shares, use a table")
    return names


def _baulk(value: Any) -> tuple[float, ...]:
    chances = tuple(number(chance, "a probability") for chance in items(value))
    if not chances or not 0 <= min(chances) <= max(chances) <= 1:
        raise InputError("expected a probability for each number present, such as [0, 0.2, 0.5, 1]")
    return chances


def _initial(value: Any) -> int | dict[str, int]:
    if isinstance(value, Mapping):
        return {_name(name): count(0)(customers) for name, customers in value.items()}
    return count(0)(value)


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

    to = Option(optional(_to), None, "NAME", "a station, a table of probabilities, or a list")
    balance = Option(optional(one_of("rule", *RULES)), None, "RULE", "how to choose from a list")
    choices = Option(optional(count(1, 10**6)), None, "D", "how many to compare (default: all)")
    slots = Option(optional(_slots), None, "NAMES", "a station for each equal slot of the cycle")
    cycle = Option(optional(parse_span), None, "TIME", "how long all the slots take (default 1)")

    def check(self) -> None:
        if self.slots is not None and self.to is not None:
            raise InputError("give to or slots, not both")
        if self.slots is None and self.cycle is not None:
            raise InputError('needs slots, such as ["a", "b", "b"]', "cycle", self.cycle)
        if self.balance is not None and not self._lists():
            cause = 'needs a list of stations to choose among, such as to = ["a", "b"]'
            raise InputError(cause, "balance", self.balance)
        if self.choices is not None:
            if not (candidates := self._compared()):
                cause = 'is for a rule that compares stations, "shortest" or "least-work"'
                raise InputError(cause, "choices", self.choices)
            if self.choices > max(candidates):
                cause = f"there are only {max(candidates):,} to choose among"
                raise InputError(cause, "choices", self.choices)

    def _lists(self) -> list[tuple[str, ...]]:
        routes = (vars(self).get(key) for key in ("to", "lost_to", "abandoned_to"))
        return [route for route in routes if isinstance(route, tuple)]

    def _compared(self) -> list[int]:
        """How many candidates there are in each choice that compares them."""
        return list(map(len, self._lists())) if self.balance in COMPARING else []

    @property
    def shares(self) -> Mapping[str, float]:
        """The share of customers for each station named. The rest leave the network."""
        if self.slots is not None:
            return {name: self.slots.count(name) / len(self.slots) for name in set(self.slots)}
        if isinstance(self.to, tuple):
            return dict.fromkeys(self.to, 1 / len(self.to))
        return {self.to: 1.0} if isinstance(self.to, str) else MappingProxyType(self.to or {})


def _check_periods(key: str, listed: object, every: float | None) -> None:
    if listed is not None and every is None:
        raise InputError(f'{key} needs the length of a period, as in every = 30 or every = "1h"')
    if listed is None and every is not None:
        raise InputError(f"is the length of a period of {key}, which is missing", "every", every)


class Source(Node):
    """A stream of customers from outside. Without `to` or `slots` it feeds the first station."""

    arrivals = Option(parse_sources, None, "LAW", "the time between arrivals")
    size = Option(optional(parse_law), None, "LAW", "a service time that the customer keeps")
    repeat = Option(optional(count(1, MOST_NODES)), None, "N", "independent sources alike")
    class_ = Option(optional(_name), None, "NAME", "the class of its customers")
    rates = Option(optional(parse_rates), None, "RATE,...", "its rate in each period, repeating")
    every = Option(optional(parse_span), None, "TIME", "how long a period of the rates lasts")

    def check(self) -> None:
        super().check()
        _check_periods("rates", self.rates, self.every)
        if self.arrivals is None and self.rates is None:
            raise InputError('needs its arrivals, as in arrivals = "exp:1", or its rates')
        if self.rates is not None and self.arrivals and self.arrivals.law.name == "trace":
            raise InputError("a trace has its own rates; leave out rates, or use empirical:")
        if self.repeat is not None and self.arrivals and self.arrivals.repeat > 1:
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


class CustomerClass(Options):
    """A kind of customer. With a population it is closed: nobody enters it, and nobody leaves."""

    name = Option(_name, None, "NAME", "how sources, stations and results refer to it")
    priority = Option(optional(count(-(10**9), 10**9)), None, "N", "smaller goes first")
    patience = Option(optional(parse_law), None, "LAW", "how long it waits, at any station")
    population = Option(optional(count(1, 10**6)), None, "N", "the customers of a closed class")
    start = Option(optional(_name), None, "NAME", "the station where those begin each cycle")

    def check(self) -> None:
        if self.name is None:
            raise InputError('needs a name, as in name = "gold"')
        if self.population is not None and self.start is None:
            raise InputError('has a population, so it needs a station, as in start = "think"')
        if self.start is not None and self.population is None:
            raise InputError("has a start, so it needs its customers, as in population = 20")


class ClassAtStation(Node):
    """What one class does differently at a station."""

    service = Option(optional(parse_law), None, "LAW", "its service time")
    patience = Option(optional(parse_law), None, "LAW", "how long it waits")
    become = Option(
        optional(_name_or_chances), None, "NAME", "its next class, or a table of probabilities"
    )


def _classes_at(value: Any) -> dict[str, ClassAtStation]:
    if not isinstance(value, Mapping):
        raise InputError("expected a table for each class, as in [station.class.gold]")
    tables = {}
    for name, table in value.items():
        try:
            tables[_name(name)] = _table(ClassAtStation, table)
        except InputError as error:
            raise InputError(str(error), value=name) from None
    return tables


class Station(Node):
    """A queue, or a pool of them. Without `service`, that takes the size times `scale`."""

    name = Option(_name, None, "NAME", "how routes and results refer to it")
    service = Option(optional(parse_law), None, "LAW", "the service time")
    scale = Option(optional(_scale), None, "X", "service time for a size of 1 (default 1)")
    capacity = Option(optional(parse_capacity), None, "K|none", "room, counting those in service")
    servers = Option(optional(parse_servers), None, "C", "servers that share the queue")
    shifts = Option(optional(parse_shifts), None, "C,...", "its servers in each period, repeating")
    every = Option(optional(parse_span), None, "TIME", "how long a shift lasts")
    discipline = Option(optional(parse_discipline), None, "NAME", "who is served next")
    preempt = Option(
        optional(one_of("preemption", "resume", "restart")), None, "HOW", "by a higher priority"
    )
    full = Option(optional(parse_full), None, "lose|block", "what befalls one who finds it full")
    patience = Option(optional(parse_law), None, "LAW", "how long a customer waits to start")
    baulk = Option(optional(_baulk), None, "P,...", "the chance of not joining, by number present")
    lost_to = Option(optional(_to), None, "NAME", "where those go who find it full, or baulk")
    abandoned_to = Option(optional(_to), None, "NAME", "where those go who give up")
    failure = Option(optional(parse_law), None, "LAW", "each server's time to failure")
    repair = Option(optional(parse_law), None, "LAW", "the time to repair a server")
    failure_when = Option(
        optional(one_of("choice", "always", "busy")), None, "WHEN", "when a server can fail"
    )
    repeat = Option(optional(count(1, 10**6)), None, "N", "stations alike, which form a pool")
    dispatch = Option(optional(one_of("rule", *RULES)), None, "RULE", "how to choose in the pool")
    initial = Option(optional(_initial), None, "N", "customers there at time 0")
    class_ = Option(optional(_classes_at), None, "TABLES", "what each class does differently")

    def check(self) -> None:
        super().check()
        if self.name is None:
            raise InputError('needs a name, as in name = "a"')
        if self.name == SYSTEM:
            raise InputError(f'"{SYSTEM}" stands for the whole network; choose another name')
        if self.service is not None and self.scale is not None:
            raise InputError("scale applies to the customers' sizes; leave out it or service")
        _check_periods("shifts", self.shifts, self.every)
        if self.shifts is not None and self.servers is not None:
            raise InputError("give servers or shifts, not both")
        for key, needed, example in (
            ("failure", "repair", '"exp:2"'),
            ("repair", "failure", '"exp:100"'),
            ("failure_when", "failure", '"exp:100"'),
            ("dispatch", "repeat", "4"),
        ):
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise InputError(f"{key} needs {needed} too, as in {needed} = {example}")

    def _compared(self) -> list[int]:
        return super()._compared() + [self.repeat or 1] * (self.dispatch in COMPARING)


N = TypeVar("N", bound=Options)


def _table(kind: type[N], item: Any) -> N:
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


def nodes(kind: type[N], most: int = MOST_NODES) -> Callable[[Any], tuple[N, ...]]:
    """A parser of a list of tables. As a flag, each is a TOML inline table."""

    def parse(value: Any) -> tuple[N, ...]:
        listed = value if isinstance(value, list | tuple) else [value]
        if not 1 <= len(listed) <= most:
            raise InputError(f"there must be from 1 to {most:,}", value=len(listed))
        parsed = []
        for position, item in enumerate(listed, 1):
            try:
                parsed.append(_table(kind, item))
            except InputError as error:
                label = item.get("name", position) if isinstance(item, Mapping) else item
                raise InputError(str(error), value=label) from None
        return tuple(parsed)

    return parse

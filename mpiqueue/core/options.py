"""Named, validated, frozen values. Flags, job keys and Python arguments all come through here."""

import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError, unknown

T = TypeVar("T")


class Option(Generic[T]):
    """One attribute of an `Options` class, which is also a flag and a job file key.

    `parse` takes text or a plain Python value, and also its own output. A `metavar` of None makes
    a switch; `many` lets the flag repeat, to give a list.
    """

    def __init__(
        self,
        parse: Callable[[Any], T],
        default: Any,
        metavar: str | None,
        help: str,
        *,
        many: bool = False,
    ) -> None:
        self.parse, self.default, self.metavar = parse, default, metavar
        self.help, self.many = help, many

    def read(self, value: Any) -> T:
        """Parse a value, and name this option if it is bad."""
        try:
            return self.parse(value)
        except InputError as error:
            shown = value if error.value is None else error.value
            raise InputError(error.cause, self.name, shown) from None

    def __set_name__(self, owner: type, name: str) -> None:
        # The key "class" is the attribute and the argument `class_`, as Python reserves the word.
        self.name = name.removesuffix("_")

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> T: ...
    def __get__(self, instance: object, owner: type) -> Self | T:
        return self if instance is None else instance.__dict__[self.name]


class Options:
    """A frozen set of options. None stands for an option's default."""

    def __init__(self, **values: Any) -> None:
        options = self.options()
        if "class_" in values:
            values["class"] = values.pop("class_")
        for key in values:
            if key not in options:
                raise InputError(unknown("key", key, options))
        for key, option in options.items():
            value = option.default if values.get(key) is None else values[key]
            self.__dict__[key] = None if value is None else option.read(value)
        self.check()

    def check(self) -> None:
        """Raise InputError if the options contradict each other."""

    @classmethod
    @functools.cache
    def options(cls) -> dict[str, Option[Any]]:
        found: dict[str, Option[Any]] = {}
        for owner in cls.__mro__:
            for value in vars(owner).values():
                if isinstance(value, Option):
                    found.setdefault(value.name, value)
        return found

    def given(self) -> dict[str, Any]:
        """Each option's parsed value."""
        own = vars(self)
        return {key: own[key] for key in self.options()}

    def fresh(self) -> Self:
        """The same options, without whatever has been worked out from them and their files."""
        twin = object.__new__(type(self))
        vars(twin).update(self.given())
        return twin

    def as_dict(self) -> dict[str, Any]:
        """The options that have a value, as a job file would give them."""
        return {key: plain(value) for key, value in self.given().items() if value is not None}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**self.given() | changes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is frozen; use replace({name}=...)")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self.as_dict().items())
        return f"{type(self).__name__}({arguments})"


def plain(value: Any) -> Any:
    """A parsed value in JSON's types. Anything that is not a number or a collection is text."""
    if isinstance(value, (int, float)):
        return value
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if isinstance(value, Options):
        return value.as_dict()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return str(value)


def optional(parse: Callable[[Any], T]) -> Callable[[Any], T | None]:
    """Mark a parser as that of an option whose default is None."""
    return parse


def count(minimum: int = 1, maximum: int = 10**15) -> Callable[[Any], int]:
    """A parser of whole numbers, which may be written 1e6 or 1_000_000."""

    def parse(value: Any) -> int:
        try:
            number = Decimal(str(value))
        except InvalidOperation:
            number = Decimal("nan")
        if not number.is_finite() or number != number.to_integral_value():
            raise InputError("expected a whole number, such as 500, 1e6 or 1_000_000")
        if number < minimum:
            raise InputError(f"must be at least {minimum}")
        if number > maximum:
            raise InputError(f"must be at most {maximum:,}")
        return int(number)

    return parse


def whole(value: Any, name: str, minimum: int = 1, maximum: int = 10**15) -> int:
    """A function's argument that must be a `count`."""
    try:
        return count(minimum, maximum)(value)
    except InputError as error:
        raise InputError(error.cause, name, value) from None


def number(value: Any, name: str = "the value") -> float:
    """A finite number, from a number or text."""
    try:
        if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
            result = float(value)
            if math.isfinite(result):
                return result
    except (ValueError, OverflowError):
        pass
    raise InputError(f'{name} must be a finite number, not "{value}"')


def positive(value: Any, name: str = "the value") -> float:
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive")
    return result


def amounts(values: ArrayLike, name: str, *, zero: bool = True) -> NDArray[np.float64]:
    """A formula's argument: a number or an array, none negative, and perhaps none `zero`."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError("expected a number or an array of numbers", name, values) from None
    if (array < 0 if zero else array <= 0).any():
        cause = "must not be negative" if zero else "must be positive"
        raise InputError(cause, name, float(np.nanmin(array)))
    return array


def switch(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise InputError("expected true or false")
    return str(value).lower() == "true"


def one_of(kind: str, *words: str) -> Callable[[Any], str]:
    """A parser of one of some words, in any case. An error calls them a `kind`."""

    def parse(value: Any) -> str:
        if (word := str(value).lower()) not in words:
            raise InputError(unknown(kind, str(value), words))
        return word

    return parse


def one_or_each(parse: Callable[[Any], T]) -> Callable[[Any], T | tuple[T, ...]]:
    """A parser of one value for all the stations, or of a list with one for each."""

    def parse_all(value: Any) -> T | tuple[T, ...]:
        if isinstance(value, str) and re.fullmatch(r"\d{1,3}(,\d{3})+", value) and ",0" in value:
            raise InputError(f"a comma parts the stations' values; write {value.replace(',', '')}")
        values = tuple(map(parse, items(value) or [value]))
        return values[0] if len(values) == 1 else values

    return parse_all


def items(value: Any) -> list[Any]:
    """The items of a list, of comma-separated text, of a list of such texts, or one value."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    if hasattr(value, "__iter__") and not isinstance(value, Mapping):
        return [item for part in value for item in items(part)]
    return [value]

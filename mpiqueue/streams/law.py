"""What every distribution and trace provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import positive
from mpiqueue.native.draw import Sampler
from mpiqueue.streams.clock import Clock

Floats = NDArray[np.float64]

#: What completes an example of each law that needs more than a mean.
_BESIDES_MEAN = {"erlang": ",k=2"} | dict.fromkeys(
    ("h2", "gamma", "lognormal", "weibull", "pareto"), ",scv=2"
)


class Law(ABC):
    """The law of a time that is not negative. `str(law)` is its text form.

    `keys` lists the parameters; the first is the one written without its name. A subclass reads
    them in `__init__`, through the methods that also record them in a standard spelling.
    """

    name: ClassVar[str]
    keys: ClassVar[tuple[str, ...]] = ("mean",)
    #: Keys that text may give more than once. Their values are tuples.
    repeatable: ClassVar[tuple[str, ...]] = ()

    mean: float

    def __init__(self, **given: Any) -> None:
        for key in given:
            if key not in self.keys:
                raise InputError(unknown(f"{self.name} parameter", key, self.keys))
        self.parameters: dict[str, Any] = given

    def _positive(self, key: str, example: str = "1") -> float:
        if key not in self.parameters:
            rest = _BESIDES_MEAN.get(self.name, "") if key == "mean" else f",{key}={example}"
            cure = f"{self.name}:1{rest}"
            raise InputError(f"{self.name} needs its {key}, as in {cure}")
        value = positive(self.parameters[key], "the mean" if key == "mean" else key)
        self.parameters[key] = value
        return value

    def _one_of(self, *keys: str) -> str:
        """Which of some alternative parameters was given; the first if none was."""
        given = [key for key in keys if key in self.parameters]
        if len(given) > 1:
            raise InputError(f"give {given[0]} or {given[1]}, not both")
        return given[0] if given else keys[0]

    def replace(self, **changes: Any) -> "Law":
        """The same law with some parameters changed."""
        return type(self)(**self.parameters | changes)

    def as_arrivals(self) -> "Law":
        """This law as a source of customers. Only a trace differs from its service form."""
        return self

    def relative_to(self, folder: Path) -> "Law":
        """This law with its file, if it has one, sought from `folder`. Its text stays as typed."""
        return self

    def load(self, together: Sequence["Law"]) -> None:  # noqa: B027 - most laws have no file
        """Read the law's file as it now is, in one pass for all of `together` that share it."""

    def load_like(self, twin: "Law") -> None:  # noqa: B027 - as above
        """Take over what an equal law has loaded."""

    def notes(self) -> list[str]:
        """What a run should say about the law's file, once all the model's laws are loaded."""
        return []

    def checksums(self) -> Mapping[str, str]:
        """The SHA-256 of each file that the law reads."""
        return {}

    @property
    def length(self) -> int | None:
        """How many values a trace has. None for independent draws, which theory assumes."""
        return None

    @property
    def decimals(self) -> int | None:
        """The decimal places that hold each of a trace's values exactly."""
        return None

    @property
    def exponential(self) -> bool:
        return False

    @property
    def scv(self) -> float:
        """The squared coefficient of variation, which may be infinite."""
        return max(self.moment(2) / self.mean**2 - 1, 0.0)

    @abstractmethod
    def moment(self, order: int) -> float:
        """E[X^order], which may be infinite."""

    @abstractmethod
    def survival(self, x: ArrayLike) -> Floats:
        """P(X > x)."""

    def cdf(self, x: ArrayLike) -> Floats:
        """P(X ≤ x)."""
        return 1 - self.survival(x)

    @abstractmethod
    def quadrature(self) -> tuple[Floats, Floats]:
        """Values and weights with E[f(X)] = Σ weight · f(value), for a smooth f."""

    @abstractmethod
    def sampler(self, clock: Clock) -> Sampler: ...

    def __str__(self) -> str:
        words = [
            ("" if key == self.keys[0] else f"{key}=") + spell(value)
            for key in self.keys
            if key in self.parameters
            for value in (
                self.parameters[key] if key in self.repeatable else [self.parameters[key]]
            )
        ]
        return f"{self.name}:{','.join(words)}"

    def __repr__(self) -> str:
        return f"<{self}>"

    def __eq__(self, other: object) -> bool:
        """Equal laws share a sampler. The parameters count as well as the text, since a file's
        name may itself look like more parameters."""
        return (
            isinstance(other, Law)
            and type(other) is type(self)
            and (str(self), self.parameters) == (str(other), other.parameters)
        )

    def __hash__(self) -> int:
        return hash(str(self))


def spell(value: Any) -> str:
    """A parameter as the shortest text that reads back as itself."""
    if isinstance(value, tuple):
        return "/".join(map(spell, value))
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def exp_or_inf(x: float) -> float:
    return math.exp(x) if x < 709 else math.inf

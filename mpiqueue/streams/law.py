"""What every distribution and trace provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core import units
from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import number
from mpiqueue.native.draw import Sampler
from mpiqueue.streams.clock import Clock

Floats = NDArray[np.float64]

#: What completes an example of each law that needs more than a mean.
_BESIDES_MEAN = {"erlang": ",k=2", "normal": ",sd=0.2"} | dict.fromkeys(
    ("h2", "gamma", "lognormal", "weibull", "pareto"), ",scv=2"
)
#: The parameters that may carry a unit, and how each is read.
_WITH_UNITS = dict.fromkeys(
    ("mean", "sd", "scale", "shift", "low", "mode", "high", "gap", "idle", "values"), units.time
) | dict.fromkeys(("rate", "rates"), units.rate)
#: Ways to give a law's size, and ways to give its spread. A law has one of each at most.
SIZES, SPREADS = ("mean", "rate", "scale"), ("scv", "sd", "shape", "k")


def read_number(key: str, value: Any, name: str) -> float:
    """The value of a parameter, which messages call `name`. A unit converts it to seconds."""
    return _WITH_UNITS.get(key, number)(value, name)


class Law(ABC):
    """The law of a time that is not negative. `str(law)` is its text form.

    `keys` lists the parameters; the first is the one written without its name. A subclass reads
    them in `__init__`, through the methods that also record them in a standard spelling. It never
    sees `shift`, which `of` applies to the finished law.
    """

    name: ClassVar[str]
    keys: ClassVar[tuple[str, ...]] = ("mean", "rate", "shift")
    #: Keys that text may give more than once. Their values are tuples.
    repeatable: ClassVar[tuple[str, ...]] = ()

    mean: float

    def __init__(self, **given: Any) -> None:
        for key in given:
            if key not in self.keys:
                raise InputError(unknown(f"{self.name} parameter", key, self.keys))
        self.parameters: dict[str, Any] = given

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Law":
        """The law with these parameters, shifted if they say so."""
        if "shift" not in parameters or "shift" not in cls.keys:
            return cls(**parameters)
        from mpiqueue.streams.shifted import Shifted

        law = cls(**{key: value for key, value in parameters.items() if key != "shift"})
        shift = read_number("shift", parameters["shift"], "shift")
        if shift < 0:
            raise InputError("shift must not be negative, since no time can be")
        return Shifted(law, shift) if shift else law

    def _positive(self, key: str, example: str = "1") -> float:
        if key not in self.parameters:
            rest = _BESIDES_MEAN.get(self.name, "") if key == "mean" else f",{key}={example}"
            cure = f"{self.name}:1{rest}"
            raise InputError(f"{self.name} needs its {key}, as in {cure}")
        name = "the mean" if key == "mean" else key
        value = self.parameters[key] = read_number(key, self.parameters[key], name)
        if value <= 0:
            raise InputError(f"{name} must be positive")
        return value

    def _mean(self, natural: float | None = None) -> float:
        """The mean, given as itself or as a rate, or else the `natural` one if there is one."""
        if self._one_of("mean", "rate") == "mean":
            if natural is None or "mean" in self.parameters:
                return self._positive("mean")
            return natural
        typed = self.parameters["rate"]
        mean = 1 / self._positive("rate")
        if math.isinf(mean):
            raise InputError("the rate is too small; choose another unit of time")
        if isinstance(typed, str) and "/" in typed:
            # 100/h reads better than 0.027777777777777776.
            amount, _, unit = typed.partition("/")
            self.parameters["rate"] = f"{spell(float(amount))}/{unit.strip()}"
        # Undo the rounding of two divisions, so that rate=36/h is the same law as a mean of 100.
        short = float(f"{mean:.12g}")
        return short if abs(short - mean) <= 2 * math.ulp(mean) else mean

    def _given_scv(self, mean: float, example: str) -> float:
        """The scv, given as itself or as a standard deviation about this mean."""
        if self._one_of("scv", "sd") == "sd":
            ratio = self._positive("sd") / mean
            # Rounded, so that a typed sd can meet a limit of the scv, such as 1 for h2, exactly.
            return float(f"{ratio * ratio:.15g}")
        if "scv" not in self.parameters:
            cure = f"{self.name}:1,scv={example}"
            raise InputError(f"{self.name} needs its scv or its sd, as in {cure}")
        return self._positive("scv")

    def _bad_scv(self, rule: str, scv: float) -> InputError:
        """The error for an scv that breaks a rule, which says what an sd has to do with it."""
        origin = f" (the scv is the square of sd/mean, here {scv:.4g})"
        return InputError(rule + origin * ("sd" in self.parameters))

    def _one_of(self, *keys: str) -> str:
        """Which of some alternative parameters was given; the first if none was."""
        given = [key for key in keys if key in self.parameters]
        if len(given) > 1:
            raise InputError(f"give {given[0]} or {given[1]}, not both")
        return given[0] if given else keys[0]

    def replace(self, **changes: Any) -> "Law":
        """The same law with some parameters changed. A change displaces another way of saying
        the same thing, as a rate does a mean."""
        kept = dict(self.parameters)
        if "scale" in kept and changes.keys() & {"scv", "sd"}:
            del kept["scale"]
            kept["mean"] = self.mean  # which a change of the spread is expected to leave alone
        if "sd" in kept and "scale" in changes:
            del kept["sd"]
            kept["scv"] = self.scv
        for group in (SIZES, SPREADS):
            if changes.keys() & group:
                kept = {key: value for key, value in kept.items() if key not in group}
        return self.of(kept | changes)

    def in_means(self) -> tuple["Law", float]:
        """This law in some unit of time, and that unit. It is the mean where that is simple, so
        that laws of one shape can share a costly calculation."""
        if self.mean and self.parameters.keys() & {"mean", "rate"} and "sd" not in self.parameters:
            return self.replace(mean=1), self.mean
        return self, 1.0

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
        """What a run should say about the law or its file, once all the model's laws are loaded."""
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

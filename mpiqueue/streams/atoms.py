"""Laws with finitely many values."""

import itertools
import math
import re
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law, read_number


def read_list(law: Law, key: str, example: str) -> tuple[float, ...]:
    """A parameter written 1/2/5, of numbers that are not negative."""
    if key not in law.parameters:
        raise InputError(f"{law.name} needs its {key}, as in {law.name}:{example}")
    given = law.parameters[key]
    # A slash before a letter belongs to a rate's unit, as in 10/h/2/min.
    parts = re.split("/(?! *[a-z])", given) if isinstance(given, str) else np.ravel(given).tolist()
    values = tuple(read_number(key, part, f"each of the {key}") for part in parts)
    if (
        len({str(x).strip()[-1].isalpha() for x, value in zip(parts, values, strict=True) if value})
        > 1
    ):
        raise InputError(f"give each of the {key} a unit, or none of them")
    if not values or min(values) < 0:
        raise InputError(f"the {key} must not be negative or missing")
    law.parameters[key] = values
    return values


def read_probabilities(law: Law, count: int, example: str) -> Floats:
    probabilities = read_list(law, "probs", example)
    if len(probabilities) != count:
        raise InputError(f"there are {len(probabilities)} probs, where {count} are needed")
    total = math.fsum(probabilities)
    if abs(total - 1) > 1e-6:
        raise InputError(f"the probs add up to {total:.7g}, not 1")
    return np.array(probabilities) / total


def thresholds(probabilities: Floats, bits: int = 64) -> NDArray[np.uint64]:
    """The 64-bit words, rounded to their top `bits`, at which each later choice starts."""
    sums = list(itertools.accumulate(map(Fraction, probabilities.tolist())))
    words = [min(round(part / sums[-1] * 2**bits), 2**bits - 1) for part in sums[:-1]]
    return np.array([word << (64 - bits) for word in words], np.uint64)


class Atoms(Law):
    """`values`, in rising order, with their `probabilities`."""

    values: Floats
    probabilities: Floats

    def moment(self, order: int) -> float:
        return math.fsum(self.probabilities * self.values**order)

    def survival(self, x: ArrayLike) -> Floats:
        beyond = np.append(np.cumsum(self.probabilities[::-1])[::-1], 0.0)
        return beyond[np.searchsorted(self.values, x, side="right")]

    def quadrature(self) -> tuple[Floats, Floats]:
        return self.values, self.probabilities


class Deterministic(Atoms):
    name = "det"

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if given.keys() == {"mean"} and read_number("mean", given["mean"], "the mean") == 0:
            self.mean = self.parameters["mean"] = 0.0
        else:
            self.mean = self._mean()
        self.values, self.probabilities = np.array([self.mean]), np.ones(1)

    def as_arrivals(self) -> Law:
        if self.mean == 0:
            raise InputError(
                "the time between arrivals cannot be 0; for customers who are all there at the "
                "start, use a tandem without arrivals"
            )
        return self

    @property
    def scv(self) -> float:
        return 0.0

    def sampler(self, clock: Clock) -> Sampler:
        return Sampler(Kind.CONSTANT, clock.ticks(self.mean))


class Bernoulli(Atoms):
    """Zero or twice the mean, equally likely."""

    name = "bernoulli"

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._mean()
        self.values, self.probabilities = np.array([0, 2 * self.mean]), np.full(2, 0.5)

    def sampler(self, clock: Clock) -> Sampler:
        return Sampler(Kind.COIN, clock.ticks(2 * self.mean))


class Discrete(Atoms):
    """Listed values, equally likely unless `probs` is given. A mean rescales them."""

    name = "discrete"
    keys = ("mean", "rate", "values", "probs", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        example = "values=1/2/5,probs=0.5/0.3/0.2"
        values = np.array(read_list(self, "values", example))
        probabilities = np.full(len(values), 1 / len(values))
        if "probs" in given:
            probabilities = read_probabilities(self, len(values), example)
        natural = math.fsum(values * probabilities)
        if natural == 0:
            raise InputError("the mean must be positive; for no time at all, write det:0")
        self.mean = self._mean(natural)
        values *= self.mean / natural
        order = [i for i in np.argsort(values, kind="stable") if probabilities[i] > 0]
        self.values, self.probabilities = values[order], probabilities[order]

    def sampler(self, clock: Clock) -> Sampler:
        size, starts = len(self.values), thresholds(self.probabilities)
        return Sampler(Kind.DISCRETE, clock.ticks(1.0), size, self.values, starts)

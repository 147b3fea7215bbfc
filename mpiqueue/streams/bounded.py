"""Continuous laws that lie between a `low` and a `high`."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.streams.continuous import Tabulated, special
from mpiqueue.streams.law import Floats, Law, read_number
from mpiqueue.streams.table import tail_quadrature

_POINTS = ("low", "mode", "high")


class Bounded(Tabulated):
    low: float
    high: float

    def _read_bounds(self) -> None:
        self.low = self.parameters["low"] = read_number("low", self.parameters["low"], "low")
        self.high = self._positive("high")
        if not 0 <= self.low < self.high:
            raise InputError(f"{self.name} needs 0 ≤ low < high")

    def replace(self, **changes: Any) -> Law:
        """A new mean or rate stretches a law that is given by its bounds."""
        sizes = {key: changes[key] for key in ("mean", "rate") if key in changes}
        if "low" not in self.parameters or not sizes:
            return super().replace(**changes)
        others = {key: value for key, value in changes.items() if key not in sizes}
        shift = {"shift": others.pop("shift")} if "shift" in others else {}
        law = self.replace(**others)
        factor = Uniform(**sizes).mean / law.mean
        points = {key: float(f"{x * factor:.15g}") for key, x in law.parameters.items()}
        return self.of(points | shift)


class Uniform(Bounded):
    """From 0 to twice the mean, or as narrow as an scv makes it, or from `low` to `high`."""

    name = "uniform"
    keys = ("mean", "rate", "scv", "sd", "low", "high", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if given.keys() == {"low", "high"}:
            self._read_bounds()
            self.mean = (self.low + self.high) / 2
            return
        if given.keys() & {"low", "high"}:
            raise InputError("give both low and high, or else the mean and perhaps the scv or sd")
        self.mean = self._mean()
        spread = math.sqrt(3 * self._scv("0.1")) if given.keys() & {"scv", "sd"} else 1.0
        if spread > 1:
            raise self._bad_scv("a uniform time has an scv of at most 1/3", spread**2 / 3)
        self.low, self.high = self.mean * (1 - spread), self.mean * (1 + spread)

    def replace(self, **changes: Any) -> Law:
        if "low" in self.parameters and changes.keys() & {"scv", "sd"}:
            return Uniform(mean=self.mean).replace(**changes)
        if "low" not in self.parameters and changes.keys() & {"low", "high"}:
            return Uniform(low=self.low, high=self.high).replace(**changes)
        return super().replace(**changes)

    def moment(self, order: int) -> float:
        return sum(self.low**i * self.high ** (order - i) for i in range(order + 1)) / (order + 1)

    def survival(self, x: ArrayLike) -> Floats:
        return np.clip((self.high - np.asarray(x)) / (self.high - self.low), 0, 1)

    def lower(self, p: Floats) -> Floats:
        return self.low + p * (self.high - self.low)

    def upper(self, p: Floats) -> Floats:
        return self.high - p * (self.high - self.low)


class ThreePoint(Bounded):
    """A law from an estimate of the shortest, the likeliest and the longest time."""

    keys: ClassVar[tuple[str, ...]] = ("mean", "rate", *_POINTS, "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if given.keys() != set(_POINTS):
            raise InputError(
                f"{self.name} takes low, mode and high, and no mean, as in "
                f"{self.name}:low=1,mode=2,high=6"
            )
        self._read_bounds()
        self.mode = self.parameters["mode"] = read_number("mode", given["mode"], "mode")
        if not self.low <= self.mode <= self.high:
            raise InputError("the mode must lie between low and high")
        self.span = self.high - self.low
        #: The shares of the span that lie before and after the mode.
        self.rise, self.fall = (
            (self.mode - self.low) / self.span,
            (self.high - self.mode) / self.span,
        )


class Triangular(ThreePoint):
    name = "triangular"

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = (self.low + self.mode + self.high) / 3

    def moment(self, order: int) -> float:
        products = [
            self.low**i * self.mode**j * self.high ** (order - i - j)
            for i in range(order + 1)
            for j in range(order + 1 - i)
        ]
        return math.fsum(products) / len(products)

    def survival(self, x: ArrayLike) -> Floats:
        left = np.clip((self.high - np.asarray(x)) / self.span, 0, 1)
        # A side of no width is never chosen, but both are computed.
        after, before = left**2 / (self.fall or 1), 1 - (1 - left) ** 2 / (self.rise or 1)
        return np.where(left < self.fall, after, before)

    def lower(self, p: Floats) -> Floats:
        return self.low + self.span * self._inwards(p, self.rise, self.fall)

    def upper(self, p: Floats) -> Floats:
        return self.high - self.span * self._inwards(p, self.fall, self.rise)

    @staticmethod
    def _inwards(p: Floats, near: float, far: float) -> Floats:
        """The share of the span that holds probability p, from the end whose side is `near`."""
        return np.where(p < near, np.sqrt(p * near), 1 - np.sqrt((1 - p) * far))

    def quadrature(self) -> tuple[Floats, Floats]:
        """Each side by itself, since the density has a corner at the mode. Panels shrink towards
        the ends, as those of the other laws do."""
        tails, weights = tail_quadrature()
        # The distance from a side's end, as a share of that side, has the density 2u.
        u = np.concatenate([tails, 1 - tails])
        chances = 2 * u * np.tile(weights, 2)
        values = [self.low + u * (self.mode - self.low), self.high - u * (self.high - self.mode)]
        return np.concatenate(values), np.concatenate([chances * self.rise, chances * self.fall])


class Pert(ThreePoint):
    """The beta law whose mean is (low + 4·mode + high) / 6."""

    name = "pert"

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = (self.low + 4 * self.mode + self.high) / 6
        self.alpha, self.beta = 1 + 4 * self.rise, 1 + 4 * self.fall

    def moment(self, order: int) -> float:
        return math.fsum(
            math.comb(order, k)
            * self.low ** (order - k)
            * math.prod(self.span * (self.alpha + i) / (6 + i) for i in range(k))
            for k in range(order + 1)
        )

    def survival(self, x: ArrayLike) -> Floats:
        left = np.clip((self.high - np.asarray(x)) / self.span, 0, 1)
        return special().betainc(self.beta, self.alpha, left)

    def lower(self, p: Floats) -> Floats:
        return self.low + self.span * special().betaincinv(self.alpha, self.beta, p)

    def upper(self, p: Floats) -> Floats:
        return self.high - self.span * special().betaincinv(self.beta, self.alpha, p)

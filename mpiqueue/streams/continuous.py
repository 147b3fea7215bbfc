"""Continuous laws that the kernels draw from a table of the inverse distribution function."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import count, number
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law, exp_or_inf
from mpiqueue.streams.table import tabulate, tail_quadrature


def _special() -> Any:
    """scipy.special, imported late: ranks that only simulate never need it."""
    import scipy.special

    return scipy.special


class Tabulated(Law):
    @abstractmethod
    def lower(self, p: Floats) -> Floats:
        """The value with probability p below it."""

    @abstractmethod
    def upper(self, p: Floats) -> Floats:
        """The value with probability p above it."""

    def quadrature(self) -> tuple[Floats, Floats]:
        return self._quadrature

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats]:
        tails, weights = tail_quadrature()
        return np.concatenate([self.lower(tails), self.upper(tails)]), np.tile(weights, 2)

    @cached_property
    def table(self) -> tuple[int, NDArray[np.float32]]:
        return tabulate(lambda p: self.lower(p) / self.mean, lambda p: self.upper(p) / self.mean)

    def sampler(self, clock: Clock) -> Sampler:
        try:
            bits, table = self.table
        except InputError as error:
            raise InputError(f"{self}: {error.cause}") from None
        limit = clock.ticks(float(self.upper(np.array(2.0**-22))))
        return Sampler(Kind.TABLE, clock.ticks(self.mean), bits, table, usual_limit=limit)

    def _scv(self, example: str) -> float:
        scv = self._positive("scv", example)
        if not 1e-9 <= scv <= 1e6:
            raise InputError("the scv must lie between 1e-9 and 1e6")
        return scv


class Uniform(Tabulated):
    """From 0 to twice the mean, or as narrow as an scv makes it, or from `low` to `high`."""

    name = "uniform"
    keys = ("mean", "scv", "low", "high")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if given.keys() == {"low", "high"}:
            self.low = self.parameters["low"] = number(given["low"], "low")
            self.high = self._positive("high")
            if not 0 <= self.low < self.high:
                raise InputError("uniform needs 0 ≤ low < high")
            self.mean = (self.low + self.high) / 2
            return
        if given.keys() & {"low", "high"}:
            raise InputError("give both low and high, or else the mean and perhaps the scv")
        self.mean = self._positive("mean")
        spread = math.sqrt(3 * self._scv("0.1")) if "scv" in given else 1.0
        if spread > 1:
            raise InputError("a uniform time has an scv of at most 1/3")
        self.low, self.high = self.mean * (1 - spread), self.mean * (1 + spread)

    def moment(self, order: int) -> float:
        return sum(self.low**i * self.high ** (order - i) for i in range(order + 1)) / (order + 1)

    def survival(self, x: ArrayLike) -> Floats:
        return np.clip((self.high - np.asarray(x)) / (self.high - self.low), 0, 1)

    def lower(self, p: Floats) -> Floats:
        return self.low + p * (self.high - self.low)

    def upper(self, p: Floats) -> Floats:
        return self.high - p * (self.high - self.low)


class Gamma(Tabulated):
    name = "gamma"
    keys: ClassVar[tuple[str, ...]] = ("mean", "scv", "shape")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._positive("mean")
        self.shape = self._shape()
        self.scale = self.mean / self.shape

    def _shape(self) -> float:
        if self._one_of("scv", "shape") == "scv":
            return 1 / self._scv("0.5")
        if not 1e-6 <= self._positive("shape") <= 1e9:
            raise InputError("the shape must lie between 1e-6 and 1e9")
        return self._positive("shape")

    @property
    def exponential(self) -> bool:
        return self.shape == 1

    def moment(self, order: int) -> float:
        return math.prod((self.shape + i) * self.scale for i in range(order))

    def survival(self, x: ArrayLike) -> Floats:
        return _special().gammaincc(self.shape, np.maximum(x, 0) / self.scale)

    def lower(self, p: Floats) -> Floats:
        return self.scale * _special().gammaincinv(self.shape, p)

    def upper(self, p: Floats) -> Floats:
        return self.scale * _special().gammainccinv(self.shape, p)


class Erlang(Gamma):
    """The sum of k exponential phases."""

    name = "erlang"
    keys = ("mean", "k", "scv")

    def _shape(self) -> float:
        if self._one_of("k", "scv") == "scv":
            phases = 1 / self._scv("0.5")
            if abs(phases - round(phases)) > 1e-3 * phases:
                raise InputError("an Erlang scv is 1/k for a whole k; for any other, use gamma")
            return float(round(phases))
        phases = self._positive("k", "2")
        try:
            return float(count(1, 10**9)(phases))
        except InputError:
            raise InputError(
                "k must be a whole number up to 1e9; for a fraction, use gamma with shape="
            ) from None


class Lognormal(Tabulated):
    name = "lognormal"
    keys = ("mean", "scv")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._positive("mean")
        self.sigma = math.sqrt(math.log1p(self._scv("4")))
        self.mu = math.log(self.mean) - self.sigma**2 / 2

    def moment(self, order: int) -> float:
        return exp_or_inf(order * self.mu + (order * self.sigma) ** 2 / 2)

    def survival(self, x: ArrayLike) -> Floats:
        return _special().ndtr((self.mu - np.log(np.maximum(x, 1e-300))) / self.sigma)

    def lower(self, p: Floats) -> Floats:
        return np.exp(self.mu + self.sigma * _special().ndtri(p))

    def upper(self, p: Floats) -> Floats:
        return np.exp(self.mu - self.sigma * _special().ndtri(p))


class Weibull(Tabulated):
    name = "weibull"
    keys = ("mean", "scv", "shape")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._positive("mean")
        if self._one_of("scv", "shape") == "scv":
            self.shape = self._shape_for(self._scv("2"))
        else:
            self.shape = self._positive("shape")
            if self.shape < 0.08:
                raise InputError("the shape must be at least 0.08")
        self.scale = self.mean / math.gamma(1 + 1 / self.shape)

    @staticmethod
    def _shape_for(scv: float) -> float:
        from scipy.optimize import brentq

        def excess(inverse: float) -> float:
            return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) - math.log1p(scv)

        return 1.0 if scv == 1 else 1 / brentq(excess, 0, 20, xtol=1e-15)

    @property
    def exponential(self) -> bool:
        return self.shape == 1

    def moment(self, order: int) -> float:
        return exp_or_inf(order * math.log(self.scale) + math.lgamma(1 + order / self.shape))

    def survival(self, x: ArrayLike) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(-((np.maximum(x, 0) / self.scale) ** self.shape))

    def lower(self, p: Floats) -> Floats:
        return self.scale * (-np.log1p(-p)) ** (1 / self.shape)

    def upper(self, p: Floats) -> Floats:
        return self.scale * (-np.log(p)) ** (1 / self.shape)


class Pareto(Tabulated):
    """P(X > x) = (minimum / x)^shape. Moments of order `shape` and above are infinite."""

    name = "pareto"
    keys = ("mean", "scv", "shape")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._positive("mean")
        if self._one_of("scv", "shape") == "scv":
            self.shape = 1 + math.sqrt(1 + 1 / self._scv("4"))
        else:
            self.shape = self._positive("shape")
            if self.shape <= 1:
                raise InputError("the shape must be above 1, or the mean is infinite")
        self.minimum = self.mean * (self.shape - 1) / self.shape

    def moment(self, order: int) -> float:
        if order >= self.shape:
            return math.inf
        return self.shape * self.minimum**order / (self.shape - order)

    def survival(self, x: ArrayLike) -> Floats:
        return (self.minimum / np.maximum(x, self.minimum)) ** self.shape

    def lower(self, p: Floats) -> Floats:
        return self.upper(1 - p)

    def upper(self, p: Floats) -> Floats:
        return self.minimum * p ** (-1 / self.shape)

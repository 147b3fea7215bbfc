"""Continuous laws that the kernels draw from a table of the inverse distribution function."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import count
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import SIZES, SPREADS, Floats, Law, exp_or_inf
from mpiqueue.streams.table import tabulate, tail_quadrature

#: A result says so if cutting a normal law at zero raises its mean by this share.
_NOTICEABLE = 1e-4


def special() -> Any:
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
        scv = self._given_scv(self.mean, example)
        if not 1e-9 <= scv <= 1e6:
            raise self._bad_scv("the scv must lie between 1e-9 and 1e6", scv)
        return scv


class Scaled(Tabulated):
    """A family with a `shape` and a `scale`. A mean may stand for the scale, and an scv or an sd
    for the shape."""

    keys: ClassVar[tuple[str, ...]] = ("mean", "rate", "scv", "sd", "shape", "scale", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if self._one_of(*SIZES) != "scale":
            self.mean = self._mean()
            self.shape = self._shape()
            self.scale = self.mean / self._mean_per_scale()
            return
        if not given.keys() & {"shape", "scv"}:
            raise InputError(f"a scale goes with a shape, as in {self.name}:shape=2,scale=3")
        self._one_of(*SPREADS)
        self.mean = self.scale = self._positive("scale")
        self.shape = self._shape()
        self.mean = self.scale * self._mean_per_scale()

    @abstractmethod
    def _shape(self) -> float:
        """The shape, from whichever parameter gives it."""

    @abstractmethod
    def _mean_per_scale(self) -> float: ...

    @property
    def exponential(self) -> bool:
        return self.shape == 1

    def notes(self) -> list[str]:
        # Textbooks use the word for 1/scale, beside a shape or a number of phases.
        if "rate" in self.parameters and self.parameters.keys() & {"shape", "k"}:
            other = "each phase's rate" if "k" in self.parameters else "1/scale"
            return [f"In {self.name}, as in every law, rate= is 1/mean. It is not {other}."]
        return []


class Gamma(Scaled):
    name = "gamma"

    def _mean_per_scale(self) -> float:
        return self.shape

    def _shape(self) -> float:
        if self._one_of(*SPREADS) != "shape":
            return 1 / self._scv("0.5")
        if not 1e-6 <= self._positive("shape") <= 1e9:
            raise InputError("the shape must lie between 1e-6 and 1e9")
        return self._positive("shape")

    def moment(self, order: int) -> float:
        return math.prod((self.shape + i) * self.scale for i in range(order))

    def survival(self, x: ArrayLike) -> Floats:
        return special().gammaincc(self.shape, np.maximum(x, 0) / self.scale)

    def lower(self, p: Floats) -> Floats:
        return self.scale * special().gammaincinv(self.shape, p)

    def upper(self, p: Floats) -> Floats:
        return self.scale * special().gammainccinv(self.shape, p)


class Erlang(Gamma):
    """The sum of k exponential phases."""

    name = "erlang"
    keys = ("mean", "rate", "k", "scv", "sd", "shift")

    def _shape(self) -> float:
        if self._one_of("k", "scv", "sd") != "k":
            phases = 1 / self._scv("0.5")
            if abs(phases - round(phases)) > 1e-3 * phases:
                rule = "an Erlang scv is 1/k for a whole k; for any other, use gamma"
                raise self._bad_scv(rule, 1 / phases)
            return float(round(phases))
        phases = self._positive("k", "2")
        try:
            return float(count(1, 10**9)(phases))
        except InputError:
            raise InputError(
                "k must be a whole number up to 1e9; for a fraction, use gamma with shape="
            ) from None


class Normal(Tabulated):
    """Cut at zero, as if each negative value were drawn again. `mu` and `sigma` are the mean and
    the standard deviation before the cut, which the parameters give."""

    name = "normal"
    keys = ("mean", "rate", "scv", "sd", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self.mu = self._mean()
        if not given.keys() & {"sd", "scv"}:
            raise InputError("normal needs its sd, as in normal:1,sd=0.2")
        self.sigma = self.mu * math.sqrt(self._scv("0.04"))
        z = self.mu / self.sigma
        #: The probability below zero, before the cut.
        self._cut = math.erfc(z / math.sqrt(2)) / 2
        self.mean += self.sigma * math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / (1 - self._cut)

    def in_means(self) -> tuple[Law, float]:
        return self, 1.0

    def notes(self) -> list[str]:
        if self.mean < self.mu * (1 + _NOTICEABLE):
            return []
        return [
            f"{self} is cut at zero, which removes {100 * self._cut:.2g}% of it: its mean is "
            f"{self.mean:.5g} and its sd {self.mean * math.sqrt(self.scv):.5g}. A gamma or a "
            "lognormal law keeps the mean and sd that it is given."
        ]

    def moment(self, order: int) -> float:
        moments = [1.0, self.mean]
        for k in range(2, order + 1):
            moments.append(self.mu * moments[-1] + (k - 1) * self.sigma**2 * moments[-2])
        return moments[order]

    def survival(self, x: ArrayLike) -> Floats:
        return np.minimum(
            special().ndtr((self.mu - np.asarray(x)) / self.sigma) / (1 - self._cut), 1
        )

    def lower(self, p: Floats) -> Floats:
        return np.maximum(
            self.mu + self.sigma * special().ndtri(self._cut + p * (1 - self._cut)), 0
        )

    def upper(self, p: Floats) -> Floats:
        return self.mu - self.sigma * special().ndtri(p * (1 - self._cut))


class Lognormal(Tabulated):
    name = "lognormal"
    keys = ("mean", "rate", "scv", "sd", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._mean()
        self.sigma = math.sqrt(math.log1p(self._scv("4")))
        self.mu = math.log(self.mean) - self.sigma**2 / 2

    def moment(self, order: int) -> float:
        return exp_or_inf(order * self.mu + (order * self.sigma) ** 2 / 2)

    def survival(self, x: ArrayLike) -> Floats:
        return special().ndtr((self.mu - np.log(np.maximum(x, 1e-300))) / self.sigma)

    def lower(self, p: Floats) -> Floats:
        return np.exp(self.mu + self.sigma * special().ndtri(p))

    def upper(self, p: Floats) -> Floats:
        return np.exp(self.mu - self.sigma * special().ndtri(p))


class Weibull(Scaled):
    name = "weibull"

    def _mean_per_scale(self) -> float:
        return math.gamma(1 + 1 / self.shape)

    def _shape(self) -> float:
        if self._one_of(*SPREADS) != "shape":
            return self._shape_for(self._scv("2"))
        if self._positive("shape") < 0.08:
            raise InputError("the shape must be at least 0.08")
        return self._positive("shape")

    @staticmethod
    def _shape_for(scv: float) -> float:
        from scipy.optimize import brentq

        def excess(inverse: float) -> float:
            return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) - math.log1p(scv)

        return 1.0 if scv == 1 else 1 / brentq(excess, 0, 20, xtol=1e-15)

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
    keys = ("mean", "rate", "scv", "sd", "shape", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._mean()
        if self._one_of(*SPREADS) != "shape":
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

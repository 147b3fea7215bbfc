"""The exponential law and its mixtures, which the kernels draw by a logarithm."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.streams.atoms import read_list, read_probabilities, thresholds
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.table import tail_quadrature

#: An exponential passes this many means less than once in a million draws.
_USUAL_MEANS = 14
#: A phase is chosen by 32 bits, which must hold its probability to within about 0.1%.
_RAREST_PHASE = 1e-7


class Mixture(Law):
    """An exponential whose mean is one of `means`, chosen with `probabilities`."""

    means: Floats
    probabilities: Floats

    def _mix(self, means: ArrayLike, probabilities: ArrayLike) -> None:
        chances = np.array(probabilities, float)
        self.means, self.probabilities = np.array(means, float)[chances > 0], chances[chances > 0]
        if self.probabilities.min() < _RAREST_PHASE:
            raise InputError(f"each phase needs a probability of at least {_RAREST_PHASE:g}")

    @property
    def exponential(self) -> bool:
        return bool(np.ptp(self.means) == 0)

    def moment(self, order: int) -> float:
        return math.factorial(order) * math.fsum(self.probabilities * self.means**order)

    def survival(self, x: ArrayLike) -> Floats:
        return np.exp(-np.maximum(x, 0)[..., None] / self.means) @ self.probabilities

    def quadrature(self) -> tuple[Floats, Floats]:
        tails, weights = tail_quadrature()
        unit = np.concatenate([-np.log1p(-tails), -np.log(tails)])
        weights = np.outer(self.probabilities, np.tile(weights, 2))
        return np.outer(self.means, unit).ravel(), weights.ravel()

    def sampler(self, clock: Clock) -> Sampler:
        limit = clock.ticks(_USUAL_MEANS * float(self.means.max()))
        if self.exponential:
            return Sampler(Kind.EXPONENTIAL, clock.ticks(self.mean), usual_limit=limit)
        starts = thresholds(self.probabilities, bits=32)
        # Each phase keeps its share of the mean, whatever the rounding did to its probability.
        rounded = np.diff(starts / 2.0**64, prepend=0.0, append=1.0)
        means = self.means * self.probabilities / rounded
        return Sampler(Kind.MIXTURE, clock.ticks(1.0), len(means), means, starts, limit)


class Exponential(Mixture):
    name = "exp"

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._mean()
        self._mix([self.mean], [1.0])

    @property
    def exponential(self) -> bool:
        return True

    @property
    def scv(self) -> float:
        return 1.0


class BalancedH2(Mixture):
    """Two phases that each give half of the mean."""

    name = "h2"
    keys = ("mean", "rate", "scv", "sd", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self.mean = self._mean()
        scv = self._scv = self._given_scv(self.mean, "4")
        if not 1 <= scv <= 1e6:
            raise self._bad_scv("h2 needs an scv from 1 to 1e6; below 1, use erlang or gamma", scv)
        rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
        self._mix([self.mean / (2 - 2 * rare), self.mean / (2 * rare)], [1 - rare, rare])

    @property
    def scv(self) -> float:
        return self._scv


class Hyperexponential(Mixture):
    """Any number of phases, by probability and rate. A mean rescales the rates."""

    name = "hyperexp"
    keys = ("mean", "rate", "probs", "rates", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        example = "probs=0.05/0.95,rates=0.1/1.9"
        rates = np.array(read_list(self, "rates", example))
        if rates.min() < 1e-300:
            raise InputError("the rates must be positive")
        probabilities = read_probabilities(self, len(rates), example)
        natural = math.fsum(probabilities / rates)
        self.mean = self._mean(natural)
        self._mix(self.mean / natural / rates, probabilities)

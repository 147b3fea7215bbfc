"""A constant added to a law."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.native.draw import Sampler
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law, spell


class Shifted(Law):
    """`shift` plus a draw of `base`. It uses the random numbers that `base` alone would."""

    name = "shifted"

    def __init__(self, base: Law, shift: float) -> None:
        super().__init__()
        self.base, self.shift = base, shift
        self.parameters = base.parameters | {"shift": shift}
        self.mean = base.mean + shift

    def replace(self, **changes: Any) -> Law:
        return self.base.replace(**{"shift": self.shift} | changes)

    def in_means(self) -> tuple[Law, float]:
        return self, 1.0

    def notes(self) -> list[str]:
        return self.base.notes()

    @property
    def scv(self) -> float:
        return self.base.scv * (self.base.mean / self.mean) ** 2

    def moment(self, order: int) -> float:
        return self.shift**order + math.fsum(
            math.comb(order, k) * self.shift ** (order - k) * self.base.moment(k)
            for k in range(1, order + 1)
        )

    def survival(self, x: ArrayLike) -> Floats:
        beyond = np.asarray(x, float) - self.shift
        return np.where(beyond < 0, 1.0, self.base.survival(beyond))

    def quadrature(self) -> tuple[Floats, Floats]:
        values, weights = self.base.quadrature()
        return values + self.shift, weights

    def sampler(self, clock: Clock) -> Sampler:
        sampler = self.base.sampler(clock)
        return dataclasses.replace(sampler, shift=sampler.shift + clock.ticks(self.shift))

    def __str__(self) -> str:
        return f"{self.base},shift={spell(self.shift)}"

"""The time between the packets of an on-off source."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.native.draw import Sampler
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law, read_number
from mpiqueue.streams.phases import Mixture

_EXAMPLE = "onoff:batch=30,gap=1,idle=500"


class _Pause(Mixture):
    """Nothing within a burst, and an exponential idle time after its last packet."""

    def __init__(self, batch: float, idle: float) -> None:
        self.mean = idle / batch
        self._mix([0.0, idle], [1 - 1 / batch, 1 / batch])


class OnOff(Law):
    """Bursts of a geometric number of packets, `batch` on average (Whitt, 1989, section 6.2).

    A fixed `gap` follows every packet, and an exponential time of mean `idle` every burst. As the
    burst size has no memory, the times between packets are independent. A mean rescales them.
    """

    name = "onoff"
    keys = ("mean", "rate", "batch", "gap", "idle", "shift")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        for key in ("batch", "gap", "idle"):
            if key not in given:
                raise InputError(f"onoff needs its {key}, as in {_EXAMPLE}")
        self.batch, idle = self._positive("batch"), self._positive("idle")
        gap = self.parameters["gap"] = read_number("gap", given["gap"], "gap")
        if not 1 <= self.batch <= 1e6:
            raise InputError("batch, the mean number of packets, must lie between 1 and 1e6")
        if gap < 0:
            raise InputError("gap must not be negative")
        natural = gap + idle / self.batch
        self.mean = self._mean(natural)
        self.gap, self.idle = gap * (self.mean / natural), idle * (self.mean / natural)
        self._pause = _Pause(self.batch, self.idle)

    def moment(self, order: int) -> float:
        terms = (
            math.perm(order, k) * self.gap ** (order - k) * self.idle**k
            for k in range(1, order + 1)
        )
        return self.gap**order + math.fsum(terms) / self.batch

    def survival(self, x: ArrayLike) -> Floats:
        beyond = np.asarray(x, float) - self.gap
        return np.where(beyond < 0, 1.0, np.exp(-np.maximum(beyond, 0) / self.idle) / self.batch)

    def quadrature(self) -> tuple[Floats, Floats]:
        values, weights = self._pause.quadrature()
        return values + self.gap, weights

    def sampler(self, clock: Clock) -> Sampler:
        return replace(self._pause.sampler(clock), shift=clock.ticks(self.gap))

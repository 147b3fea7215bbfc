"""The precision that a run aims for, and what it aims at."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core import units
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import items, number
from mpiqueue.streams.law import Floats, spell


@dataclass(frozen=True)
class Precision:
    """The half-width of an interval: a percentage of the estimate, or in the estimate's unit."""

    size: float
    relative: bool

    def half_width(self, mean: ArrayLike) -> Floats:
        mean = np.abs(np.asarray(mean, float))
        return mean * self.size / 100 if self.relative else np.full_like(mean, self.size)

    def scaled(self, factor: float) -> "Precision":
        """Another of the same kind, to three digits."""
        return Precision(float(f"{self.size * factor:.3g}"), self.relative)

    def __str__(self) -> str:
        return spell(self.size) + "%" * self.relative


def parse_precision(value: Any) -> Precision:
    if isinstance(value, Precision):
        return value
    text = str(value).strip()
    relative = text.endswith("%")
    try:
        size = number(text.removesuffix("%")) if relative else units.time(text)
    except InputError:
        cause = "expected a percentage such as 1%, or a half-width such as 0.05 or 2s"
        raise InputError(cause) from None
    if size <= 0:
        raise InputError("must be positive")
    if relative and size >= 100:
        raise InputError("must be less than 100%")
    return Precision(size, relative)


def parse_goals(value: Any) -> tuple[str, ...]:
    """Each METRIC or METRIC:PLACE. Which ones exist is for the model to say."""
    goals = tuple(dict.fromkeys(map(str, items(value))))
    if not goals:
        raise InputError("expected a metric such as delay_p99, or one at a place such as wait:3")
    return goals

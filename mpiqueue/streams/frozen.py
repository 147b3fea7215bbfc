"""A frozen `scipy.stats` distribution as a law."""

import hashlib
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.errors import InputError
from mpiqueue.streams.atoms import Discrete
from mpiqueue.streams.continuous import Tabulated
from mpiqueue.streams.law import Floats, Law, spell

_MOST_ATOMS = 100_000


class Frozen(Tabulated):
    """A continuous distribution. Its text names it and cannot be parsed back."""

    name = "scipy"

    def __init__(self, distribution: Any) -> None:
        super().__init__()
        self.distribution = distribution
        self.mean = float(distribution.mean())

    def replace(self, **changes: Any) -> Law:
        raise InputError("a scipy distribution has no parameters to change; list several instead")

    @property
    def exponential(self) -> bool:
        return self.distribution.dist.name == "expon" and self.distribution.support()[0] == 0

    def moment(self, order: int) -> float:
        # For a moment that does not exist scipy gives NaN, or warns that its integral diverges.
        with warnings.catch_warnings(record=True) as trouble:
            warnings.simplefilter("always")
            value = float(self.distribution.moment(order))
        return value if value > 0 and not trouble else math.inf

    def survival(self, x: ArrayLike) -> Floats:
        return self.distribution.sf(x)

    def lower(self, p: Floats) -> Floats:
        return self.distribution.ppf(p)

    def upper(self, p: Floats) -> Floats:
        return self.distribution.isf(p)

    def __str__(self) -> str:
        frozen = self.distribution
        words = [frozen.dist.name, *(spell(float(value)) for value in frozen.args)]
        words += [f"{key}={spell(float(value))}" for key, value in sorted(frozen.kwds.items())]
        if not type(frozen.dist).__module__.endswith("_continuous_distns"):
            # A user's own distribution is not known by its name and arguments alone.
            words.append(f"table={hashlib.sha256(self.table[1].tobytes()).hexdigest()[:16]}")
        return f"scipy:{','.join(words)}"


def from_scipy(distribution: Any) -> Law:
    if np.ndim(distribution.mean()) or not 0 < distribution.mean() < math.inf:
        raise InputError("the distribution needs one positive, finite mean")
    low, high = distribution.support()
    if low < 0:
        raise InputError("the distribution has negative values; truncate it at 0")
    if not hasattr(distribution, "pmf"):
        return Frozen(distribution)
    if hasattr(distribution.dist, "xk"):
        values = distribution.dist.xk + (low - distribution.dist.xk[0])
        return Discrete(values=values, probs=distribution.dist.pk)
    values = np.arange(low, min(high + 1, low + _MOST_ATOMS))
    if distribution.sf(values[-1]) > 1e-15:
        raise InputError(f"a discrete distribution may have at most {_MOST_ATOMS:,} values")
    values = values[distribution.pmf(values) > 2.0**-66]
    return Discrete(values=values, probs=distribution.pmf(values))

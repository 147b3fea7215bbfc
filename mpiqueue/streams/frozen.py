"""A frozen `scipy.stats` distribution as a law."""

import hashlib
import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.atoms import Discrete
from mpiqueue.streams.continuous import Tabulated
from mpiqueue.streams.law import Floats, Law, spell

_MOST_ATOMS = 100_000
#: What the constructor of a scipy distribution can change about its numbers.
_SETTINGS = ("a", "b", "xtol", "moment_type", "shapes")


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
        frozen = self.distribution
        return self._named and frozen.dist.name == "expon" and frozen.support()[0] == 0

    @cached_property
    def _named(self) -> bool:
        """Whether it is `scipy.stats.NAME` unchanged, so that its name and arguments define it.

        A histogram is not, nor a user's subclass, nor a scipy class given another support or name.
        """
        import scipy.stats

        own = self.distribution.dist
        stock = getattr(scipy.stats, str(own.name), None)
        return type(stock) is type(own) and all(
            getattr(own, key) == getattr(stock, key) for key in _SETTINGS
        )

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
        return self._text

    @cached_property
    def _text(self) -> str:
        """This enters the keys of stored results, so laws that differ must differ here."""
        frozen = self.distribution
        words = [frozen.dist.name, *(spell(float(value)) for value in frozen.args)]
        words += [f"{key}={spell(float(value))}" for key, value in sorted(frozen.kwds.items())]
        if not self._named:
            words.append(f"mean={spell(self.mean)}")  # the table is scaled to a mean of 1
        # Stored keys have a table for levy_stable, the one named law from another module.
        if not self._named or frozen.dist.name == "levy_stable":
            words.append(f"table={hashlib.sha256(self._shape().tobytes()).hexdigest()[:16]}")
        return f"scipy:{','.join(words)}"

    def _shape(self) -> NDArray[Any]:
        """The numbers that draws are made from, or else those that the formulas use."""
        try:
            return self.table[1]
        except InputError:
            return self.quadrature()[0]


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

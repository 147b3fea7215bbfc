"""A frozen `scipy.stats` distribution as a law."""

import hashlib
import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.streams.atoms import Discrete, thresholds
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.continuous import Tabulated
from mpiqueue.streams.law import Floats, Law, spell

_MOST_ATOMS = 100_000
#: About how many points a `Histogram` is drawn from, and how many its quadrature has.
_POINTS, _NODES = 1 << 16, 1200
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


class Histogram(Frozen):
    """A `scipy.stats.rv_histogram` that no table fits, since its quantiles jump at an empty bin.

    It is drawn as a list of evenly spaced points in each bin.
    """

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        # SciPy keeps the edges before any loc and scale, and has no public name for them.
        own, (low, high) = distribution.dist._hbins, distribution.support()
        edges = low + (own - own[0]) * ((high - low) / (own[-1] - own[0]))
        chances = np.diff(distribution.dist.cdf(own))
        used = chances > 0
        self._starts, self._widths = edges[:-1][used], np.diff(edges)[used]
        self._chances = chances[used]

    def _shape(self) -> NDArray[Any]:
        return np.array([self._starts, self._widths, self._chances])

    def _at(self, shares: Floats) -> Floats:
        """The values at these shares of the way through each bin, bin by bin."""
        return (self._starts[:, None] + self._widths[:, None] * shares).ravel()

    def moment(self, order: int) -> float:
        values, weights = self.quadrature()
        return float(weights @ values**order)

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats]:
        nodes, weights = np.polynomial.legendre.leggauss(
            min(max(_NODES // len(self._starts), 4), 100)
        )
        return self._at((nodes + 1) / 2), np.outer(self._chances, weights / 2).ravel()

    def sampler(self, clock: Clock) -> Sampler:
        points = max(_POINTS // len(self._starts), 16)
        values = self._at((np.arange(points) + 0.5) / points)
        words = np.concatenate([np.zeros(1, np.uint64), thresholds(self._chances)])
        steps = np.diff(words, append=np.uint64(2**64 - 1)) // np.uint64(points)
        starts = words[:, None] + steps[:, None] * np.arange(points, dtype=np.uint64)
        return Sampler(Kind.DISCRETE, clock.ticks(1.0), len(values), values, starts.ravel()[1:])


def _continuous(distribution: Any) -> Law:
    import scipy.stats

    law = Frozen(distribution)
    if isinstance(distribution.dist, scipy.stats.rv_histogram):
        try:
            _ = law.table
        except InputError:
            return Histogram(distribution)
    return law


def from_scipy(distribution: Any) -> Law:
    if np.ndim(distribution.mean()) or not 0 < distribution.mean() < math.inf:
        raise InputError("the distribution needs one positive, finite mean")
    low, high = distribution.support()
    if low < 0:
        raise InputError("the distribution has negative values; truncate it at 0")
    if not hasattr(distribution, "pmf"):
        return _continuous(distribution)
    if hasattr(distribution.dist, "xk"):
        values = distribution.dist.xk + (low - distribution.dist.xk[0])
        return Discrete(values=values, probs=distribution.dist.pk)
    values = np.arange(low, min(high + 1, low + _MOST_ATOMS))
    if distribution.sf(values[-1]) > 1e-15:
        raise InputError(f"a discrete distribution may have at most {_MOST_ATOMS:,} values")
    values = values[distribution.pmf(values) > 2.0**-66]
    return Discrete(values=values, probs=distribution.pmf(values))

"""A symmetric fork-join queue in light traffic: Varma and Makowski (1992), section III.1.

With K branches whose service times have the distribution function B,

    T(0)  = ∫ [1 − B(x)^K] dx                         (3.7)
    T′(0) = ∫∫ [B(x)^K − (B(x) − R(x, u))^K] dx du    (3.11) and (3.14)

where R is the chance that a task takes at most x itself, but passes x behind the task of a job that
came u earlier. The paper expands these into alternating sums, which lose every digit by K = 60.
The integrands are never negative, so quadrature loses none.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpiqueue.streams.continuous import Gamma, Tabulated
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.onoff import OnOff
from mpiqueue.streams.phases import Mixture
from mpiqueue.streams.shifted import Shifted

#: Gauss–Legendre points in a panel: where R has a closed form, and where it is a third integral.
_FINE, _COARSE = 16, 6
_MOST_PHASES = 100
#: A law with more values than twice this is lumped into as many, for the derivative.
_LUMPS = 32


class _Grid(NamedTuple):
    nodes: Floats
    weights: Floats
    end: float


def value(law: Law, branches: int) -> float:
    """T(0), the mean of the longest of the tasks."""
    if isinstance(law, Shifted):
        return law.shift + value(law.base, branches)
    law, scale = law.in_means()
    return scale * _value(law, branches, *law.checksums().values())


def derivative(law: Law, branches: int) -> float:
    """T′(0), with respect to the rate of Poisson arrivals."""
    law, scale = law.in_means()
    return scale**2 * _derivative(law, branches, *law.checksums().values())


# A law's text does not say what its files hold, so their digests are part of the caches' keys.
@functools.lru_cache(maxsize=4096)
def _value(law: Law, branches: int, *_digests: str) -> float:
    if not isinstance(law, Tabulated | Mixture | OnOff):
        return float(_mean_longest(*_sorted_values(law), branches))
    x, weights, _ = _grid(law, _FINE)
    tail = law.survival(x)
    # Past the grid, where only a heavy tail has any weight, at most one task is that long.
    beyond = law.mean - float(weights @ tail) if math.isinf(law.moment(4)) else 0
    return float(weights @ _some_late(tail, branches) + branches * beyond)


@functools.lru_cache(maxsize=4096)
def _derivative(law: Law, branches: int, *_digests: str) -> float:
    if math.isinf(law.moment(2)):
        return math.inf
    if not law.mean:
        return 0.0
    if not isinstance(law, Tabulated | Mixture):
        return _listed_derivative(law, branches)
    (x, weights, end), overrun = _overrun(law)
    tail = law.survival(x)
    done = np.maximum(1 - tail, 1e-300)[:, None]
    excess = (1 - _some_late(tail, branches))[:, None] * _some_late(overrun / done, branches)
    beyond = 0.0
    if math.isinf(law.moment(4)):
        within = weights @ (x * tail + (end - x) * law.survival(end + x))
        beyond = law.moment(2) / 2 - float(within)
    return float(weights @ excess @ weights + branches * beyond)


def _some_late(chance: Floats, branches: int) -> Floats:
    """1 − (1 − chance)^K, without cancellation."""
    with np.errstate(divide="ignore"):
        return -np.expm1(branches * np.log1p(-np.clip(chance, 0, 1)))


def _tails(weights: Floats) -> Floats:
    """The weight at and after each place on the last axis."""
    return weights[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _mean_longest(values: Floats, weights: Floats, branches: int) -> Floats:
    """The mean of the largest of K draws from rising values, along the last axis."""
    return (np.diff(values, prepend=0) * _some_late(_tails(weights), branches)).sum(axis=-1)


def _sorted_values(law: Law) -> tuple[Floats, Floats]:
    values, weights = law.quadrature()
    order = np.argsort(values)
    return values[order], weights[order]


def _panels(edges: Floats, points: int) -> _Grid:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (nodes + 1)
    return _Grid(x.ravel(), (half * weights).ravel(), float(edges[-1]))


def _grid(law: Law, points: int) -> _Grid:
    """Panels that end at quantiles, to follow the law's shape, and at least at every octave."""
    values, weights = _sorted_values(law)
    small = 8.0 ** -np.arange(1, 11)
    chances = np.r_[small, 0.3, 0.5, 0.7, 1 - small[:3]]
    quantiles = values[::-1][np.searchsorted(weights[::-1].cumsum(), chances)]
    octaves = law.mean * 2.0 ** np.arange(-5, math.log2(2 * values[-1] / law.mean))
    # Behind a task of nearly fixed length, the delay's own sharp edge lies anywhere up to twice it.
    even = law.mean * np.linspace(0, 2, 33 if law.scv < 0.2 else 1)
    ends = np.r_[values[0], values[-1], 2 * values[-1]]
    return _panels(np.unique(np.r_[even, ends, quantiles, octaves]), points)


@functools.lru_cache(maxsize=8)
def _overrun(law: Tabulated | Mixture) -> tuple[_Grid, Floats]:
    """A grid, and R [x, u] on it."""
    if isinstance(law, Mixture):
        grid = _grid(law, _FINE)
        return grid, _mixture_overrun(law, grid.nodes)
    if isinstance(law, Gamma) and law.shape.is_integer() and law.shape <= _MOST_PHASES:
        grid = _grid(law, _FINE)
        return grid, _erlang_overrun(int(law.shape), grid.nodes / law.scale)
    grid = _grid(law, _COARSE)
    return grid, _any_overrun(law, grid.nodes)


def _mixture_overrun(law: Mixture, x: Floats) -> Floats:
    """The earlier task is still in some phase, and its rest is a fresh exponential of that one."""
    from scipy.special import exprel

    rates, at = 1 / law.means, x[:, None]
    overrun = np.zeros((len(x), len(rates)))
    for rate, chance in zip(rates, law.probabilities, strict=True):
        slower = np.exp(-np.minimum(rate, rates) * at)
        overrun += chance * rate * at * slower * exprel(-np.abs(rate - rates) * at)
    return overrun @ (law.probabilities * np.exp(-rates * at)).T


def _erlang_overrun(phases: int, x: Floats) -> Floats:
    """For phases of mean 1. The earlier task has finished n of them, and this one ends between
    `phases` and 2·`phases` − n − 1 more by x."""
    from scipy.special import gammaln

    n, at = np.arange(2 * phases), x[:, None]
    poisson = np.exp(n * np.log(at) - at - gammaln(n + 1))
    return poisson[:, phases:].cumsum(axis=1)[:, ::-1] @ poisson[:, :phases].T


def _any_overrun(law: Tabulated, x: Floats) -> Floats:
    """R = ∫ P(S > x − y + u) dB(y) over y ≤ x, by the tanh-sinh rule in the probability B(y)."""
    steps = np.linspace(-2.8, 2.8, 29)
    shares = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.cosh(steps) * shares * shares[::-1]
    tail = law.survival(x)[:, None]
    below, above = (1 - tail) * shares, tail + (1 - tail) * shares[::-1]
    low, high = (np.clip(chance, 1e-300, 0.5) for chance in (below, above))
    left = np.maximum(x[:, None] - np.where(below < 0.5, law.lower(low), law.upper(high)), 0)
    # Some laws' own functions are too slow for a million points, so these come from a table.
    knots = np.r_[0, x, 2 * x[-1]]
    table = np.interp(np.linspace(0, len(x) + 1, 32 * len(x)), np.arange(len(knots)), knots)
    tails, overrun = law.survival(table), np.zeros((len(x), len(x)))
    for rest, weight in zip(left.T, weights / weights.sum(), strict=True):
        overrun += weight * np.interp(rest[:, None] + x, table, tails)
    return (1 - tail) * overrun


def _listed_derivative(law: Law, branches: int) -> float:
    """(3.11) for finitely many values, where each u gives (3.12) finitely many too."""
    values, weights = _sorted_values(law)
    if len(values) > 2 * _LUMPS:
        tails = _tails(weights)
        rarest = max(tails[-1], 1e-8)
        cuts = np.r_[np.linspace(1, 0, _LUMPS, endpoint=False), np.geomspace(0.1, rarest, _LUMPS)]
        starts = np.unique(np.searchsorted(-tails, -cuts * tails[0]).clip(max=len(values) - 1))
        totals, weights = (np.add.reduceat(a, starts) for a in (values * weights, weights))
        values = totals / weights
    u, spans, _ = _panels(np.union1d(values, np.linspace(0, values[-1], 33)), 4)
    delays = (np.maximum(values - u[:, None], 0)[..., None] + values).reshape(len(u), -1)
    order = np.argsort(delays)
    chances = np.outer(weights, weights).ravel()[order]
    behind = _mean_longest(np.take_along_axis(delays, order, -1), chances, branches)
    return float(spans @ (behind - _mean_longest(values, weights, branches)))

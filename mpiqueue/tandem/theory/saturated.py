"""The makespan D(k, n): when the last of k waiting customers leaves the last of n queues.

Service times are independent with mean 1. The law of D is the same with k and n swapped. Equation
numbers are those of Greenberg, Schlunk and Whitt (1992).

For exponential service, D has the law of the largest eigenvalue of a k × n complex Wishart matrix
(Johansson, 2000, Shape fluctuations and random matrices).
"""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import amounts, whole
from mpiqueue.streams.law import Floats

#: The Tracy–Widom law for complex matrices.
_TRACY_WIDOM_MEAN, _TRACY_WIDOM_DEVIATION = -1.7710868074, 0.9017731382
#: Beyond this min(k, n), the exact law would take longer than a glance.
LARGEST_EXACT = 5000
#: D lies within these many Tracy–Widom scales of the edge, but for a chance below 1e-9.
_BELOW, _ABOVE = 7.5, 9.0
_PANELS = 44


def _sorted(customers: int, queues: int) -> tuple[int, int]:
    k, n = sorted((whole(customers, "customers", 1, 10**18), whole(queues, "queues", 1, 10**18)))
    return k, n


def _edge(k: int, n: int) -> tuple[float, float]:
    """Where the largest eigenvalue lies, and the scale of its scatter."""
    root = math.sqrt(k) + math.sqrt(n)
    return root**2, root * (1 / math.sqrt(k) + 1 / math.sqrt(n)) ** (1 / 3)


def _laguerre_functions(k: int, excess: int, x: Floats) -> Floats:
    """[point, degree]: the first k functions orthonormal under the weight x^excess · e^−x."""
    if excess < 100:
        log = excess * np.log(x) - x - math.lgamma(excess + 1)
    else:
        # Stirling's series, arranged so that nothing large cancels.
        relative = (x - excess) / excess
        log = excess * (np.log1p(relative) - relative) - math.log(2 * math.pi * excess) / 2
        log -= 1 / (12 * excess) - 1 / (360 * excess**3)
    functions = np.empty((k, len(x)))
    scale, previous, current = log / 2, np.zeros_like(x), np.ones_like(x)
    for j in range(k):
        functions[j] = current * np.exp(scale)
        following = (x - (2 * j + excess + 1)) * current - math.sqrt(j * (j + excess)) * previous
        following /= math.sqrt((j + 1) * (j + 1 + excess))
        # The polynomials overflow where the weight underflows, so their size is kept apart.
        size = np.hypot(current, following)
        scale, previous, current = scale + np.log(size), current / size, following / size
    return functions.T


def _cdf_at(k: int, n: int, edges: Floats, wanted: int) -> Floats:
    """P(D ≤ x) at the first `wanted` of some rising edges, the last of which is beyond D.

    That is the Fredholm determinant of the Laguerre kernel on (x, ∞), here by Gauss–Legendre
    quadrature between the edges.
    """
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (nodes + 1)).ravel()
    basis = _laguerre_functions(k, n - k, points) * np.sqrt(half * weights).reshape(-1, 1)
    if k < len(points):
        tails = [basis[5 * i :].T @ basis[5 * i :] for i in range(wanted)]
    else:
        kernel = basis @ basis.T
        tails = [kernel[5 * i :, 5 * i :] for i in range(wanted)]
    return np.clip([np.linalg.det(np.eye(len(tail)) - tail) for tail in tails], 0, 1)


def _range(k: int, n: int) -> tuple[float, float]:
    edge, scale = _edge(k, n)
    return max(edge - _BELOW * scale, 0), edge + _ABOVE * scale


def makespan_cdf(customers: int, queues: int, x: ArrayLike) -> Floats:
    """P(D ≤ x) for exponential service. Exact to about 1e-8, in time proportional to min(k, n)."""
    k, n = _sorted(customers, queues)
    low, high = _range(k, n)

    def at(value: float) -> float:
        if not low < value < high:
            return math.nan if math.isnan(value) else float(value >= high)
        return _cdf_at(k, n, np.linspace(value, high, _PANELS + 1), 1)[0]

    return np.vectorize(at, otypes=[float])(x)[()]


@functools.lru_cache(maxsize=4096)
def makespan_moments(customers: int, queues: int) -> tuple[float, float]:
    """The mean and the standard deviation of D for exponential service. Exact to within 1e-6 of
    the standard deviation, in time proportional to min(k, n)."""
    k, n = _sorted(customers, queues)
    if k == 1:
        return float(n), math.sqrt(n)
    low, high = _range(k, n)
    # A law that starts at 0 has a corner there, which takes finer panels.
    panels = _PANELS if low else 8 * _PANELS
    step = (high - low) / panels
    beyond = 1 - _cdf_at(k, n, np.linspace(low, high, panels + 1), panels)
    # The trapezoid rule converges very fast on so smooth a curve, given its end correction.
    first = step * (beyond.sum() - 0.5)
    second = step**2 * (2 * np.arange(panels) @ beyond + 1 / 6)
    return low + float(first), math.sqrt(second - first**2)


def quick_moments(customers: int, queues: int) -> tuple[float, float]:
    """`makespan_moments` up to LARGEST_EXACT, and beyond it those of the Tracy–Widom limit."""
    if min(customers, queues) <= LARGEST_EXACT:
        return makespan_moments(customers, queues)
    edge, scale = _edge(customers, queues)
    return edge + _TRACY_WIDOM_MEAN * scale, _TRACY_WIDOM_DEVIATION * scale


def sample_makespan(customers: int, queues: int, size: int, *, seed: int = 1) -> Floats:
    """Exact draws of D for exponential service, each in time proportional to min(k, n).

    The Wishart matrix has the eigenvalues of BBᵀ for a bidiagonal B of independent entries
    (Dumitriu and Edelman, 2002, Matrix models for beta ensembles).
    """
    from scipy.linalg import eigvalsh_tridiagonal

    k, n = _sorted(customers, queues)
    rng, draws = np.random.default_rng(seed), np.empty(whole(size, "size", 0))
    for i in range(len(draws)):
        main, beside = rng.standard_gamma(n - np.arange(k)), rng.standard_gamma(np.arange(k)[:0:-1])
        diagonal, off = main + np.append(0, beside), np.sqrt(main[:-1] * beside)
        draws[i] = eigvalsh_tridiagonal(diagonal, off, select="i", select_range=(k - 1, k - 1))[0]
    return draws


def brownian_limit(customers: int) -> tuple[float, float]:
    """The mean and the standard deviation of the limit of (D(k, n) − n) / (σ√n) as n grows, for
    any service law with standard deviation σ: (3.1). The mean over √k tends to 2: (3.5)."""
    n = 10**12 * whole(customers, "customers", 1, 10**6)
    mean, deviation = makespan_moments(customers, n)
    # Less the drift of one service for each later customer, which vanishes in the limit.
    return (mean - n - (customers - 1)) / math.sqrt(n), deviation / math.sqrt(n)


def hydrodynamic_limit(ratio: ArrayLike) -> Floats:
    """The limit of D(⌊ratio · n⌋, n) / n for exponential service: (3.7). Exact."""
    return (1 + np.sqrt(amounts(ratio, "ratio"))) ** 2


def approximate_makespan(
    customers: int, queues: int, method: str = "refined", *, scv: float = 1.0
) -> float:
    """An approximation of the mean of D. With k the smaller and n the larger count:

    - "crude": n, (4.9);
    - "limit": n + 2σ√(kn), (4.10), for k much less than n;
    - "refined": the same with the correction (4.4) for moderate k;
    - "diagonal": 4n − 2√n, (4.8), for k = n and exponential service;
    - "tracy-widom": for exponential service, and accurate once k passes about 100.
    """
    k, n = _sorted(customers, queues)
    edge, scale = _edge(k, n)
    scv = float(amounts(scv, "scv"))
    values = {
        "crude": float(n),
        "limit": n + 2 * math.sqrt(scv * k * n),
        "refined": n + math.sqrt(scv * n) * (2 * math.sqrt(k) - 1.6 * math.log(k) / math.sqrt(k)),
        "diagonal": 4 * n - 2 * math.sqrt(n),
        "tracy-widom": edge + _TRACY_WIDOM_MEAN * scale,
    }
    if method not in values:
        raise InputError(unknown("method", method, values))
    if method == "diagonal" and k != n:
        raise InputError("the diagonal approximation needs as many customers as queues")
    return values[method]

"""Tabulates an inverse distribution function for the kernels (`interpolate` in random/draw.c).

Each tail's probabilities are cut into octaves, and each octave into 2^bits pieces with a cubic in
each, so the far tail is as accurate as the middle.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.native.draw import TABLE_OCTAVES
from mpiqueue.streams.law import Floats

#: The largest mean absolute error of a table, as a fraction of the law's mean.
TOLERANCE = 1e-7

#: Chebyshev nodes on [0, 1], to six bits so that the tail probabilities are exact.
_NODES = np.array([2, 20, 44, 62]) / 64
_CHECKS = np.array([0.5, 10, 32, 54, 63.5]) / 64

Inverse = Callable[[Floats], Floats]


def tabulate(lower: Inverse, upper: Inverse) -> tuple[int, NDArray[np.float32]]:
    """The bits and the table [piece, tail, power] of a law with mean 1.

    `lower(p)` has probability p below it, and `upper(p)` has p above it.
    """
    for bits in (4, 5, 7, 9, 11):
        # One piece more than the octaves hold serves the median itself.
        pieces = np.arange((TABLE_OCTAVES << bits) + 1)
        width = np.ldexp(1.0, (pieces >> bits) - bits - TABLE_OCTAVES - 1)
        start = width * (pieces % (1 << bits) + (1 << bits))
        tables, error = [], 0.0
        for inverse in (upper, lower):
            table = _fit(_evaluate(inverse, start, width, _NODES))
            fitted = np.polynomial.polynomial.polyval(_CHECKS, table.T)
            error += width @ np.abs(fitted - _evaluate(inverse, start, width, _CHECKS)).mean(axis=1)
            tables.append(table)
        if error < TOLERANCE:
            return bits, np.ascontiguousarray(np.stack(tables, axis=1), np.float32)
    raise InputError(
        f"the distribution is too irregular to tabulate (error {error:.1g} of the mean); "
        "give it as discrete: or empirical:"
    )


def _evaluate(inverse: Inverse, start: Floats, width: Floats, nodes: Floats) -> Floats:
    with np.errstate(all="ignore"):
        values = np.array(inverse(start[:, None] + width[:, None] * nodes), float)
    # Where a library gives up in the far tail, the last good piece's value carries on.
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        if start[bad[-1]] > 1e-15:
            raise InputError(f"the distribution has no quantile at a tail of {start[bad[-1]]:.1g}")
        values[: bad[-1] + 1] = values[bad[-1] + 1, 0]
    # Libraries differ in the last bits of their functions. Rounding to 26 bits all but removes
    # that, and what follows is plain arithmetic, the same everywhere.
    mantissa, exponent = np.frexp(np.clip(values, 0, 1e24))
    return np.ldexp(np.rint(mantissa * 2**26), exponent - 26)


def _fit(values: Floats) -> Floats:
    """The coefficients of the cubics through values [piece, node], by Newton's differences."""
    differences = values.copy()
    for order in range(1, 4):
        steps = _NODES[order:] - _NODES[:-order]
        differences[:, order:] = np.diff(differences[:, order - 1 :]) / steps
    cubic = np.zeros_like(values)
    for order in range(3, -1, -1):
        cubic = np.column_stack([differences[:, order], cubic[:, :3]]) - _NODES[order] * cubic
    return cubic


@functools.cache
def tail_quadrature() -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes and weights over tail probabilities up to 1/2, octave by octave."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    starts = np.ldexp(1.0, np.arange(-50, -1))[:, None]
    return (starts * (nodes + 3) / 2).ravel(), (starts * weights / 2).ravel()

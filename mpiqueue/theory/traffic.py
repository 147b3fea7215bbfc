"""The traffic equations: a station gets what enters there, and what other stations send it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.streams.law import Floats

#: Up to this many equations are solved as a dense system, which spares importing SciPy.
_DENSE = 300


def solve(routing: Any, outside: Floats) -> Floats:
    """x = outside + x·routing, for any routes. The matrix may be sparse."""
    from scipy import sparse

    edges = sparse.coo_array(routing)
    return solve_edges(edges.row, edges.col, edges.data, outside)


def solve_edges(
    senders: ArrayLike, receivers: ArrayLike, shares: ArrayLike, inflow: Floats
) -> Floats:
    """The rates x with x[receiver] = inflow[receiver] + Σ share · x[sender]."""
    size, cells = len(inflow), (np.asarray(receivers, int), np.asarray(senders, int))
    if size <= _DENSE:
        matrix = np.eye(size)
        np.subtract.at(matrix, cells, shares)
        return np.linalg.solve(matrix, inflow).astype(float)
    from scipy import sparse
    from scipy.sparse import linalg

    system = (sparse.eye_array(size) - sparse.coo_array((shares, cells), (size, size))).tocsc()
    # Iteration is quick on a tangled network, whose factors would be dense, and slow on a long one.
    with np.errstate(all="ignore"):
        rates, _ = linalg.gmres(system, inflow, rtol=1e-13, restart=40, maxiter=8)
    if not np.abs(system @ rates - inflow).sum() <= 1e-11 * np.abs(inflow).sum():
        rates = linalg.spsolve(system, inflow)
    return rates


def solve_in_order(
    order: Iterable[int],
    feeders: Sequence[Sequence[tuple[int, float]]],
    outside: Floats,
    passed: Callable[[int, Floats], float] = lambda station, rates: 1.0,
) -> Floats:
    """The rates [station, kind of customer] in a network without cycles, by substitution.

    `order` has each station after its `feeders`, which are (station, share) pairs. `passed` gives
    the share of a station's arrivals that it sends on, which may depend on their rates.
    """
    rates, kept = np.array(outside, float), np.ones(len(outside))
    for station in order:
        for other, share in feeders[station]:
            rates[station] += share * (rates[other] * kept[other])
        kept[station] = passed(station, rates[station])
    return rates

"""The traffic equations: a station gets what enters there, and what other stations send it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mpiqueue.streams.law import Floats


def solve(routing: Any, outside: Floats) -> Floats:
    """x = outside + x·routing, for any routes. The matrix may be sparse."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    system = sparse.eye_array(len(outside)) - sparse.coo_array(routing)
    return np.atleast_1d(spsolve(system.T.tocsc(), outside))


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

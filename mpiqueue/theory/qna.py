"""Open networks of FIFO stations with unlimited room, given by their routing matrix."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import amounts
from mpiqueue.streams.law import Floats
from mpiqueue.theory.open_network import arrival_scvs
from mpiqueue.theory.product_form import per_station, servers_at, stretch
from mpiqueue.theory.single import gg1_wait
from mpiqueue.theory.traffic import solve_edges


class Stations(NamedTuple):
    """Means at each station, for one visit. At an overloaded station the times are infinite."""

    throughput: Floats
    utilisation: Floats
    length: Floats
    wait: Floats
    delay: Floats
    response: float  #: from entering the network to leaving it


def jackson(
    arrival_rates: ArrayLike, routing: ArrayLike, service_mean: ArrayLike, servers: ArrayLike = 1
) -> Stations:
    """Poisson arrivals and exponential service (Jackson, 1957). Exact.

    `arrival_rates` are from outside, to each station. A customer goes from station i to j with
    probability routing[i][j], and otherwise leaves. `servers` may be `math.inf`.
    """
    return qna(arrival_rates, routing, service_mean, servers=servers)


def qna(
    arrival_rates: ArrayLike,
    routing: ArrayLike,
    service_mean: ArrayLike,
    *,
    arrival_scv: ArrayLike = 1,
    service_scv: ArrayLike = 1,
    servers: ArrayLike = 1,
) -> Stations:
    """The Queueing Network Analyzer (Whitt, 1983), for the networks of `jackson` with any laws.

    It is an approximation, unless every squared coefficient of variation is 1.
    """
    outside = np.atleast_1d(amounts(arrival_rates, "arrival_rates"))
    matrix, size = np.atleast_2d(amounts(routing, "routing")), len(outside)
    if matrix.shape != 2 * outside.shape or not matrix.sum(axis=1).max() <= 1 + 1e-9:
        raise InputError(f"must be {size} rows of {size} chances with sums of at most 1", "routing")
    if not 0 < outside.sum() < math.inf:
        raise InputError("some must be positive, and all finite", "arrival_rates")
    if np.abs(np.linalg.eigvals(matrix)).max() > 1 - 1e-12:
        raise InputError("some customers can never leave", "routing")
    means, counts = per_station(service_mean, "service_mean", size), servers_at(servers, size)
    outside_scv = per_station(arrival_scv, "arrival_scv", size, zero=True)
    own_scv = per_station(service_scv, "service_scv", size, zero=True)
    senders, receivers = matrix.nonzero()
    rates = solve_edges(senders, receivers, matrix[matrix > 0], outside)
    wait = qna_waits(outside, outside_scv, matrix, rates, means, own_scv, counts)
    length = rates * (wait + means)
    response = float(length.sum() / outside.sum())
    return Stations(rates, rates * means / counts, length, wait, wait + means, response)


def qna_waits(
    outside: Floats,
    outside_scv: Floats,
    routing: Any,
    rates: Floats,
    means: Floats,
    scvs: Floats,
    servers: Floats,
) -> Floats:
    """The mean wait of a visit to each station. `routing` may be sparse.

    A customer who goes straight back to a station is taken to have one long service, as in Whitt's
    section 3. One server has his (44) and (45), and several his (70).
    """
    from scipy import sparse

    edges = sparse.coo_array(routing)
    again = edges.diagonal()
    onward = np.where(edges.row == edges.col, 0, edges.data / (1 - again[edges.row]))
    traffic, scvs = rates * means / servers, again + (1 - again) * scvs
    edges = sparse.coo_array((onward, (edges.row, edges.col)), edges.shape)
    arriving = arrival_scvs(
        outside, outside_scv, edges, rates * (1 - again), traffic, scvs, servers
    )
    with np.errstate(invalid="ignore"):
        several = means * (stretch(rates * means, servers) - 1) * (arriving + scvs) / 2
    plain, smooth = (gg1_wait(traffic, means, arriving, scvs, refined=x) for x in (False, True))
    one = np.where((arriving < 1) & (plain > 0), smooth, plain)
    return np.where(traffic >= 1, np.inf, np.where(servers == 1, one, several))

"""Open networks of queues with unlimited room: Whitt (1989), section 5.5."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import amounts
from mpiqueue.streams.law import Floats
from mpiqueue.theory.forecasts import Forecast, Z, gigm
from mpiqueue.theory.traffic import solve

#: Whitt (1983) keeps a nearly fixed service time from making the departures look too regular.
_SMOOTHEST_SERVICE = 0.2


class OpenNetwork(NamedTuple):
    """Arrays over the queues."""

    rates: Floats
    traffic: Floats
    arrival_scv: Floats
    #: The number waiting: (35) with (52).
    waiting: Forecast

    def run_length(self, precision: str | float, *, z: float = Z) -> float:
        """The time to simulate for this precision at every queue, (53)."""
        return float(np.max(self.waiting.run_length(precision, z=z)))

    @property
    def total(self) -> Forecast:
        """The number waiting in the whole network, (54). Its variance is likely too small, as it
        leaves out the correlation between queues."""
        return Forecast(self.waiting.mean.sum(), self.waiting.variance.sum())


def open_network(
    arrival_rates: ArrayLike,
    routing: ArrayLike,
    service_mean: ArrayLike,
    *,
    arrival_scv: ArrayLike = 1,
    service_scv: ArrayLike = 1,
    servers: ArrayLike = 1,
) -> OpenNetwork:
    """Solve the traffic and the variability equations.

    `arrival_rates` and `arrival_scv` describe each queue's arrivals from outside. A customer goes
    from queue i to j with probability routing[i][j], and otherwise leaves. Loops are allowed.
    """
    outside, matrix = np.atleast_1d(np.asarray(arrival_rates, float)), np.asarray(routing, float)
    if matrix.shape != 2 * outside.shape or (matrix < 0).any() or matrix.sum(1).max() > 1 + 1e-9:
        size = len(outside)
        raise InputError(f"must be {size} rows of {size} chances with sums of at most 1", "routing")
    if (outside < 0).any() or not outside.any():
        raise InputError("some must be positive, and none negative", "arrival_rates")
    if np.abs(np.linalg.eigvals(matrix)).max() > 1 - 1e-12:
        raise InputError("some customers can never leave", "routing")
    for name, values in (
        ("service_mean", service_mean),
        ("arrival_scv", arrival_scv),
        ("service_scv", service_scv),
        ("servers", servers),
    ):
        if amounts(values, name, zero=name.endswith("scv")).shape not in ((), (1,), outside.shape):
            raise InputError(f"give one value, or one for each of the {len(outside)} queues", name)
    rates = solve(matrix, outside)
    traffic = rates * np.divide(service_mean, servers)
    if (traffic >= 1).any():
        cause = f"the traffic at queue {traffic.argmax() + 1} is {traffic.max():.4g}"
        raise InputError(f"{cause}, so there is no steady state")
    scvs = arrival_scvs(outside, arrival_scv, matrix, rates, traffic, service_scv, servers)
    used = traffic > 0
    rho = np.where(used, traffic, 0.5)
    waiting = gigm(rho, scvs, service_scv, servers=servers, service_mean=service_mean)
    return OpenNetwork(rates, traffic, scvs, Forecast(waiting.mean * used, waiting.variance * used))


def arrival_scvs(
    outside: Floats,
    outside_scv: ArrayLike,
    routing: Any,
    rates: Floats,
    traffic: Floats,
    service_scv: ArrayLike,
    servers: ArrayLike,
    *,
    asymptotic: bool = False,
) -> Floats:
    """The variability equations of Whitt (1983), "The Queueing Network Analyzer".

    A queue pulls the scv of its flow towards that of its service, by ρ². A split of share p gives
    p·c² + 1 − p. A merge averages by rate, and nears Poisson with many streams in light traffic.
    With `asymptotic`, the scv is that over very long times, which only an overloaded queue alters.
    `routing` may be sparse.
    """
    from scipy import sparse

    edges = sparse.coo_array(routing)
    source, target, chance = edges.row, edges.col, edges.data
    inflow = np.where(rates > 0, rates, 1)
    first, share = outside / inflow, rates[source] * chance / inflow[target]

    def over_inputs(values: Floats) -> Floats:
        return np.bincount(target, values, len(rates)).astype(float)

    rho = np.minimum(traffic, 1)
    streams = 1 / np.where(rates > 0, first**2 + over_inputs(share**2), 1)
    weight = np.ones(len(rates)) if asymptotic else 1 / (1 + 4 * (1 - rho) ** 2 * (streams - 1))
    pull = np.floor(rho) if asymptotic else rho**2
    spread = (np.maximum(service_scv, _SMOOTHEST_SERVICE) - 1) / np.sqrt(servers)
    # In terms of c² − 1, all three rules are linear with no constant.
    added = first * (np.asarray(outside_scv) - 1) + over_inputs(
        share * chance * (pull * spread)[source]
    )
    passed = weight[target] * share * chance * (1 - pull[source])
    excess = solve(sparse.coo_array((passed, (source, target)), edges.shape), weight * added)
    return np.maximum(1 + excess, 0)

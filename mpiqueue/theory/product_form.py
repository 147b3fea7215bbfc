"""Networks whose stations' lengths have a joint law that is a product: open, closed and mixed.

They are exact (Baskett, Chandy, Muntz and Palacios, 1975) if arrivals are Poisson, routes are
random, room is unlimited, and each station has unlimited servers, processor sharing, or FIFO with
one exponential law for all classes. A class's *demand* at a station is its visits times its mean
service time. `servers` is a number, or one for each station, and may be `math.inf`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import amounts
from mpiqueue.streams.law import Floats
from mpiqueue.theory.erlang import mmck

#: About the operations that a closed network may take, which is a second or so.
MOST_WORK = 5 * 10**7


class TooLarge(InputError):
    """An exact solution would take too long."""


class Solution(NamedTuple):
    """Arrays [class, station], or [station] if the demands were given so."""

    throughput: Floats  #: of each class
    response: Floats  #: of each class: its time at all the stations, thinking aside
    residence: Floats  #: its time at a station, over all its visits
    length: Floats
    utilisation: Floats  #: the share of a server's time that it takes


def per_station(values: ArrayLike, name: str, stations: int, *, zero: bool = False) -> Floats:
    array = amounts(values, name, zero=zero)
    if array.shape not in ((), (1,), (stations,)) or np.isnan(array).any():
        raise InputError(f"give one number, or one for each of the {stations} stations", name)
    return np.broadcast_to(array, stations)


def servers_at(servers: ArrayLike, stations: int) -> Floats:
    counts = per_station(servers, "servers", stations)
    if (counts != np.floor(counts)).any():
        raise InputError("must be whole numbers, or math.inf", "servers", servers)
    return counts


def _demands(demands: ArrayLike, each: ArrayLike, name: str) -> tuple[Floats, Floats]:
    """Checked demands [class, station], and a value for each class."""
    table, values = np.atleast_2d(amounts(demands, "demands")), np.atleast_1d(amounts(each, name))
    if table.ndim > 2 or not table.size or not np.isfinite(table).all():
        raise InputError("expected a row for each class, with a number for each station", "demands")
    if values.shape != (len(table),) or not np.isfinite(values).all():
        raise InputError(f"give one number for each of the {len(table)} rows of demands", name)
    return table, values


def _solution(
    flat: bool, demands: Floats, servers: Floats, rates: Floats, stays: Floats
) -> Solution:
    flows = rates[:, None]
    with np.errstate(invalid="ignore"):
        lengths = np.where(flows > 0, flows * stays, 0)
    arrays = rates, stays.sum(axis=1), stays, lengths, flows * demands / servers
    return Solution(*(array[0] if flat else array for array in arrays))


def stretch(loads: Floats, servers: Floats) -> Floats:
    """The mean delay over the mean service time at stations of an open network."""

    @functools.cache
    def one(load: float, count: float) -> float:
        return mmck(load, 1, int(count)).delay if load and math.isfinite(count) else 1.0

    return np.array(list(map(one, loads.tolist(), servers.tolist())))


def bcmp(arrival_rates: ArrayLike, demands: ArrayLike, servers: ArrayLike = 1) -> Solution:
    """An open network with a rate for each class. Times at an overloaded station are infinite."""
    table, rates = _demands(demands, arrival_rates, "arrival_rates")
    counts = servers_at(servers, table.shape[1])
    stays = table * np.where(table > 0, stretch(rates @ table, counts), 0)
    return _solution(np.ndim(demands) < 2, table, counts, rates, stays)


def mva(
    demands: ArrayLike, populations: ArrayLike, think_times: ArrayLike = 0, servers: ArrayLike = 1
) -> Solution:
    """A closed network, by exact mean value analysis (Reiser and Lavenberg, 1980).

    That loses its accuracy at stations with several servers, so those are solved by convolution
    (Buzen, 1973), which is exact too.
    """
    table, sizes = _demands(demands, populations, "populations")
    if (sizes != np.floor(sizes)).any() or not sizes.all():
        raise InputError("must be whole numbers, and at least 1", "populations", populations)
    thinks = amounts(think_times, "think_times")
    if thinks.shape not in ((), sizes.shape) or not np.isfinite(thinks).all():
        raise InputError("give one number, or one for each class", "think_times")
    counts = servers_at(servers, table.shape[1])
    whole = np.column_stack([table, np.broadcast_to(thinks, len(table))])
    if not whole.any(axis=1).all():
        raise InputError("each class needs some demand or think time", "demands")
    rates, lengths, _ = mixed(whole, sizes, np.append(counts, np.inf), np.zeros(len(counts) + 1))
    return _solution(np.ndim(demands) < 2, table, counts, rates, lengths[:, :-1] / rates[:, None])


def mixed(
    demands: Floats, populations: Floats, servers: Floats, open_loads: Floats
) -> tuple[Floats, Floats, Floats]:
    """Closed classes beside open ones, which offer these loads and overload no station.

    Gives the closed classes' throughputs and lengths [class, station], and the open ones'
    `stretch`.
    """
    shape = tuple(int(size) + 1 for size in populations)
    visited = demands.any(axis=0)
    # With a server for every customer who could come, nobody waits.
    ample = (servers >= populations @ (demands > 0)) & (open_loads == 0) | np.isinf(servers)
    queues = np.flatnonzero(visited & ~ample)
    thinks, states = demands[:, ample].sum(axis=1), math.prod(shape)
    single = (servers[queues] == 1).all()
    # A step in Python takes as long as about a thousand operations.
    work = states * len(shape) * len(queues) + 1000 * populations.sum()
    if not single:
        work = states * (states + 1000) * 3 * (len(queues) - 1) + states * len(shape)
    if work > MOST_WORK:
        raise TooLarge(
            f"{states:,} mixes of customers are too many to solve exactly", "populations"
        )
    solve = _mean_values if single else _convolution
    rates, own, stretched = solve(
        demands[:, queues], thinks, shape, servers[queues], open_loads[queues]
    )
    lengths, stretches = rates[:, None] * demands, stretch(open_loads * ~visited, servers)
    lengths[:, queues], stretches[queues] = own, stretched
    return rates, lengths, stretches


def _mean_values(
    demands: Floats, thinks: Floats, shape: tuple[int, ...], _: Floats, loads: Floats
) -> tuple[Floats, Floats, Floats]:
    """An arrival sees the network as it would be without it. Solve for ever more customers."""
    slowed = demands / (1 - loads)
    mixes = np.indices(shape).reshape(len(shape), -1).T
    steps = np.array([math.prod(shape[index + 1 :]) for index in range(len(shape))])
    totals = mixes.sum(axis=1)
    present = np.zeros((len(mixes), demands.shape[1]))
    for level in np.split(totals.argsort(kind="stable"), np.bincount(totals).cumsum()[:-1])[1:]:
        # Where a mix has none of a class, any row will do, as its throughput is 0.
        stays = slowed * (1 + present[np.maximum(level[:, None] - steps, 0)])
        rates = mixes[level] / (thinks + stays.sum(axis=2))
        present[level] = np.einsum("mc,mcs->ms", rates, stays)
    return rates[0], rates[0, :, None] * stays[0], (1 + present[-1]) / (1 - loads)


def _log_weights(most: int, servers: float, load: float) -> Floats:
    """log g(k) for k = 0 … most: the weight of k closed customers of unit demand at a station,
    summed over the number m of open ones: g(k) = Σ C(m + k, k) · load^m / Π min(j, servers)."""
    from scipy.special import gammaln, logsumexp

    def log_rates(present: Floats) -> Floats:
        busy = np.minimum(present, servers)
        return gammaln(busy + 1) + (present - busy) * math.log(servers)

    closed = np.arange(most + 1.0)
    # Once the closed customers keep all the servers busy, the sum is negative binomial.
    logs = -log_rates(closed) - (closed + 1) * math.log1p(-load / servers)
    few = int(min(servers - 1, most + 1)) if load else 0
    terms = (3 * servers + 100) / (1 - load / servers)
    if few * terms > MOST_WORK:
        raise TooLarge("the open classes leave too little of a station to solve it exactly")
    others = np.arange(terms if few else 0)
    for k in range(few):
        ways = gammaln(others + k + 1) - gammaln(others + 1) - gammaln(k + 1)
        logs[k] = logsumexp(ways + others * math.log(load) - log_rates(others + k))
    return logs


def _convolve(a: Floats | None, b: Floats | None) -> Floats | None:
    """Of logarithms, so that nothing overflows. None is the network without stations."""
    if a is None or b is None:
        return b if a is None else a
    out = np.full(a.shape, -np.inf)
    for mix in np.argwhere(np.isfinite(a)).tolist():
        target = out[tuple(slice(n, None) for n in mix)]
        np.logaddexp(target, a[tuple(mix)] + b[tuple(map(slice, target.shape))], out=target)
    return out


def _convolution(
    demands: Floats, thinks: Floats, shape: tuple[int, ...], servers: Floats, loads: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each station's law is its own weights times the normalising constants of all the others."""
    from scipy.special import gammaln, logsumexp, xlogy

    mixes = np.indices(shape)
    totals = mixes.sum(axis=0)

    def unqueued(own: Floats) -> Floats:
        return np.sum([xlogy(n, d) - gammaln(n + 1) for n, d in zip(mixes, own, strict=True)], 0)

    weights = [_log_weights(totals.max() + 1, *pair) for pair in zip(servers, loads, strict=True)]
    factors = [
        unqueued(own) + gammaln(totals + 1) + logs[totals]
        for own, logs in zip(demands.T, weights, strict=True)
    ]
    before: list[Floats | None] = [unqueued(thinks)]
    for factor in factors[:-1]:
        before.append(_convolve(before[-1], factor))
    lengths, stretches, after = np.zeros(demands.shape), np.zeros(len(factors)), None
    for station in reversed(range(len(factors))):
        others = np.asarray(_convolve(before[station], after))
        logs = factors[station] + np.flip(others)
        constant = logsumexp(logs)
        chances = np.exp(logs - constant)
        lengths[:, station] = (mixes * chances).reshape(len(shape), -1).sum(axis=1)
        stretches[station] = (
            chances * (totals + 1) * np.exp(np.diff(weights[station]))[totals]
        ).sum()
        after = _convolve(factors[station], after) if station else None
    # A class's throughput is the constant with one of its customers fewer, over that with all.
    fewer = [
        tuple(slice(-1 if i == own else None) for i in range(len(shape)))
        for own in range(len(shape))
    ]
    rates = [logsumexp(factors[0][mix] + np.flip(others[mix])) - constant for mix in fewer]
    return np.exp(rates), lengths, stretches

"""Steady-state mean waits along queues in series.

Each method treats a queue as GI/G/1 and differs in the scv that it gives the arrivals. The
equation numbers are those of Suresh and Whitt (1990).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.runs import equal_runs
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import independent
from mpiqueue.tandem.description import Tandem
from mpiqueue.theory.single import gg1_wait, gim1_wait

#: Gives each queue's arrival scv from the source's scv, and each queue's traffic and service scv.
Method = Callable[[float, Floats, Floats], Floats]


def _alike(traffic: Floats, scvs: Floats) -> Iterator[tuple[int, int, float, float]]:
    """The start, the end, the traffic and the scv of each run of like queues."""
    starts, lengths = equal_runs(traffic, scvs)
    columns = (starts, starts + lengths, traffic[starts], scvs[starts])
    return zip(*(column.tolist() for column in columns), strict=True)


def _stationary_interval(source: float, traffic: Floats, scvs: Floats) -> Floats:
    """(1): each queue pulls the scv of the flow towards that of its own service, by ρ²."""
    found = np.full(len(traffic) + 1, source)
    for start, end, rho, scv in _alike(traffic, scvs):
        if rho >= 1:
            found[start + 1 : end + 1] = scv
        elif math.isinf(scv + found[start]):
            found[start + 1 : end + 1] = math.inf
        else:
            kept = np.exp(math.log1p(-(rho**2)) * np.arange(1, end - start + 1))
            found[start + 1 : end + 1] = scv + (found[start] - scv) * kept
    return found[:-1]


def _asymptotic(source: float, traffic: Floats, scvs: Floats) -> Floats:
    """(3): over long times every stable queue passes on the variability of the source."""
    origins = np.where(np.append(False, traffic[:-1] >= 1), np.arange(len(traffic)), 0)
    return np.append(source, scvs)[np.maximum.accumulate(origins)]


def _sequential_bottleneck(source: float, traffic: Floats, scvs: Floats) -> Floats:
    """Reiman's method (their section 2): the busiest queue sees the source and is itself the
    source of those behind it, and so on in each part. So a queue sees the nearest one upstream
    that is at least as busy."""
    found, busier = scvs.copy(), [(math.inf, source)]
    for start, _, rho, scv in _alike(traffic, scvs):
        while busier[-1][0] < min(rho, 1):
            busier.pop()
        found[start] = busier[-1][1]
        busier.append((rho, scv))
    return found


def _hybrid(source: float, traffic: Floats, scvs: Floats) -> Floats:
    """The sequential bottleneck at a queue with under half the idle time of the one before it,
    and the stationary interval elsewhere."""
    return np.where(
        1 - traffic < (1 - np.append(1, traffic[:-1])) / 2,
        _sequential_bottleneck(source, traffic, scvs),
        _stationary_interval(source, traffic, scvs),
    )


METHODS: dict[str, Method] = {
    "stationary-interval": _stationary_interval,
    "asymptotic": _asymptotic,
    "sequential-bottleneck": _sequential_bottleneck,
    "jackson": lambda source, traffic, scvs: np.ones(len(traffic)),
}


def series_waits(
    arrivals: Any, service: Any, method: str = "best", *, refined: bool = False
) -> Floats:
    """Each queue's mean wait, for `arrivals` and `service` as `mpiqueue.Tandem` takes them.

    The method is "stationary-interval", "asymptotic", "sequential-bottleneck", "jackson" (Poisson
    arrivals everywhere: exact for a Poisson source and exponential servers), or "best", which is
    what a run shows beside its estimates. `refined` adds the Kraemer and Langenbach-Belz factor.
    """
    model = Tandem(arrivals=arrivals, service=service)
    if model.arrivals is None:
        raise InputError("a steady state needs arrivals")
    for law in model.laws():
        independent(law)
    if method == "best":
        return best_waits(model, model.arrivals)[0]
    if method not in METHODS:
        raise InputError(unknown("method", method, ["best", *METHODS]))
    return approximate_waits(model, model.arrivals, METHODS[method], refined)


def approximate_waits(model: Tandem, source: Law, method: Method, refined: bool) -> Floats:
    traffic = model.traffic()
    means = model.means()
    scvs = model.scvs()
    arrival_scvs = method(source.scv, traffic, scvs)
    return gg1_wait(traffic, means, arrival_scvs, scvs, refined=refined)


def poisson_fed(model: Tandem, source: Law) -> NDArray[np.bool_]:
    """The queues whose arrivals are a Poisson process: by Burke's theorem, an M/M/1 queue's
    departures are one too."""
    exponential = model.exponential()
    return np.logical_and.accumulate(np.append(source.exponential, exponential[:-1]))


def best_waits(model: Tandem, source: Law) -> tuple[Floats, NDArray[np.bool_]]:
    """Each queue's mean wait, and whether that is exact."""
    waits = approximate_waits(model, source, _hybrid, refined=True)
    exact = poisson_fed(model, source)
    first = model.runs[0].law
    if first.exponential:
        waits[0], exact[0] = gim1_wait(source, 1 / first.mean), True
    # While all services are fixed, nobody waits for one that is no longer than a gap upstream.
    fixed = model.each_queue([run.law.mean if run.law.scv == 0 else np.nan for run in model.runs])
    spacing = np.fmax.accumulate(np.append(source.mean if source.scv == 0 else 0, fixed[:-1]))
    regular = np.logical_and.accumulate(~np.isnan(fixed))
    free = regular & (fixed <= spacing)
    waits[free], exact[free] = 0, True
    return waits, exact

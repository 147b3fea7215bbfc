"""Means and asymptotic variances of single queues, and the run lengths that follow from them.

Equation numbers are those of Whitt (1989). The unit of time is the mean service time unless an
argument says otherwise. Every function takes numbers or arrays.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import amounts
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import independent, parse_law
from mpiqueue.theory.precision import Precision, parse_precision

#: The two-sided 95% point of the normal law.
Z = 1.959963984540054

Process = Literal["waiting", "length", "workload", "wait", "delay"]


class Forecast(NamedTuple):
    """A steady-state mean, and the asymptotic variance σ² of its estimate.

    An average over a run of length t has variance σ²/t. Lengths are in customers for waits and
    delays, and in time for the other processes.
    """

    mean: Floats
    variance: Floats

    def half_width(self, length: ArrayLike, *, z: float = Z) -> Floats:
        """Half the absolute width (8) of the interval from a run of this length."""
        return z * np.sqrt(self.variance / amounts(length, "length", zero=False))

    def run_length(self, precision: str | float | Precision, *, z: float = Z) -> Floats:
        """The length for a half-width such as "1%" or 0.05: (10) or (9), where ε is twice that."""
        with np.errstate(all="ignore"):
            length = self.variance * (z / parse_precision(precision).half_width(self.mean)) ** 2
        return np.where(self.variance == 0, 0.0, length)[()]


def stable(traffic: ArrayLike) -> Floats:
    traffic = amounts(traffic, "traffic")
    if not ((traffic > 0) & (traffic < 1)).all():
        raise InputError("must lie between 0 and 1 for a steady state", "traffic", traffic.tolist())
    return traffic


def mm1(traffic: ArrayLike, process: Process = "wait") -> Forecast:
    """M/M/1, exactly: the number `waiting` (14), the `length` with the one in service (22), the
    `workload` (23), a customer's `wait` (24), or the `delay`, which includes the service."""
    return mg1(traffic, "exp:1", process)


def mg1(traffic: ArrayLike, service: str | Law, process: Process = "wait") -> Forecast:
    """M/G/1, exactly, for the processes of `mm1`. Only the shape of the service law counts.

    The variance is infinite if the service time's fourth moment is.
    """
    law = independent(parse_law(service))
    return mg1_from_moments(stable(traffic), shape_moments(law), process)


def shape_moments(law: Law) -> list[float]:
    """Moments 2, 3 and 4 of the law scaled to mean 1. det:0 has the shape of any constant."""
    return [law.moment(order) / law.mean**order if law.mean else 1.0 for order in (2, 3, 4)]


def mg1_from_moments(rho: Floats, moments: Sequence[Any], process: Process) -> Forecast:
    """The number waiting is (13) times ρ, a factor that the paper lacks. The workload comes from
    its Poisson equation. The others follow through L = λW and the derivatives of the Pollaczek-
    Khinchine mean, which are the covariances of the waits with the arrivals and the services."""
    m2, m3, m4 = (np.asarray(moment, float) for moment in moments)
    gap = 1 - rho
    wait = rho * m2 / (2 * gap)
    with np.errstate(invalid="ignore", over="ignore"):
        x, third, fourth = m2 / gap, m3 / (3 * m2), m4 / (12 * m2)
        waiting = (rho / gap) * (
            rho**4 * x**3 / 2
            + (2.5 * rho**3 * third + rho**2) * x**2
            + (rho * (1 + rho) * third + 3 * rho**2 * fourth) * x
        )
        waits = waiting / rho - wait**2 * (1 + 2 / gap)
        delays = waits + (m2 - 1) + rho * (m3 - m2 + 2 * wait * (m2 - 1)) / gap
        table = {
            "waiting": (rho * wait, waiting),
            "length": (rho * (wait + 1), rho * (delays + (wait + 1) * (wait + 1 + 2 * wait / gap))),
            "workload": (wait, rho * (m4 / 4 + 5 * wait * m3 / 3 + 2 * wait**2 * m2) / gap**2),
            "wait": (wait, waits),
            "delay": (wait + 1, delays),
        }
    if process not in table:
        raise InputError(unknown("process", process, table))
    mean, variance = table[process]
    return Forecast(mean, np.where(np.isinf(m4), np.inf, variance)[()])


def mg1_from_scv(traffic: ArrayLike, scv: ArrayLike) -> Forecast:
    """The number waiting in M/G/1 when only the service's scv is known: (17) times ρ from an scv
    of 1 up, and below that (18), which is what (16) becomes once (15) has its factor ρ."""
    rho, scv = stable(traffic), amounts(scv, "scv")
    m2 = 1 + scv
    mean, variance = mg1_from_moments(rho, [m2, 3 * scv * m2, 12 * scv * m2**2], "waiting")
    return Forecast(mean, np.where(scv >= 1, variance, gigm(rho, 1, scv).variance)[()])


def _speed(drift: ArrayLike) -> Floats:
    return amounts(np.abs(drift), "the size of the drift", zero=False)


def heavy_traffic(
    traffic: ArrayLike, drift: ArrayLike, diffusion: ArrayLike, *, refined: bool = True
) -> Forecast:
    """The number waiting in any queue whose heavy-traffic limit is RBM with drift a and diffusion
    coefficient b: (34), or refined by M/M/1 (35). Its `run_length` is (36)."""
    rho, a, b = stable(traffic), _speed(drift), amounts(diffusion, "diffusion")
    factor = rho**2 if refined else 1
    return Forecast(factor * b / (2 * a * (1 - rho)), factor * b**3 / (2 * a**4 * (1 - rho) ** 4))


def gigm(
    traffic: ArrayLike,
    arrival_scv: ArrayLike,
    service_scv: ArrayLike,
    *,
    servers: ArrayLike = 1,
    service_mean: ArrayLike = 1,
) -> Forecast:
    """The number waiting in GI/G/m, (42). It worsens as the servers grow many."""
    mean = amounts(service_mean, "service_mean", zero=False)
    rate = amounts(servers, "servers", zero=False) / mean
    variability = amounts(arrival_scv, "arrival_scv") + amounts(service_scv, "service_scv")
    return heavy_traffic(traffic, -rate, rate * variability)


def gg1(traffic: ArrayLike, variability: ArrayLike, *, refined: bool = True) -> Forecast:
    """The wait in G/G/1, whose `variability` is c²_A + c²_S − 2c²_AS: (47), or refined (48)."""
    mean, variance = heavy_traffic(traffic, -1, amounts(variability, "variability"), refined=False)
    factor = stable(traffic) if refined else 1
    return Forecast(factor * mean, factor * variance)


def initial_segment(traffic: ArrayLike, drift: ArrayLike, diffusion: ArrayLike) -> Floats:
    """The time to delete after an empty start, 4b / a²(1 − ρ)² (section 4.6)."""
    return 4 * amounts(diffusion, "diffusion") / (_speed(drift) * (1 - stable(traffic))) ** 2


def starting_length(traffic: ArrayLike, drift: ArrayLike, diffusion: ArrayLike) -> Floats:
    """The number waiting to start with so as to settle soonest: 1.5 times the mean, (41)."""
    return 1.5 * heavy_traffic(traffic, drift, diffusion).mean

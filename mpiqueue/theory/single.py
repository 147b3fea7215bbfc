"""The steady-state mean wait, before service, at one single-server FIFO queue.

A queue with traffic of 1 or more has an infinite mean wait.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.options import amounts, positive
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.text import independent, parse_arrivals, parse_law


def mm1_wait(arrival_rate: float, service_rate: float) -> float:
    """M/M/1. Exact."""
    return mg1_wait(arrival_rate, f"exp:{1 / positive(service_rate, 'the service rate')}")


def mg1_wait(arrival_rate: float, service: Any) -> float:
    """M/G/1, by the Pollaczek–Khinchine formula. Exact."""
    law = independent(parse_law(service))
    return float(
        gg1_wait(positive(arrival_rate, "the arrival rate") * law.mean, law.mean, 1, law.scv)
    )


def gim1_wait(arrivals: Any, service_rate: float) -> float:
    """GI/M/1. Exact."""
    source = independent(parse_arrivals(arrivals))
    idle = gim1_no_wait(source, positive(service_rate, "the service rate"))
    return (1 - idle) / (service_rate * idle) if idle else math.inf


def gim1_no_wait(arrivals: Law, service_rate: float) -> float:
    """The chance 1 − σ that a GI/M/1 customer does not wait, where σ = E[exp(−μ(1 − σ)A)].

    The delay is exponential with rate μ(1 − σ).
    """
    if arrivals.mean * service_rate <= 1:
        return 0.0
    if arrivals.exponential:
        return 1 - 1 / (arrivals.mean * service_rate)
    values, weights = arrivals.quadrature()
    low, high = 0.0, 1.0
    # Bisection on this form, as 1 − E[exp(…)] would cancel in heavy traffic.
    while high - low > 1e-14 * high:
        middle = (low + high) / 2
        if weights @ -np.expm1(-service_rate * middle * values) > middle:
            low = middle
        else:
            high = middle
    return high


def gg1_wait(
    traffic: ArrayLike,
    service_mean: ArrayLike,
    arrival_scv: ArrayLike,
    service_scv: ArrayLike,
    *,
    refined: bool = False,
) -> Floats:
    """GI/G/1 from two moments: Suresh and Whitt (1990), (2). Exact for M/G/1.

    `refined` applies Kraemer and Langenbach-Belz's (1976) factor, which lowers the wait unless the
    arrivals' scv is 1. Arrays give an array.
    """
    rho, mean = amounts(traffic, "traffic"), amounts(service_mean, "service_mean")
    arrival, service = amounts(arrival_scv, "arrival_scv"), amounts(service_scv, "service_scv")
    with np.errstate(all="ignore"):
        wait = mean * (rho / (1 - rho) * (arrival + service) / 2)
        if refined:
            smooth = 2 * (1 - arrival) ** 2 / (3 * rho * (arrival + service))
            bursty = (arrival - 1) / (arrival + 4 * service)
            factor = np.exp(-(1 - rho) * np.where(arrival < 1, smooth, bursty))
            wait = np.where(np.isfinite(wait), wait * factor, wait)
    return np.where(rho >= 1, np.inf, wait)[()]

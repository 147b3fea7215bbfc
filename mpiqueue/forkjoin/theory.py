"""The mean response time of a fork-join queue with identical branches and a full join.

Equation numbers are those of Varma and Makowski (1992), Interpolation Approximations for Symmetric
Fork-Join Queues. Nothing here needs MPI or a simulation. A law may be given as text, such as
"erlang:1,k=2", or as a frozen scipy.stats distribution. An overloaded queue gives infinity.
"""

import math
from typing import Any

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import amounts, positive, whole
from mpiqueue.forkjoin import light
from mpiqueue.streams.text import MOST_REPEATS, independent, parse_arrivals, parse_law

__all__ = [
    "constants",
    "heavy_traffic",
    "interpolation",
    "light_traffic",
    "light_traffic_derivative",
    "nelson_tantawi",
    "response",
    "two_branches",
]

_EXPONENTIAL = parse_law("exp:1")
#: The service laws of Appendix E, by the names of their T(0) and T′(0).
_TABULATED = {"HV": "exp:1", "FG": "erlang:1,k=2", "DE": "hyperexp:probs=0.05/0.95,rates=0.1/1.9"}


def _branches(value: Any) -> int:
    return whole(value, "branches", 1, MOST_REPEATS)


def light_traffic(service: Any, branches: int) -> float:
    """T(0), the mean response of a job that meets no other: (3.7). Exact for any arrivals."""
    return light.value(independent(parse_law(service)), _branches(branches))


def light_traffic_derivative(service: Any, branches: int) -> float:
    """T′(0), the slope of the mean response in the rate of Poisson arrivals: (3.11).

    Right to 1e-8 for exponential, hyperexponential and Erlang-2 service, to about 0.01% for other
    smooth laws, and to 0.5% for those with sharp edges or many separate values.
    """
    return light.derivative(independent(parse_law(service)), _branches(branches))


def constants(branches: int) -> dict[str, float]:
    """H, V, F, G, D and E of Appendix E: T(0) and T′(0) for exponential, Erlang-2 and the paper's
    hyperexponential service, each of mean 1."""
    return {
        name: function(law, branches)
        for names, law in _TABULATED.items()
        for name, function in zip(names, (light_traffic, light_traffic_derivative), strict=True)
    }


def heavy_traffic(arrival_scv: float, service_scv: float, branches: int) -> float:
    """The limit of (μ − λ)·T as the arrival rate λ rises to the service rate μ: (6.6).

    Exact for one branch, for deterministic arrivals or service, and for two branches with equal
    scvs.
    """
    arrival = float(amounts(arrival_scv, "arrival_scv"))
    service = float(amounts(service_scv, "service_scv"))
    h, v = light_traffic(_EXPONENTIAL, branches), light_traffic_derivative(_EXPONENTIAL, branches)
    total = arrival + service
    if total in (0, math.inf):
        return total
    beta = arrival / total
    return (h + (4 * v - 3 * h - 1) * beta + 2 * (1 + h - 2 * v) * beta**2) * total / 2


def interpolation(
    arrivals: Any, service: Any, branches: int, order: int = 0, *, arrival_scv: float | None = None
) -> float:
    """The interpolation between light and heavy traffic, (3.31), of order 0 or 1.

    Order 1 also matches T′(0), and so needs Poisson arrivals. `arrival_scv` is that of the
    arrivals in heavy traffic, if their shape changes with their rate, as in (6.24).
    """
    source, law = independent(parse_arrivals(arrivals)), parse_law(service)
    if order not in (0, 1):
        raise InputError("must be 0 or 1", "order", order)
    if order == 1 and not source.exponential:
        raise InputError(f"needs Poisson arrivals, not {source}; use order 0", "order", order)
    start, traffic = light_traffic(law, branches), law.mean / source.mean
    scv = source.scv if arrival_scv is None else arrival_scv
    limit = law.mean * heavy_traffic(scv, law.scv, branches)
    if traffic >= 1 or math.isinf(limit):
        return math.inf
    if order == 0:
        return start + limit * traffic / (1 - traffic)
    slope = light_traffic_derivative(law, branches)
    return start + slope / source.mean + limit * traffic**2 / (1 - traffic)


def response(arrivals: Any, service: Any, branches: int) -> float:
    """The interpolation that the paper would choose: of order 1 for Poisson arrivals and service
    more variable than exponential, and otherwise of order 0."""
    source, law = parse_arrivals(arrivals), parse_law(service)
    return interpolation(source, law, branches, int(source.exponential and law.scv > 1))


def two_branches(arrival_rate: float, service_rate: float) -> float:
    """Two branches, Poisson arrivals and exponential service: (4.8). Exact."""
    rate = positive(service_rate, "the service rate")
    traffic = positive(arrival_rate, "the arrival rate") / rate
    return (12 - traffic) / (8 * rate * (1 - traffic)) if traffic < 1 else math.inf


def nelson_tantawi(arrival_rate: float, service_rate: float, branches: int) -> float:
    """Nelson and Tantawi's (1988) scaling approximation for Poisson arrivals and exponential
    service: (4.16). It was fitted to 2 to 32 branches, and is exact for two."""
    two = two_branches(arrival_rate, service_rate)
    scale = light_traffic(_EXPONENTIAL, branches) / 1.5
    traffic = min(float(arrival_rate) / float(service_rate), 1)
    return (scale + 4 / 11 * (1 - scale) * traffic) * two

"""A queue with finite room, to which the heavy-traffic formulas do not apply."""

import functools
import math

import numpy as np

from mpiqueue.streams.law import Floats
from mpiqueue.theory.forecasts import Forecast

#: A queue that wanders over more places of waiting room than this gets no forecast.
_MOST_CELLS = 10**6
#: Brownian motion says nothing of a queue that is smoother than this.
_LEAST_VARIABILITY = 0.1
#: States that are this much less likely than the likeliest are left out.
_LOG_NEGLIGIBLE = -600


@functools.lru_cache(maxsize=256)
def finite_queue(
    traffic: float, servers: int, capacity: int, variability: float
) -> dict[str, Forecast]:
    """Each metric's mean and asymptotic variance for each arrival, in mean service times.

    They are exact for M/M/m/K, which has variability 2. Other variability stretches the waiting
    room and time alike, as it does for Brownian motion between two barriers. The result is empty
    where there is no forecast.
    """
    if not math.isfinite(variability):
        return {}
    room = capacity - servers
    scale = max(variability, _LEAST_VARIABILITY) / 2
    cells = round(room / scale)
    step = room / cells if cells else 0.0
    # Unless the traffic is near 1, the queue keeps to one end of a large room.
    cells = min(cells, math.ceil(1.1 * _LOG_NEGLIGIBLE / -(abs(math.log(traffic)) or 1e-99)))
    if cells > _MOST_CELLS:
        return {}
    occupied = room - step * cells if traffic > 1 else 0
    states = np.arange(servers + cells + 1)
    arrival, busy = traffic * servers, np.minimum(states, servers)
    logs = np.append(0, np.log(arrival / busy[1:]).cumsum())
    likely = logs > logs.max() + _LOG_NEGLIGIBLE
    chance = np.exp(logs[likely] - logs.max())
    chance /= chance.sum()
    waiting, busy, full = (
        (occupied + step * (states - busy))[likely],
        busy[likely],
        (states == states[-1])[likely],
    )

    def variance(holding: Floats, admitted: float = 0, lost: float = 0) -> Floats:
        """Of a reward with mean 0: some for each unit of time in a state, some at each arrival."""
        drift = chance * (holding + arrival * np.where(full, lost, admitted))
        # Sum from the nearer end, or rounding swamps the unlikely states.
        below, above = drift.cumsum()[:-1], drift[::-1].cumsum()[::-1][1:]
        flux = np.where(chance.cumsum()[:-1] < 0.5, -below, above)
        rise = flux / (arrival * chance[:-1])  # of the solution of Poisson's equation
        return scale * (chance[:-1] @ ((rise + admitted) ** 2 + rise**2) + chance @ full * lost**2)

    loss, flow = chance @ full, chance @ busy

    def time_average(values: Floats) -> Forecast:
        return Forecast(chance @ values, arrival**2 * variance(values - chance @ values))

    def customer_average(values: Floats) -> Forecast:
        mean = chance @ values / flow
        return Forecast(mean, variance(values, admitted=-mean) * (arrival / flow) ** 2)

    nothing = np.zeros(len(chance))
    return {
        "wait": customer_average(waiting),
        "delay": customer_average(waiting + busy),
        "length": time_average(waiting + busy),
        "utilisation": time_average(busy / servers),
        "throughput": Forecast(flow, arrival**2 * variance(nothing - flow, admitted=1)),
        "loss": Forecast(loss, variance(nothing, admitted=-loss, lost=1 - loss)),
    }

"""How long a queue that starts empty takes to reach steady state."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def relaxation(traffic: ArrayLike, variability: ArrayLike) -> NDArray[np.float64]:
    """Customers in one time unit of canonical reflected Brownian motion.

    Whitt (1989), section 4.6: that unit is b / (1 − ρ)² mean service times, where the variability
    b is the sum of the arrivals' and the services' scv. An idle or overloaded queue gets 0.
    """
    traffic = np.asarray(traffic, float)
    settles = (traffic > 0) & (traffic < 1)
    traffic, variability = np.where(settles, traffic, 0), np.where(settles, variability, 0)
    return traffic * variability / (1 - traffic) ** 2


def warmup_customers(traffic: ArrayLike, variability: ArrayLike, initial: int = 0) -> float:
    """Customers to leave out for queues in series, each of which settles after the one before.

    Whitt's rule of four units brings a queue's mean to within about 1% of steady state, and
    leaves a thirtieth of the bias of the empty start. Before that, `initial` customers who wait at
    the start must clear: the mean time for that, and three standard deviations.
    """
    units = relaxation(traffic, variability)
    customers = 4 * units.sum()
    if initial:
        traffic = np.asarray(traffic, float)
        clearing = initial / (1 - traffic.max(initial=0, where=traffic < 1))
        customers += clearing + 3 * np.sqrt(clearing * units.max())
    return float(np.ceil(customers))

"""The heavy-traffic variability of a queue's input, from a model or from data.

Equation numbers are those of Whitt (1989).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import amounts
from mpiqueue.streams.law import Floats


class Variability(NamedTuple):
    """The covariances (44) of long sums of gaps and of service times, each scaled to mean 1."""

    arrivals: float  #: c²_A
    service: float  #: c²_S
    covariance: float  #: c²_AS
    gap_mean: float
    service_mean: float

    @property
    def total(self) -> float:
        """c²_A + c²_S − 2c²_AS, which `gg1` takes."""
        return max(self.arrivals + self.service - 2 * self.covariance, 0.0)

    @property
    def traffic(self) -> float:
        return self.service_mean / self.gap_mean


def mixed_variability(
    rates: Floats, scvs: Floats, means: Floats, service_scvs: Floats
) -> Variability:
    """Independent streams with these asymptotic `scvs`, each with its own service time: (50)."""
    shares = rates / rates.sum()
    sizes = means / (shares @ means)
    return Variability(
        float(shares @ scvs),
        float(shares @ (sizes**2 * service_scvs + (sizes - 1) ** 2 * scvs)),
        float(shares @ ((1 - sizes) * scvs)),
        float(1 / rates.sum()),
        float(shares @ means),
    )


def packet_variability(
    batch: ArrayLike,
    gap: ArrayLike,
    idle: ArrayLike,
    service: ArrayLike,
    *,
    sources: ArrayLike = 1,
    batch_scv: ArrayLike | None = None,
    gap_scv: ArrayLike = 0,
    idle_scv: ArrayLike = 1,
    service_scv: ArrayLike = 0,
) -> Variability:
    """The packet queue, (49) to (51). Each argument has a value for each class, or one for all.

    A source sends a burst of `batch` packets, each followed by a `gap`, and is then `idle`; those
    and the `service` time are means. By default bursts are geometric, idle times exponential, and
    the rest fixed, as in section 6.2.
    """
    size = amounts(batch, "batch")
    if (size < 1).any():
        raise InputError("a burst has at least one packet", "batch", size.tolist())
    busy = size * amounts(gap, "gap")
    cycle = busy + amounts(idle, "idle")
    spread = np.add(1 - 1 / size if batch_scv is None else batch_scv, idle_scv)
    scvs = size * (1 - busy / cycle) ** 2 * spread + (busy / cycle) ** 2 * np.asarray(gap_scv)
    rates = amounts(sources, "sources") * size / cycle
    columns = np.broadcast_arrays(rates, scvs, amounts(service, "service", zero=False), service_scv)
    return mixed_variability(*(np.atleast_1d(column).astype(float) for column in columns))


def estimate_variability(
    gaps: ArrayLike, services: ArrayLike, *, block: int | None = None
) -> Variability:
    """Estimate (44) from each customer's gap between arrivals and service time, in order.

    It takes the covariances of sums over all runs of `block` customers, by default the square root
    of their number. Correlation that outlasts a block is missed; a longer block is noisier.
    """
    columns = [np.asarray(gaps, float), np.asarray(services, float)]
    if columns[0].ndim != 1 or columns[0].shape != columns[1].shape or len(columns[0]) < 2:
        raise InputError("expected one gap and one service time for each of 2 or more customers")
    data = np.array(columns)
    size, means = data.shape[1], data.mean(axis=1)
    if not (np.isfinite(data).all() and (data >= 0).all() and means.all()):
        raise InputError("gaps and service times must be finite, not negative, and not all 0")
    block = math.isqrt(size) if block is None else block
    if not 1 <= block <= size // 2:
        raise InputError(f"must be from 1 to half of the {size:,} customers", "block", block)
    walks = np.zeros((2, size + 1))
    np.cumsum(data / means[:, None] - 1, axis=1, out=walks[:, 1:])
    sums = walks[:, block:] - walks[:, :-block]
    # Measuring from the data's own means takes a share block/size from the variance.
    matrix = sums @ sums.T / (sums.shape[1] * block * (1 - block / size))
    return Variability(*map(float, (matrix[0, 0], matrix[1, 1], matrix[0, 1], *means)))

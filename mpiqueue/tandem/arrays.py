"""Departure times from a user's own arrival and service times."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.native.scan import recursion


def departures(arrivals: ArrayLike, services: ArrayLike) -> NDArray[Any]:
    """When each customer leaves each of some FIFO queues in series that start empty.

    `arrivals` holds the times of arrival at the first queue, in order. `services` is [customer]
    for one queue or [customer, queue] for several, and the result has the same shape. Integers
    give integers and all else floats, equal to the bit to the plain recursion
    D(k, n) = max(D(k − 1, n), D(k, n − 1)) + V(k, n).
    """
    times, work = _numbers(arrivals, "arrivals"), _numbers(services, "services")
    if times.ndim != 1 or work.ndim not in (1, 2) or len(work) != len(times):
        raise InputError(
            "expected arrivals [customer] and services [customer] or [customer, queue], "
            f"not shapes {times.shape} and {work.shape}"
        )
    if (early := np.flatnonzero(times[1:] < times[:-1])).size:
        index = early[0] + 1
        raise InputError(f"arrivals[{index}] is before arrivals[{index - 1}]; sort them")
    if work.size and work.min() < 0:
        raise InputError(f"services{np.argwhere(work < 0)[0].tolist()} is negative")
    whole = times.dtype.kind != "f" and work.dtype.kind != "f"
    if whole and work.size and max(float(times[-1]), 0) + work.sum(dtype=float) > 9e18:
        raise InputError("the departure times could overflow 64-bit integers; pass floats")
    dtype = np.int64 if whole else np.float64
    table = np.ascontiguousarray(work[:, None] if work.ndim == 1 else work, dtype)
    return recursion(np.ascontiguousarray(times, dtype), table).reshape(work.shape)


def _numbers(values: ArrayLike, name: str) -> NDArray[Any]:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; fill them in or leave them out")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be real numbers, not {array.dtype}")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError(f"{name}{np.argwhere(~np.isfinite(array))[0].tolist()} is not finite")
    return array

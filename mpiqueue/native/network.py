"""The kernels for networks (src/network_*.c, whose comments say what each does).

Every array is contiguous, and holds int64 unless it is said otherwise.
"""

import ctypes
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.library import address, kernel
from mpiqueue.native.scan import Ticks

#: The columns of a row of sums. Wait and delay have their first four powers.
SERVED, BUSY, WAIT, DELAY, COLUMNS = 0, 1, slice(2, 6), slice(6, 10), 10
#: `keep` may write this many items beyond those that it keeps.
OVERRUN = 8
_ABREAST = 4

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p


def _call(name: str, *arguments: NDArray[Any] | int | None) -> int:
    """Call a kernel with arrays and whole numbers. Its result is noise unless it has one."""
    letters, words = "", []
    for argument in arguments:
        if argument is None or isinstance(argument, np.ndarray):
            letters += "p"
            words.append(address(argument))
        else:
            letters += "i"
            words.append(argument)
    return kernel(f"network_{name}", f"{letters}>i")(*words)


def accumulate(gaps: Ticks, entries: Ticks, last: int) -> int:
    return _call("accumulate", gaps, entries, len(gaps), last)


def pick(departures: Ticks, ways: Ticks, way: int) -> tuple[Ticks, int]:
    out = np.empty_like(departures)
    return out, _call("pick", departures, ways, way, len(ways), out)


def keep(departures: Ticks, table: Ticks, out: Ticks) -> int:
    """Copy the customers not lost from `table` [row, customer], with `departures` as first row."""
    for row in range(1, len(table)):
        kept = _call("keep", departures, table[row], len(departures), out[0], out[row])
    return kept


def sort(table: Ticks, out: Ticks) -> None:
    """Sort `table` [row, customer] into `out` by its first row and then its last, stably."""
    count = table.shape[1]
    if not count:
        return
    order, buckets = np.empty(count, np.int32), np.empty(2 * count, np.int32)
    if _call("order", table[0], table[-1], count, out[0], order, buckets):
        for row in range(1, len(table)):
            _call("take", table[row], order, count, out[row])
    else:
        out[:] = table[:, np.lexsort((table[-1], table[0]))]


def tally(
    arrivals: Ticks,
    services: Ticks | None,
    departures: Ticks,
    cuts: Ticks,
    sums: NDArray[np.float64],
    latest: Ticks,
    bins: Ticks | None,
) -> None:
    """Add to `sums` [stretch, column], `latest` [stretch] and `bins` [2, stretch, bin]."""
    waits, delays = (None, None) if bins is None else bins
    _call("tally", arrivals, services, departures, cuts, len(latest), sums, latest, waits, delays)


def reduce(arrivals: Ticks, services: Ticks, pair: Ticks) -> None:
    _call("reduce", arrivals, services, len(arrivals), pair)


def replay(arrivals: Ticks, services: Ticks, last: int, departures: Ticks) -> int:
    return _call("replay", arrivals, services, len(arrivals), last, departures)


def merge(arrivals: Ticks, departures: Ticks, own: int) -> tuple[Ticks, int]:
    positions = np.empty_like(arrivals)
    return positions, _call(
        "merge", arrivals, len(arrivals), departures, len(departures), own, positions
    )


def steps(positions: Ticks, out: NDArray[np.int8]) -> None:
    _call("steps", positions, len(positions), len(out), out)


def walk(steps: NDArray[np.int8], capacity: int, length: int) -> int:
    return _call("walk", steps, len(steps), capacity, length)


def length_map(positions: Ticks, capacity: int, out: Ticks) -> None:
    _call("length_map", positions, len(positions), capacity, out)


def match(
    arrivals: Ticks,
    positions: Ticks,
    offered: Ticks,
    capacity: int,
    length: int,
    services: Ticks,
    departures: Ticks,
) -> int:
    count = len(arrivals)
    return _call(
        "match", arrivals, positions, count, offered, capacity, length, services, departures
    )


class _Batches(ctypes.Structure):
    _fields_ = (
        ("count", _INT),
        ("width", _INT),
        ("cuts", _POINTER),
        ("starts", _POINTER),
        ("finals", _POINTER),
        ("arrivals", _POINTER),
        ("services", _POINTER),
        ("departures", _POINTER),
        ("steps", _POINTER),
        ("scratch", _POINTER),
        ("servers", _INT),
        ("capacity", _INT),
        ("service", _INT),
        ("opening", _INT),
    )


class Batches:
    """One rank's batches at one station: `batches` in src/network.h, whose fields it takes."""

    def __init__(
        self,
        kind: Literal["exact", "lengths", "regular"],
        cuts: Ticks,
        width: int = 1,
        **fields: NDArray[Any] | int,
    ) -> None:
        count = len(cuts) - 1
        self.starts = np.zeros((count, width), np.int64)
        self.finals = np.zeros((count + 1, width), np.int64)
        fields |= {"cuts": cuts, "starts": self.starts, "finals": self.finals}
        if kind == "exact" and count:
            lists = _ABREAST if count >= _ABREAST else 1
            fields["scratch"] = np.empty(lists * (width + cuts[1] + 3), np.int64)
        self._kind, self._alive = kind, fields
        words = {k: address(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()}
        self._c = _Batches(count=count, width=width, **words)
        self._address = ctypes.addressof(self._c)

    def guess(self) -> None:
        """Compute every batch from the guess at its start that `finals` holds."""
        kernel(f"network_{self._kind}_guess", "p")(self._address)

    def correct(self) -> int:
        """One more iteration. Gives how many batches had a new start."""
        if self._kind == "exact":
            return kernel("network_exact_correct", "pi>i")(self._address, False)
        return kernel(f"network_{self._kind}_correct", "p>i")(self._address)

    def sweep(self) -> int:
        """Correct exact batches one after the other, each from the new end of the last."""
        return kernel("network_exact_correct", "pi>i")(self._address, True)

    def hasten(self, openings: Ticks, cut_short: Ticks) -> None:
        run = kernel("network_hasten", "pppi")
        run(self._address, address(openings), address(cut_short), len(openings))

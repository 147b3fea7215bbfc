"""The kernels for networks (src/network_*.c, whose comments say what each does).

Every array is contiguous, and holds int64 unless it is said otherwise.
"""

import ctypes
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiqueue.native.library import kernel
from mpiqueue.native.scan import Ticks

#: The columns of a row of sums. Wait and delay have their first four powers.
SERVED, BUSY, WAIT, DELAY, COLUMNS = 0, 1, slice(2, 6), slice(6, 10), 10
#: `keep` may write this many items beyond those that it keeps.
OVERRUN = 8
_ABREAST = 4

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p
#: A round makes dozens of calls with caches gone cold, so each must be lean. This is a quicker
#: way to an address than `library.address`, for arrays that can be written.
_BYTES: Any = ctypes.c_char * 0
_view = _BYTES.from_buffer
_bound: dict[str, Callable[..., int]] = {}


def rebind() -> None:
    """Take the kernels from the instruction set now in force."""
    _bound.clear()


def _call(name: str, *arguments: Any) -> int:
    """Call a kernel with arrays and whole numbers. Its result is noise unless it has one."""
    if name not in _bound:
        letters = "".join("i" if isinstance(x, int | np.integer) else "p" for x in arguments)
        _bound[name] = kernel(f"network_{name}", f"{letters}>i")
    return _bound[name](*[_view(x) if type(x) is np.ndarray else x for x in arguments])


def aligned(rows: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
    """An empty table that starts on a cache line, as vectors are slow to store across two."""
    raw: NDArray[Any] = np.empty(rows * count + 64, dtype)
    skip = -ctypes.addressof(_view(raw)) % 64 // raw.itemsize
    return raw[skip : skip + rows * count].reshape(rows, count)


def accumulate(gaps: Ticks, entries: Ticks, last: int) -> bool:
    return bool(_call("accumulate", gaps, entries, len(gaps), last))


def pick(departures: Ticks, ways: Ticks, way: int) -> tuple[Ticks, int]:
    out = np.empty_like(departures)
    return out, _call("pick", departures, ways, way, len(ways), out)


def keep(departures: Ticks, rows: Ticks | list[Ticks], out: Ticks) -> int:
    """Fill `out` [row, customer] with the departures of those not lost, and then their `rows`."""
    for index, row in enumerate(rows, 1):
        kept = _call("keep", departures, row, len(departures), out[0], out[index])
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
    *,
    by_starts: bool = False,
) -> None:
    """Add to `sums` [stretch, column], `latest` [stretch] and `bins` [2, stretch, bin]."""
    waits, delays = (None, None) if bins is None else bins
    into = (sums, latest, int(by_starts), waits, delays)
    _call("tally", arrivals, services, departures, cuts, len(latest), *into)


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
        self._kind, self._alive, self._c = kind, fields, _Batches(count, width)
        for name, value in fields.items():
            word = ctypes.addressof(_view(value)) if isinstance(value, np.ndarray) else value
            setattr(self._c, name, word)
        self._pointer = ctypes.byref(self._c)

    def guess(self) -> None:
        """Compute every batch from the guess at its start that `finals` holds."""
        _call(f"{self._kind}_guess", self._pointer)

    def correct(self) -> int:
        """One more iteration. Gives how many batches had a new start."""
        return _call(f"{self._kind}_correct", self._pointer)

    def sweep(self) -> int:
        """Correct exact batches one after the other, each from the new end of the last."""
        return _call("exact_sweep", self._pointer)

    def review(self, guesses: Ticks, missed: Ticks, final: Ticks | None) -> int:
        return _call("exact_review", self._pointer, guesses, missed, final)

    def hasten(self, openings: Ticks, cut_short: Ticks) -> None:
        _call("hasten", self._pointer, openings, cut_short, len(openings))

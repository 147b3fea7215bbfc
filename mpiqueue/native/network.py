"""The kernels for networks (src/network_*.c, whose comments say what each does).

Every array is contiguous, and holds int64 unless it is said otherwise.
"""

import ctypes
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiqueue.errors import Error
from mpiqueue.native import interrupt
from mpiqueue.native.draw import TOO_LONG
from mpiqueue.native.library import kernel
from mpiqueue.native.scan import Ticks

_SUMS = np.dtype(
    [(name, np.float64) for name in ("arrived", "served", "busy")]
    + [(name, np.float64, 4) for name in ("wait", "delay")]
)
#: `row` in src/network.h.
ROW = np.dtype(
    [(name, _SUMS) for name in ("stays", "responses")]
    + [(name, np.float64) for name in ("elapsed", "iterations", "unjoined")]
)
#: The words of `report` there. The latest times come last.
PASSES, UNJOINED, LATEST = 2, 3, 4
#: `keep` may write this many items beyond those that it keeps.
OVERRUN = 8
#: The word of a station's news that counts the ranks that were interrupted.
STOPPED = 0
_ABREAST = 4

#: Times for a kernel to draw: `Samplers.address`, index, seed, replication, stream and first.
Supply = tuple[int, int, int, int, int, int]

#: A round makes dozens of calls with caches gone cold, so each must be lean. This is a quicker
#: way to an address than `library.address`, for arrays that can be written, even empty ones.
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


def address(array: NDArray[Any]) -> int:
    return ctypes.addressof(_view(array))


def aligned(rows: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
    """An empty table that starts on a cache line, as vectors are slow to store across two."""
    raw: NDArray[Any] = np.empty(rows * count + 64, dtype)
    skip = -address(raw) % 64 // raw.itemsize
    return raw[skip : skip + rows * count].reshape(rows, count)


def _check(fits: int | None) -> None:
    """None is from a kernel that was interrupted."""
    if fits == 0:
        raise Error(TOO_LONG)


def accumulate(gaps: Ticks, last: int) -> None:
    _check(_call("accumulate", gaps, len(gaps), last))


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


def close(
    reports: Ticks,
    offsets: Ticks,
    now: int,
    served: Ticks,
    clocks: Ticks,
    rows: NDArray[np.float64] | None,
) -> None:
    shape = (len(reports), len(clocks), len(offsets) - 1)
    _call("close", reports, *shape, offsets, now, served, clocks, rows)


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


def _words(names: str) -> list[tuple[str, Any]]:
    """The fields of a structure, which are all numbers or addresses of 64 bits. Whoever sets an
    address keeps its array alive."""
    return [(name, ctypes.c_uint64) for name in names.split()]


class Batches(ctypes.Structure):
    """One rank's batches at one station: `batches` in src/network.h."""

    _fields_ = _words(
        "count width before cuts _starts _finals _guesses arrivals services departures steps "
        "scratch servers capacity service"
    )

    def __init__(
        self, kind: Literal["exact", "lengths", "regular"], cuts: Ticks, width: int, **fields: Any
    ) -> None:
        count = len(cuts) - 1
        self.starts, self.finals, guesses = np.zeros((3, count + 1, width), np.int64)
        fields |= {"cuts": cuts, "_starts": self.starts, "_finals": self.finals}
        if kind == "exact" and count:
            scratch = np.empty(min(count, _ABREAST) * (width + cuts[1] + 4), np.int64)
            fields |= {"_guesses": guesses, "scratch": scratch}
        self._kind, self._alive = kind, fields
        words = {name: address(x) if type(x) is np.ndarray else x for name, x in fields.items()}
        super().__init__(count, width, **words)

    def guess(self) -> None:
        """The first pass. But for exact's, it starts each batch from what `finals` holds."""
        self._pass("guess")

    def correct(self) -> int:
        """One more iteration. Gives how many batches had a new start."""
        return self._pass("correct") or 0

    def _pass(self, name: str) -> int | None:
        if self._kind == "exact":  # which can be slow, with many servers
            return interrupt.call(_call, f"exact_{name}", ctypes.byref(self))
        return _call(f"{self._kind}_{name}", ctypes.byref(self))

    def hasten(self, openings: Ticks, cut_short: Ticks) -> None:
        _call("hasten", ctypes.byref(self), openings, cut_short, len(openings))


class Outlet(ctypes.Structure):
    """Where a station's customers are tallied and where they go: `outlet` in src/network.h."""

    _fields_ = _words(
        "stretches offsets items before rows told wait_bins delay_bins response_bins "
        "by_starts leaving arrivals entries sizes next_times next_entries next_sizes start end"
    )

    def discharge(self, services: Ticks, departures: Ticks) -> None:
        _call("discharge", ctypes.byref(self), len(departures), services, departures)

    def leave(self, departures: Ticks) -> None:
        """Tally only the responses, of those who are not marked as lost."""
        _call("leave", ctypes.byref(self), len(departures), departures)


class Station(ctypes.Structure):
    """A rank's visit to an exact station: `station` in src/network_station.c."""

    _fields_ = _words(
        "items batches before count width servers capacity arrivals services departures to "
        "laws law seed replication stream first room"
    )

    def hold(self, services: Ticks, departures: Ticks) -> None:
        self.services, self.departures = address(services), address(departures)

    def stream_to(self, outlet: Outlet, supply: Supply) -> None:
        self.to = ctypes.addressof(outlet)
        self.laws, self.law, self.seed, self.replication, self.stream, self.first = supply

    def open(self, inside: Ticks) -> tuple[Ticks, Ticks, Ticks]:
        """Gives the messages: a state from the rank before, one for the next, and the news."""
        room = self._room = np.empty(_call("station_room", ctypes.byref(self)), np.int64)
        self.room, width = address(room), self.width
        _check(interrupt.call(_call, "station_open", ctypes.byref(self), inside, len(inside)))
        end, self._news = room[width : 2 * width], room[2 * width : 3 * width + self.batches + 5]
        if interrupt.stopped():
            end.fill(0)  # the next rank must still be handed a valid state
        return room[:width], end, self._news

    def settle(self) -> None:
        _check(interrupt.call(_call, "station_settle", ctypes.byref(self)))
        self._news[STOPPED] = interrupt.stopped()

    def close(self) -> int:
        return _call("station_close", ctypes.byref(self))

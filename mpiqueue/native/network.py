"""The kernels for feed-forward networks. Their contracts are in src/feedforward/.

Every array is contiguous and writable, and holds int64 unless it is said otherwise.
"""

import ctypes
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error
from mpiqueue.native import interrupt
from mpiqueue.native.draw import TOO_LONG
from mpiqueue.native.library import address, as_pointer, kernel
from mpiqueue.native.mirror import mirror_values, mirrors
from mpiqueue.native.scan import Ticks

_HEADER, _STATION = "feedforward/network.h", "feedforward/station.c"

_SUMS = np.dtype(
    [(name, np.float64) for name in ("arrived", "served", "busy")]
    + [(name, np.float64, 4) for name in ("wait", "delay")]
)
#: The tallies of one stretch of customers at one place.
ROW = np.dtype(
    [(name, _SUMS) for name in ("stays", "responses")]
    + [(name, np.float64) for name in ("elapsed", "iterations", "unjoined")]
)
mirrors(_HEADER, "sums")(_SUMS)
mirrors(_HEADER, "row")(ROW)
#: Words of a rank's `report` on a place. The latest times come last.
PASSES, UNJOINED, LATEST = 2, 3, 4
#: `keep` may write this many items beyond those that it keeps: the widest vector's.
OVERRUN = 8
#: Of a station's `pass_outcome`: the word that counts interrupted ranks, and those before `wrong`.
STOPPED, _OUTCOME_WORDS = 0, 4
mirror_values(
    _STATION,
    {
        "offsetof(report, passes)": 8 * PASSES,
        "offsetof(report, unjoined)": 8 * UNJOINED,
        "offsetof(report, latest)": 8 * LATEST,
        "offsetof(pass_outcome, stopped)": 8 * STOPPED,
        "offsetof(pass_outcome, wrong)": 8 * _OUTCOME_WORDS,
    },
)

OUT_OF_RANGE = "the backlog passed the clock's range; run fewer customers"

#: Times for a kernel to draw: `Samplers.address`, index, seed, replication, stream and first.
Supply = tuple[int, int, int, int, int, int]

#: The kernels by name. A round makes dozens of calls, so the look-up must be quick.
_bound: dict[str, Callable[..., int]] = {}


def rebind() -> None:
    """Take the kernels from the instruction set now in force."""
    _bound.clear()


def call(name: str, *arguments: Any) -> int:
    """Call a kernel with arrays and whole numbers.

    The result is read as an int64, so it must be ignored if the C function returns void.
    """
    if name not in _bound:
        letters = "".join("i" if isinstance(x, int | np.integer) else "p" for x in arguments)
        _bound[name] = kernel(f"network_{name}", f"{letters}>i")
    return _bound[name](*[as_pointer(x) if type(x) is np.ndarray else x for x in arguments])


def check(fits: int | None) -> None:
    """Raise if a kernel found a time beyond the clock's range. An interrupted one gives None."""
    if fits == 0:
        raise Error(TOO_LONG)


def close(
    reports: Ticks,
    offsets: Ticks,
    now: int,
    served: Ticks,
    clocks: Ticks,
    rows: NDArray[np.float64] | None,
) -> None:
    """End a round: from all the ranks' reports, add to `served` and move the `clocks` on."""
    shape = (len(reports), len(clocks), len(offsets) - 1)
    call("close", reports, *shape, offsets, now, served, clocks, rows)


def reduce(arrivals: Ticks, services: Ticks, pair: Ticks) -> None:
    """The max-plus scan's first step: write the customers' (work, finish) to `pair`."""
    call("reduce", arrivals, services, len(arrivals), pair)


def replay(arrivals: Ticks, services: Ticks, last: int, departures: Ticks) -> int:
    """The scan's last step: fill `departures`, which follow `last`. Gives the final one."""
    return call("replay", arrivals, services, len(arrivals), last, departures)


def merge(arrivals: Ticks, departures: Ticks, own: int) -> tuple[Ticks, int]:
    """Each arrival's position among all events, and the greatest length of the queue."""
    positions = np.empty_like(arrivals)
    return positions, call(
        "merge", arrivals, len(arrivals), departures, len(departures), own, positions
    )


def steps(positions: Ticks, out: NDArray[np.int8]) -> None:
    """Fill `out` with each event's change of the length: 1 or -1."""
    call("steps", positions, len(positions), len(out), out)


def walk(steps: NDArray[np.int8], capacity: int, length: int) -> int:
    """The length after these steps, kept between 0 and the capacity."""
    return call("walk", steps, len(steps), capacity, length)


def length_map(positions: Ticks, capacity: int, out: Ticks) -> None:
    """Write the (shift, low, high) with which these events map one length to the next."""
    call("length_map", positions, len(positions), capacity, out)


def match(
    arrivals: Ticks,
    positions: Ticks,
    offered: Ticks,
    capacity: int,
    length: int,
    services: Ticks,
    departures: Ticks,
) -> int:
    """PSM-D's last step: fill `services` and `departures`. Gives the final length."""
    count = len(arrivals)
    return call(
        "match", arrivals, positions, count, offered, capacity, length, services, departures
    )


def words(names: str) -> list[tuple[str, Any]]:
    """The fields of a structure, which are all numbers or addresses of 64 bits. Whoever sets an
    address keeps its array alive."""
    return [(name, ctypes.c_uint64) for name in names.split()]


@mirrors(_HEADER, "segments")
class Segments(ctypes.Structure):
    """One rank's segments at one station, which Wang and Abrams call batches."""

    #: The kernels of each kind: full state matching, PSM-D's phase two, and PSM-S.
    _METHODS: ClassVar[dict[str, str]] = {"exact": "exact", "lengths": "psm_d", "regular": "psm_s"}
    _fields_ = words(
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
            scratch = np.empty(
                call("scratch_words", count, width, fields["servers"], cuts[1] + 1), np.int64
            )
            fields |= {"_guesses": guesses, "scratch": scratch}
        self._kind, self._alive = kind, fields
        values = {name: address(x) if type(x) is np.ndarray else x for name, x in fields.items()}
        super().__init__(count, width, **values)

    def guess(self) -> None:
        """The first pass. Exact segments start empty, and the other kinds from `finals`."""
        self._pass("guess")

    def correct(self) -> int:
        """One more iteration. Gives how many segments had a new start."""
        return self._pass("correct") or 0

    def _pass(self, name: str) -> int | None:
        if self._kind == "exact":  # which can be slow, with many servers
            return interrupt.call(call, f"exact_{name}", ctypes.byref(self))
        return call(f"{self._METHODS[self._kind]}_{name}", ctypes.byref(self))

    def shorten_services(self, openings: Ticks, cut_short: Ticks) -> None:
        """PSM-S: bring departures forward by the services that later segments cut short."""
        call("shorten_services", ctypes.byref(self), openings, cut_short, len(openings))


@mirrors(_HEADER, "outlet")
class Outlet(ctypes.Structure):
    """Where a station's customers are tallied and where they go."""

    __slots__ = ()  # so that a misspelt field is an error
    _fields_ = words(
        "stretches offsets items before rows report wait_bins delay_bins response_bins "
        "levels targets target_count "
        "by_starts leaving arrivals entries sizes next_times next_entries next_sizes start end"
    )

    def discharge(self, services: Ticks, departures: Ticks) -> None:
        """Tally these customers, and pass on those who were served."""
        call("discharge", ctypes.byref(self), len(departures), services, departures)

    def stream_unlimited(self, count: int, last: int, supply: Supply) -> int:
        """Serve and discharge `count` arrivals at one server with unlimited room, whose latest
        departure is `last`. Gives the new one."""
        last = call("stream_unlimited", ctypes.byref(self), count, last, *supply)
        check(last >= 0)
        return last

    def leave(self, departures: Ticks) -> None:
        """Tally only the responses, of those who are not marked as lost."""
        call("leave", ctypes.byref(self), len(departures), departures)


@mirrors(_STATION, "station")
class Station(ctypes.Structure):
    """A rank's visit to an exact station. Call `open`, and then `settle` and `close` in turn."""

    _fields_ = words(
        "items total before count width servers capacity arrivals services departures to "
        "laws law seed replication stream first workspace"
    )

    def hold(self, services: Ticks, departures: Ticks) -> None:
        """Keep every departure, in `departures`."""
        self.services, self.departures = address(services), address(departures)

    def stream_to(self, outlet: Outlet, supply: Supply) -> None:
        """Draw the services in the kernel, and send the departures straight to the outlet."""
        self.to = ctypes.addressof(outlet)
        self.laws, self.law, self.seed, self.replication, self.stream, self.first = supply

    def open(self, inside: Ticks) -> tuple[Ticks, Ticks, Ticks]:
        """Simulate every segment from a guessed start.

        Gives the buffers of three messages: the state from the rank before, the state for the next
        rank, and the outcome of a pass, which the ranks add up.
        """
        space = self._space = np.empty(call("station_words", ctypes.byref(self)), np.int64)
        self.workspace, width = address(space), self.width
        check(interrupt.call(call, "station_open", ctypes.byref(self), inside, len(inside)))
        end = space[width : 2 * width]
        self._outcome = space[2 * width : 3 * width + _OUTCOME_WORDS + self.total + 1]
        if interrupt.stopped():
            end.fill(0)  # the next rank must still be sent a valid state
        return space[:width], end, self._outcome

    def settle(self) -> None:
        """Correct the segments for the state received, and write this rank's outcome."""
        check(interrupt.call(call, "station_settle", ctypes.byref(self)))
        self._outcome[STOPPED] = interrupt.stopped()

    def close(self) -> int:
        """From the summed outcome: the passes taken, 0 if another is needed, or -1 if some rank
        needs arrivals that it has overwritten."""
        return call("station_close", ctypes.byref(self))

"""The kernel for short runs of a feed-forward network. Its contract is src/feedforward/short.h."""

import ctypes
from typing import Any

from mpiqueue.core.errors import Error
from mpiqueue.native import interrupt
from mpiqueue.native.draw import TOO_LONG
from mpiqueue.native.mirror import mirror_values, mirrors
from mpiqueue.native.network import OUT_OF_RANGE, call, words

_HEADER = "feedforward/short.h"
NO_LAW = -1
#: The words of an `extent`.
DEPARTURES, DEPARTURE_COUNT, HELD, HELD_COUNT = range(4)
_FAILURES = {1: TOO_LONG, 2: OUT_OF_RANGE}
_NO_MEMORY = 3
mirror_values(
    "feedforward/short.c",
    {"NO_LAW": NO_LAW, "sizeof(extent)": 8 * 4}
    | {"TOO_LONG": 1, "OUT_OF_RANGE": 2, "NO_MEMORY": _NO_MEMORY}
    | {
        f"offsetof(extent, {name})": 8 * word
        for word, name in enumerate(["departures", "departure_count", "held", "held_count"])
    },
)


def _reals(names: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_double) for name in names.split()]


@mirrors(_HEADER, "router")
class Router(ctypes.Structure):
    _fields_ = words("count ways chance slots slot_count cycle")


@mirrors(_HEADER, "short_source")
class Source(ctypes.Structure):
    _fields_ = (
        ("to", Router),
        *words("gap_law size_law gap_stream size_stream route_stream"),
        *_reals("share scv"),
    )


@mirrors(_HEADER, "short_station")
class Station(ctypes.Structure):
    _fields_ = (
        ("to", Router),
        *words("law service_stream route_stream servers capacity segments"),
        *words("merges entrance by_starts"),
        *_reals("scale"),
    )


@mirrors(_HEADER, "lists")
class Lists(ctypes.Structure):
    _fields_ = words("extents departures held")


@mirrors(_HEADER, "short_run")
class Run(ctypes.Structure):
    __slots__ = ()  # so that a misspelt field is an error
    _fields_ = (
        *words("source_count station_count sized sources stations order laws seed"),
        *words("segments drains range first count stretches offsets"),
        *words("epoch sent last totals latest recent"),
        ("before", Lists),
        ("after", Lists),
        *words("rows bins lengths longest levels targets target_count"),
    )

    def simulate(self) -> bool:
        """Whether it finished, rather than being interrupted."""
        outcome = interrupt.call(call, "short_runs", ctypes.byref(self))
        if outcome == _NO_MEMORY:
            raise MemoryError
        if outcome:
            raise Error(_FAILURES[outcome])
        return outcome is not None

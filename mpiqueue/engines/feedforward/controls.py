"""The pass over a station's round that gives the sums for control variates."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.feedforward.exact import StationRound
from mpiqueue.native.library import address, kernel
from mpiqueue.native.mirror import mirrors
from mpiqueue.native.scan import Ticks
from mpiqueue.streams.clock import RANGE

_NAMES = "arrived served idle idle_square backlog served_backlog work busy added gap_square"
#: src/feedforward/controls.c explains each.
SUMS = np.dtype([(name, np.float64) for name in _NAMES.split()])
mirrors("feedforward/controls.c", "backlog_sums")(SUMS)
#: A `station_load` starts with the last arrival and that one's origin. The servers' times follow.
_HEAD = 2


def load_words(servers: Sequence[int]) -> int:
    """The room for the load of any of some stations between rounds. That is 1 if anyone has come,
    and then a `station_load` whose other times count from its first."""
    return 1 + _HEAD + max(servers) if servers else 0


def rebased_loads(loads: Ticks, now: int) -> Ticks:
    """Loads [..., word] with the clock moved on to `now`."""
    if loads.size:
        loads = loads.copy()
        loads[..., 1] = (np.maximum(loads[..., 1], now - RANGE) - now) * loads[..., 0]
    return loads


def tally(
    visit: StationRound, origins: Ticks, cuts: Ticks, load: Ticks, out: NDArray[np.float64]
) -> None:
    """Write the SUMS of this rank's customers between each two `cuts`, and move `load` on to the
    end of the round. Collective."""
    ranks, servers, count = visit.ranks, visit.servers, len(visit.arrivals)
    seen, load = load[:1], load[1 : 1 + _HEAD + servers]
    load[1:] += load[0]
    own = load
    if ranks.size > 1:
        # The servers are free at the latest departures so far, whoever served those customers.
        mine = np.full(len(load), np.iinfo(np.int64).min)
        if count:
            mine[:_HEAD] = visit.arrivals[-1], origins[-1]
            late = visit.departures[visit.departures >= max(visit.departures[-servers:].min(), 0)]
            late = late if count >= servers else visit.departures[visit.departures >= 0]
            mine[_HEAD:] = np.sort(np.append(mine[_HEAD:], late))[-servers:]
        loads = np.vstack([load, ranks.gather(mine)])
        own, load[:] = _joined(loads[: ranks.rank + 1]), _joined(loads)
    follow = kernel("network_backlog", "piippppp")
    for row, (low, high) in zip(out, itertools.pairwise(cuts.tolist()), strict=True):
        if high > low:
            columns = visit.arrivals, origins, visit.services, visit.departures
            follow(
                address(own),
                servers,
                high - low,
                *(address(x[low:]) for x in columns),
                address(row),
            )
    seen[0] = 1
    load[1:] -= load[0]
    np.maximum(load[_HEAD:], 0, out=load[_HEAD:])


def _joined(loads: Ticks) -> Ticks:
    """The load after consecutive parts, from each part's own [part, word]."""
    free = np.sort(loads[:, _HEAD:], axis=None)[_HEAD - loads.shape[1] :]
    return np.append(loads[:, :_HEAD].max(axis=0), free)

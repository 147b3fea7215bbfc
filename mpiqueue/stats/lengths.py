"""The time spent at each queue length, by merging a slice's arrivals with its departures.

Greenberg, Schlunk and Whitt (1992), section 5; Wang and Abrams (1992), section 2. Who is inside
when a slice begins depends on earlier slices. Lengths are counted up to a limit, so only that
many earlier departures matter, and one more scan brings them.
"""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.scan import Ticks, time_at_lengths
from mpiqueue.parallel.group import Group


def _keep_latest(earlier: Ticks, later: Ticks) -> None:
    later[:] = np.sort(np.hstack([earlier, later]))[:, -later.shape[1] :]


class RecentTimes:
    """Gives each slice of a rising sequence the `longest` times that come before it."""

    def __init__(self, group: Group, longest: int) -> None:
        self._leader = group.leader
        self._mine, self._preceding = np.zeros((2, 1, longest), np.int64)
        self._scan = group.scanner(self._mine, self._preceding, _keep_latest)

    def extend(self, recent: Ticks, times: Ticks) -> Ticks:
        """`times` with those before them in front. Collective.

        On entry `recent` holds the times before the whole round; on return, this slice's latest.
        """
        longest = len(recent)
        before = recent if self._leader else np.zeros(longest, np.int64)
        self._mine[0] = np.concatenate([before, times[-longest:]])[-longest:]
        self._scan()
        extended = np.concatenate([recent if self._leader else self._preceding[0], times])
        recent[:] = extended[-longest:]
        return extended


def slice_lengths(arrivals: Ticks, departures: Ticks, longest: int) -> Ticks:
    """Ticks at each length until a slice's last arrival, from two results of `extend`."""
    return time_at_lengths(arrivals[longest:], departures, int(arrivals[longest - 1]))


def draining_lengths(last_arrival: Ticks, recent: Ticks) -> NDArray[np.float64]:
    """Ticks at each length from the last arrival [...] to the last of `recent` [..., longest]."""
    now = last_arrival[..., None]
    spans = np.diff(np.maximum(recent, now), prepend=now)
    return np.concatenate([np.zeros(now.shape), spans[..., ::-1]], axis=-1)

"""What a network carries from one round to the next, and its form as an engine's plain arrays."""

from dataclasses import dataclass

import numpy as np

from mpiqueue.engines.feedforward.controls import rebased_loads
from mpiqueue.engines.feedforward.exact import Queue
from mpiqueue.engines.feedforward.flow import ENTRY
from mpiqueue.model.layout import EXIT
from mpiqueue.native.mirror import mirror_values
from mpiqueue.native.scan import Ticks
from mpiqueue.stats.lengths import draining_lengths
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import RANGE

#: The rows of `State.totals`.
ARRIVED, SERVED = 0, 1
_PLAIN = ("sent", "last", "totals", "latest", "recent", "loads")
_WORD = 2**62
mirror_values("feedforward/short.c", {"1L << EPOCH_BITS": _WORD, "SERVED": SERVED, "EXIT": EXIT})


def rebased(held: Ticks, now: int) -> Ticks:
    """Customers who are held back, with the clock moved on to `now`."""
    return np.vstack([held[: ENTRY + 1] - now, held[ENTRY + 1 :]]) if held.size else held


def owed(packed: Arrays) -> Arrays:
    """An engine's `remainder`: the customers so far at each place, those who are held back, and
    the time at each length while the stations drain."""
    sums = {"totals": packed["totals"], "inside": packed["counts"][..., 2].sum(axis=1)}
    if (recent := packed["recent"]).size:
        lengths = draining_lengths(recent[..., 0], recent[..., 1:])
        sums["length"] = np.pad(lengths, [(0, 0), (0, 1), (0, 0)])
    return sums


@dataclass
class State:
    """Every rank has the whole of it. Times count from `epoch`, the last arrival from outside."""

    epoch: int
    sent: Ticks  #: [source]: customers so far
    last: Ticks  #: [source]: when the last one came
    totals: Ticks  #: [ARRIVED or SERVED, place], since the start
    latest: Ticks  #: [place]: how far its time has been counted
    #: [station, 1 + longest], for lengths: how far they are counted, and the latest departures
    recent: Ticks
    loads: Ticks  #: [station, ...], for control variates: see `controls.load_words`
    queues: list[Queue]
    held: list[Ticks]  #: for each station, the customers who wait for their turn in a merge

    @classmethod
    def empty(cls, sources: int, stations: int, rows: int, recent: int, load: int) -> "State":
        def zeros(*shape: int) -> Ticks:
            return np.zeros(shape, np.int64)

        return cls(
            0,
            zeros(sources),
            zeros(sources),
            zeros(2, stations + 1),
            zeros(stations + 1),
            zeros(stations, recent),
            zeros(stations, load),
            [Queue.of(zeros(0))] * stations,
            [zeros(rows + 1, 0)] * stations,
        )

    @property
    def done(self) -> int:
        return int(self.totals[ARRIVED, -1])

    def copy(self) -> "State":
        plain = {name: getattr(self, name).copy() for name in _PLAIN}
        return State(self.epoch, queues=list(self.queues), held=list(self.held), **plain)

    def rebase(self, now: int) -> None:
        self.epoch += now
        # A trace that has run out would otherwise sink for ever.
        self.last = np.maximum(self.last, now - RANGE) - now
        self.latest -= now
        self.recent = np.maximum(self.recent - now, 0)
        self.loads = rebased_loads(self.loads, now)
        self.queues = [queue.rebased(now) for queue in self.queues]
        self.held = [rebased(held, now) for held in self.held]

    def station(self, index: int, now: int = 0) -> Ticks:
        """What a visit leaves for the next round, its count of arrivals aside, in one array and
        with the clock moved on to `now`."""
        departures, present = self.queues[index].rebased(now)
        recent = self.recent[index]
        recent = np.maximum(recent - now, 0) if recent.size else recent
        return np.concatenate(
            [rebased_loads(self.loads[index], now), recent, [present], departures]
        )

    def set_station(self, index: int, words: Ticks) -> None:
        """From the array that `station` gives."""
        load = self.loads.shape[1]
        if both := load + self.recent.shape[1]:
            self.loads[index], self.recent[index] = words[:load], words[load:both]
        self.queues[index] = Queue(words[both + 1 :], words.item(both))

    def pack(self) -> Arrays:
        """Arrays [1, ...]. The stations' lists are laid end to end, so some shapes vary."""
        arrays = {name: getattr(self, name).copy() for name in _PLAIN}
        arrays["epoch"] = np.array(divmod(self.epoch, _WORD))
        arrays["departures"] = np.concatenate([queue.departures for queue in self.queues])
        arrays["held"] = np.hstack(self.held)
        arrays["counts"] = np.array(
            [
                (len(queue.departures), queue.present, held.shape[1])
                for queue, held in zip(self.queues, self.held, strict=True)
            ]
        )
        return {name: array[None] for name, array in arrays.items()}

    @classmethod
    def unpack(cls, packed: Arrays) -> "State":
        arrays = {name: np.array(array[0]) for name, array in packed.items()}
        listed, present, held = arrays["counts"].T
        high, low = arrays["epoch"].tolist()
        # The lists may be padded, if they were those of one replication among many.
        departures = np.split(arrays["departures"], listed.cumsum())[:-1]
        return cls(
            high * _WORD + low,
            queues=list(map(Queue, departures, present.tolist())),
            held=np.split(arrays["held"], held.cumsum(), axis=1)[:-1],
            **{name: arrays[name] for name in _PLAIN},
        )

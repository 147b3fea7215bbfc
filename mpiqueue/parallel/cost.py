"""What it costs to share a run of queues in series among ranks (docs/scaling.md).

The time is a sum of counts, each with its price. `python -m benchmarks cost` fits the prices.
"""

import math
from typing import NamedTuple

from mpiqueue.native.library import LANES, TILE

#: A rank alone needs no scan, so its slice can stay in the nearest caches.
ALONE = 4 * TILE
#: The slices worth trying in a group, half an octave apart.
_SLICES = tuple(round(16 * 2 ** (step / 2)) * TILE for step in range(11))
#: A relay has this many legs for each rank, and needs enough queues in each to fill the lanes.
LEGS, RELAY_QUEUES = 2, 2 * LANES
#: Its longest slice, which stays in the core's own cache, and a leg's fixed cost in services.
LONGEST_RELAY, _LEG_COST = 16 * TILE, 36 * TILE
#: A slice must be this many times its head for forgetting to beat a scan at each stage, or a relay.
HEADS_TO_SCAN, HEADS_TO_RELAY = 4, 32
#: Bytes that a slice holds for each customer: its time, its service and its arrival.
_FOOTPRINT = 24
#: The part of its share of the cache that a slice can fill before it slows down.
_USABLE = 0.4
#: Bytes to and from memory for a service that is not in cache: two words, read and written.
_TRAFFIC = 32
#: An assumption: the bytes a second that a node's memory gives all of its ranks together.
_BANDWIDTH = 2e11


class Terms(NamedTuple):
    """How often a rank pays for each thing, or the seconds that it pays each time."""

    run: float  #: preparing a run and summarising it
    place: float  #: the same, for each stage
    service: float  #: drawing, scanning and tallying one time
    spill: float  #: more for a service whose slice has left the core's own cache
    miss: float  #: more again if it has left the shared cache too
    straggle: float  #: more for a service while the slowest rank holds up the rest
    hop: float  #: one round of a collective, which has one for each doubling of the ranks
    batch: float  #: Python's work on one slice
    meeting: float  #: one round of every sum of tallies, of which a run has a few dozen


#: Fitted on two cores of an AMD EPYC with AVX-512, under MPICH.
PRICES = Terms(
    run=3.4e-3,
    place=4.8e-5,
    service=8e-10,
    spill=8.9e-11,
    miss=2.8e-10,
    straggle=1.4e-11,
    hop=4.2e-6,
    batch=3.2e-5,
    meeting=4.9e-3,
)


class Machine(NamedTuple):
    prices: Terms = PRICES
    cache: float = 2e6  #: bytes for each core when all are busy
    neighbours: int = 1  #: ranks that share a node's memory

    def seconds(self, customers: float, stages: int, ranks: int, slice_size: int) -> float:
        """For one replication. The stages are the queues, and the source if there is one."""
        miss = self.prices.miss + _TRAFFIC * (self.neighbours - 1) / _BANDWIDTH
        counts = self.counts(customers, stages, ranks, slice_size)
        return sum(n * x for n, x in zip(counts, self.prices._replace(miss=miss), strict=True))

    def counts(self, customers: float, stages: int, ranks: int, slice_size: int) -> Terms:
        own = customers / ranks
        held, services, rounds = _FOOTPRINT * min(slice_size, own), own * stages, hops(ranks)
        batches = math.ceil(own / slice_size) if ranks > 1 else 0
        return Terms(
            run=1,
            place=stages,
            service=services,
            spill=services * (held > _FOOTPRINT * ALONE),
            miss=services * max(1 - _USABLE * self.cache / held, 0),
            # The largest of n normal delays grows as the root of log n.
            straggle=services * math.sqrt(math.log2(ranks)),
            # A scan for each stage, and a broadcast of where the next batch starts.
            hop=batches * (stages + 1) * rounds,
            batch=batches,
            meeting=rounds,
        )

    def best_slice(self, customers: float, stages: int, ranks: int) -> int:
        if ranks == 1:
            return ALONE
        return min(_SLICES, key=lambda size: self.seconds(customers, stages, ranks, size))

    def best_seconds(self, customers: float, stages: int, ranks: int) -> float:
        return self.seconds(customers, stages, ranks, self.best_slice(customers, stages, ranks))


def relay_slice(customers: float, stages: int, ranks: int) -> int:
    """Short slices pay more often for each leg, and long ones keep the last rank waiting longer."""
    legs = LEGS * ranks
    best = legs * math.sqrt(_LEG_COST * customers / (ranks * (ranks - 1) * stages))
    return max(round(best / TILE), 1) * TILE


def hops(ranks: int) -> int:
    return (ranks - 1).bit_length()

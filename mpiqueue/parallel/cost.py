"""What it costs to share a run of queues in series among ranks (docs/background/scaling.md).

The time is a sum of counts, each with its price. `python -m benchmarks cost` fits the prices.
"""

import math
from typing import NamedTuple

from mpiqueue.native.library import LANES, TILE

#: Services for each rank between two meetings of the group, and more in a relay, whose ranks start
#: one after another each time.
STRIDE, RELAY_STRIDE = 1 << 28, 1 << 29
#: A rank alone needs no scan, so its slice can stay in the nearest caches.
ALONE = 4 * TILE
#: A relay has this many legs for each rank, and needs enough queues for each to fill the lanes.
LEGS, RELAY_QUEUES = 2, 2 * LANES
#: Its longest slice, which stays in the core's own cache.
LONGEST_RELAY = 16 * TILE
#: A slice must be this many times its head for forgetting to beat a scan at each stage, or a relay.
HEADS_TO_SCAN, HEADS_TO_RELAY = 4, 32

#: The slices worth trying for a scan at each stage, half an octave apart.
_SLICES = tuple(round(16 * 2 ** (step / 2)) * TILE for step in range(11))
#: Bytes that a slice holds for each customer: its time, its service and its arrival.
_FOOTPRINT = 24
#: The part of its share of the cache that a slice can fill before it slows down.
_USABLE = 0.4
#: Bytes to and from memory for a service that is not in cache: two words, read and written.
_TRAFFIC = 32
#: An assumption: the bytes a second that a node's memory gives all of its ranks together.
_BANDWIDTH = 2e11
#: A leg's fixed cost in services: filling the diagonal, and a message each way.
_LEG = 36 * TILE


class Terms(NamedTuple):
    """How often a rank pays for each thing, or the seconds that it pays each time."""

    run: float = 0  #: preparing a run and summarising it
    service: float = 0  #: drawing, scanning and tallying one time
    diagonal: float = 0  #: the same in a long series, which needs no scan
    spill: float = 0  #: more for a service whose slice has left the core's own cache
    miss: float = 0  #: more again if it has left the shared cache too
    straggle: float = 0  #: more for a service while the slowest rank holds up the rest
    hop: float = 0  #: one round of a scan, which has one for each doubling of the ranks
    batch: float = 0  #: Python's work on one slice
    meeting: float = 0  #: one round of the collectives that end a stride


#: Fitted on two cores of an AMD EPYC with AVX-512, under MPICH.
PRICES = Terms(
    run=1.1e-3,
    service=6.9e-10,
    diagonal=5.8e-10,
    spill=8.3e-12,
    miss=5.4e-10,
    straggle=3.3e-11,
    hop=2.3e-6,
    batch=4.2e-5,
    meeting=1.5e-4,
)


class Run(NamedTuple):
    """One replication on one group of ranks."""

    customers: float
    stages: int  #: the queues, and the source if there is one
    ranks: int
    stretches: int = 32  #: that are tallied apart, as batch means are
    head: float = math.inf  #: customers in which the queues forget their start

    def strides(self, services: int = STRIDE) -> int:
        each = self.customers * self.stages / self.ranks / self.stretches
        return self.stretches * math.ceil(each / services)

    def counts(self, services: float, strides: int, *, diagonal: bool, **more: float) -> Terms:
        """What every way of sharing pays, when a rank's time goes to so many `services`."""
        return Terms(
            run=1,
            service=services * (not diagonal),
            diagonal=services * diagonal,
            # The largest of n normal delays grows as the root of log n.
            straggle=services * math.sqrt(math.log2(self.ranks)),
            meeting=strides * hops(self.ranks),
            **more,
        )

    def forgetting(self) -> Terms:
        """Each stride's head is run twice. A rank alone is the same without a head."""
        strides, shared = self.strides(), self.ranks > 1
        own = self.customers / self.ranks + (strides * self.head if shared else 0)
        return self.counts(
            own * self.stages,
            strides,
            diagonal=self.stages > 3 * LANES,
            hop=3 * strides * hops(self.ranks),
            batch=strides * (1 + 2 * shared),
        )

    def relayed(self) -> Terms:
        strides, legs = self.strides(RELAY_STRIDE), LEGS * self.ranks
        batch = self.customers / strides
        size = min(relay_slice(batch, self.stages, self.ranks), LONGEST_RELAY)
        rounds = math.ceil(batch / size / self.ranks)
        leg = max(batch / rounds / self.ranks, TILE) * self.stages / legs + _LEG
        # The last rank starts a leg after the one before it.
        services = strides * (rounds * legs + self.ranks - 1) * leg
        return self.counts(services, strides, diagonal=True, batch=strides * rounds)


class Machine(NamedTuple):
    prices: Terms = PRICES
    cache: float = 2e6  #: bytes for each core when all are busy
    neighbours: int = 1  #: ranks that share a node's memory

    def seconds(self, counts: Terms) -> float:
        miss = self.prices.miss + _TRAFFIC * (self.neighbours - 1) / _BANDWIDTH
        return sum(n * x for n, x in zip(counts, self.prices._replace(miss=miss), strict=True))

    def scanned(self, run: Run, slice_size: int) -> Terms:
        """With a scan at each stage of each slice, and a broadcast of where the next ones start."""
        own = run.customers / run.ranks
        held, services = _FOOTPRINT * min(slice_size, own), own * run.stages
        batches = math.ceil(own / slice_size)
        return run.counts(
            services,
            run.strides(),
            diagonal=False,
            spill=services * (held > _FOOTPRINT * ALONE),
            miss=services * max(1 - _USABLE * self.cache / held, 0),
            hop=batches * (run.stages + 1) * hops(run.ranks),
            batch=batches,
        )

    def best_slice(self, run: Run) -> int:
        return min(_SLICES, key=lambda size: self.seconds(self.scanned(run, size)))

    def counts(self, run: Run) -> Terms:
        """In the way that the engine would share this run."""
        relay = run.stages > RELAY_QUEUES * run.ranks
        heads = HEADS_TO_RELAY if relay else HEADS_TO_SCAN
        if run.ranks == 1 or heads * run.head * run.ranks * run.strides() <= run.customers:
            return run.forgetting()
        return run.relayed() if relay else self.scanned(run, self.best_slice(run))


def relay_slice(customers: float, stages: int, ranks: int) -> int:
    """Short slices pay more often for each leg, and long ones keep the last rank waiting longer."""
    best = LEGS * ranks * math.sqrt(_LEG * customers / (ranks * (ranks - 1) * stages))
    return max(round(best / TILE), 1) * TILE


def hops(ranks: int) -> int:
    return (ranks - 1).bit_length()

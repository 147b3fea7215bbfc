"""What it costs to share a run of queues in series among ranks (docs/background/scaling.md).

The time is a sum of counts, each with its price. `python -m benchmarks cost` fits the prices.
"""

import contextlib
import functools
import math
from pathlib import Path
from typing import Literal, NamedTuple

from mpiqueue.native.library import BLOCK, LANES, TILE
from mpiqueue.native.line import IN_TURN
from mpiqueue.parallel.group import Group

#: Services for each rank in one stride. A wavefront has the second many for each doubling of its
#: ranks, since they start one after another each time.
STRIDE, WAVEFRONT_STRIDE = 1 << 28, 1 << 29
#: A rank alone needs no scan, so its slice can stay in the nearest caches.
ALONE = 4 * TILE
#: A wavefront cuts the queues into this many bands for each rank. Each band must fill the lanes.
BANDS, WAVEFRONT_QUEUES = 2, 2 * LANES
#: From this many ranks on, a shorter series is shared by a chain rather than by MPI's scan. With
#: more than the second many for each stage, a lap of the chain would outlast a slice.
CHAIN_RANKS, CHAIN_RANKS_PER_STAGE = 5, 24
#: In hops: a link of a chain, and what a rank spends on a stage's two messages. Then the share of a
#: lap that it waits even if the lap is shorter than its slice, as ranks do not keep perfect time.
_LINK, _MESSAGES, _UNEVEN = 0.6, 0.3, 0.4
#: A wavefront's longest slice, which stays in the core's own cache.
LONGEST_WAVEFRONT_SLICE = 16 * TILE
#: Coupling beats a scan at each stage, or a wavefront, if a slice is this many times its prefix.
PREFIXES_TO_SCAN, PREFIXES_TO_WAVEFRONT = 4, 32

#: The slices worth trying for a scan at each stage, half an octave apart.
_SLICES = tuple(round(16 * 2 ** (step / 2)) * TILE for step in range(11))
#: Bytes that each stage reads and writes for a customer: a time and a service, with padding.
_FOOTPRINT = 18
#: The part of its own cache, and of its share of all caches, that a slice can fill at full speed.
_USABLE_OWN, _USABLE = 0.6, 0.5
#: Bytes to and from memory for a service that is not in cache: two words, read and written.
_TRAFFIC = 32
#: An assumption: the bytes a second that a node's memory gives all of its ranks together.
_BANDWIDTH = 2e11
#: A band's fixed cost in services: filling the diagonal, and a message each way.
_BAND = 36 * TILE
#: What a service costs with blocking, against one without; and the share of that which is left
#: when nothing is tallied.
_BLOCKING, _SKIM = 1.3, 0.7
#: A coupling's prefix is sized to be too short, on some queue of some rank, once in so many rounds.
_ROUNDS_PER_MISS = 100

_CACHE_FILES = ("level", "size", "shared_cpu_map")

Sharing = Literal["scan", "coupling", "wavefront"]


class Terms(NamedTuple):
    """How often a rank pays for each thing, or the seconds that it pays each time."""

    run: float = 0  #: preparing a run and summarising it
    service: float = 0  #: drawing, scanning and tallying one time
    diagonal: float = 0  #: a service in a long series, which needs no scan
    spill: float = 0  #: more for a service whose slice has left the core's own cache
    miss: float = 0  #: more again if it has left the shared cache too
    straggle: float = 0  #: more for a service while the slowest rank holds up the rest
    hop: float = 0  #: one step of a scan, which has one for each doubling of the ranks
    round: float = 0  #: Python's work on one slice
    synchronisation: float = 0  #: one step of the collectives that end a stride


#: From fits on two cores of an AMD EPYC with AVX-512, under MPICH.
PRICES = Terms(
    run=1.4e-3,
    service=4.9e-10,
    diagonal=4.0e-10,
    spill=1.0e-11,
    miss=5.4e-10,
    straggle=4.3e-11,
    hop=1.2e-6,
    round=6.4e-5,
    synchronisation=1.7e-4,
)


class Run(NamedTuple):
    """One replication on one group of ranks."""

    customers: float
    stages: int  #: the queues, and the source if there is one
    ranks: int
    stretches: int = 32  #: that are tallied apart, as batch means are
    prefix: float = math.inf  #: customers in which the queues forget their start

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
            synchronisation=strides * hops(self.ranks),
            **more,
        )

    def coupling(self) -> Terms:
        """Each stride's prefix is run twice. A rank alone is the same without a prefix."""
        strides, shared = self.strides(), self.ranks > 1
        own = self.customers / self.ranks + (strides * self.prefix if shared else 0)
        return self.counts(
            own * self.stages,
            strides,
            diagonal=self.stages > 3 * LANES,
            hop=3 * strides * hops(self.ranks),
            round=strides * (1 + 2 * shared),
        )

    def wavefront(self) -> Terms:
        strides, bands = self.strides(WAVEFRONT_STRIDE * hops(self.ranks)), BANDS * self.ranks
        stride = self.customers / strides
        size = min(wavefront_slice(stride, self.stages, self.ranks), LONGEST_WAVEFRONT_SLICE)
        rounds = math.ceil(stride / size / self.ranks)
        band = max(stride / rounds / self.ranks, TILE) * self.stages / bands + _BAND
        # The last rank starts a band after the one before it.
        services = strides * (rounds * bands + self.ranks - 1) * band
        return self.counts(services, strides, diagonal=True, round=strides * rounds)


class Machine(NamedTuple):
    prices: Terms = PRICES
    cache: float = 2e6  #: bytes for each core when all are busy
    neighbours: int = 1  #: ranks that share a node's memory
    own_cache: float = 1e6  #: the bytes of those that are in the first two levels

    def seconds(self, counts: Terms) -> float:
        miss = self.prices.miss + _TRAFFIC * (self.neighbours - 1) / _BANDWIDTH
        return sum(n * x for n, x in zip(counts, self.prices._replace(miss=miss), strict=True))

    def scanned(self, run: Run, slice_size: int) -> Terms:
        """With a scan at each stage of each slice, and a broadcast of where the next ones start."""
        own = run.customers / run.ranks
        held, services = _FOOTPRINT * min(slice_size, own), own * run.stages
        rounds = math.ceil(own / slice_size)
        return run.counts(
            services,
            run.strides(),
            diagonal=False,
            spill=services * (held > _USABLE_OWN * self.own_cache),
            miss=services * max(1 - _USABLE * self.cache / held, 0),
            hop=rounds * (run.stages + 1) * hops(run.ranks),
            round=rounds,
        )

    def chained(self, run: Run, slice_size: int) -> Terms:
        """With a message from neighbour to neighbour at each stage of each slice. A rank cannot
        begin its next slice until the first stage has been once round all the ranks."""
        own, strides = run.customers / run.ranks, run.strides()
        rounds, lap = max(math.ceil(own / slice_size), strides), _LINK * run.ranks
        busy = run.stages * (_MESSAGES + slice_size * self.prices.service / self.prices.hop)
        waiting = strides * lap + (rounds - strides) * (max(lap - busy, 0) + _UNEVEN * lap)
        return self.scanned(run, slice_size)._replace(hop=rounds * run.stages * _MESSAGES + waiting)

    def best_slice(self, run: Run, *, chain: bool = False) -> int:
        counts = self.chained if chain else self.scanned
        return min(_SLICES, key=lambda size: self.seconds(counts(run, size)))

    def counts(self, run: Run) -> Terms:
        """In the way that the engine would share this run."""
        way = sharing(run.stages, run.ranks, run.prefix, run.customers / run.strides())
        if run.ranks == 1 or way == "coupling":
            return run.coupling()
        if way == "scan":
            return self.scanned(run, self.best_slice(run))
        if is_long(run.stages, run.ranks):
            return run.wavefront()
        return self.chained(run, self.best_slice(run, chain=True))


def is_long(stages: int, ranks: int) -> bool:
    """Whether a wavefront can be cut into bands. Otherwise it is a chain."""
    return stages > WAVEFRONT_QUEUES * ranks


def wavefront_slice(customers: float, stages: int, ranks: int) -> int:
    """The best length of a slice. Short ones cost more messages, and long ones more waiting."""
    best = BANDS * ranks * math.sqrt(_BAND * customers / (ranks * (ranks - 1) * stages))
    return max(round(best / TILE), 1) * TILE


def hops(ranks: int) -> int:
    return (ranks - 1).bit_length()


def prefix_for(relaxation: float, queues: int) -> float:
    """Customers in which so many queues, on all the ranks, should all have emptied.

    Reflected Brownian motion stays above zero for t relaxation times with a chance of less than
    exp(−t/2).
    """
    return 2 * math.log(_ROUNDS_PER_MISS * queues) * relaxation


def sharing(stages: int, ranks: int, prefix: float, customers: float) -> Sharing:
    """The quickest way for two or more ranks to share a round of so many customers.

    `prefix` is how many customers the queues take to forget their start: infinite if they do not.
    """
    long = is_long(stages, ranks)
    prefixes = PREFIXES_TO_WAVEFRONT if long else PREFIXES_TO_SCAN
    if prefixes * (prefix + BLOCK) * ranks <= customers:
        return "coupling"
    chain = CHAIN_RANKS <= ranks <= CHAIN_RANKS_PER_STAGE * stages
    return "wavefront" if long or chain else "scan"


def line_passes(way: str, prefix: float, segment: float, ranks: int) -> float:
    """What a round of a line with blocking costs, where one pass over a rank's slice costs 1.

    The way is "coupling" or "scan", with this prefix for each segment, or "none" for one rank.
    """
    if way == "none":
        return IN_TURN * ranks
    if prefix > segment:
        return math.inf
    skimmed = prefix / segment if way == "coupling" else 2 * (1 + prefix / segment)
    return 1 + _SKIM * skimmed


def line_seconds(run: Run, passes: float) -> float:
    """The time of a line with blocking, whose rounds cost so many of `line_passes`."""
    strides, services = run.strides(), run.customers * run.stages / run.ranks
    hop, rounds = 4 * strides * hops(run.ranks), 3 * strides
    counts = run.counts(
        _BLOCKING * passes * services, strides, diagonal=False, hop=hop, round=rounds
    )
    return Machine().seconds(counts)


def seconds(run: Run) -> float:
    """The time that a run of queues in series would take on this machine."""
    machine = this_machine()
    return machine.seconds(machine.counts(run))


def scanned_slice(group: Group, customers: int, stages: int, *, chain: bool = False) -> int:
    """The customers that a rank should hold between scans, or in a chain. Collective."""
    if group.size == 1:
        return ALONE
    prices = PRICES._replace(hop=max(group.scan_seconds() / hops(group.size), 1e-7))
    machine = this_machine()._replace(prices=prices, neighbours=group.neighbours)
    # Nodes may differ, and the ranks must not.
    return group.broadcast(machine.best_slice(Run(customers, stages, group.size), chain=chain))


@functools.cache
def this_machine() -> Machine:
    """With the caches that the system reports, or a guess where it does not."""
    shares = []
    with contextlib.suppress(OSError, ValueError):
        for cache in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
            level, size, cpus = ((cache / x).read_text() for x in _CACHE_FILES)
            sharers = int(cpus.replace(",", ""), 16).bit_count()
            shares.append((int(level), int(size.strip().removesuffix("K")) * 1024 / sharers))
    if not (own := sum(size for level, size in shares if level <= 2)):
        return Machine()
    return Machine(cache=sum(size for _, size in shares), own_cache=own)

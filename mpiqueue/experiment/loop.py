"""The run loop: advances replications through their warm-up and batches, and keeps the tallies."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mpiqueue.description import Case, Engine
from mpiqueue.parallel.slices import batches
from mpiqueue.stats import drift
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.summary import BATCHES
from mpiqueue.stats.tallies import Arrays, Record, Tallies, add_into, percentile_sums, stack

_SMALLEST_BATCH = 64
#: The warm-up is tallied in this many stretches, only so that it can be plotted.
_WARMUP_STRETCHES = 4


@dataclass
class Pack:
    """Replications that advance together, and all that they have counted so far.

    It is plain data. The group's leader holds the tallies; the others need only `state` and `done`.
    """

    replications: range
    state: Arrays
    goal: int  #: the customers that it is on its way to
    done: int = 0  #: customers
    total: Tallies = field(default_factory=Tallies)
    paths: list[Arrays] = field(default_factory=list)
    #: For the first replication only: the closed stretches, and the one being filled.
    warmup: list[Arrays] = field(default_factory=list)
    batches: list[Arrays] = field(default_factory=list)
    current: Tallies = field(default_factory=Tallies)
    #: For the test of drift: "amounts" [replication, phase, kind, place], and their "customers".
    phases: Arrays = field(default_factory=dict)

    def own_warmup(self, planned: int) -> int:
        """The warm-up that it has had, or still can. Another release may have begun it."""
        counted = self.total.sums.get("count")
        return max(planned, self.done) if counted is None else self.done - int(counted[0])

    def watch(self, phase: int, amounts: Floats, customers: int) -> None:
        if not self.phases:
            shape = (len(amounts), drift.PHASES)
            self.phases = {"amounts": np.zeros(shape + amounts.shape[1:])}
            self.phases["customers"] = np.zeros(shape)
        self.phases["amounts"][:, phase] += amounts
        self.phases["customers"][:, phase] += customers

    def add(self, tallies: Tallies, *, warm: bool, batched: bool) -> None:
        if batched:
            add_into(self.current.sums, _first(tallies.sums))
            if warm:
                add_into(self.current.histograms, _first(tallies.histograms))
        if warm:
            add_into(self.total.sums, tallies.sums)
            add_into(self.total.histograms, tallies.histograms)
        if tallies.paths:
            self.paths.append(tallies.paths)

    def close_batch(self, *, warm: bool) -> None:
        sums, histograms = self.current.sums, self.current.histograms
        closed = self.batches if warm else self.warmup
        closed.append(sums | percentile_sums(histograms, sums["count"]))
        self.current = Tallies()

    def part(self, chosen: range) -> "Pack":
        """Some of the replications, since another group may advance fewer at a time."""
        if chosen == self.replications:
            return self
        start = chosen.start - self.replications.start

        def cut(arrays: Arrays) -> Arrays:
            return {
                name: array[start : start + len(chosen)].copy() for name, array in arrays.items()
            }

        total = Tallies(cut(self.total.sums), cut(self.total.histograms))
        pack = Pack(
            chosen, cut(self.state), self.goal, self.done, total, list(map(cut, self.paths))
        )
        pack.phases = cut(self.phases)
        if chosen.start == 0:
            pack.warmup, pack.batches, pack.current = self.warmup, self.batches, self.current
        return pack

    def bare(self) -> "Pack":
        """What the ranks other than the leader need."""
        return Pack(self.replications, self.state, self.goal, self.done)

    def lengthen(self, case: Case, customers: int) -> None:
        """Aim a pack that has reached the end of `case` at a later end."""
        self.goal = customers
        for array in self.phases.values():
            array[:, -2] += array[:, -1]
            array[:, -1] = 0
        if self.paths:
            self.paths = [
                case.description.carried_paths(stack(self.paths, 1), self.done, customers)
            ]

    def record(self, engine: Engine) -> Record:
        """The outcome so far, on the leader. The pack can still go on afterwards."""
        sums, histograms = dict(self.total.sums), self.total.histograms
        for name, owed in engine.remainder(self.state).items():
            sums[name] = sums[name] + owed
        # An older release's checkpoint has no phases, so they may lack the first customers.
        whole = self.phases and self.phases["customers"][0].sum() == self.done
        return Record(
            self.replications,
            self.done,
            sums | percentile_sums(histograms, sums["count"]),
            stack(self.paths, axis=1),
            {name: counts.sum(axis=0) for name, counts in histograms.items()},
            stack(self.batches),
            stack(self.warmup),
            drift.pooled(self.phases["amounts"], self.phases["customers"][0]) if whole else {},
        )


def _first(arrays: Arrays) -> Arrays:
    return {name: np.array(array[:1]) for name, array in arrays.items()}


def _cut(start: int, end: int, most: int) -> list[int]:
    """The ends of at most `most` even parts, and of two if there is room for them."""
    parts = max(min(most, (end - start) // _SMALLEST_BATCH), min(end - start, 2))
    return [start + (end - start) * part // parts for part in range(1, parts + 1)]


def stretch_ends(warmup: int, customers: int, batched: bool) -> list[int]:
    """Where the stretches that are tallied apart end. They do not depend on the ranks."""
    if not batched:
        return [warmup, customers] if warmup else [customers]
    return _cut(0, warmup, _WARMUP_STRETCHES) + _cut(warmup, customers, BATCHES)


def _phase_ends(warmup: int, customers: int) -> list[int]:
    """Where each of the `drift.PHASES` ends, which is also where some stretch does."""
    early = [0, *_cut(0, warmup, _WARMUP_STRETCHES)]
    late = [warmup, *_cut(warmup, customers, BATCHES)]
    return [early[(len(early) - 1) // 2], warmup, late[(len(late) - 1) // 2], customers]


def advance(pack: Pack, engine: Engine, case: Case, leader: bool) -> Iterator[int]:
    """Take a pack on to its goal, yielding the customers simulated, stride by stride.

    At each yield the pack is whole, so it can be stored or abandoned there.
    """
    model = case.description
    # Only the first replication is cut into batches: with a second one, they are not needed.
    batched = model.batched and pack.replications.start == 0
    phases = _phase_ends(case.warmup, pack.goal) if model.steady else []
    stride = engine.stride(len(pack.replications))
    for end in sorted({*stretch_ends(case.warmup, pack.goal, batched), *phases}):
        for first, count in batches(pack.done, end - pack.done, stride):
            tallies = engine.advance(pack.state, pack.replications, first, count)
            pack.done = first + count
            if leader:
                if phases:
                    pack.watch(bisect(phases, first), model.watched(tallies.sums), count)
                pack.add(tallies, warm=first >= case.warmup, batched=batched)
                if batched and pack.done == end:
                    pack.close_batch(warm=first >= case.warmup)
            yield count * len(pack.replications)


def packs_of(replications: range, size: int) -> Iterator[range]:
    return (replications[start : start + size] for start in range(0, len(replications), size))

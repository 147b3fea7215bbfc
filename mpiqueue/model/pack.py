"""Replications under way, with their state and their tallies."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpiqueue.model.description import Case, Engine
from mpiqueue.stats import drift
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.tallies import (
    CONTROL,
    Arrays,
    Record,
    Tallies,
    add_into,
    percentile_sums,
    stack,
)


@dataclass
class Pack:
    """Replications that advance together, and all that they have counted so far.

    It is plain data. The group's leader holds the tallies; the others need only `state` and `done`.
    """

    replications: range
    state: Arrays
    #: How far it is to go, and how far it has come, in the unit of `Case.horizon`.
    goal: int
    done: int = 0
    total: Tallies = field(default_factory=Tallies)
    paths: list[Arrays] = field(default_factory=list)
    #: For the first replication only: the closed stretches, and the one being filled.
    warmup: list[Arrays] = field(default_factory=list)
    batches: list[Arrays] = field(default_factory=list)
    current: Tallies = field(default_factory=Tallies)
    #: For the test of drift: "amounts" [replication, phase, kind, place], and their "customers".
    phases: Arrays = field(default_factory=dict)

    def own_warmup(self, case: Case) -> int:
        """The warm-up that it has had, or still can. Another release may have begun it."""
        if case.until is not None:
            return case.warmup
        counted = self.total.sums.get("count")
        return max(case.warmup, self.done) if counted is None else self.done - int(counted[0])

    def watch(self, phase: int, amounts: Floats, customers: int) -> None:
        """Add a stride's `Description.watched` sums to one of the phases."""
        if not self.phases:
            shape = (len(amounts), drift.PHASES)
            self.phases = {"amounts": np.zeros(shape + amounts.shape[1:])}
            self.phases["customers"] = np.zeros(shape)
        self.phases["amounts"][:, phase] += amounts
        self.phases["customers"][:, phase] += customers

    def add(self, tallies: Tallies, *, warm: bool, batched: bool) -> None:
        """Add a stride's tallies. It is `warm` if it comes after the warm-up."""
        if self.total.sums and CONTROL not in self.total.sums:
            tallies.sums.pop(CONTROL, None)
        if batched:
            add_into(self.current.sums, _first(tallies.sums))
            if warm:
                # The total takes over the first stride's arrays, so only those need a copy.
                own = {name: bins[:1] for name, bins in tallies.histograms.items()}
                add_into(self.current.histograms, own if self.total.histograms else _first(own))
        if warm:
            add_into(self.total.sums, tallies.sums)
            add_into(self.total.histograms, tallies.histograms)
        if tallies.paths:
            self.paths.append(tallies.paths)

    def close_stretch(self, percents: Sequence[float], *, warm: bool) -> None:
        sums, histograms = self.current.sums, self.current.histograms
        closed = self.batches if warm else self.warmup
        closed.append(sums | percentile_sums(histograms, sums["count"], percents))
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
        """A copy without the tallies, for the ranks other than the leader."""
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

    def record(self, engine: Engine, percents: Sequence[float]) -> Record:
        """The outcome so far, on the leader. The pack can still go on afterwards."""
        sums, histograms = dict(self.total.sums), self.total.histograms
        for name, owed in engine.remainder(self.state).items():
            sums[name] = sums[name] + owed
        # An older release's checkpoint has no phases, so they may lack the first customers.
        whole = self.phases and self.phases["customers"][0].sum() == self.done
        return Record(
            self.replications,
            self.done,
            sums | percentile_sums(histograms, sums["count"], percents),
            stack(self.paths, axis=1),
            {name: counts.sum(axis=0) for name, counts in histograms.items()},
            stack(self.batches),
            stack(self.warmup),
            drift.pooled(self.phases["amounts"], self.phases["customers"][0]) if whole else {},
        )


def _first(arrays: Arrays) -> Arrays:
    return {name: np.array(array[:1]) for name, array in arrays.items()}

"""The record of a network's visits, which only the event engine can list."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.events.engine import EventEngine, Wanted
from mpiqueue.model.description import Case, Engine
from mpiqueue.model.visits import COLUMNS, Block, Keep, in_order
from mpiqueue.native.events import OUTCOMES
from mpiqueue.network.description import Network
from mpiqueue.network.feedforward import FeedForward
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.slices import chunks
from mpiqueue.stats.tallies import Arrays, Tallies

#: What the names of the companion's arrays start with, in a state.
_COMPANION = "visits."


class NetworkVisits:
    def __init__(self, model: Network, case: Case) -> None:
        self._model, self._case, self._net = model, case, model.topology()
        self.labels = {
            "class": self._net.class_names or [""],
            "station": self._net.names,
            "outcome": list(OUTCOMES),
        }
        self._classes = np.array([step.class_ for step in self._net.steps], COLUMNS["class"])
        self._stations = np.array([step.place for step in self._net.steps], COLUMNS["station"])

    def expected_rows(self) -> float:
        return self._case.services(self._case.horizon)

    def engine(self, group: Group, keep: Keep) -> Engine:
        kind, case = self._model.kind, self._case
        if isinstance(kind, FeedForward):
            return _Accompanied(kind.engine(case, group), self._events(group, keep))
        return self._events(group, keep, kind.wanted(case.clock))

    def rerun(self, replications: Iterable[range]) -> Iterator[Arrays]:
        kept: list[Arrays] = []
        engine = self._events(Group(), lambda _, rows: kept.append(rows))

        def blocks(pack: range) -> Iterator[Arrays]:
            state = engine.start(pack)
            for first, count in chunks(0, self._case.horizon, engine.stride(len(pack))):
                engine.advance(state, pack, first, count)
                yield from kept
                kept.clear()

        for part in replications:
            for start in range(0, len(part), engine.pack):
                pack = part[start : start + engine.pack]
                yield from in_order(blocks(pack), pack)

    def _events(self, group: Group, keep: Keep, wanted: Wanted | None = None) -> EventEngine:
        """Unless some tallies are `wanted`, it runs for the sake of the record alone."""
        case = self._case
        if not case.samplers:
            samplers = tuple(law.sampler(case.clock) for law in self._model.laws())
            case = dataclasses.replace(case, samplers=samplers)

        def keep_columns(block: Block, visits: NDArray[np.void]) -> None:
            keep(block, self._columns(visits))

        wanted = wanted or Wanted(mimics=isinstance(self._model.kind, FeedForward))
        return EventEngine(self._net, case, group, wanted._replace(visits=keep_columns))

    def _columns(self, visits: NDArray[np.void]) -> Arrays:
        steps, time = visits["step"], self._case.clock.time
        columns = {name: visits[name] + 1 for name in ("replication", "customer")}
        columns |= {"class": self._classes[steps], "station": self._stations[steps]}
        columns |= {name: time(visits[name]) for name in ("arrival", "start", "departure")}
        columns["outcome"] = visits["outcome"]
        return {name: columns[name].astype(kind, copy=False) for name, kind in COLUMNS.items()}


class _Accompanied:
    """A feed-forward engine, and a companion that lists the visits: an event engine on the same
    sample path. The tallies are the first one's, so asking for a record changes no estimate."""

    def __init__(self, main: Engine, companion: EventEngine) -> None:
        self._main, self._companion = main, companion
        self.pack = min(main.pack, companion.pack)

    @property
    def sharing(self) -> Any:
        return getattr(self._main, "sharing", "")

    def stride(self, replications: int) -> int:
        return self._main.stride(replications)

    def start(self, replications: range) -> Arrays:
        own = self._companion.start(replications) | {"done": np.zeros(len(replications), np.int64)}
        return self._main.start(replications) | {_COMPANION + name: x for name, x in own.items()}

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        main = {name: x for name, x in state.items() if not name.startswith(_COMPANION)}
        own = {name.removeprefix(_COMPANION): x for name, x in state.items() if name not in main}
        # The companion is far slower, so it takes shorter strides, and keeps those that it has
        # finished if this one is abandoned. A run that was begun without it goes on without it.
        done = int(own["done"][0]) if own else first + count
        stride = self._companion.stride(len(replications))
        for start, length in chunks(done, max(first + count - done, 0), stride):
            self._companion.advance(own, replications, start, length)
            own["done"] = own["done"] + length
            state.update({_COMPANION + name: x for name, x in own.items()})
        tallies = self._main.advance(main, replications, first, count)
        state.update(main)
        return tallies

    def remainder(self, state: Arrays) -> Arrays:
        return self._main.remainder(state)

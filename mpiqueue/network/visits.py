"""The record of a network's visits.

A seed decides the sample path, so the record comes from running each replication once more,
straight into the result file. That keeps memory flat and checkpoints small, and the rows cannot
depend on the ranks. For a feed-forward network the event engine takes the other engine's path, so
that asking for a record changes no estimate.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.events.engine import EventEngine, Wanted
from mpiqueue.model.description import Case
from mpiqueue.model.visits import COLUMNS
from mpiqueue.native.events import OUTCOMES
from mpiqueue.network.description import Network
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.slices import chunks
from mpiqueue.stats.tallies import Arrays


class NetworkVisits:
    def __init__(self, model: Network, case: Case) -> None:
        self._net, self._mimics = model.topology(), model.engine_name != "events"
        samplers = case.samplers or tuple(law.sampler(case.clock) for law in model.laws())
        self._case = dataclasses.replace(case, warmup=0, samplers=samplers)
        self.labels = {
            "class": self._net.class_names or [""],
            "station": self._net.names,
            "outcome": list(OUTCOMES),
        }

    def expected_rows(self) -> float:
        return self._case.services(self._case.horizon)

    def chunks(self, replications: Iterable[range]) -> Iterator[Arrays]:
        case, wanted = self._case, Wanted(records=True, mimics=self._mimics)
        engine = EventEngine(self._net, case, Group(), wanted)
        for part in replications:
            for start in range(0, len(part), engine.pack):
                pack = part[start : start + engine.pack]
                state = engine.start(pack)
                for first, count in chunks(0, case.horizon, engine.stride(len(pack))):
                    engine.advance(state, pack, first, count)
                    visits = np.concatenate(engine.visits)
                    engine.visits.clear()
                    if len(pack) > 1:
                        visits = visits[visits["replication"].argsort(kind="stable")]
                    yield self._columns(visits)

    def _columns(self, visits: NDArray[np.void]) -> Arrays:
        steps = np.array([(step.class_, step.place) for step in self._net.steps])[visits["step"]]
        columns = {name: visits[name] + 1 for name in ("replication", "customer")}
        columns |= {"class": steps[:, 0], "station": steps[:, 1], "outcome": visits["outcome"]}
        time = self._case.clock.time
        columns |= {name: time(visits[name]) for name in ("arrival", "start", "departure")}
        return {name: columns[name].astype(kind) for name, kind in COLUMNS.items()}

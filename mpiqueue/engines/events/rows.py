"""The places that a general network has estimates at, and how the engine's rows add up to them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.topology import Topology
from mpiqueue.stats.datasets import SYSTEM


class Rows:
    """A result lists the stations; then, if there are classes, each class at each station and each
    class in the whole network; and last the system. The attributes are slices of that list."""

    def __init__(self, net: Topology) -> None:
        self._net = net
        self._first_steps = [steps[0] for steps in net.steps_at]
        #: The classes that have a place of their own in the whole network: those begun in.
        self.begun = list(net.chains) if net.classes else []
        names = net.class_names
        steps = [f"{net.names[x.place]}/{names[x.class_]}" for x in net.steps] if names else []
        #: Without the system's.
        self.labels = [*net.names, *steps, *(f"{SYSTEM}/{names[x]}" for x in self.begun)]
        self.stations = slice(0, len(net.places))
        self.queues = slice(0, len(net.places) + len(steps))
        self.steps = slice(len(net.places), self.queues.stop)
        self.journeys = slice(self.queues.stop, len(self))
        #: For each of the `queues`, its station.
        self.station_of = np.array(
            [*range(len(net.places)), *(step.place for step in net.steps[: len(steps)])]
        )

    def __len__(self) -> int:
        return len(self.labels) + 1

    def gathered(self, values: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """[unit, place, ...] from the engine's [unit, row, ...]."""
        if not self._net.classes:
            return values
        steps, classes = np.split(values, [len(self._net.steps)], axis=1)
        stations = combine.reduceat(steps, self._first_steps, axis=1)
        whole = combine.reduce(classes, axis=1, keepdims=True)
        return np.concatenate([stations, steps, classes[:, self.begun], whole], axis=1)

    def spread(self, values: NDArray[Any], rest: Any = False) -> NDArray[Any]:
        """[place] from [station]: a class has its station's value, and the journeys `rest`."""
        own = np.asarray(values)[self.station_of]
        return np.append(own, np.full(len(self) - len(own), rest, own.dtype))

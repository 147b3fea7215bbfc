"""The max-plus scan, which gives each rank's slice its start from the slices before it."""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.parallel.group import Group


class MaxPlusScan:
    """For each of some queues, a slice maps its start x to max(x + work, finish).

    Fill in `pairs` [queue, (work, finish)] with this rank's slice, and then call `starts`.
    """

    def __init__(self, group: Group, queues: int) -> None:
        self.pairs, self._preceding = np.zeros((2, queues, 2), np.int64)
        self._scan = group.scanner(self.pairs, self._preceding)

    def starts(self, first: int | NDArray[np.int64]) -> NDArray[np.int64]:
        """This rank's start [queue], given that of the first rank. Collective."""
        self._scan()
        return np.maximum(first + self._preceding[:, 0], self._preceding[:, 1])

"""Long series of queues are mostly alike, so formulas are worked out once for each run of alike."""

import numpy as np
from numpy.typing import NDArray


def equal_runs(*columns: NDArray[np.generic]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The start and the length of each run of entries over which no column changes."""
    starts = np.zeros(len(columns[0]), bool)
    starts[:1] = True
    for column in columns:
        # NaN differs from itself, but is no change.
        known = column == column
        starts[1:] |= (column[1:] != column[:-1]) & (known[1:] | known[:-1])
    found = np.flatnonzero(starts)
    return found, np.diff(found, append=len(starts))

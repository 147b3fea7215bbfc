"""Epochs: where each replication's clock reads zero (src/common/clock.c)."""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.library import address, kernel
from mpiqueue.native.mirror import mirror_values
from mpiqueue.native.scan import Ticks

mirror_values("common/clock.c", {"sizeof(epoch)": 16})


def new_epoch(replications: int) -> Ticks:
    """Two words for each, as a run can outlast 2^63 ticks."""
    return np.zeros((replications, 2), np.int64)


def since_start(epoch: Ticks, ticks: Ticks) -> NDArray[np.float64]:
    """Ticks [replication, ...] counted from the start of the run, rather than from `epoch`."""
    out, count = np.empty(ticks.shape), len(epoch)
    add = kernel("since_start", "ppiip")
    add(address(epoch), address(ticks), count, ticks.size // count, address(out))
    return out


def rebase(epoch: Ticks, ticks: Ticks, most: int) -> bool:
    """Count ticks [replication, stage] from those of stage 0, if all are between 0 and `most`."""
    return bool(kernel("rebase", "ppiiu>i")(address(epoch), address(ticks), *ticks.shape, most))

"""The kernel for fork-join queues (src/maxplus/forkjoin.c)."""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import BLOCK, tiles
from mpiqueue.native.mirror import mirrors
from mpiqueue.native.scan import Ticks
from mpiqueue.native.servers import INT, POINTER, ServersKernel, ServersStructure


@mirrors("maxplus/forkjoin.c", "forkjoin")
class _ForkJoin(ServersStructure):
    _fields_ = (
        ("quorum", INT),
        ("moments", INT),
        ("joins", POINTER),
        ("totals", POINTER),
        ("response_bins", POINTER),
        ("work", POINTER),
        ("dry", INT),
        ("holds", INT),
        ("held", POINTER),
        ("column", POINTER),
    )


class ForkJoinKernel(ServersKernel):
    sums = ("wait", "delay", "join", "total", "level", "control")
    histograms = ("wait", "delay", "response")

    def __init__(
        self,
        samplers: Samplers,
        law_of: NDArray[np.int32],
        seed: int,
        initial: int,
        *,
        quorum: int,
        moments: bool,
        holds: int,
    ) -> None:
        structure = _ForkJoin(columns=len(law_of), quorum=quorum, moments=moments, holds=holds)
        super().__init__(structure, samplers, law_of, seed, initial)
        self._point(held=tiles(holds), column=tiles(holds // BLOCK + 1))
        self._run = self._interruptible("forkjoin")

    def run(self, clock: Ticks, first: int, count: int, work: Ticks | None = None) -> None:
        self._c.first, self._c.count = first, count
        self._point(clock=clock, work=work)
        self._run()

    def skim(self, clock: Ticks, first: int, count: int, work: Ticks) -> None:
        self._c.dry = True
        self.run(clock, first, count, work)
        self._c.dry = False

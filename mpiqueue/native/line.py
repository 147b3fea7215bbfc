"""The kernel for queues in series with blocking (src/maxplus/line.h)."""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import BLOCK, LANES, address, aligned, tiles
from mpiqueue.native.mirror import mirror_values, mirrors
from mpiqueue.native.scan import Ticks
from mpiqueue.native.servers import INT, POINTER, ServersKernel, ServersStructure

_STAGE_WORDS = 3 * LANES + 8
#: A customer takes about this many times as long in `run` on one replication as in `run_segments`.
IN_TURN = 4
mirror_values("maxplus/line.h", {"sizeof(line_stage)": 8 * _STAGE_WORDS})
mirror_values("maxplus/line.c", {"IN_TURN": IN_TURN})


@mirrors("maxplus/line.h", "line")
class _Line(ServersStructure):
    _fields_ = (
        ("capacities", POINTER),
        ("width", INT),
        ("times", POINTER),
        ("stages", POINTER),
        ("rings", POINTER),
        ("blockeds", POINTER),
        ("paths", POINTER),
    )


class LineKernel(ServersKernel):
    """It works on states [row, width], of which the C gives the layout. It tallies and records
    nothing unless it has the sum "blocked" to add to."""

    sums = (*ServersKernel.sums, "blocked")

    def __init__(
        self,
        samplers: Samplers,
        law_of: NDArray[np.int32],
        seed: int,
        initial: int,
        capacities: Ticks,
    ) -> None:
        """`capacities` [stage] has 0 for no limit, as at the source and the first queue."""
        stages, room = len(law_of), int(capacities.sum())
        self.width = stages + room
        super().__init__(
            _Line(columns=stages - 1, width=self.width), samplers, law_of, seed, initial
        )
        self._point(
            capacities=capacities,
            times=tiles(stages),
            stages=aligned(stages + 1, _STAGE_WORDS, np.int64, zeroed=True),
            rings=aligned(room + 1, LANES, np.int64),
        )
        self._run = self._interruptible("line_run", "pii")
        self._segments = self._interruptible("line_segments", "ppi")

    def keep_paths(self) -> Ticks:
        """An array [stage, selected customer] that will get all of one replication's times."""
        paths = np.zeros((self.stages, self._c.count), np.int64)
        self._point(paths=paths)
        return paths

    def run(self, clock: Ticks, first: int, count: int, work: Ticks | None = None) -> None:
        """Here `clock` is the whole state of each replication."""
        if count:
            self._run(address(clock), first, count)

    def skim(self, clock: Ticks, first: int, count: int, work: Ticks) -> None:
        self.tally_into({}, {})
        self.run(clock, first, count)

    def run_segments(self, states: Ticks, firsts: Ticks, count: int) -> None:
        """Move states [lane] of one replication on by `count` customers each, from the rising
        `firsts` [lane]. All of those are whole blocks."""
        blocks = firsts // BLOCK
        self._segments(address(states), address(blocks), count // BLOCK)

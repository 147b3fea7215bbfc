"""The kernel for queues in series (src/maxplus/tandem.h)."""

import ctypes
import functools

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import LANES, address, aligned, kernel, tiles, tiles_for
from mpiqueue.native.mirror import mirror_values, mirrors
from mpiqueue.native.scan import Ticks
from mpiqueue.native.servers import INT, POINTER, ServersKernel, ServersStructure

#: What the tiles hold for time 0.
_BIAS = 0xC33 * 2**52 - 2**64
_BINS_WORDS, _PAIRS_WORDS = 4104, 2 * LANES + 2
mirror_values("maxplus/queue.h", {"BIAS": _BIAS, "sizeof(queue_bins)": 8 * _BINS_WORDS})
mirror_values("maxplus/tandem.h", {"sizeof(tile_pairs)": 8 * _PAIRS_WORDS})


@mirrors("maxplus/tandem.h", "tandem")
class _Tandem(ServersStructure):
    _fields_ = (
        ("slice", INT),
        ("times", POINTER),
        ("services", POINTER),
        ("origins", POINTER),
        ("pairs", POINTER),
        ("mine", POINTER),
        ("preceding", POINTER),
        ("by_blocks", INT),
        ("bins", POINTER),
        ("lengths", POINTER),
        ("longest", INT),
        ("recent", POINTER),
        ("plain", POINTER),
    )


class TandemKernel(ServersKernel):
    def __init__(
        self,
        samplers: Samplers,
        law_of: NDArray[np.int32],
        seed: int,
        initial: int,
        *,
        alone: int,
        largest: int,
    ) -> None:
        """`run` takes `alone` customers at a time, and the other methods at most `largest`."""
        count = tiles_for(max(alone, largest))
        # One block, to be large enough for huge pages.
        block = tiles(3 * count + 1)
        self.times, self._services, self._origins = np.split(block, [count, 2 * count + 1])
        self._origins[0] = _BIAS
        self._pairs = np.zeros((count, _PAIRS_WORDS), np.int64)
        self.mine, self.preceding = np.zeros((1, 2), np.int64), np.zeros((1, 2), np.int64)
        structure = _Tandem(
            columns=len(law_of) - 1,
            slice=alone,
            times=address(self.times),
            services=address(self._services),
            origins=address(self._origins),
            pairs=address(self._pairs),
            mine=address(self.mine),
            preceding=address(self.preceding),
        )
        super().__init__(structure, samplers, law_of, seed, initial)
        self._point(bins=aligned(1, _BINS_WORDS, np.int64, zeroed=True))
        #: step(stage): replay the stage before from `preceding`, and reduce this one to `mine`.
        #: It is called every few microseconds, and undeclared arguments take half the time.
        self.step = functools.partial(kernel("tandem_step", ""), ctypes.byref(structure))
        #: run_stages(from, to): take the selected slice through those stages, from their clocks.
        self.run_stages = self._interruptible("tandem_stages", "ii")
        self._alone = self._interruptible("tandem_alone")

    def tally_lengths(self, time: NDArray[np.float64] | None, recent: Ticks) -> None:
        """Have `run` add to `time` [replication, place, length], and keep `recent` [replication,
        stage, longest] up to date. Without `time` it does neither, as `step` requires."""
        if self._c.longest != (longest := recent.shape[-1]):
            self._c.longest = longest
            self._point(plain=np.zeros(3 * (longest + self._c.slice) + longest + 1, np.int64))
        self._point(lengths=time, recent=recent)

    def run(self, clock: Ticks, first: int, count: int, work: Ticks | None = None) -> None:
        self._c.first, self._c.count = first, count
        self.attach_clock(clock)
        self._alone()

    def skim(self, clock: Ticks, first: int, count: int, work: Ticks) -> None:
        unused = np.zeros((self.stages, 4))
        self.tally_into({"wait": unused, "delay": unused}, {})
        self.run(clock, first, count)

"""The kernel for queues in series (src/tandem.h)."""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import LANES, address, tiles, tiles_for
from mpiqueue.native.servers import INT, POINTER, ServersKernel, ServersStructure

#: Time 0 as a stamp (src/queue.h).
_ZERO = 0xC33 * 2**52 - 2**64


class _Tandem(ServersStructure):
    _fields_ = (
        ("slice", INT),
        ("times", POINTER),
        ("services", POINTER),
        ("origins", POINTER),
        ("before", POINTER),
        ("mine", POINTER),
        ("preceding", POINTER),
    )


class TandemKernel(ServersKernel):
    def __init__(
        self,
        samplers: Samplers,
        law_of: NDArray[np.int32],
        seed: int,
        initial: int,
        slice_size: int,
    ) -> None:
        count = tiles_for(slice_size)
        # One block, since NumPy asks for huge pages only for a large one.
        block = tiles(3 * count + 1)
        self.times, self._origins = block[:count], block[count : 2 * count]
        self._services = block[2 * count :]
        self._origins[0] = _ZERO
        self._before = np.zeros((count, 2 * LANES), np.int64)
        self.mine, self.preceding = np.zeros((1, 2), np.int64), np.zeros((1, 2), np.int64)
        structure = _Tandem(
            columns=len(law_of) - 1,
            slice=slice_size,
            times=address(self.times),
            services=address(self._services),
            origins=address(self._origins),
            before=address(self._before),
            mine=address(self.mine),
            preceding=address(self.preceding),
        )
        super().__init__(structure, samplers, law_of, seed, initial)
        #: step(stage): replay the stage before from `preceding`, and reduce this one to `mine`.
        self.step = self._bound("tandem_step", "i")
        #: leg(from, to): take the selected slice through those stages, from their own clocks.
        self.leg = self._bound("tandem_leg", "ii")
        #: Run all the selected customers through all the stages, without other ranks.
        self.alone = self._bound("tandem_alone")

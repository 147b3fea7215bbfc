"""The kernel for queues in series (src/tandem.c)."""

import ctypes
import functools
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import LANES, address, kernel, tiles, tiles_for

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p


class _Tandem(ctypes.Structure):
    _fields_ = (
        ("queues", _INT),
        ("samplers", _POINTER),
        ("law_of", _POINTER),
        ("seed", ctypes.c_uint64),
        ("initial", _INT),
        ("replication", _INT),
        ("replications", _INT),
        ("first", _INT),
        ("count", _INT),
        ("clock", _POINTER),
        ("waits", _POINTER),
        ("delays", _POINTER),
        ("gaps", _POINTER),
        ("wait_bins", _POINTER),
        ("delay_bins", _POINTER),
        ("recorded", _POINTER),
        ("records", _INT),
        ("departures", _POINTER),
        ("slice", _INT),
        ("times", _POINTER),
        ("services", _POINTER),
        ("origins", _POINTER),
        ("before", _POINTER),
        ("mine", _POINTER),
        ("preceding", _POINTER),
        ("overflow", _INT),
    )


@dataclass
class Outputs:
    """The arrays that the kernel adds to; src/tandem.c gives their shapes."""

    clock: NDArray[np.int64]
    waits: NDArray[np.float64]
    delays: NDArray[np.float64]
    gaps: NDArray[np.float64] | None
    wait_bins: NDArray[np.int64] | None
    delay_bins: NDArray[np.int64] | None


class TandemKernel:
    """One rank's working memory for one model."""

    def __init__(
        self,
        samplers: Samplers,
        law_of: NDArray[np.int32],
        seed: int,
        initial: int,
        slice_size: int,
    ) -> None:
        count = tiles_for(slice_size)
        self.times, self._services, self._origins = tiles(count), tiles(count), tiles(count)
        self._before = np.zeros((count, 2 * LANES), np.int64)
        self.mine, self.preceding = np.zeros((1, 2), np.int64), np.zeros((1, 2), np.int64)
        self._samplers, self._law_of = samplers, law_of
        self._c = _Tandem(
            queues=len(law_of) - 1,
            samplers=samplers.address,
            law_of=address(law_of),
            seed=seed,
            initial=initial,
            slice=slice_size,
            times=address(self.times),
            services=address(self._services),
            origins=address(self._origins),
            before=address(self._before),
            mine=address(self.mine),
            preceding=address(self.preceding),
        )
        #: step(stage): replay the stage before from `preceding`, and reduce this one to `mine`.
        self.step = functools.partial(kernel("tandem_step", "pi"), ctypes.addressof(self._c))
        #: Run all the selected customers through all the stages, without other ranks.
        self.alone = functools.partial(kernel("tandem_alone", "p"), ctypes.addressof(self._c))

    def attach(self, replications: range, outputs: Outputs) -> None:
        self._outputs = outputs
        self._c.replication, self._c.replications = replications.start, len(replications)
        for field in fields(outputs):
            setattr(self._c, field.name, address(getattr(outputs, field.name)))

    def select(self, first: int, count: int, recorded: NDArray[np.int64]) -> NDArray[np.int64]:
        """Choose the next customers. Returns where the `recorded` ones' departures will be."""
        self._samplers.load(first, count)
        self._c.first, self._c.count, self._c.records = first, count, len(recorded)
        self._recorded = recorded
        self._departures = np.zeros((self._c.replications, len(recorded), self._c.queues), np.int64)
        self._c.recorded, self._c.departures = address(recorded), address(self._departures)
        return self._departures

    @property
    def overflow(self) -> bool:
        return bool(self._c.overflow)

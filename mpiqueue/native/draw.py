"""Samplers: a distribution as the kernels see it (src/random/draw.h)."""

import ctypes
import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error
from mpiqueue.native.library import address, kernel
from mpiqueue.native.mirror import mirror_values, mirrors

#: Names the mapping from a seed to a sample path. It changes whenever any path does.
STREAM_VERSION = 1

#: A TABLE covers tail probabilities from 2^-65 to 1/2.
TABLE_OCTAVES = 64

TOO_LONG = "a drawn time passed the clock's limit of 1.4e17 ticks; the tail is too heavy"


class Kind(enum.IntEnum):
    CONSTANT = 0
    COIN = 1
    EXPONENTIAL = 2
    MIXTURE = 3
    TABLE = 4
    DISCRETE = 5
    RESAMPLE = 6
    REPLAY = 7


mirror_values("random/draw.h", Kind.__members__)
mirror_values("random/draw.c", {"31 - TABLE_FLOOR": TABLE_OCTAVES})


@dataclass(frozen=True, eq=False)
class Sampler:
    """The fields of `sampler` in src/random/draw.h. It is pickled to reach the other ranks.

    `values` may be a function that gives the array, so that a large one stays in its file. For
    REPLAY, `read(first, count)` gives those customers' ticks.
    """

    kind: Kind
    scale: float = 1.0
    size: int = 0
    values: NDArray[Any] | Callable[[], NDArray[Any]] | None = None
    thresholds: NDArray[np.uint64] | None = None
    #: An upper bound, in ticks, on all but one draw in a million. A low one is quicker.
    usual_limit: float = math.inf
    read: Callable[[int, int], NDArray[np.int64]] | None = None
    #: Ticks added to every draw.
    shift: float = 0.0


@mirrors("random/draw.h", "sampler")
class _Sampler(ctypes.Structure):
    _fields_ = (
        ("kind", ctypes.c_int64),
        ("scale", ctypes.c_double),
        ("size", ctypes.c_int64),
        ("values", ctypes.c_void_p),
        ("thresholds", ctypes.c_void_p),
        ("first", ctypes.c_int64),
        ("range", ctypes.c_int64),
        ("shift", ctypes.c_double),
    )


class Samplers:
    """A C array of samplers, which keeps alive what it points to."""

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        self._samplers = samplers
        self._values = [s.values() if callable(s.values) else s.values for s in samplers]
        self._array = (_Sampler * len(samplers))()
        for c, sampler, values in zip(self._array, samplers, self._values, strict=True):
            c.kind, c.scale, c.size = sampler.kind, sampler.scale, sampler.size
            c.values, c.thresholds = address(values), address(sampler.thresholds)
            c.range = (sampler.usual_limit > 2**30) + (sampler.usual_limit > 2**51)
            c.shift = sampler.shift
        self.address = ctypes.addressof(self._array)
        #: The indexes of the traces, which need `load`.
        self.replayed = [i for i, sampler in enumerate(samplers) if sampler.read is not None]

    def load(self, first: int, count: int, only: int | None = None) -> None:
        """Read these customers of each trace, ahead of a kernel that draws them."""
        for index in self.replayed if only is None else [only]:
            read = self._samplers[index].read
            if read is not None:
                self._values[index] = np.ascontiguousarray(read(first, count), np.int64)
                self._array[index].values = address(self._values[index])
                self._array[index].first = first

    def draw(
        self, index: int, seed: int, replication: int, stream: int, first: int, count: int
    ) -> NDArray[np.int64]:
        """The ticks that sampler `index` gives to the customers [first, first + count)."""
        out = np.empty(count, np.int64)
        self.fill(out, index, seed, replication, stream, first)
        return out

    def fill(
        self,
        out: NDArray[np.int64],
        index: int,
        seed: int,
        replication: int,
        stream: int,
        first: int,
    ) -> int:
        """Fill `out` with the ticks of the customers from `first` on, and give their sum."""
        self.load(first, len(out), index)
        law = self.address + index * ctypes.sizeof(_Sampler)
        run = kernel("draw", "puiiiip>i")
        total = run(law, seed, replication, stream, first, len(out), address(out))
        if total < 0:
            raise Error(TOO_LONG)
        return total


def philox(counter: Sequence[int], key: Sequence[int]) -> list[int]:
    """Philox4x32-10 of one counter."""
    words = np.array(counter, np.uint32)
    kernel("philox", "pu")(address(words), key[0] | key[1] << 32)
    return words.tolist()

"""Loads the kernels for this machine's instruction set."""

import ctypes
import functools
import importlib.util
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiqueue.core.errors import Error, InputError
from mpiqueue.native.mirror import mirror_values

INSTRUCTION_SETS = ("portable", "avx2", "avx512")

#: The tile geometry of src/common/tile.h.
BLOCK, LANES = 128, 16
TILE = BLOCK * LANES
_TILE_WORDS = (BLOCK + 11) * LANES
mirror_values("common/tile.h", {"BLOCK": BLOCK, "LANES": LANES, "sizeof(tile)": 8 * _TILE_WORDS})

_CACHE_LINE, _HUGE_PAGE = 64, 1 << 21
_NO_BYTES: Any = ctypes.c_char * 0
#: A writable, contiguous array as an argument for a kernel. It is the quickest way to pass one.
as_pointer = _NO_BYTES.from_buffer

_TYPES: dict[str, Any] = {
    "p": ctypes.c_void_p,
    "i": ctypes.c_int64,
    "u": ctypes.c_uint64,
    "d": ctypes.c_double,
}


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    spec = importlib.util.find_spec(f"mpiqueue.native._{name}")
    cure = "in a checkout, run `make` or `pip install -e .`"
    if spec is None:
        raise Error(f"the kernels are not compiled; {cure}")
    library = ctypes.CDLL(spec.origin)
    # A checkout's Python can move on without its build, and a mismatch would crash.
    if sources := sorted(Path(__file__).with_name("src").rglob("*.[ch]")):
        checksum = zlib.crc32(b"".join(path.read_bytes() for path in sources))
        if not hasattr(library, "mq_sources") or library.mq_sources() % 2**32 != checksum:
            raise Error(f"the kernels are older than their sources; {cure}")
    return library


def supported() -> tuple[str, ...]:
    """The instruction sets that this processor runs, the fastest last."""
    return INSTRUCTION_SETS[: _library("portable").mq_widest() + 1]


@functools.cache
def available() -> tuple[str, ...]:
    """The supported instruction sets, less any that the compiler could not build."""
    return tuple(x for x in supported() if importlib.util.find_spec(f"mpiqueue.native._{x}"))


def instruction_set() -> str:
    """The instruction set in use: the fastest, unless MPIQUEUE_ISA names another."""
    name = os.environ.get("MPIQUEUE_ISA") or available()[-1]
    if name not in available():
        raise InputError(f"MPIQUEUE_ISA={name}: this machine runs {', '.join(available())}")
    return name


@functools.cache
def _kernel(library: str, name: str, signature: str) -> Callable[..., Any]:
    arguments, _, result = signature.partition(">")
    function = getattr(_library(library), f"mq_{name}")
    function.argtypes = [_TYPES[letter] for letter in arguments]
    function.restype = _TYPES.get(result)
    return function


def kernel(name: str, signature: str) -> Callable[..., Any]:
    """The C function mq_`name`. A signature such as "piu>i" lists the arguments and the result:
    p a pointer, i int64_t, u uint64_t, d double."""
    return _kernel(instruction_set(), name, signature)


@overload
def address(array: NDArray[Any]) -> int: ...
@overload
def address(array: NDArray[Any] | None) -> int | None: ...
def address(array: NDArray[Any] | None) -> int | None:
    """Where a contiguous array's data starts. The caller keeps the array alive."""
    if array is None:
        return None
    try:
        return ctypes.addressof(as_pointer(array))
    except (TypeError, ValueError):  # read-only, or not contiguous
        if not array.flags.c_contiguous:
            raise ValueError("the kernels need contiguous arrays") from None
        return array.__array_interface__["data"][0]


def aligned(rows: int, count: int, dtype: DTypeLike, *, zeroed: bool = False) -> NDArray[Any]:
    """A table that starts on a cache line, as vectors are slow to load and store across two."""
    raw: NDArray[Any] = (np.zeros if zeroed else np.empty)(rows * count + _CACHE_LINE, dtype)
    skip = -address(raw) % _CACHE_LINE // raw.itemsize
    return raw[skip : skip + rows * count].reshape(rows, count)


def on_huge_pages(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """An empty array on huge pages, if the system gives them. They take fewer faults, and do not
    crowd into a few sets of a cache. NumPy asks for them for an array of two or more."""
    size = count * np.dtype(dtype).itemsize
    raw = np.empty((-(-size // _HUGE_PAGE) + 1) * _HUGE_PAGE, np.uint8)
    return raw[-address(raw) % _HUGE_PAGE :][:size].view(dtype)


def tiles_for(customers: int) -> int:
    """Tiles that hold this many consecutive customers, wherever they start."""
    return (customers + BLOCK - 2) // TILE + 1


def tiles(count: int) -> NDArray[np.int64]:
    """Zeroed working tiles [tile, word], aligned for the widest vectors."""
    if 8 * count * _TILE_WORDS < _HUGE_PAGE // 4:
        return aligned(count, _TILE_WORDS, np.int64, zeroed=True)
    block = on_huge_pages(count * _TILE_WORDS, np.int64)
    block.fill(0)
    return block.reshape(count, _TILE_WORDS)

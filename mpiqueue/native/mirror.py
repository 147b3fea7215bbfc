"""Declares what Python copies from the C: structures and constants.

tests/native/test_layout.py has the compiler check each declaration against the source, and fails
for a ctypes structure that has none. To add one:

    @mirrors("events/interface.h", "station")
    class _Station(ctypes.Structure):
        _fields_ = (("servers", ctypes.c_int64), ("clock", ctypes.c_void_p))

    mirror_values("events/interface.h", {"FIFO": Discipline.FIFO})
"""

import ctypes
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T", bound=type[ctypes.Structure] | np.dtype[Any])


class Layout(NamedTuple):
    source: str  #: the file under src/ that defines it
    name: str  #: of the C type
    mirror: type[ctypes.Structure] | np.dtype[Any]


LAYOUTS: list[Layout] = []
#: A file under src/, a constant expression there, and its value in Python.
VALUES: list[tuple[str, str, int]] = []


def mirrors(source: str, name: str) -> Callable[[T], T]:
    """Declare that a ctypes structure, or a NumPy record type, has a C type's layout.

    Its fields have the C's names, but may add a leading underscore. A subclass's own fields follow
    a first member that has its base's layout.
    """

    def declare(mirror: T) -> T:
        LAYOUTS.append(Layout(source, name, mirror))
        return mirror

    return declare


def mirror_values(source: str, values: Mapping[str, int]) -> None:
    """Declare that each of some constant C expressions has this value."""
    VALUES.extend((source, expression, int(value)) for expression, value in values.items())

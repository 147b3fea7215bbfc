"""The checksum that follows the HDF5 data of every stored file.

HDF5 can guard headers and numbers, but not the heap that holds text, text attributes and the links
to dimension scales, and damage there can even hang it. So the file's bytes are checked before HDF5
reads any. HDF5 ignores what follows its data, and drops it when another program edits the file.
"""

import contextlib
import functools
import os
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

from mpiqueue.core.errors import InputError

#: Where some bytes start, and how many there are.
Extent = tuple[int, int]

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: A superblock of version 2 or 3, up to the address at which HDF5's data ends.
_SUPERBLOCK = struct.Struct("<8sB19xQ")
_EXTENT = struct.Struct("<QQ")
_CRC = struct.Struct("<I")
_MARK = b"mpiqueue crc32\n"
_READ = 1 << 17


def trailer_for(descriptor: int, skipped: Iterable[Extent]) -> bytes:
    """The bytes to add to a finished file. The `skipped` extents have checksums of their own."""
    extents = sorted(skipped)
    trailer = _MARK + b"".join(_EXTENT.pack(*extent) for extent in extents)
    crc = _crc(descriptor, os.fstat(descriptor).st_size, extents)
    return trailer + _CRC.pack(zlib.crc32(trailer, crc))


def verify(path: Path) -> None:
    """Raise InputError if the file has a checksum that does not match."""
    with path.open("rb") as file:
        head = file.read(_SUPERBLOCK.size).ljust(_SUPERBLOCK.size, b"\0")
        signature, version, end = _SUPERBLOCK.unpack(head)
        if signature != _SIGNATURE or version < 2 or end >= os.fstat(file.fileno()).st_size:
            return  # it has none; HDF5 finds out if it is cut short or of another format
        file.seek(end)
        if file.read(len(_MARK)) == _MARK:
            rest = file.read()
            table, stored = rest[: -_CRC.size], rest[-_CRC.size :]
            with contextlib.suppress(struct.error):
                crc = _crc(file.fileno(), end, _EXTENT.iter_unpack(table))
                if _CRC.pack(zlib.crc32(_MARK + table, crc)) == stored:
                    return
    raise InputError(f"{path} is truncated or damaged (its checksum does not match)")


def verify_once(path: Path) -> None:
    """`verify`, unless this file has passed and has not changed since."""
    status = path.stat()
    _verified(path, (status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns))


@functools.lru_cache(256)
def _verified(path: Path, _stamp: tuple[int, ...]) -> None:
    verify(path)


def _crc(descriptor: int, end: int, skipped: Iterable[Extent]) -> int:
    """The CRC-32 of the bytes before `end`, less some extents in rising order."""
    crc = position = 0
    for start, size in (*skipped, (end, 0)):
        stop = min(start, end)
        for offset in range(position, stop, _READ):
            crc = zlib.crc32(os.pread(descriptor, min(_READ, stop - offset), offset), crc)
        position = start + size
    return crc

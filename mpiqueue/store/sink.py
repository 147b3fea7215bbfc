"""A file for HDF5 to write through, since HDF5 can crash once one of its writes has failed."""

import io
import os
from typing import Any


class Sink(io.RawIOBase):
    """From the first failure on, it holds writes in memory, so HDF5 can still close the file.

    `check` raises that failure. Call it often enough to keep what is held small.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._descriptor = file.fileno()
        self._position = self._size = 0
        self._failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        start, done = self._position, 0
        try:
            while done < len(data) and self._failure is None:
                done += os.pwrite(self._descriptor, data[done:], start + done)
        except OSError as error:
            self._failure = error.with_traceback(None)
        if self._failure is not None:
            self._held.append((start, bytes(data)))
        self._position = start + len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        into, start = memoryview(buffer).cast("B"), self._position
        into[:] = os.pread(self._descriptor, len(into), start).ljust(len(into), b"\0")
        for offset, data in self._held:
            low, high = max(offset, start), min(offset + len(data), start + len(into))
            if low < high:
                into[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(into)
        return len(into)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            os.ftruncate(self._descriptor, self._size)
        except OSError as error:
            self._failure = self._failure or error.with_traceback(None)
        return self._size

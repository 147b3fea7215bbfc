"""Raw tallies in a file, piece by piece: shards, checkpoints, and the basis of each result."""

import contextlib
import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.store import hdf5

#: The bytes go to the file this many at a time.
_FLUSH = 1 << 20
#: An array of this many bytes is worth compressing if it is mostly zeros, as histograms are.
_LARGE = 1 << 12


class Stored(NamedTuple):
    """Where a piece's bytes are."""

    path: Path
    offset: int
    size: int
    crc32: int


class Writer:
    """Appends pieces, each a tree of dictionaries, lists, numbers and arrays, to a new file."""

    def __init__(self, file: hdf5.NewFile) -> None:
        self._check = file.check
        self._group = file.create_group(hdf5.TALLIES)
        self._bytes: h5py.Dataset | None = None
        self._index: list[dict[str, Any]] = []
        self._waiting = bytearray()
        self._end = 0

    def add(self, facts: dict[str, Any], tree: Any, links: Mapping[int, Any] | None = None) -> None:
        """`links` gives, by an array's id, any "dataset" and "rows" of this file that hold it."""
        self._check()
        blocks: list[Any] = []

        def describe(array: Any) -> dict[str, Any]:
            if links and id(array) in links and array.nbytes >= _LARGE:
                return links[id(array)]
            data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
            packed = len(data) >= _LARGE and np.count_nonzero(array) < array.size / 2
            blocks.append(zlib.compress(data, 1) if packed else data)
            form = {"dtype": array.dtype.str, "shape": array.shape, "size": len(blocks[-1])}
            return form | ({"zlib": True} if packed else {})

        header = json.dumps(tree, default=lambda array: {"$array": describe(array)})
        start, checksum = self._end, 0
        for block in (header.encode() + b"\n", *blocks):
            checksum = zlib.crc32(block, checksum)
            self._append(block)
        self._index.append(facts | {"offset": start, "size": self._end - start, "crc32": checksum})

    def _append(self, block: Any) -> None:
        if len(self._waiting) + len(block) > _FLUSH:
            self._write(self._waiting)
            self._waiting = bytearray()
        if len(block) > _FLUSH:
            self._write(block)
        else:
            self._waiting += block
        self._end += len(block)

    def _write(self, block: Any, chunk: int = _FLUSH // 4) -> None:
        """The first call sets the size of the chunks. Each is written and stored whole."""
        if self._bytes is None:
            form = {"maxshape": (None,), "chunks": (chunk,), "fletcher32": True}
            self._bytes = self._group.create_dataset("bytes", (0,), np.uint8, **form)
        start = len(self._bytes)
        self._bytes.resize((start + len(block),))
        self._bytes[start:] = np.frombuffer(block, np.uint8)

    def finish(self) -> list[tuple[int, int, int]]:
        """Write the index. Gives each piece's offset, size and checksum."""
        self._write(self._waiting, max(len(self._waiting), 1))
        text = zlib.compress(json.dumps(self._index).encode(), 1)
        data = np.frombuffer(text, np.uint8)
        self._group.create_dataset("index", data=data, chunks=data.shape, fletcher32=True)
        for name, dataset in self._group.items():
            dataset.make_scale(name)  # for netCDF readers, to which every axis has a name
        return [(row["offset"], row["size"], row["crc32"]) for row in self._index]


def index(path: Path) -> tuple[dict[str, Any], list[tuple[dict[str, Any], Stored]]]:
    """A file's attributes, and the facts and the place of each of its pieces."""
    with hdf5.opened(path) as file:
        attributes = hdf5.attributes_of(file)
        try:
            rows = json.loads(zlib.decompress(file[hdf5.TALLIES]["index"][()]))
        except zlib.error:
            raise InputError(f"{path} is truncated or damaged") from None
    return attributes, [
        (row, Stored(path, row.pop("offset"), row.pop("size"), row.pop("crc32"))) for row in rows
    ]


class Reader:
    """Reads pieces, and keeps the last file open for the next."""

    def __init__(self) -> None:
        self._path: Path | None = None
        self._open = contextlib.ExitStack()

    def close(self) -> None:
        self._open.close()
        self._path = None

    def read(self, where: Stored) -> Any:
        if where.path != self._path:
            self.close()
            self._file = self._open.enter_context(hdf5.opened(where.path, again=True))
            with hdf5.reading(where.path):
                self._path, self._bytes = where.path, self._file[hdf5.TALLIES]["bytes"]
        with hdf5.reading(where.path):
            data = bytearray(where.size)
            chosen = slice(where.offset, where.offset + where.size)
            self._bytes.read_direct(np.frombuffer(data, np.uint8), chosen)
            if zlib.crc32(data) != where.crc32:
                raise InputError(f"{where.path} is truncated or damaged")
            return self._decode(data)

    def _decode(self, data: bytearray) -> Any:
        position = data.index(b"\n") + 1

        def revive(node: dict[str, Any]) -> Any:
            nonlocal position
            if (form := node.get("$array")) is None:
                return node
            if "dataset" in form:
                return self._file[form["dataset"]][slice(*form.get("rows", [None]))]
            block: Any = memoryview(data)[position : position + form["size"]]
            position += form["size"]
            block = zlib.decompress(block) if form.get("zlib") else block
            flat = np.frombuffer(block, form["dtype"], math.prod(form["shape"]))
            return flat.reshape(form["shape"]).copy()

        return json.loads(data[:position], object_hook=revive)

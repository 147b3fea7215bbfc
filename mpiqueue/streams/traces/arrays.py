"""Columns of NumPy arrays, .npy files and HDF5 files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.table import Block, Table, choose, matches, shown

_BLOCK_BYTES = 1 << 21
_HDF5 = b"\x89HDF\r\n\x1a\n"


def array_table(source: Path | NDArray[Any], name: str) -> Table | None:
    """A reader for an array, a .npy file or an HDF5 file, judged by content; else None."""
    if not isinstance(source, Path):
        return NumpyTable(source, name)
    with source.open("rb") as file:
        head = file.read(4096 + len(_HDF5))
    if head.startswith(b"\x93NUMPY"):
        return NumpyTable(source, name)
    # A user block, such as MATLAB's, may come before the signature.
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096)):
        return Hdf5Table(source, name)
    return None


def _selector(name: str, array: Any, column: str | None) -> Any:
    """The index that picks a column out of some rows of an array or a dataset."""
    if array.ndim not in (1, 2) or (array.dtype.names and array.ndim > 1):
        raise InputError(f"{name} has shape {array.shape}; save it as [row] or [row, column]")
    if array.dtype.names:
        return array.dtype.names[choose(name, column, array.dtype.names)]
    if array.ndim == 1:
        choose(name, column, [""])
        return ...
    if array.shape[0] == 1 and column is None:
        raise InputError(f"{name} has shape {array.shape}; transpose it, to one customer a row")
    return ..., choose(name, column, [""] * array.shape[1])


def _spans(array: Any) -> Iterator[slice]:
    step = max(_BLOCK_BYTES // max(array.dtype.itemsize * int(np.prod(array.shape[1:])), 1), 1)
    return (slice(first, first + step) for first in range(0, len(array), step))


def _block(name: str, values: NDArray[Any], span: slice) -> Block:
    kind, places = values.dtype.kind, range(span.start + 1, span.start + len(values) + 1)
    if values.ndim == 1 and kind in "iufmM":
        return Block(np.array(values, values.dtype.newbyteorder("=")), places)
    if values.ndim == 1 and isinstance(values[0], str | bytes):
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.tolist()]
        return Block(pa.array(texts, pa.string()), places)
    raise InputError(f"{name} holds {values.dtype}; save real numbers, dates or durations")


class NumpyTable(Table):
    noun = "row"

    def __init__(self, source: Path | NDArray[Any], name: str) -> None:
        super().__init__(name)
        self._source = source

    def _open(self) -> NDArray[Any]:
        if not isinstance(self._source, Path):
            return self._source
        try:
            array = np.load(self._source, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # a damaged header raises all sorts
            cause = "holds Python objects" if "object" in str(error) else "is damaged or cut short"
            raise InputError(f"{self.name} {cause}; save it again as an array of numbers") from None
        if self._source.stat().st_size > array.offset + array.nbytes:
            raise InputError(f"{self.name} goes on after its first array; save all the rows as one")
        return array

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        selectors = [_selector(self.name, self._open(), field.column) for field in fields]
        for span in _spans(self._open()):
            # A new map for each block, or the whole file would come to count as resident.
            rows = self._open()[span]
            for field, selector in zip(fields, selectors, strict=True):
                yield field, _block(self.name, rows[selector], span)


def _refuse_coded(name: str, attributes: Any) -> None:
    """Refuse a dataset whose stored numbers netCDF would scale, shift or turn into dates."""
    units = attributes.get("units", "")
    units = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
    cure = "add format=number to read the numbers as they are stored, and any scale that they need"
    if " since " in units:
        raise InputError(f'{name} counts "{shown(units)}"; {cure}')
    for key, plain in (("scale_factor", 1), ("add_offset", 0)):
        if np.any(attributes.get(key, plain) != plain):
            raise InputError(f"{name} is packed by its {key}; save it unpacked, or {cure}")


def _refuse_missing(name: str, attributes: Any, block: Block) -> None:
    for key in ("_FillValue", "missing_value"):
        if key in attributes and (marked := np.isin(block.cells, attributes[key])).any():
            row = block.places[int(marked.argmax())]
            raise InputError(f"{name} row {row} holds its {key}; fill it in or remove the row")


class Hdf5Table(Table):
    """A column is a dataset, or DATASET/FIELD or DATASET/NUMBER within one."""

    noun = "row"

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(name)
        self._path = path

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        import h5py

        try:
            with h5py.File(self._path, "r", locking=False) as file:
                paths: list[str] = []
                file.visit(lambda x: paths.append(x) if isinstance(file[x], h5py.Dataset) else None)
                for field in fields:
                    path, inner = self._find(paths, field.column)
                    dataset, name = file[path], f"{self.name} dataset {path}"
                    selector = _selector(name, dataset, inner)
                    if field.format != "number":
                        _refuse_coded(name, dataset.attrs)
                    for span in _spans(dataset):
                        block = _block(name, dataset[span][selector], span)
                        _refuse_missing(name, dataset.attrs, block)
                        yield field, block
        except (OSError, RuntimeError, KeyError) as error:
            raise InputError(f"cannot read {self.name} as HDF5 ({error}); save it again") from None

    def _find(self, paths: list[str], column: str | None) -> tuple[str, str | None]:
        if not paths:
            raise InputError(f"{self.name} has no datasets")
        if column is not None:
            outer, _, inner = (column := column.strip("/")).rpartition("/")
            leaves = [path.rpartition("/")[2] for path in paths]
            for name, rest in ((column, None), (outer, inner)):
                found = matches(name, paths) or matches(name, leaves)
                if len(found) > 1:
                    options = " or ".join(f"column={paths[index]}" for index in found[:5])
                    raise InputError(f'{self.name} has several datasets "{name}"; choose {options}')
                if found:
                    return paths[found[0]], rest
        if len(paths) == 1:
            return paths[0], column
        return paths[choose(self.name, column, paths)], None

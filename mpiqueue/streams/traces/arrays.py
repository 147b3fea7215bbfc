"""Columns of NumPy arrays, .npy files and HDF5 files."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.hdf5 import dataset_paths, open_hdf5
from mpiqueue.streams.traces.table import Block, Table, choose, matches, shown

_BLOCK_BYTES = 1 << 21
#: A matrix in HDF5 that is this many times wider than it is tall has a customer in each column.
_WIDE = 10
#: What netCDF leaves where nothing was written, unless a variable names its own _FillValue.
_DEFAULT_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u1": 255, "u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


class _Slicer:
    """Takes one column out of an array or a dataset, some rows at a time."""

    def __init__(self, name: str, array: Any, column: str | None, transposed: bool) -> None:
        if array.ndim not in (1, 2) or (array.dtype.names and array.ndim > 1):
            raise InputError(f"{name} has shape {array.shape}; save it as [row] or [row, column]")
        self._name, self._transposed = name, transposed and array.ndim == 2
        self.rows = array.shape[self._transposed]
        if array.ndim == 2 and self.rows == 1 < array.shape[1] and column is None:
            cure = "add transpose=true if each column is a customer"
            raise InputError(f"{name} has shape {array.shape}; {cure}")
        names = _column_names(array, transposed)
        index = choose(name, column, names)
        self.header = names[index]
        self._column = self.header or (index if array.ndim == 2 else None)
        self.row_bytes = array.dtype.itemsize * (len(names) if array.ndim == 2 else 1)

    def block(self, array: Any, first: int, count: int) -> Block:
        span = slice(first, first + count)
        if self._column is None or isinstance(self._column, str):
            values = array[span] if self._column is None else array[span][self._column]
        else:
            values = array[self._column, span] if self._transposed else array[span][:, self._column]
        places = range(first + 1, first + len(values) + 1)
        if values.ndim == 1 and values.dtype.kind in "iufmM":
            return Block(np.array(values, values.dtype.newbyteorder("=")), places)
        if values.ndim == 1 and isinstance(values[0], str | bytes | np.bool_):
            texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
            return Block(pa.array(texts, pa.string()), places)
        cure = "save real numbers, dates or durations"
        raise InputError(f"{self._name} holds {values.dtype}; {cure}")


def _column_names(array: Any, transposed: bool) -> list[str]:
    if array.dtype.names:
        return list(array.dtype.names)
    return [""] * (array.shape[not transposed] if array.ndim == 2 else 1)


def _stretches(table: Table, slicers: Sequence[_Slicer]) -> Iterator[tuple[int, int]]:
    """The first row and the count of rows in each block, up to the end of the longest column."""
    rows = max(slicer.rows for slicer in slicers)
    step = max(_BLOCK_BYTES // max(1, *(slicer.row_bytes for slicer in slicers)), 1)
    for first in range(0, rows, step):
        table.share_read = first / rows
        yield first, step


def _remark_on_shape(table: Table, what: str, shape: tuple[int, ...], transposed: bool) -> None:
    """Say which way a matrix was read, if it is wider than tall and the user has not chosen."""
    if len(shape) != 2 or not 1 < shape[0] < shape[1]:
        return
    remark = (
        f"{what} is stored as {shape[0]:,} × {shape[1]:,}, and was read as {shape[transposed]:,} "
        f"customers; add transpose={str(not transposed).lower()} if there are "
        f"{shape[not transposed]:,}"
    )
    table.remarks += [] if remark in table.remarks else [remark]


class NumpyTable(Table):
    format, noun = "a NumPy array", "row"

    def __init__(self, source: Path | NDArray[Any], name: str, transpose: bool | None) -> None:
        super().__init__(name)
        self._source, self._transposed = source, bool(transpose)
        if transpose is None:
            _remark_on_shape(self, "the array", self._open().shape, False)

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

    def _slicer(self, field: Field) -> _Slicer:
        return _Slicer(self.name, self._open(), field.column, self._transposed)

    def names(self) -> list[str]:
        return _column_names(self._open(), self._transposed)

    def header(self, field: Field) -> str:
        return self._slicer(field).header

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        slicers = list(map(self._slicer, fields))
        for first, count in _stretches(self, slicers):
            # A new map for each block, or the whole file would come to count as resident.
            array = self._open()
            for field, slicer in zip(fields, slicers, strict=True):
                yield field, slicer.block(array, first, count)


def _units(dataset: Any) -> str:
    units = dataset.attrs.get("units", "")
    return units.decode(errors="replace") if isinstance(units, bytes) else str(units)


def _refuse_coded(name: str, dataset: Any) -> None:
    """Refuse a dataset whose stored numbers netCDF would scale, shift or turn into dates."""
    cure = "add format=number to read the numbers as they are stored, and any scale that they need"
    if " since " in _units(dataset):
        raise InputError(f'{name} counts "{shown(_units(dataset))}"; {cure}')
    for key, plain in (("scale_factor", 1), ("add_offset", 0)):
        if np.any(dataset.attrs.get(key, plain) != plain):
            raise InputError(f"{name} is packed by its {key}; save it unpacked, or {cure}")


def _missing_codes(dataset: Any) -> dict[str, Any]:
    """The values that stand for a missing one, by what a message calls them."""
    codes = {
        f"its {x}": dataset.attrs[x] for x in ("_FillValue", "missing_value") if x in dataset.attrs
    }
    default = _DEFAULT_FILLS.get(dataset.dtype.str[1:])
    if default is not None and "_FillValue" not in dataset.attrs:
        default = dataset.dtype.type(default)
        # Every value of a byte may be in use, so there the default counts only if it is the fill.
        netcdf = "_NCProperties" in dataset.file.attrs and dataset.dtype.itemsize > 1
        if netcdf or dataset.fillvalue == default:
            codes["netCDF's default fill value"] = default
    return codes


def _marked(block: Block, codes: dict[str, Any]) -> Block:
    found = {mark: np.isin(block.cells, code) for mark, code in codes.items()}
    found = {mark: where for mark, where in found.items() if where.any()}
    if not found:
        return block
    first = min(found, key=lambda mark: found[mark].argmax())
    return block._replace(marked=np.any(list(found.values()), axis=0), mark=first)


class Hdf5Table(Table):
    """A column is a dataset, or DATASET/FIELD or DATASET/NUMBER within one."""

    format, noun, tabular = "an HDF5 file", "row", False

    def __init__(self, path: Path, name: str, transpose: bool | None) -> None:
        super().__init__(name)
        self._open, self._transpose = partial(open_hdf5, path, name), transpose
        with self._open() as file:
            self._paths = dataset_paths(file)

    def _transposed(self, dataset: Any) -> bool:
        """MATLAB, R and Julia store a matrix by columns, so HDF5 shows it transposed."""
        if self._transpose is not None or dataset.ndim != 2:
            return bool(self._transpose)
        rows, columns = dataset.shape
        by_columns = "MATLAB_class" in dataset.attrs or "rhdf5-NA.OK" in dataset.attrs
        return columns > rows and (by_columns or columns >= _WIDE * rows)

    def _locate(self, file: Any, field: Field) -> tuple[Any, _Slicer]:
        path, inner = self._find(self._paths, field.column)
        dataset, name = file[path], f"{self.name} dataset {path}"
        return dataset, _Slicer(name, dataset, inner, self._transposed(dataset))

    def names(self) -> list[str]:
        names = []
        with self._open() as file:
            for path in (path for path in self._paths if file[path].ndim in (1, 2)):
                inner = _column_names(file[path], self._transposed(file[path]))
                names += [
                    f"{path}/{x or n}" if inner != [""] else path for n, x in enumerate(inner, 1)
                ]
        return names

    def header(self, field: Field) -> str:
        with self._open() as file:
            dataset, slicer = self._locate(file, field)
            return f"{slicer.header or dataset.name.rpartition('/')[2]} {_units(dataset)}".strip()

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        with self._open() as file:
            columns = [(field, *self._locate(file, field)) for field in fields]
            for field, dataset, _ in columns:
                what = f"dataset {dataset.name.lstrip('/')}"
                if field.format != "number":
                    _refuse_coded(f"{self.name} {what}", dataset)
                if self._transpose is None:
                    _remark_on_shape(self, what, dataset.shape, self._transposed(dataset))
                    self.revised |= self._transposed(dataset)
            codes = {field: _missing_codes(dataset) for field, dataset, _ in columns}
            for first, count in _stretches(self, [slicer for _, _, slicer in columns]):
                for field, dataset, slicer in columns:
                    if first < slicer.rows:
                        yield field, _marked(slicer.block(dataset, first, count), codes[field])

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

"""Chooses the reader for a file. The content decides, never the file's name."""

import re
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces import hdf5
from mpiqueue.streams.traces.arrays import Hdf5Table, NumpyTable
from mpiqueue.streams.traces.column import Selection
from mpiqueue.streams.traces.delimited import TextTable
from mpiqueue.streams.traces.json_lines import JsonLines
from mpiqueue.streams.traces.logs import FixedWidth, StandardWorkload, WebLog
from mpiqueue.streams.traces.parquet import ParquetTable
from mpiqueue.streams.traces.table import Table
from mpiqueue.streams.traces.textfile import FIRST_LINES, TextFile
from mpiqueue.streams.traces.workbooks import SIGNATURES, Sheet

_SAVE = "save the table as CSV, Parquet or HDF5"
#: How some files start that cannot be read, and what to say of each.
_UNREADABLE = {
    b"CDF\x01": "is a classic netCDF file; convert it with nccopy -k nc4",
    b"CDF\x02": "is a classic netCDF file; convert it with nccopy -k nc4",
    b"CDF\x05": "is a classic netCDF file; convert it with nccopy -k nc4",
    b"MATLAB 5": "is an older MAT-file; save it again with -v7.3",
    b"ARROW1": f"is an Arrow or Feather file; {_SAVE}",
    b"SQLite format": f"is a database; {_SAVE}",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; unpack it",
    **dict.fromkeys(
        (*SIGNATURES, b"PAR1", hdf5.SIGNATURE, b"\x93NUMPY"), "is compressed; unpack it"
    ),
}


def open_table(source: Path | NDArray[Any], name: str, selection: Selection) -> Table:
    table = _reader(source, name, selection)
    if selection.sheet is not None and not isinstance(table, Sheet):
        raise InputError(f"{name} is {table.format}, which has no sheets; leave out sheet=")
    if selection.transpose is not None and not isinstance(table, NumpyTable | Hdf5Table):
        raise InputError(f"{name} is {table.format}, not a matrix; leave out transpose=")
    return table


def _reader(source: Path | NDArray[Any], name: str, selection: Selection) -> Table:
    if not isinstance(source, Path):
        return NumpyTable(source, name, selection.transpose)
    with source.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return NumpyTable(source, name, selection.transpose)
    if hdf5.is_hdf5(source):
        return Hdf5Table(source, name, selection.transpose)
    if start.startswith(b"PAR1"):
        return ParquetTable(source, name)
    if start.startswith(SIGNATURES):
        return Sheet(source, name, selection.sheet)
    return _text_reader(TextFile(source, name))


def _text_reader(file: TextFile) -> Table:
    for signature, cause in _UNREADABLE.items():
        if file.start.startswith(signature):
            raise InputError(f"{file.name} {cause}")
    text = "\n".join(file.start.decode(file.encodings[0], "replace").split("\n")[:FIRST_LINES])
    if len(re.findall(r"[\0-\x08\x0e-\x19]", text)) > len(text) / 50:
        raise InputError(f"{file.name} is not text; {_SAVE}")
    if re.match(r"\s*<(\?xml|!doctype|html|log\b)", text, re.I):
        raise InputError(f"{file.name} is XML or HTML; {_SAVE}")
    if re.match(r'\s*(\[\s*\{|\{\s*\n)\s*"', text):
        cure = "write one object a line, as jq -c '.[]' does for a list"
        raise InputError(f"{file.name} is JSON, but not JSON Lines; {cure}")
    # A workload's comments can run to thousands of lines.
    lines = file.first_lines(most=10_000)
    if not any(map(str.strip, lines)):
        raise InputError(f"{file.name} is empty")
    for kind in (JsonLines, WebLog, StandardWorkload, FixedWidth):
        if table := kind.recognise(file, lines):
            return table
    return TextTable(file)

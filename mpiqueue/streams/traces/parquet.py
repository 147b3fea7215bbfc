"""Columns of Parquet files. A field of a struct is written `outer.inner`."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.table import Block, Table, shown

_ROWS = 1 << 17


class ParquetTable(Table):
    format, noun = "a Parquet file", "row"

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(name)
        self._path = path
        with self._open() as file:
            self._keys = list(_leaves(file.schema_arrow, ()))

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        try:
            # With a buffer, a row group of any size is read a little at a time.
            with ParquetFile(self._path, buffer_size=1 << 20, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            cause = shown(str(error))
            raise InputError(
                f"cannot read {self.name} as Parquet ({cause}); copy it again"
            ) from None

    def names(self) -> list[str]:
        return [".".join(keys) for keys in self._keys]

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        wanted = [self._keys[self._index(field)] for field in fields]
        with self._open() as file:
            done, outer = 0, list(dict.fromkeys(keys[0] for keys in wanted))
            for rows in file.iter_batches(_ROWS, columns=outer, use_threads=False):
                places = range(done + 1, done + len(rows) + 1)
                done += len(rows)
                self.share_read = done / max(file.metadata.num_rows, 1)
                for field, keys in zip(fields, wanted, strict=True) if places else ():
                    values = pc.struct_field(rows.to_struct_array(), list(keys))
                    yield field, Block(self._cells(values, keys), places)

    def _cells(self, values: Any, keys: tuple[str, ...]) -> Any:
        """Numbers and durations as they are; dates, times and all else as text."""
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        kind = values.type
        whole = pa.types.is_integer(kind) and not values.null_count
        if whole or pa.types.is_floating(kind) or pa.types.is_duration(kind):
            return values.to_numpy(zero_copy_only=False)
        try:
            return values.cast(pa.string()).fill_null("")
        except pa.ArrowException:
            cause = f"column {shown('.'.join(keys))} holds {shown(str(kind))}"
            raise InputError(f"{self.name} {cause}; name one of numbers or times") from None


def _leaves(fields: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, (*keys, field.name))
        else:
            yield *keys, field.name

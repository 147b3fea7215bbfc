"""Columns of a file with a JSON object on each line. A nested key is written `outer.inner`."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.exact import BadCell
from mpiqueue.streams.traces.logs import LineTable
from mpiqueue.streams.traces.textfile import TextFile

Keys = tuple[str, ...]
_DEEPEST = 8
_TYPES = {
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),
    frozenset([bool]): pa.bool_(),
}


class JsonLines(LineTable):
    """The first lines give the columns and their types. Arrow reads each chunk that keeps to those
    types, and Python's json module any other, since it can name a bad line."""

    format = "JSON Lines"
    _keys: list[Keys]
    _types: dict[Keys, Any]

    @classmethod
    def recognise(cls, file: TextFile, lines: list[str]) -> Self | None:
        records = cls._records(lines)
        if not records or not records[0].lstrip().startswith("{"):
            return None
        seen: dict[Keys, set[type]] = {}
        for line in records:
            with contextlib.suppress(ValueError, RecursionError):
                for keys, value in _leaves(json.loads(line), ()):
                    seen.setdefault(keys, set()).update([] if value is None else [type(value)])
        if not seen:
            if '":' not in records[0]:
                return None  # a table whose first cell starts with a brace
            cure = "write one whole object on each line"
            raise InputError(f"{file.name} starts like JSON Lines, but is not valid JSON; {cure}")
        table = cls(file, [".".join(keys) for keys in seen])
        table._keys = list(seen)
        table._types = {
            keys: _TYPES.get(frozenset(kinds), pa.string()) for keys, kinds in seen.items()
        }
        return table

    def _split(self, lines: Any, indexes: Sequence[int]) -> list[Any]:
        wanted = [self._keys[index] for index in indexes]
        with contextlib.suppress(pa.ArrowException):
            ended = pc.binary_join_element_wise(lines, "", "\n")
            data = ended.buffers()[2][: pc.sum(pc.binary_length(ended)).as_py()]
            table = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(
                    pa.schema(self._fields(wanted, 0)), unexpected_field_behavior="ignore"
                ),
            )
            if table.num_rows == len(lines):
                rows = table.to_struct_array().combine_chunks()
                columns = (pc.struct_field(rows, list(keys)) for keys in wanted)
                return [cells.cast(pa.string()).fill_null("") for cells in columns]
        rows = [_object(line, row) for row, line in enumerate(lines.to_pylist())]
        return [pa.array([_text(row, keys) for row in rows], pa.string()) for keys in wanted]

    def _fields(self, wanted: Sequence[Keys], depth: int) -> list[Any]:
        """Arrow's schema for these keys, which agree down to `depth`."""
        fields = []
        for key in dict.fromkeys(keys[depth] for keys in wanted):
            own = [keys for keys in wanted if keys[depth] == key]
            if all(len(keys) > depth + 1 for keys in own):
                fields.append((key, pa.struct(self._fields(own, depth + 1))))
            else:
                fields.append((key, self._types[min(own, key=len)]))
        return fields


def _object(line: str, row: int) -> dict[str, Any]:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(line), dict):
            return value
    raise BadCell(row, "is not one JSON object; correct it or remove it")


def _leaves(value: Any, keys: Keys) -> Iterator[tuple[Keys, Any]]:
    if isinstance(value, dict) and len(keys) < _DEEPEST:
        for key, item in value.items():
            yield from _leaves(item, (*keys, key))
    elif keys:
        yield keys, value


def _text(value: Any, keys: Keys) -> str:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return "" if value is None else json.dumps(value).removesuffix(".0")

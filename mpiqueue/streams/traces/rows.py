"""What works across a file's columns, in any format: choosing rows, and DATE+TIME and END-START."""

import collections
import dataclasses
import fnmatch
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field, Selection
from mpiqueue.streams.traces.dates import join_date_and_time
from mpiqueue.streams.traces.table import Block, Table, shown

#: How programs and people write a missing value, in lower case.
MISSING = (
    *("", "n/a", "#n/a", "na", "<na>", "nan", "nat", "null", "none", "unknown", "missing"),
    *("-", "--", "?", ".", "\\n"),
)
Mask = NDArray[np.bool_]


class _Condition(NamedTuple):
    option: str  #: as it was typed, such as "keep=answered:Y"
    field: Field
    pattern: re.Pattern[str]


class Rows:
    """The chosen rows of a table."""

    def __init__(self, table: Table, selection: Selection) -> None:
        self.table, self.name = table, table.name
        self._parts: dict[Field, list[Field]] = {}
        self._conditions = [self._condition("keep", text) for text in selection.keep]
        self._conditions += [self._condition("drop", text) for text in selection.drop]
        ends = (end for field in selection.complete for end in self.ends(field))
        self._complete = [part for end in ends for part in self.parts(end)]
        #: After a whole read: the rows in the file, and how many each option left out.
        self.total = 0
        self.left_out: dict[str, int] = {}
        self._examples: dict[str, list[str]] = {}

    @property
    def filtered(self) -> bool:
        return bool(self._conditions or self._complete)

    def _has(self, field: Field) -> bool:
        try:
            self.parts(field)
        except InputError:
            return False
        return True

    def parts(self, field: Field) -> list[Field]:
        """The field, or the two columns of DATE+TIME. A column that has the whole name wins."""
        if field not in self._parts:
            found = [field]
            if not self.table.has(field) and (field.column or "").count("+") == 1:
                found = [Field(half.strip()) for half in (field.column or "").split("+")]
            for part in found:
                self.table.header(part)  # raises if there is no such column
            self._parts[field] = found
        return self._parts[field]

    def ends(self, field: Field) -> list[Field]:
        """The field, or the end and the start of END-START."""
        column = field.column or ""
        if "-" not in column or self._has(field):
            return [field]
        pairs = [
            [dataclasses.replace(field, column=x.strip()) for x in (column[:n], column[n + 1 :])]
            for n, character in enumerate(column[:200])
            if character == "-" and column[:n].strip() and column[n + 1 :].strip()
        ]
        # With half of a pair found, the error is about the other half.
        best = max(pairs, key=lambda pair: sum(map(self._has, pair)), default=[])
        return best if any(map(self._has, best)) else [field]

    def _condition(self, kind: str, text: str) -> _Condition:
        """Both a column's name and a pattern may hold colons: the longest name that exists wins."""
        colons = [n for n, character in enumerate(text[:200]) if character == ":"] or [0]
        cut = next((n for n in colons[::-1] if self._has(Field(text[:n].strip()))), colons[0])
        field = Field(text[:cut].strip())
        self.parts(field)
        patterns = (fnmatch.translate(x.strip()) for x in text[cut + 1 :].split("|"))
        return _Condition(f"{kind}={text}", field, re.compile("|".join(patterns), re.I))

    def read(self, fields: Sequence[Field], paired: bool = False) -> Iterator[tuple[Field, Block]]:
        """As Table.read. If `paired`, the fields' blocks hold the same rows, one by one."""
        wanted = [*fields, *(x.field for x in self._conditions), *self._complete]
        columns = list(dict.fromkeys(part for field in wanted for part in self.parts(field)))
        if not (paired or self.filtered or columns != list(fields)):
            for field, block in self.table.read(fields):
                yield field, self._unmarked(field, block)
            return
        total, left_out = 0, collections.Counter[str]()
        for blocks in self._in_step(columns):
            total += len(blocks[columns[0]].cells)
            kept = self._kept(blocks, left_out)
            if not kept.any():
                continue
            for field in fields:
                parts = [blocks[part].where(kept) for part in self.parts(field)]
                yield field, _joined([self._unmarked(field, part) for part in parts])
        self.total, self.left_out = total, dict(left_out)

    def _kept(self, blocks: dict[Field, Block], left_out: collections.Counter[str]) -> Mask:
        tests = []
        for option, field, pattern in self._conditions:
            cells = as_text(_joined([blocks[part] for part in self.parts(field)]).cells)
            cells = pc.utf8_trim_whitespace(cells).dictionary_encode()
            values = cells.dictionary.to_pylist()
            self._examples.setdefault(option, values[:5])
            matched = np.array([pattern.match(value) is not None for value in values])
            tests.append((option, matched[cells.indices.to_numpy()] == option.startswith("keep")))
        tests += [("missing=skip", ~missing(blocks[part])) for part in self._complete]
        kept = np.ones(len(next(iter(blocks.values())).cells), bool)
        for option, passed in tests:
            left_out[option] += int(np.count_nonzero(kept & ~passed))
            kept &= passed
        return kept

    def _in_step(self, columns: Sequence[Field]) -> Iterator[dict[Field, Block]]:
        """A block of each column, all of the same rows."""
        waiting: dict[Field, list[Block]] = {column: [] for column in columns}
        unequal = InputError(
            f"{self.name}: {' and '.join(map(self.table.label, columns))} do not have the same "
            "rows, so these cannot be paired or left out together; use columns of one table"
        )
        for column, block in self.table.read(columns):
            waiting[column].append(block)
            if all(waiting.values()):
                blocks = {column: queue.pop(0) for column, queue in waiting.items()}
                if len({(len(x.places), x.places[0], x.places[-1]) for x in blocks.values()}) > 1:
                    raise unequal
                yield blocks
        if any(waiting.values()):
            raise unequal

    def _unmarked(self, field: Field, block: Block) -> Block:
        if block.marked is not None and block.marked.any():
            place = f"{self.table.noun} {block.places[int(block.marked.argmax())]}"
            where = " ".join(filter(None, [self.name, self.table.label(field), place]))
            raise InputError(f"{where} holds {block.mark}; fill it in, or add missing=skip")
        return block

    def cells(self, field: Field, rows: Sequence[int]) -> list[tuple[str, str]]:
        """The place and the text of a few rows, found by reading again: for messages only."""
        if len(ends := self.ends(field)) == 2:
            pairs = zip(*(self.cells(end, rows) for end in ends), strict=True)
            return [(place, f"{end} - {start}") for (place, end), (_, start) in pairs]
        found, first = [], 0
        for _, block in self.read([field]):
            for row in (row - first for row in rows if 0 <= row - first < len(block.cells)):
                found.append(
                    (f"{self.table.noun} {block.places[row]}", shown(str(block.cells[row])))
                )
            if len(found) == len(rows):
                break
            first += len(block.cells)
        return found

    def why_empty(self) -> InputError:
        if not self.total:
            return InputError(f"{self.name} has no rows of data")
        option = [option for option, count in self.left_out.items() if count][-1]
        cause = f"no row of {self.name} is left after {option}"
        if option in self._examples:
            cause += f"; its column has {', '.join(repr(shown(x)) for x in self._examples[option])}"
        if len(self.left_out) > 1:
            cause += f". Every trace from this file obeys all of {', '.join(self.left_out)}"
        return InputError(cause)


def as_text(cells: Any) -> Any:
    if not isinstance(cells, np.ndarray):
        return cells
    if cells.dtype.kind == "m":
        # As a time of day, which is how a database's TIME column may come.
        cells = np.datetime64("1970-01-01", "s") + cells
    return pa.array(cells, from_pandas=True).cast(pa.string()).fill_null("")


def missing(block: Block) -> Mask:
    """Which cells of a block have no value."""
    cells = block.cells
    if not isinstance(cells, np.ndarray):
        found = np.asarray(
            pc.is_in(pc.ascii_lower(pc.utf8_trim_whitespace(cells)), pa.array(MISSING))
        )
    else:
        found = np.isnat(cells) if cells.dtype.kind in "mM" else np.isnan(cells)
    return found if block.marked is None else found | block.marked


def _joined(parts: Sequence[Block]) -> Block:
    if len(parts) == 1:
        return parts[0]
    return Block(join_date_and_time(*(as_text(part.cells) for part in parts)), parts[0].places)

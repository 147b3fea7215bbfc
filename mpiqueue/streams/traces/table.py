"""What every kind of file provides: the cells of named columns, a block at a time."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.printing import has_controls
from mpiqueue.streams.traces.column import Field

#: The bytes in a number, a time or a name. Cells that no trace reads may be longer.
LONGEST_VALUE = 1000


class Block(NamedTuple):
    #: Arrow strings or a NumPy array; never empty.
    cells: Any
    #: The line or row of each cell, counted from 1.
    places: Sequence[int]


class Table(ABC):
    noun: ClassVar[str]

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        """Each field's blocks in order. It may be called again while it runs."""

    def label(self, field: Field) -> str:
        """The column as a message names it."""
        column = field.column or ""
        return f"column {column}" if column.isdecimal() else column

    def start(self, field: Field) -> int:
        """The first place after any titles and header."""
        return 1

    def separator(self, field: Field) -> str:
        """What separates the cells, which hints at the decimal mark."""
        return ","

    def joins(self, field: Field) -> bool:
        """Whether the field is two columns, written DATE+TIME."""
        return False

    def sample(self, field: Field) -> list[str]:
        """Cells of every column, from the first rows."""
        return []

    def cells(self, field: Field, rows: Sequence[int]) -> list[tuple[str, str]]:
        """The place and the text of a few rows, found by reading again: for messages only."""
        found, first = [], 0
        for _, (cells, places) in self.read([field]):
            for row in rows:
                if first <= row < first + len(cells):
                    text = shown(str(cells[row - first]))
                    found.append((f"{self.noun} {places[row - first]}", text))
            if len(found) == len(rows):
                break
            first += len(cells)
        return found


def shown(text: str) -> str:
    """A file's text, made fit for one line of a terminal."""
    text = "".join(" " if has_controls(c) else c for c in text[:200]).strip()
    return text if len(text) <= 60 else text[:59] + "…"


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


def matches(column: str, names: Sequence[str]) -> list[int]:
    """Where a name stands: as it is, or else in another letter case or spacing."""
    exact = [index for index, name in enumerate(names) if name.strip() == column]
    plain = _plain(column)
    return exact or [index for index, name in enumerate(names) if plain and _plain(name) == plain]


def choose(file: str, column: str | None, names: Sequence[str], example: int = 0) -> int:
    """The index of a column given by name or by number. Unnamed columns have empty `names`.

    If none is given, the message offers the column with the index `example`.
    """
    named = [shown(name) for name in names if name.strip()]
    listed = named[:20] or ([f"1 to {len(names):,}"] if len(names) > 1 else ["1"])
    if column is None:
        if len(names) == 1:
            return 0
        name = names[example].strip() if names else ""
        usable = name and name == shown(name) and not name.isdecimal() and "=" not in name
        offer = name if usable and len(matches(name, names)) == 1 else example + 1
        raise InputError(
            f"{file} has {len(names):,} columns ({', '.join(listed)}); "
            f"choose one, as in column={offer}"
        )
    if column.isdecimal():
        if not 1 <= int(column) <= len(names):
            raise InputError(f"{file} has no column {column}; they count from 1 to {len(names):,}")
        return int(column) - 1
    found = matches(column, names)
    if len(found) > 1:
        numbers = " or ".join(f"column={index + 1}" for index in found)
        raise InputError(f'{file} has {len(found)} columns named "{column}"; choose {numbers}')
    if not found:
        raise InputError(f"{file}: {unknown('column', column, named[:100] or listed)}")
    return found[0]

"""What every kind of file provides: the cells of named columns, a block at a time."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.printing import has_controls
from mpiqueue.streams.traces.column import Field

#: The bytes in a number, a time or a name. Cells that no trace reads may be longer.
LONGEST_VALUE = 1000


class Block(NamedTuple):
    #: Arrow strings or a NumPy array; never empty.
    cells: Any
    #: The line or row of each cell, counted from 1: a range, a list or an array.
    places: Any
    #: The cells that hold the file's own code for a missing value, and what that code is called.
    marked: NDArray[np.bool_] | None = None
    mark: str = ""

    def where(self, kept: NDArray[np.bool_]) -> "Block":
        if kept.all():
            return self
        cells = (
            self.cells[kept]
            if isinstance(self.cells, np.ndarray)
            else self.cells.filter(pa.array(kept))
        )
        marked = None if self.marked is None else self.marked[kept]
        ranged = isinstance(self.places, range)
        places = self.places[0] + np.flatnonzero(kept) if ranged else np.array(self.places)[kept]
        return Block(cells, places, marked, self.mark)


class Table(ABC):
    #: What messages call the kind of file, and one of its rows.
    format: ClassVar[str]
    noun: ClassVar[str]
    #: Whether all the columns have the same rows.
    tabular: ClassVar[bool] = True

    def __init__(self, name: str) -> None:
        self.name = name
        #: How far the latest read has got, from 0 to 1.
        self.share_read = 0.0
        #: What the run should say about how the file was read.
        self.remarks: list[str] = []
        #: Whether an earlier release read other values from this file.
        self.revised = False

    @abstractmethod
    def names(self) -> list[str]:
        """Each column's name, which is empty if it has none."""

    @abstractmethod
    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        """A block of each field, then the next of each. It may be called again while it runs."""

    def _index(self, field: Field) -> int:
        return choose(self.name, field.column, self.names())

    def header(self, field: Field) -> str:
        """The column's name in the file, with any unit. Raises InputError if it is not there."""
        return self.names()[self._index(field)]

    def has(self, field: Field) -> bool:
        try:
            self.header(field)
        except InputError:
            return False
        return True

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

    def sample(self, field: Field) -> list[str]:
        """Cells of every column, from the first rows."""
        return []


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

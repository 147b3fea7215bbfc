"""Logs with a record on each line: web servers', the Standard Workload Format, and sacct's."""

import itertools
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.exact import BadCell, refuse
from mpiqueue.streams.traces.table import Block, Table
from mpiqueue.streams.traces.textfile import FIRST_LINES, TextFile, share_read


class LineTable(Table):
    """A text file whose every line is a record, a comment or blank."""

    noun = "line"
    #: A pattern for the lines that hold no record.
    ignored: ClassVar[str] = r"^\s*(#|//|```|\x1a?\s*$)"

    def __init__(self, file: TextFile, names: Sequence[str], skip: int = 0) -> None:
        """The first `skip` lines are passed over."""
        super().__init__(file.name)
        self._file, self._names, self._skip = file, list(names), skip

    @classmethod
    @abstractmethod
    def recognise(cls, file: TextFile, lines: list[str]) -> Self | None:
        """The table, if these first lines of the file are in this format."""

    @abstractmethod
    def _split(self, lines: Any, indexes: Sequence[int]) -> list[Any]:
        """Some columns of these records, as Arrow strings. Raises BadCell for a bad record."""

    @classmethod
    def _records(cls, lines: list[str]) -> list[str]:
        return [line.rstrip() for line in lines if not re.match(cls.ignored, line[:1000].strip())]

    def names(self) -> list[str]:
        return self._names

    def start(self, field: Field) -> int:
        return self._skip + 1

    def read(self, fields: Sequence[Field]) -> Iterator[tuple[Field, Block]]:
        indexes = [self._index(field) for field in fields]
        with self._file.open() as file:
            done = sum(1 for _ in itertools.islice(file, self._skip))
            while text := self._file.chunk(file, done):
                lines = pc.split_pattern(pa.array([text[:-1]]), "\n").flatten()
                kept = pc.invert(pc.match_substring_regex(lines, self.ignored))
                places = done + 1 + np.flatnonzero(kept)
                done, self.share_read = done + len(lines), share_read(file)
                if not len(places):
                    continue
                try:
                    columns = self._split(lines.filter(kept), indexes)
                except BadCell as bad:
                    raise InputError(f"{self.name} line {places[bad.row]} {bad.cause}") from None
                for field, cells in zip(fields, columns, strict=True):
                    yield field, Block(cells, places)


_QUOTED = r'(?:[^"\\]|\\.)*'
_REQUEST = (
    r"^\s*(?P<host>.*?)\s+(?P<ident>\S+)\s+(?P<user>\S+)\s+\[(?P<time>[^\]]*\d:\d\d[^\]]*)\]\s+"
    r'"(?P<request>(?P<method>[^ "]*) ?(?P<path>[^ "]*).*?)"\s+(?P<status>\d{3}|-)\s+'
    rf'(?P<bytes>\d+|-)(?:\s+"(?P<referer>{_QUOTED})"\s+"(?P<agent>{_QUOTED})")?(?P<rest>\s.*|)$'
)
_EXTRA = rf'\s+(?:\w+=)?(?:"{_QUOTED}"|\S+)'


class WebLog(LineTable):
    """The common and combined formats. Any further fields are extra1, extra2 and so on, or are
    named as in rt=0.012. A line in no such format has no values."""

    format = "a web server's log"
    _STANDARD = tuple(re.findall(r"P<(\w+)>", _REQUEST)[:-1])

    @classmethod
    def recognise(cls, file: TextFile, lines: list[str]) -> Self | None:
        records = pa.array(cls._records(lines[:FIRST_LINES]), pa.string())
        found = pc.extract_regex(records, _REQUEST).drop_null()
        if 2 * len(found) < max(len(records), 1):
            return None
        rest = max(found.field("rest").to_pylist(), key=lambda text: len(text.split()))
        keys = [re.match(r"\s+(\w+)=", field) for field in re.findall(_EXTRA, rest[:2000])]
        extras = [key[1] if key else f"extra{n}" for n, key in enumerate(keys, 1)]
        return cls(file, [*cls._STANDARD, *extras])

    def _split(self, lines: Any, indexes: Sequence[int]) -> list[Any]:
        groups = [(*self._STANDARD, "rest")[min(x, len(self._STANDARD))] for x in indexes]
        # Each group that is captured slows the match.
        pattern = re.sub(r"P<(\w+)>", lambda x: x[0] if x[1] in groups else ":", _REQUEST)
        found, columns = pc.extract_regex(lines, pattern), []
        for index, group in zip(indexes, groups, strict=True):
            cells = pc.struct_field(found, group)
            if group == "bytes":
                cells = pc.replace_substring(cells, "-", "0")  # as servers write an empty reply
            elif group == "rest":
                before = f"^(?:{_EXTRA}){{{index - len(self._STANDARD)}}}"
                cells = pc.extract_regex(cells, rf'{before}\s+(?:\w+=)?(?P<x>"{_QUOTED}"|\S+)')
                cells = pc.ascii_trim(pc.struct_field(cells, "x"), '"')
            columns.append(cells.fill_null(""))
        return columns


class StandardWorkload(LineTable):
    """The format of the Parallel Workloads Archive: 18 numbers for each job, and -1 if unknown."""

    format = "a log in the Standard Workload Format"
    ignored = r"^\s*([;#]|```|\x1a?\s*$)"
    _NAMES = (
        *("job", "submit", "wait", "run", "processors", "cpu", "memory", "requested_processors"),
        *("requested_time", "requested_memory", "status", "user", "group", "executable", "queue"),
        *("partition", "preceding_job", "think_time"),
    )
    _SECONDS = ("submit", "wait", "run", "cpu", "requested_time", "think_time")

    @classmethod
    def recognise(cls, file: TextFile, lines: list[str]) -> Self | None:
        cells = next(iter(cls._records(lines)), "").split(maxsplit=len(cls._NAMES))
        numbers = len(cells) == len(cls._NAMES) and all(re.fullmatch(r"[-\d.]+", x) for x in cells)
        marked = "-1" in cells or any(line.startswith(";") for line in lines)
        return cls(file, cls._NAMES) if numbers and marked else None

    def header(self, field: Field) -> str:
        name = super().header(field)
        return f"{name} (s)" if name in self._SECONDS else name

    def _split(self, lines: Any, indexes: Sequence[int]) -> list[Any]:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        cause = f"does not have the format's {len(self._NAMES)} numbers; correct it or remove it"
        refuse(pc.not_equal(pc.list_value_length(rows), len(self._NAMES)), cause)
        columns = (pc.list_element(rows, index) for index in indexes)
        return [pc.if_else(pc.is_in(x, pa.array(["-1", "-1.0", "-1.00"])), "", x) for x in columns]


class FixedWidth(LineTable):
    """Columns as wide as the dashes under their names, as sacct and databases print them."""

    format = "a table of fixed widths"
    ignored = r"^\s*(# |```|\(\d+ rows?( affected)?\)\s*$|-[- ]*$|\x1a?\s*$)"
    _spans: list[tuple[int, int]]

    @classmethod
    def recognise(cls, file: TextFile, lines: list[str]) -> Self | None:
        rules = (
            n for n, x in enumerate(lines[:FIRST_LINES]) if re.fullmatch(r"( *--++){2,}\s*", x)
        )
        if not (rule := next(rules, 0)):
            return None
        spans = [dashes.span() for dashes in re.finditer("-+", lines[rule])]
        rows = [lines[rule - 1], *cls._records(lines[rule:FIRST_LINES])]
        if any(row[start - 1 : start].strip() for row in rows for start, _ in spans[1:]):
            return None
        # The last column may be wider than its dashes, and any may start just after the previous.
        starts = [0, *(start for start, _ in spans[1:])]
        edges = list(itertools.pairwise([*starts, 2**31 - 1]))
        table = cls(file, [rows[0][start:end].strip() for start, end in edges], rule + 1)
        table._spans = edges
        return table

    def _split(self, lines: Any, indexes: Sequence[int]) -> list[Any]:
        columns = []
        for index in indexes:
            for edge in set(self._spans[index]) - {0}:
                before = pc.utf8_slice_codeunits(lines, edge - 1, edge)
                cause = "does not keep to the columns' widths; with sacct, use --parsable2"
                refuse(pc.not_equal(pc.ascii_trim_whitespace(before), ""), cause)
            cells = pc.utf8_slice_codeunits(lines, *self._spans[index])
            columns.append(pc.ascii_trim_whitespace(cells))
        return columns

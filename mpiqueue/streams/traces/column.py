"""A parsed column: what to ask for, its file in the cache, and its values in ticks."""

import enum
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.atomic import reason
from mpiqueue.core.errors import Error

Integers = NDArray[np.int64]

#: The distribution function has 2^10 bins to each power of two, so a bin is at most 0.1% wide.
_BIN_BITS = 10
_BINS = 64 << _BIN_BITS


@dataclass(frozen=True)
class Field:
    """A column of a file, with the options that say how its cells are written."""

    column: str | None = None
    decimal: str | None = None
    format: str | None = None
    zone: str | None = None
    #: Whether to read date-times as the local clock showed them, rather than as instants.
    wall_clock: bool = False


@dataclass(frozen=True)
class Selection:
    """Which rows of a file to read. All of a model's traces from that file share it."""

    sheet: str | None = None
    transpose: bool | None = None
    #: Conditions, each COLUMN:PATTERN.
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    #: A row that lacks a value in any of these is left out.
    complete: tuple[Field, ...] = ()


class Role(enum.Enum):
    DURATIONS = enum.auto()
    TIMES = enum.auto()
    GAPS = enum.auto()


@dataclass(frozen=True)
class Request:
    """All that decides a cached column, besides the file's content. The scale is applied later."""

    field: Field
    role: Role
    #: Whether to keep floats to draw from, rather than integers to replay.
    resampled: bool = False
    origin: str | None = None
    #: The arrival times that put the rows in order.
    order: Field | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """Durations, or arrival times since time 0, in whole units of 10^-digits.

    Its file holds 8 bytes a row, then the other fields as JSON, then where that JSON starts. The
    statistics are of the durations, or of the gaps between the arrivals.
    """

    path: Path
    rows: int
    digits: int
    #: What was taken from the arrival times to count them from time 0.
    origin: int
    dated: bool
    #: Whether an earlier release may have read other values from the same cells. Results stored
    #: then must not be reused.
    revised: bool
    #: How many lines between the header and the last row hold no row, and the first of them.
    skipped: int
    first_skipped: int
    #: How the cells are written: "number", "duration" or "date-time".
    kind: str
    #: The column's name in the file, with any unit.
    header: str
    #: For END-START, the least value of END, whose size hints at the unit.
    first_end: float | None
    #: Whether the file's numbers look like the clock times 0850 or 8.50.
    like_clock: bool
    #: The least and the greatest value, as the file has them.
    low: float
    high: float
    #: What the run should say about how it was read.
    remarks: list[str]
    moments: list[float]
    values: list[float]
    counts: list[int]

    @classmethod
    def read(cls, path: Path) -> "Column | None":
        """The column at `path`, unless it is absent or damaged."""
        try:
            with path.open("rb") as file:
                file.seek(-8, os.SEEK_END)
                start = file.seek(int.from_bytes(file.read(), "little"))
                column = cls(path, **json.loads(file.read()[:-8]))
        except (OSError, ValueError, TypeError):
            return None
        return column if start == 8 * column.rows else None

    @staticmethod
    def write(path: Path, blocks: Iterable[tuple[NDArray[Any], Integers]], **facts: Any) -> None:
        """Write a column's file. Each block is a pair: the values to store, and the durations or
        gaps to count in the statistics. `facts` are the other fields."""
        powers, sums, counts = np.zeros(4), np.zeros(_BINS), np.zeros(_BINS, np.int64)
        with path.open("wb") as file:
            for stored, sample in blocks:
                file.write(stored.tobytes())
                x = sample.astype(float)
                square = x * x
                powers += [x.sum(), square.sum(), (square * x).sum(), (square * square).sum()]
                # A float's top bits are its logarithm. Those of 1/2, and so zero, make bin 0.
                bins = np.maximum((x.view(np.int64) >> 52 - _BIN_BITS) - (1022 << _BIN_BITS), 0)
                counts += np.bincount(bins, minlength=_BINS)
                sums += np.bincount(bins, x, _BINS)
            end, used = file.tell(), counts > 0
            found = {
                "rows": end // 8,
                "moments": (powers / max(counts.sum(), 1)).tolist(),
                "values": np.rint(sums[used] / counts[used]).tolist(),
                "counts": counts[used].tolist(),
            }
            file.write(json.dumps(facts | found).encode() + end.to_bytes(8, "little"))


def _unreadable(path: Path, cause: str) -> Error:
    return Error(
        f"cannot read the parsed trace {path}: {cause}; "
        "set MPIQUEUE_CACHE to a folder that all the nodes share"
    )


def mapped(path: Path, rows: int) -> NDArray[np.float64]:
    """A resampled column. Draws land anywhere in it, and a node's ranks share the map's pages."""
    try:
        return np.memmap(path, np.float64, "r", shape=rows)
    except OSError as error:
        raise _unreadable(path, reason(error)) from None


def replay(
    path: Path, ticks: Fraction, arrivals: bool, first: int, count: int, start: int = 0
) -> Integers:
    """The durations or gaps of `count` rows from `first`, in ticks; the unit is worth `ticks`.

    Arrival times are rounded before their gaps are taken, so that rounding never adds up. They
    all come `start` ticks later than the column says.
    """
    if not count:
        return np.zeros(0, np.int64)
    before = int(arrivals and first > 0)
    values = np.zeros(count + arrivals, np.int64)
    wanted = values[arrivals - before :]
    try:
        with path.open("rb") as file:
            file.seek(8 * (first - before))
            if file.readinto(wanted.data) != wanted.nbytes:
                raise _unreadable(path, "it was cut short")
    except OSError as error:
        raise _unreadable(path, reason(error)) from None
    values = rescale(values, ticks)
    if not first:
        values[0] -= start
    return np.diff(values) if arrivals else values


def rescale(values: Integers, factor: Fraction) -> Integers:
    """The nearest integers to values × factor: exactly, unless the factor has very many digits."""
    below = factor.denominator
    whole, above = divmod(factor.numerator, below)
    if max(above * below, whole) >= 2**62:
        return np.rint(values * float(factor)).astype(np.int64)
    if not above:
        return values * whole
    high = values // below
    return values * whole + high * above + ((values - high * below) * above + below // 2) // below

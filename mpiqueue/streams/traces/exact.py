"""Decimal numbers as integers, and columns of them that are too long for memory."""

import enum
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.streams.traces.column import Integers, rescale

#: No value, sum of gaps or span of times may pass this.
LARGEST = 9 * 10**18
_MOST_DIGITS = 36
#: Rows that are sorted in memory at once.
_RUN = 1 << 21


class BadCell(Exception):
    """A value that cannot be used. `cause` follows its text; `row` counts from 0."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


def refuse(wrong: Any, cause: str, first: int = 0) -> None:
    """Raise BadCell at the first true item of `wrong`, which is about the rows from `first`."""
    if (wrong := np.asarray(wrong)).any():
        raise BadCell(first + int(wrong.argmax()), cause)


class Kind(enum.StrEnum):
    """How a column's cells are written."""

    NUMBER = "number"
    DURATION = "duration"  #: or a time of day
    DATE_TIME = "date-time"


class Decimals(NamedTuple):
    """The numbers units × 10^-digits. If `dated`, they are seconds since 1970."""

    units: Integers
    digits: int
    dated: bool = False

    def trimmed(self) -> "Decimals":
        """These numbers with the fewest decimal places, so that 12.0 and 12 give one run."""
        common = math.gcd(*self.units[:64].tolist())
        for spare in range(min(self.digits, 18), 0, -1):
            if common % 10**spare == 0:
                units = self.units // 10**spare
                if np.array_equal(units * 10**spare, self.units):
                    return Decimals(units, self.digits - spare, self.dated)
        return self


def most_places(largest: float) -> int:
    """The most decimal places with which a number of this size fits."""
    return math.floor(math.log10(LARGEST / max(largest, LARGEST / 10**_MOST_DIGITS)))


def magnitude(values: NDArray[Any]) -> float:
    refuse(~np.isfinite(values), "is not a finite number; fill it in or remove the row")
    sizes = np.abs(values.astype(float, copy=False))
    refuse(sizes >= LARGEST, "is too large; correct it, or use a larger unit")
    return float(sizes.max())


def from_numbers(values: NDArray[Any]) -> Decimals:
    """An array as decimals. Floats get the fewest places that give them all back exactly, so 0.1
    is one tenth; failing that, they keep 18 digits."""
    largest = magnitude(values)
    if values.dtype.kind != "f":
        return Decimals(values.astype(np.int64), 0)
    wide, most = values.astype(float, copy=False), most_places(largest)
    for digits in range(min(most, 22) + 1):
        power = 10.0**digits
        if largest * power > 2**53:
            break
        for part in (slice(64), slice(None)):
            units = np.rint(wide[part] * power)
            if not np.array_equal((units / power).astype(values.dtype), values[part]):
                break
        else:
            return Decimals(units.astype(np.int64), digits)
    whole = np.trunc(wide)
    fraction = np.rint((wide - whole) * 10.0**most).astype(np.int64)
    return Decimals(whole.astype(np.int64) * 10 ** min(most, 18) + fraction, most)


def from_numpy_times(values: NDArray[Any]) -> Decimals:
    """datetime64 or timedelta64, in seconds."""
    refuse(np.isnat(values), "is not a time; fill it in or remove the row")
    kind, unit = values.dtype.kind, np.datetime_data(values.dtype)[0]
    if kind == "m" and unit in ("Y", "M", "generic"):
        raise BadCell(0, "has no fixed length; convert the array to seconds")
    digits = {"ms": 3, "us": 6, "ns": 9, "ps": 12, "fs": 15, "as": 18}.get(unit, 0)
    units = values.astype(f"{kind}8[{unit if digits else 's'}]").view(np.int64)
    return Decimals(units, digits, kind == "M")


class Spool:
    """A column's blocks in a scratch file, until all are seen and one unit can be chosen."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        """`start` is the first line that could hold a row."""
        self._file, self._start = file, start
        self._blocks: list[tuple[int, int]] = []
        self.rows = self.digits = self.skipped = self.first_skipped = 0
        self.dated = self.revised = False
        self.low, self.high, self.total = math.inf, -math.inf, 0.0
        # These become the fields of a Column.
        self.kind, self.header, self.like_clock = Kind.NUMBER, "", False
        self.first_end: float | None = None
        self.remarks: list[str] = []
        #: What date-times give of their date, and their kind of zone: "local", "known" or a name.
        self.form = "full", "local"

    def add(self, block: Decimals, places: Sequence[int] | None = None) -> None:
        """With the rows' `places`, any lines between them are counted as skipped."""
        if places is not None:
            due = self._start + self.rows
            self.skipped = int(places[-1]) + 1 - due - len(places)
            if self.skipped and not self.first_skipped:
                self.first_skipped = next(x for x, place in enumerate(places, due) if place != x)
        units, digits, self.dated = block.trimmed()
        self._file.write(units.tobytes())
        self._blocks.append((len(units), digits))
        self.rows += len(units)
        self.digits = max(self.digits, digits)
        self.low = min(self.low, int(units.min()) / 10**digits)
        self.high = max(self.high, int(units.max()) / 10**digits)
        self.total += float(units.sum(dtype=float)) / 10**digits

    def digits_for(self, largest: float = 0.0) -> int:
        """The finest unit that is needed and that holds the values, their span and `largest`."""
        return min(
            self.digits, most_places(max(self.high, -self.low, self.high - self.low, largest))
        )

    def blocks(self, digits: int) -> Iterator[Integers]:
        start = 0
        for rows, own in self._blocks:
            yield rescale(_read(self._file, start, rows), Fraction(10) ** (digits - own))
            start += rows


def _read(file: IO[bytes], first: int, count: int) -> Integers:
    file.seek(8 * first)
    return np.frombuffer(file.read(8 * count), np.int64)


def sort_by(
    keys: Iterator[Integers], values: Iterator[Integers], scratch: IO[bytes]
) -> Iterator[Integers]:
    """The values in the order of their keys, ties staying as they are: an external merge sort."""
    ends = [0]
    for run_keys, run_values in zip(_runs(keys), _runs(values), strict=True):
        order = run_keys.argsort(kind="stable")
        scratch.write(np.column_stack([run_keys[order], run_values[order]]).data)
        ends.append(ends[-1] + len(order))
    runs = [[start, end] for start, end in itertools.pairwise(ends)]
    step = max(_RUN // len(runs), 1)
    heads = [np.zeros((0, 2), np.int64)] * len(runs)
    while True:
        for index, run in enumerate(runs):
            count = min(step - len(heads[index]), run[1] - run[0])
            if count:
                more = _read(scratch, 2 * run[0], 2 * count).reshape(-1, 2)
                heads[index] = np.vstack([heads[index], more])
                run[0] += count
        if not any(map(len, heads)):
            return
        # No row still on disk comes before the least of the heads' last rows.
        bound, owner = min((head[-1, 0], index) for index, head in enumerate(heads) if len(head))
        ready = []
        for index, head in enumerate(heads):
            cut = head[:, 0].searchsorted(bound, "right" if index <= owner else "left")
            ready.append(head[:cut])
            heads[index] = head[cut:]
        rows = np.vstack(ready)
        yield rows[rows[:, 0].argsort(kind="stable"), 1]


def _runs(blocks: Iterator[Integers]) -> Iterator[Integers]:
    held: list[Integers] = []
    for block in blocks:
        held.append(block)
        while sum(map(len, held)) >= _RUN:
            joined = np.concatenate(held)
            yield joined[:_RUN]
            held = [joined[_RUN:]]
    if sum(map(len, held)):
        yield np.concatenate(held)

"""`trace:`, which replays a column, and `empirical:`, which resamples one."""

import copy
import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import switch
from mpiqueue.native.draw import Kind, Sampler
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.streams.traces import cache
from mpiqueue.streams.traces.column import Column, Field, Request, Role, Selection, mapped, replay
from mpiqueue.streams.traces.selection import CONDITIONS, selection_of
from mpiqueue.streams.traces.units import EXACT_SECONDS, parse_unit

_BLOCK = 1 << 20
_CHOICES = {
    "origin": ("first", "zero"),
    "decimal": ("point", "comma"),
    "format": ("dmy", "mdy", "ymd", "h:mm", "m:ss", "number"),
    "missing": ("skip", "refuse"),
}


class Recorded(Law):
    """The values of a column. The file is first read when something about them is asked."""

    keys: ClassVar[tuple[str, ...]] = (
        *("file", "column", "scale", "gaps", "sort", "origin", "decimal", "format", "zone"),
        *("unit", "sheet", "transpose", "keep", "drop", "missing"),
    )
    repeatable = CONDITIONS
    #: All the model's other laws.
    _other_laws: Sequence[Law] = ()

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if not str(given.get("file", "")).strip():
            raise InputError(f"{self.name} needs a file, as in {self.name}:calls.csv,column=NAME")
        for key, value in given.items():
            if key == "scale":
                self._positive(key)
            elif key == "unit":
                self.parameters[key] = parse_unit(value)
            elif key in CONDITIONS:
                listed = value if isinstance(value, list | tuple) else [value]
                self.parameters[key] = tuple(map(str, listed))
                if not all(":" in text[1:] for text in self.parameters[key]):
                    raise InputError(f"{key} needs a column and a pattern, as in {key}=status:ok*")
            elif key in ("gaps", "sort", "transpose"):
                try:
                    self.parameters[key] = switch(value)
                except InputError as error:
                    raise InputError(f"{key}: {error.cause}") from None
            elif key in _CHOICES:
                self.parameters[key] = str(value).lower()
                if self.parameters[key] not in _CHOICES[key]:
                    raise InputError(unknown(key, str(value), _CHOICES[key]))
            else:
                self.parameters[key] = str(value)
        if not 1e-30 <= self.parameters.get("scale", 1) <= 1e30:
            raise InputError("scale must lie between 1e-30 and 1e30")
        if self.parameters.get("gaps") and (self.parameters.get("sort") or "origin" in given):
            raise InputError("sort and origin are for arrival times, so not for gaps=true")
        self._arrivals = False
        self._folder = Path()
        self._array: NDArray[Any] | None = None
        self._loaded: tuple[str, Column] | None = None

    @classmethod
    def of_array(cls, values: ArrayLike) -> Self:
        if np.ma.is_masked(values):
            raise InputError("the array has masked values; fill them in or leave them out")
        # A pandas column with a time zone gives datetime64 only through `values`.
        array = np.array(getattr(values, "values", values), order="C")
        if array.ndim != 1 or array.dtype.kind not in "iufmM":
            raise InputError(
                "an array must have one dimension and hold numbers, datetime64 or timedelta64; "
                "for several queues, give a list of arrays"
            )
        law = cls(file=f"<array {cache.digest(array)[:16]}>")
        law._array = array
        return law

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes, _loaded=None)
        return other

    def replace(self, **changes: Any) -> Self:
        parameters = type(self)(**self.parameters | changes).parameters
        return self._with(parameters=parameters, _array=None if "file" in changes else self._array)

    def as_arrivals(self) -> Self:
        return self if self._arrivals else self._with(_arrivals=True)

    def relative_to(self, folder: Path) -> Self:
        return self._with(_folder=Path(folder).absolute() / self._folder)

    def __eq__(self, other: object) -> bool:
        same_role = isinstance(other, Recorded) and self._arrivals == other._arrivals
        return same_role and super().__eq__(other)

    __hash__ = Law.__hash__

    @property
    def _path(self) -> Path:
        # A shell leaves ~ alone after "trace:", and Path.expanduser raises for an unknown user.
        return self._folder / os.path.expanduser(self.parameters["file"])  # noqa: PTH111

    @property
    def field(self) -> Field:
        column, decimal, form, zone = map(
            self.parameters.get, ("column", "decimal", "format", "zone")
        )
        return Field(column, decimal, form, zone)

    def _request(self, together: Sequence["Recorded"]) -> Request:
        """What to parse, given all the laws that read this file."""
        given = self.parameters
        if self._arrivals:
            role = Role.GAPS if given.get("gaps") else Role.TIMES
            order = self.field if given.get("sort") else None
            return Request(self.field, role, origin=given.get("origin"), order=order)
        for key in ("gaps", "sort", "origin"):
            if given.get(key):
                raise InputError(f"{self}: {key} is for arrivals only; leave it out here")
        return Request(self.field, Role.DURATIONS)

    def shares_file(self, other: "Recorded") -> bool:
        return os.path.realpath(self._path) == os.path.realpath(other._path)

    def load(self, together: Sequence[Law]) -> None:
        self._other_laws = [law for law in together if law is not self]
        same = [law for law in together if isinstance(law, Recorded) and self.shares_file(law)]
        if not any(law is self for law in same):
            same.insert(0, self)
        # A trace that names no sheet has that of the others, if they agree.
        sheets = {x.parameters["sheet"].casefold(): x for x in same if "sheet" in x.parameters}
        if len(sheets) > 1:
            own = self.parameters.get("sheet", "").casefold()
            same = [law for law in same if law.parameters.get("sheet", "").casefold() == own]
        if same[0] is self or self._loaded is None:
            requests = [law._request(same) for law in same]
            checksum, columns = self._parsed(selection_of(same), requests)
            for law, column in zip(same, columns, strict=True):
                if column.kind != "number" and law.parameters.get("unit", "s") != "s":
                    cause = f"its {column.kind}s are read as seconds; leave out unit="
                    raise InputError(f"{law}: {cause}")
                law._loaded = checksum, column

    @property
    def source(self) -> Path | NDArray[Any]:
        return self._path if self._array is None else self._array

    def _parsed(self, selection: Selection, requests: list[Request]) -> tuple[str, list[Column]]:
        return cache.load(self.source, self.parameters["file"], selection, requests)

    def load_like(self, twin: Law) -> None:
        vars(self).update(vars(twin))

    def check_readable(self) -> None:
        cache.check_readable(self.source, self.parameters["file"])

    @property
    def in_seconds(self) -> bool:
        """Whether the values are known to be seconds, once scaled."""
        from mpiqueue.streams.traces.notes import apparent_unit

        return (apparent_unit(self) or [None])[0] == "s"

    def notes(self) -> list[str]:
        from mpiqueue.streams.traces.notes import notes_on

        recorded = [law for law in self._other_laws if isinstance(law, Recorded)]
        return notes_on(self, self._other_laws, recorded)

    @property
    def for_arrivals(self) -> bool:
        return self._arrivals

    @property
    def holds_times(self) -> bool:
        """Whether the column has times of arrival, rather than durations or gaps."""
        return self._arrivals and not self.parameters.get("gaps")

    def _read(self) -> tuple[str, Column]:
        while self._loaded is None:
            self.load([self])
        return self._loaded

    @property
    def column(self) -> Column:
        return self._read()[1]

    @property
    def _scale(self) -> Decimal:
        unit = EXACT_SECONDS[self.parameters.get("unit", "s")]
        return (Decimal(repr(self.parameters.get("scale", 1))) * unit).normalize()

    def _unit(self, digits: int = 0) -> Fraction:
        """The column's unit after scaling, in ticks of 10^-digits."""
        return Fraction(self._scale) * Fraction(10) ** (digits - self.column.digits)

    def checksums(self) -> Mapping[str, str]:
        checksum, column = self._read()
        file = self.parameters["file"]
        # The second entry changes the run's key, and so disowns results of the earlier reading.
        return {file: checksum} | ({f"{file} (reading 2)": checksum} if column.revised else {})

    @property
    def mean(self) -> float:  # type: ignore[override]
        return self.moment(1)

    def moment(self, order: int) -> float:
        if 1 <= order <= len(self.column.moments):
            return float(Fraction(self.column.moments[order - 1]) * self._unit() ** order)
        values, weights = self.quadrature()
        return float(weights @ values**order)

    def quadrature(self) -> tuple[Floats, Floats]:
        unit, counts = self._unit(), np.array(self.column.counts)
        values = np.array(self.column.values) * float(unit.numerator) / float(unit.denominator)
        return values, counts / counts.sum()

    def cdf(self, x: ArrayLike) -> Floats:
        below = np.cumsum([0, *self.column.counts])
        return below[np.searchsorted(self.quadrature()[0], x, side="right")] / below[-1]

    def survival(self, x: ArrayLike) -> Floats:
        return 1 - self.cdf(x)


class Trace(Recorded):
    """A column in order: customer k has row k."""

    name = "trace"

    @property
    def _other_traces(self) -> list["Trace"]:
        return [law for law in self._other_laws if isinstance(law, Trace)]

    def moment(self, order: int) -> float:
        if self.column.moments[0]:
            return super().moment(order)
        # All customers arrive at time 0. A clock and a rate need a mean gap above zero, so this
        # gives one with which all would be there within the shortest mean service time.
        means = [x.mean for x in self._other_laws if not (isinstance(x, Trace) and x._arrivals)]
        return (min(filter(None, means), default=1.0) / min(self.length + 1, 1000)) ** order

    @property
    def _shares_time(self) -> bool:
        return self._arrivals and not (self.parameters.get("gaps") or "origin" in self.parameters)

    def _start(self, clock: Clock) -> int:
        """The ticks from the earliest source's time 0 to this one's."""
        sources = [law for law in self._other_traces if law._shares_time and self._shares_time]
        origins = [
            law.column.origin * law._unit(clock.digits)
            for law in (self, *sources)
            if law.column.dated == self.column.dated
        ]
        start = round(origins[0] - min(origins))
        if start > 2**56:
            raise InputError(
                f"{self} starts {clock.time(start):.3g} after another source; "
                "add origin=first to start it at time 0"
            )
        return start

    def _request(self, together: Sequence[Recorded]) -> Request:
        request = super()._request(together)
        orders = {
            law.field
            for law in together
            if isinstance(law, Trace) and law._arrivals and law.parameters.get("sort")
        }
        if self._arrivals or not orders:
            return request
        if len(orders) > 1:
            raise InputError(f"{self}: two columns have sort=true, so the rows have no one order")
        # A customer keeps its own service time when the arrivals are sorted.
        return Request(request.field, request.role, order=orders.pop())

    @property
    def length(self) -> int:
        return self.column.rows

    @property
    def decimals(self) -> int:
        return self.column.digits - int(self._scale.as_tuple().exponent)

    def read(self, first: int, count: int) -> Floats:
        """The service times, or the gaps before the arrivals, of some rows counted from 0."""
        count = max(min(count, self.length - first), 0)
        units = replay(self.column.path, Fraction(1), self._arrivals, first, count)
        return units.astype(float) * float(self._unit())

    def resolution(self) -> float:
        """The largest step that divides every duration, or every gap between arrivals."""
        step = 0
        for first in range(int(self._arrivals), self.length, _BLOCK):
            count = min(_BLOCK, self.length - first)
            units = replay(self.column.path, Fraction(1), self._arrivals, first, count)
            step = math.gcd(step, int(np.gcd.reduce(units)))
        return float(step * self._unit())

    def clock_times(self) -> Iterator[Floats]:
        """The arrival times in blocks, from the column's own zero. Date-times are as the local
        clock showed them, and count from the start of the first one's week, on a Monday."""
        column = self.column
        if column.dated:
            field = dataclasses.replace(self.field, wall_clock=True)
            request = Request(field, Role.TIMES, origin="first", order=field)
            column = self._parsed(selection_of([self]), [request])[1][0]
        day = 86400 * 10**column.digits
        origin = (column.origin + 3 * day) % (7 * day) if column.dated else column.origin
        unit = float(self._scale) / 10**column.digits
        for first in range(0, column.rows, _BLOCK):
            units = np.fromfile(
                column.path, np.int64, min(_BLOCK, column.rows - first), offset=8 * first
            )
            yield (units + float(origin)) * unit

    def _check_pairing(self) -> None:
        """Refuse a trace whose empty lines would explain why another is longer. They may be
        missing values, and then all later values would go to the wrong customers."""
        column = self.column
        for other in self._other_traces if column.skipped else ():
            if column.rows < other.length <= column.rows + column.skipped:
                raise InputError(
                    f"{self.parameters['file']} line {column.first_skipped} has no value, which "
                    f"leaves {column.rows:,} rows for the {other.length:,} of "
                    f"{other.parameters['file']}; fill it in, or remove the line if it is no row"
                )

    def sampler(self, clock: Clock) -> Sampler:
        self._check_pairing()
        column, ticks = self.column, self._unit(clock.digits)
        if column.moments[0] * column.rows * ticks > 2**62 and self._arrivals:
            raise InputError(
                f"{self} spans more than the clock's range of {clock.time(2**62):.2g} time units; "
                "check that its unit is that of the service times, or convert it with scale="
            )
        longest = max(column.values, default=0) * float(ticks)
        if longest > 2**56:
            raise InputError(
                f"{self} has a time of {clock.time(longest):.3g}, and the clock's limit is "
                f"{clock.time(2**56):.2g}; check its unit, or convert it with unit= or scale="
            )
        read = partial(replay, column.path, ticks, self._arrivals, start=self._start(clock))
        return Sampler(Kind.REPLAY, usual_limit=longest, read=read)


class Empirical(Recorded):
    """Independent draws from a column, or from the gaps between its arrival times."""

    name = "empirical"
    keys = tuple(key for key in Recorded.keys if key != "origin")

    def _request(self, together: Sequence[Recorded]) -> Request:
        request = super()._request(together)
        if request.role is Role.TIMES:
            return Request(request.field, Role.TIMES, True, "first", request.order)
        return Request(request.field, Role.DURATIONS, True)

    def sampler(self, clock: Clock) -> Sampler:
        column, ticks = self.column, float(self._unit(clock.digits))
        values = partial(mapped, column.path, column.rows)
        longest = column.values[-1] * ticks
        return Sampler(Kind.RESAMPLE, ticks, column.rows, values, usual_limit=longest)

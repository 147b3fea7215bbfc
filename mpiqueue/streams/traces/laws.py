"""`trace:`, which replays a column, and `empirical:`, which resamples one."""

import copy
import os
from collections.abc import Mapping, Sequence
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
from mpiqueue.streams.traces.column import Column, Field, Request, Role, mapped, replay

_CHOICES = {
    "origin": ("first", "zero"),
    "decimal": ("point", "comma"),
    "format": ("dmy", "mdy", "ymd", "h:mm", "m:ss", "number"),
}


class Recorded(Law):
    """The values of a column. The file is first read when something about them is asked."""

    keys: ClassVar[tuple[str, ...]] = ("file", "column", "scale", "gaps", "sort", *_CHOICES, "zone")

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if not str(given.get("file", "")).strip():
            raise InputError(f"{self.name} needs a file, as in {self.name}:calls.csv,column=NAME")
        for key, value in given.items():
            if key == "scale":
                self._positive(key)
            elif key in ("gaps", "sort"):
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
    def _field(self) -> Field:
        return Field(*map(self.parameters.get, ("column", "decimal", "format", "zone")))

    def _request(self, together: Sequence["Recorded"]) -> Request:
        """What to parse, given all the laws that read this file."""
        given = self.parameters
        if self._arrivals:
            role = Role.GAPS if given.get("gaps") else Role.TIMES
            order = self._field if given.get("sort") else None
            return Request(self._field, role, origin=given.get("origin"), order=order)
        for key in ("gaps", "sort", "origin"):
            if given.get(key):
                raise InputError(f"{self}: {key} is for arrivals only; leave it out here")
        return Request(self._field, Role.DURATIONS)

    def load(self, together: Sequence[Law]) -> None:
        file = os.path.realpath(self._path)
        same = [
            law
            for law in together
            if isinstance(law, Recorded) and os.path.realpath(law._path) == file
        ]
        if not any(law is self for law in same):
            same.insert(0, self)
        if same[0] is self or self._loaded is None:
            source = self._path if self._array is None else self._array
            requests = [law._request(same) for law in same]
            checksum, columns = cache.load(source, self.parameters["file"], requests)
            for law, column in zip(same, columns, strict=True):
                law._loaded = checksum, column

    def _read(self) -> tuple[str, Column]:
        while self._loaded is None:
            self.load([self])
        return self._loaded

    @property
    def _column(self) -> Column:
        return self._read()[1]

    def _unit(self, digits: int = 0) -> Fraction:
        """The column's unit after scaling, in ticks of 10^-digits."""
        scale = Fraction(repr(self.parameters.get("scale", 1)))
        return scale * Fraction(10) ** (digits - self._column.digits)

    def checksums(self) -> Mapping[str, str]:
        checksum, column = self._read()
        file = self.parameters["file"]
        # The second entry changes the run's key, and so disowns results of the earlier reading.
        return {file: checksum} | ({f"{file} (reading 2)": checksum} if column.revised else {})

    @property
    def mean(self) -> float:  # type: ignore[override]
        return self.moment(1)

    def moment(self, order: int) -> float:
        if 1 <= order <= len(self._column.moments):
            return float(Fraction(self._column.moments[order - 1]) * self._unit() ** order)
        values, weights = self.quadrature()
        return float(weights @ values**order)

    def quadrature(self) -> tuple[Floats, Floats]:
        unit, counts = self._unit(), np.array(self._column.counts)
        values = np.array(self._column.values) * float(unit.numerator) / float(unit.denominator)
        return values, counts / counts.sum()

    def cdf(self, x: ArrayLike) -> Floats:
        below = np.cumsum([0, *self._column.counts])
        return below[np.searchsorted(self.quadrature()[0], x, side="right")] / below[-1]

    def survival(self, x: ArrayLike) -> Floats:
        return 1 - self.cdf(x)


class Trace(Recorded):
    """A column in order: customer k has row k."""

    name = "trace"
    #: The model's other traces.
    _other_traces: Sequence["Trace"] = ()
    #: All the model's other laws.
    _other_laws: Sequence[Law] = ()

    def load(self, together: Sequence[Law]) -> None:
        super().load(together)
        self._other_laws = [law for law in together if law is not self]
        self._other_traces = [law for law in together if isinstance(law, Trace) and law is not self]

    def moment(self, order: int) -> float:
        if self._column.moments[0]:
            return super().moment(order)
        # All customers arrive at time 0. A clock and a rate need a mean gap above zero, so this
        # gives one with which all would be there within the shortest mean service time.
        means = [x.mean for x in self._other_laws if not (isinstance(x, Trace) and x._arrivals)]
        return (min(means, default=1.0) / min(self.length + 1, 1000)) ** order

    @property
    def _shares_time(self) -> bool:
        return self._arrivals and not (self.parameters.get("gaps") or "origin" in self.parameters)

    def _start(self, clock: Clock) -> int:
        """The ticks from the earliest source's time 0 to this one's."""
        sources = [law for law in self._other_traces if law._shares_time and self._shares_time]
        origins = [
            law._column.origin * law._unit(clock.digits)
            for law in (self, *sources)
            if law._column.dated == self._column.dated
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
            law._field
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
        return self._column.rows

    @property
    def decimals(self) -> int:
        scale = Decimal(repr(self.parameters.get("scale", 1))).normalize()
        return self._column.digits - int(scale.as_tuple().exponent)

    def read(self, first: int, count: int) -> Floats:
        """The service times, or the gaps before the arrivals, of some rows counted from 0."""
        count = max(min(count, self.length - first), 0)
        units = replay(self._column.path, Fraction(1), self._arrivals, first, count)
        return units.astype(float) * float(self._unit())

    def _check_pairing(self) -> None:
        """Refuse a trace whose empty lines would explain why another is longer. They may be
        missing values, and then all later values would go to the wrong customers."""
        column = self._column
        for other in self._other_traces if column.skipped else ():
            if column.rows < other.length <= column.rows + column.skipped:
                raise InputError(
                    f"{self.parameters['file']} line {column.first_skipped} has no value, which "
                    f"leaves {column.rows:,} rows for the {other.length:,} of "
                    f"{other.parameters['file']}; fill it in, or remove the line if it is no row"
                )

    def sampler(self, clock: Clock) -> Sampler:
        self._check_pairing()
        column, ticks = self._column, self._unit(clock.digits)
        if column.moments[0] * column.rows * ticks > 2**62 and self._arrivals:
            raise InputError(
                f"{self} spans more than the clock's range of {clock.time(2**62):.2g} time units; "
                "check that its unit is that of the service times, or convert it with scale="
            )
        longest = max(column.values, default=0) * float(ticks)
        if longest > 2**56:
            raise InputError(
                f"{self} has a time of {clock.time(longest):.3g}, and the clock's limit is "
                f"{clock.time(2**56):.2g}; check its unit, or convert it with scale="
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
        column, ticks = self._column, float(self._unit(clock.digits))
        values = partial(mapped, column.path, column.rows)
        longest = column.values[-1] * ticks
        return Sampler(Kind.RESAMPLE, ticks, column.rows, values, usual_limit=longest)

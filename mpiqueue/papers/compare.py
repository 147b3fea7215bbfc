"""Our figure beside a published one, and whether chance explains the difference."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Self

from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.stats.intervals import Floats
from mpiqueue.store.result import Result

#: Simulated figures differ if they are more than this many standard errors apart.
LIMIT = 3.0


@dataclass(frozen=True)
class Sampled:
    """An estimate, and each replication's or batch's share in its error.

    Arithmetic carries the shares along by the delta method, so estimates from the same random
    numbers can be combined.
    """

    value: float
    residuals: Floats
    replications: int

    @classmethod
    def mean(cls, samples: Floats) -> Self:
        return cls(float(samples.mean()), samples - samples.mean(), len(samples))

    @classmethod
    def variance(cls, samples: Floats) -> Self:
        count = len(samples)
        return cls.mean((samples - samples.mean()) ** 2 * count / (count - 1))

    @classmethod
    def of(cls, result: Result, metric: str, place: int | str = SYSTEM) -> Self:
        value = result.estimate(metric, place).estimate
        row = result["metric"].tolist().index(metric)
        column = result["place"].tolist().index(str(place))
        return cls(value, result["residual"][row, :, column], result.attributes["replications"])

    @property
    def error(self) -> float:
        return float(self.residuals.std(ddof=1)) / math.sqrt(len(self.residuals))

    def _with(self, value: float, residuals: Floats) -> Self:
        return type(self)(value, residuals, self.replications)

    def __add__(self, shift: float) -> Self:
        return self._with(self.value + shift, self.residuals)

    def __mul__(self, factor: float) -> Self:
        return self._with(self.value * factor, self.residuals * factor)

    def __pow__(self, power: float) -> Self:
        return self._with(self.value**power, power * self.value ** (power - 1) * self.residuals)

    def __truediv__(self, other: Self) -> Self:
        ratio = self.value / other.value
        return self._with(ratio, (self.residuals - ratio * other.residuals) / other.value)


class Row(NamedTuple):
    """The errors are standard errors. A number that is missing is NaN."""

    where: str
    published: str
    published_error: float
    ours: float
    our_error: float
    exact: float
    #: Ours less the published figure, in standard errors.
    z: float
    #: None where the two are not the same quantity, or the paper's error is unknown.
    agrees: bool | None


class Table(NamedTuple):
    title: str
    rows: list[Row]
    #: Published figures that the runs at this scale do not reach.
    beyond: int

    @classmethod
    def of(cls, title: str, rows: Iterable[Row | None]) -> Self:
        listed = list(rows)
        kept = [row for row in listed if row is not None]
        return cls(title, kept, len(listed) - len(kept))


def _last_place(printed: str) -> float:
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


def simulated(
    where: str,
    printed: str,
    ours: Sampled,
    *,
    replications: int | None = None,
    stated: float = 0.0,
    exact: float = math.nan,
) -> Row:
    """Against a simulation by the paper, of `replications` runs as long as ours.

    The paper's standard error is the one `stated`, or the one that our own spread implies for so
    many runs if that is larger. Its rounding adds a uniform error.
    """
    implied = ours.error * math.sqrt(ours.replications / replications) if replications else 0.0
    theirs = math.hypot(max(stated, implied), _last_place(printed) / math.sqrt(12))
    z = (ours.value - float(printed)) / math.hypot(theirs, ours.error)
    return Row(where, printed, theirs, ours.value, ours.error, exact, z, abs(z) <= LIMIT)


def predicted(where: str, prediction: float, ours: Sampled, exact: float = math.nan) -> Row:
    """Our simulation against a figure that the paper derives, and so has no error."""
    z = (ours.value - prediction) / ours.error if ours.error else math.nan
    agrees = abs(ours.value - prediction) <= LIMIT * ours.error
    return Row(where, f"{prediction:.5g}", math.nan, ours.value, ours.error, exact, z, agrees)


def computed(where: str, printed: str, ours: float) -> Row:
    """A formula evaluated again. The papers often truncate, so the last digit may be one out."""
    agrees = bool(abs(ours - float(printed)) <= _last_place(printed) * (1 + 1e-9))
    return Row(where, printed, math.nan, float(ours), math.nan, math.nan, math.nan, agrees)


def beside(where: str, printed: str, ours: Sampled | float, exact: float = math.nan) -> Row:
    """Two figures to look at, with no verdict."""
    value, error = (ours.value, ours.error) if isinstance(ours, Sampled) else (ours, math.nan)
    return Row(where, printed, math.nan, value, error, exact, math.nan, None)


def standard_error(half_width: str, level: float, degrees: float = math.inf) -> float:
    """From a printed half-width of Student's interval. Nothing printed gives 0."""
    from scipy.special import stdtrit

    return float(half_width or 0) / float(stdtrit(degrees, (1 + level) / 2))

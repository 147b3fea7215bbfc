"""The parts of a result: its datasets and its estimates."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

SYSTEM = "system"
#: The metrics that grow with a backlog, and that controls apply to.
MEANS = ("wait", "delay", "response", "length")


@dataclass(slots=True)
class Variable:
    """A dataset. One whose only dimension has its own name is that dimension's scale.

    `source` is the array, or a function that reads it or works it out when it is first wanted.
    """

    dimensions: tuple[str, ...]
    source: NDArray[Any] | Callable[[], NDArray[Any]]
    meaning: str = ""

    @property
    def data(self) -> NDArray[Any]:
        if callable(source := self.source):
            source = self.source = source()
        return source

    def __reduce__(self) -> tuple[Any, ...]:
        return Variable, (self.dimensions, self.data, self.meaning)


class Estimate(NamedTuple):
    """A number that is missing is NaN."""

    metric: str
    place: str
    estimate: float
    half_width: float  #: of the 95% confidence interval
    theory: float
    theory_exact: bool | None

    @classmethod
    def of(cls, metric: str, place: str, numbers: Iterable[float]) -> Self | None:
        """From the numbers in the TABLES. None where the metric does not apply."""
        value, width, theory, exact = numbers
        if math.isnan(value):
            return None
        return cls(metric, place, value, width, theory, None if math.isnan(theory) else bool(exact))


#: The datasets [metric, place].
TABLES = Estimate._fields[2:]

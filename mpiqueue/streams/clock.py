"""Time as a whole number of ticks, which makes max-plus products exactly associative."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error, InputError, rounded_down
from mpiqueue.native.clock import rebase, since_start

if TYPE_CHECKING:
    from mpiqueue.streams.law import Law

#: No time on a running clock may pass this. The rest of 2^63 is room for one more round.
RANGE = 9 * 10**18
_ROUND_SPAN = 2**55
_WIDEST_RATIO = 1e8
#: A tick is made finer for a trace while the largest mean, and that many for each row, stay under
#: these. Rounds then stay long, and no value or backlog of the replay can overflow.
_FINEST_MEAN, _FINEST_SPAN = 1e13, 1e17


@dataclass(frozen=True)
class Clock:
    """A tick of 10^-digits time units: the largest that is at most a millionth of every mean
    but 0, and that holds the values of every trace exactly if the range allows."""

    digits: int
    #: The most customers between two rebasings.
    longest_round: int

    @classmethod
    def for_means(cls, means: Sequence[float]) -> "Clock":
        if not any(means):
            raise InputError("every time in the model is 0, so there is nothing to simulate")
        smallest, largest = min(filter(None, means)), max(means)
        if not 1e-30 <= smallest <= largest <= 1e30:
            raise InputError("means must lie between 1e-30 and 1e30; choose another unit of time")
        if largest > smallest * _WIDEST_RATIO:
            raise InputError(
                f"the means run from {smallest:g} to {largest:g}, and the clock's range "
                f"allows a ratio of at most {_WIDEST_RATIO:.0e}"
            )
        digits = 6 - Decimal(repr(float(smallest))).adjusted()
        return cls(digits, int(_ROUND_SPAN / (largest * 10.0**digits)))

    @classmethod
    def for_laws(cls, laws: Sequence["Law"]) -> "Clock":
        means = [law.mean for law in laws]
        digits, largest = cls.for_means(means).digits, max(means)
        rows = max(law.length or 1 for law in laws)
        room = min(_FINEST_MEAN, _FINEST_SPAN / rows) / largest
        for law in laws:
            if law.decimals is not None and 10.0**law.decimals <= room:
                digits = max(digits, law.decimals)
        return cls(digits, int(_ROUND_SPAN / (largest * 10.0**digits)))

    @property
    def tick(self) -> float:
        return float(f"1e{-self.digits}")

    def ticks(self, time: Any) -> Any:
        """Time units in ticks, not rounded."""
        return time * 10.0**self.digits if self.digits >= 0 else time / 10.0**-self.digits

    def time(self, ticks: Any) -> Any:
        """Ticks in time units. Dividing by an exact power of ten keeps typed decimals exact."""
        return ticks / 10.0**self.digits if self.digits >= 0 else ticks * 10.0**-self.digits

    def check_backlog(self, customers: int, growth: float, rest: float = 0.0) -> None:
        """Refuse a run whose backlog, `growth` time units a customer plus `rest`, cannot fit."""
        if self.ticks(customers * growth + rest) > RANGE:
            fit = (
                f"at most about {rounded_down(max(self.time(RANGE) - rest, 0) / growth)} fit"
                if growth
                else ""
            )
            raise InputError(
                f"the backlog would pass the clock's range of {self.time(RANGE):.2g} time units"
                + (f"; {fit}" if fit else ""),
                "customers",
                customers,
            )

    def absolute(self, epoch: NDArray[np.int64], ticks: NDArray[np.int64]) -> NDArray[np.float64]:
        """Time since the start of the run, for ticks [replication, ...] counted from `epoch`.

        The result depends on the exact sum alone, not on when the clock was rebased.
        """
        return self.time(since_start(epoch, ticks))

    def rebase(self, epoch: NDArray[np.int64], times: NDArray[np.int64]) -> None:
        """Move each replication's epoch on to the first of its `times` [replication, stage]."""
        if not rebase(epoch, times, RANGE):
            raise Error(f"the backlog passed the clock's range of {self.time(RANGE):.2g}")

"""The values that a search may try, in order. The search knows them by their indexes."""

import bisect
import math
from collections.abc import Sequence
from decimal import Decimal

from mpiqueue.core.errors import InputError
from mpiqueue.theory.precision import Precision

_MOST_VALUES = 10**6
#: A relative step is cut into at least this many, so that the search can keep clear of the edge
#: itself, where a test takes longest.
_PARTS = 4
#: Near 0, a relative step is taken of this share of the range.
_NEAR_ZERO = 1e-3


class Grid:
    """From `low` to `high`, both included."""

    def __init__(self, low: float, high: float, step: Precision, *, whole: bool) -> None:
        self.step, self.whole = step, whole
        self._low, self._high = Decimal(repr(low)), Decimal(repr(high))
        self._floor = 0 if low > 0 else _NEAR_ZERO * (high - low)
        self._listed: Sequence[Decimal] = self._round_values() if step.relative else ()
        if whole and not step.relative and step.size != int(step.size):
            raise InputError("must be a whole number, as the key is", "step", str(step))
        if step.size < 1e-12 * max(abs(low), abs(high)) and not step.relative and not whole:
            raise InputError("is too small for this range", "step", str(step))
        steps = math.ceil((self._high - self._low) / Decimal(repr(step.size)))
        self.count = len(self._listed) or steps + 1

    def _allowed(self, value: float) -> float:
        return max(abs(value), self._floor) * self.step.size / 100

    def _round_values(self) -> list[Decimal]:
        """Multiples of 1, 2 or 5 times a power of ten, which grows with them."""
        values = [self._low]
        while values[-1] < self._high:
            most = Decimal(max(self._allowed(float(values[-1])) / _PARTS, self.whole))
            unit = max(x for k in (1, 2, 5) if (x := Decimal(k).scaleb(most.adjusted())) <= most)
            values.append(min((math.floor(values[-1] / unit) + 1) * unit, self._high))
            if len(values) > _MOST_VALUES or values[-1] <= values[-2]:
                raise InputError("is too small for this range", "step", str(self.step))
        return values

    def value(self, index: int) -> float:
        if self._listed:
            exact = self._listed[index]
        else:
            exact = min(self._low + index * Decimal(repr(self.step.size)), self._high)
        return int(exact) if self.whole else float(exact)

    def index(self, value: float) -> int:
        """Of the first value that is at least this, or else of the last."""
        return min(bisect.bisect_left(range(self.count), value, key=self.value), self.count - 1)

    def span(self, index: int) -> int:
        """How many indexes apart two values near this one may be, to be within a step."""
        if not self._listed:
            return 1
        value = self.value(index)
        allowed = self._allowed(value) / (1 + self.step.size / 100)
        above = self.index(value + allowed) - index - 1 if value + allowed < self._high else None
        below = index - self.index(value - allowed) if value - allowed > self._low else None
        return max(min((x for x in (above, below) if x is not None), default=self.count), 1)

    def spread(self, parts: int) -> list[int]:
        """Indexes that cut the range into equal parts, and that of its geometric middle."""
        low, high = float(self._low), float(self._high)
        values = [low, high, *(low + (high - low) * part / parts for part in range(1, parts))]
        values += [math.sqrt(low * high)] if 0 < 10 * low < high else []
        return list(dict.fromkeys(map(self.index, values)))

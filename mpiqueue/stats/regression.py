"""Control variates: regresses the units' sums on terms whose mean is known to be zero.

The estimate is the fitted line's value where every term is zero. Fitting the slopes to the same
units would bias it and make its interval too narrow. Tukey's jackknife removes both faults: each
unit gets a *pseudo-value*, from the change in the estimate when that unit is left out. Those values
then stand in for the units' own sums, in estimates, intervals and paired differences alike.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.metrics import Ratio, Where
from mpiqueue.stats.tallies import Arrays

#: Gives the terms [unit, place, term] from rows [unit, ...]. The most useful come first.
Terms = Callable[[Arrays], Floats]

#: Each term that is fitted needs this many units. More terms would add more noise than they remove.
_UNITS_PER_TERM = 4
#: A term, or a combination of terms, that varies by less than this share of its size is constant.
_CONSTANT = 1e-6
#: A fit is void if reaching zero multiplies its variance by more than this. Then some term's mean
#: is far from zero, as in a run that is nowhere near steady state.
_FURTHEST = 50


class Regression:
    """The fit of some ratios' numerators and denominators, at every place. It reads `parts` three
    times, and holds only one at a time."""

    def __init__(
        self, terms: Terms, parts: Iterable[Arrays], ratios: Sequence[tuple[Where, Ratio]]
    ) -> None:
        self._terms, self._ratios = terms, ratios
        self._units = sum(len(part["count"]) for part in parts)
        gram: Floats = np.zeros(())
        products: list[Floats] = [gram] * len(ratios)
        for part in parts:
            columns = self._columns(part)
            gram = gram + columns.swapaxes(1, 2) @ columns
            for index, (where, ratio) in enumerate(ratios):
                own = columns[where].swapaxes(1, 2) @ _responses(ratio, part)
                products[index] = products[index] + own
        self._inverse = _inverse(gram)
        self._slopes = [
            self._inverse[where] @ own for (where, _), own in zip(ratios, products, strict=True)
        ]
        #: How many terms are fitted.
        self.terms: int = gram.shape[-1] - 1
        #: The places at which the fit can be used.
        self.holds: NDArray[np.bool_] = self._inverse[:, 0, 0] * gram[:, 0, 0] < _FURTHEST
        for columns in map(self._columns, parts):
            # The jackknife cannot judge a slope that one unit alone decides.
            leverage = (columns @ self._inverse * columns).sum(axis=2)
            self.holds &= leverage.max(axis=1) < 1 - _CONSTANT

    def _columns(self, part: Arrays) -> Floats:
        """[place, unit, column]: the customers, whose slope is the estimate, and then the terms."""
        terms = self._terms(part)[..., : self._units // _UNITS_PER_TERM].swapaxes(0, 1)
        counts = np.broadcast_to(part["count"][:, None], (*terms.shape[:2], 1))
        return np.concatenate([counts, terms], axis=2)

    def pseudo_values(self, index: int, part: Arrays) -> tuple[Floats, Floats]:
        """One ratio's numerators and denominators [unit, place], for each customer."""
        (where, ratio), slopes = self._ratios[index], self._slopes[index]
        columns = self._columns(part)[where]
        weights = columns @ self._inverse[where]
        leverage = np.minimum((weights * columns).sum(axis=2, keepdims=True), 1 - _CONSTANT)
        errors = (_responses(ratio, part) - columns @ slopes) / (1 - leverage)
        values = slopes[:, :1] + (self._units - 1) * weights[..., :1] * errors
        return values[..., 0].T, values[..., 1].T


def _responses(ratio: Ratio, part: Arrays) -> Floats:
    """[place, unit, numerator or denominator]"""
    return np.stack([x.T for x in np.broadcast_arrays(*ratio(part))], axis=2).astype(float)


def _inverse(gram: Floats) -> Floats:
    """The inverse of each place's matrix of products, with the constant terms left out.

    The centred term of a constant time is all rounding error, in proportion to the customers.
    """
    squares = np.einsum("pii->pi", gram)
    varies = squares - gram[:, 0] ** 2 / gram[:, :1, 0] > _CONSTANT**2 * squares
    varies[:, 0] = True
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, squares, 1)), 0)
    scale = scale[:, :, None] * scale[:, None, :]
    return np.linalg.pinv(gram * scale, _CONSTANT**2, hermitian=True) * scale

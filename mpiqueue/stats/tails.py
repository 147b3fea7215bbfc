"""The extremes of a law: how far its times range, and how much of its tail a run would miss."""

import math

import numpy as np

from mpiqueue.streams.law import Law

#: A law whose fourth moment, for a mean of 1, is below this has a tail like the exponential's (24).
_LIGHT = 30
#: The tail is integrated over times this many octaves beyond the mean, in so many steps each.
_OCTAVES, _STEPS = 60, 16


def bounds(law: Law) -> tuple[float, float]:
    """The shortest and the longest time, for all practical purposes."""
    values = law.quadrature()[0]
    return float(values.min()), float(values.max())


def outlasting(law: Law, share: float) -> float:
    """The time by which all but this share of the services under way at some moment have ended.

    The time left of a service under way has the density P(S > t) / E[S].
    """
    if law.exponential or not law.mean:
        return -law.mean * math.log(min(share, 1))
    times = np.append(0, np.exp2(np.arange(-8 * _STEPS, _OCTAVES * _STEPS) / _STEPS))
    tail = law.survival(times * law.mean)
    parts = np.diff(times) * (tail[1:] + tail[:-1]) / 2
    left = parts[::-1].cumsum()[::-1] / parts.sum()
    return float(times[np.count_nonzero(left > share)] * law.mean)


def unseen_share(law: Law, draws: float, order: int = 2) -> float:
    """The share of E[S^order] that comes from times which turn up less than once in `draws`.

    A single server's mean wait is in proportion to E[S²]. Most runs lack that share of it, and
    their own scatter cannot tell. An infinite moment gives 0, as it has cautions of its own.
    """
    if law.exponential or law.moment(4) <= _LIGHT * law.mean**4 or math.isinf(law.moment(order)):
        return 0.0
    times = np.exp2(np.arange(_OCTAVES * _STEPS) / _STEPS)
    tail = law.survival(times * law.mean)
    rare = tail * draws < 1
    if not rare.any():
        return 0.0
    # E[S^k; S > x] = x^k·P(S > x) + ∫ k·t^k·P(S > t) d(log t) from x on
    terms = (times**order * tail)[rare]
    beyond = terms[0] + order * np.trapezoid(terms, dx=math.log(2) / _STEPS)
    return min(float(beyond * law.mean**order / law.moment(order)), 0.99)

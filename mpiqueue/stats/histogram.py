"""Percentiles from the kernels' logarithmic histograms (`bin_of` in src/tally.h)."""

import functools

import numpy as np
from numpy.typing import NDArray

#: Each power of two has 128 bins, so a bin is at most 0.8% wide. Bin 0 is a time of zero.
_PER_OCTAVE = 128
BINS = 1 + 63 * _PER_OCTAVE

PERCENTS = (50, 90, 95, 99, 99.9, 99.99)


@functools.cache
def edges() -> NDArray[np.float64]:
    """Where each bin starts, in ticks, and where the last one ends."""
    octave, part = np.divmod(np.arange(BINS), _PER_OCTAVE)
    return np.append(0.0, np.ldexp(1 + part / _PER_OCTAVE, octave))


def percentiles(histograms: NDArray[np.int64]) -> NDArray[np.float64]:
    """The PERCENTS, in ticks, of each histogram along the last axis. Zero for an empty one."""
    rows = histograms.reshape(-1, BINS)
    out = np.zeros((len(rows), len(PERCENTS)))
    starts = edges()
    # A bin narrower than two ticks holds one whole number only.
    widths = np.where(np.diff(starts) > 1, np.diff(starts), 0)
    for row, counts in enumerate(rows):
        below = counts.cumsum()
        if below[-1]:
            ranks = below[-1] * np.array(PERCENTS) / 100
            bins = np.searchsorted(below, ranks)
            out[row] = starts[bins] + widths[bins] * (1 - (below[bins] - ranks) / counts[bins])
    return out.reshape(*histograms.shape[:-1], len(PERCENTS))

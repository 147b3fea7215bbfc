"""Percentiles from the kernels' logarithmic histograms (`bin_of` in src/common/tally.h)."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpiqueue.native.scan import find_ranks

#: Each power of two has 128 bins, so a bin is at most 0.8% wide. Bin 0 is a time of zero.
_PER_OCTAVE = 128
BINS = 1 + 63 * _PER_OCTAVE

#: The percentiles that are estimated unless others are asked for.
PERCENTS = (50, 90, 95, 99, 99.9, 99.99)


@functools.cache
def edges() -> NDArray[np.float64]:
    """Where each bin starts, in ticks, and where the last one ends."""
    octave, part = np.divmod(np.arange(BINS), _PER_OCTAVE)
    return np.append(0.0, np.ldexp(1 + part / _PER_OCTAVE, octave))


@functools.cache
def _widths() -> NDArray[np.float64]:
    """The range of ticks in each bin. One narrower than two ticks holds one whole number only."""
    return np.where(np.diff(edges()) > 1, np.diff(edges()), 0)


def percentile_name(metric: str, percent: float) -> str:
    """Such as wait_p99.9."""
    return f"{metric}_p{percent:.12g}"


def _locate(
    histograms: NDArray[np.int64], percents: Sequence[float]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """[..., percent]: the bin that holds each percentile, and how far along that bin it is."""
    rows, shares = histograms.reshape(-1, BINS), np.array(percents)
    totals = rows.sum(axis=1, keepdims=True)
    ranks = totals * shares / 100
    bins, through = find_ranks(rows, np.ceil(ranks).astype(np.int64))
    counts = np.maximum(np.take_along_axis(rows, bins, 1), 1)
    along = np.where(totals, 1 - (through - ranks) / counts, 0)
    shape = (*histograms.shape[:-1], len(shares))
    return bins.reshape(shape), along.reshape(shape)


def percentiles(histograms: NDArray[np.int64], percents: Sequence[float]) -> NDArray[np.float64]:
    """Percentiles, in ticks, of each histogram along the last axis. Zero for an empty one."""
    bins, along = _locate(histograms, percents)
    return edges()[bins] + _widths()[bins] * along


def reach(
    histograms: NDArray[np.int64], percent: float, samples: NDArray[np.float64]
) -> NDArray[np.float64]:
    """[row]: how far, in ticks, a percentile's 95% interval reaches if each histogram is worth so
    many independent samples. It is that of the share below it, as a time (Woodruff, 1952)."""
    errors = 1.96 * np.sqrt(percent * (100 - percent) / np.fmax(samples, 1))
    ends = np.clip(percent + np.outer(errors, [-1, 0, 1]), 1e-9, 100 - 1e-9)
    times = [percentiles(row, own) for row, own in zip(histograms, ends, strict=True)]
    return np.diff(times).max(axis=1)


def variance(histograms: NDArray[np.int64]) -> NDArray[np.float64]:
    """Of the times in each histogram, in squared ticks."""
    middles, count = edges()[:-1] + _widths() / 2, np.maximum(histograms.sum(axis=-1), 1)
    mean, square = (np.einsum("...b,b->...", histograms, middles**k) / count for k in (1, 2))
    return np.maximum(square - mean**2, 0)


def restored(kept: NDArray[np.int64], starts: NDArray[np.float64]) -> NDArray[np.int64]:
    """Whole histograms from those of a result, which has only the bins with these `starts`."""
    whole = np.zeros((*kept.shape[:-1], BINS), np.int64)
    whole[..., edges().searchsorted(starts * (1 - 1e-9))] = kept
    return whole


def blur(histograms: NDArray[np.int64], percents: Sequence[float]) -> NDArray[np.float64]:
    """How far the bins may have moved each of the `percentiles`, in ticks.

    Those take a bin to be evenly filled. Whatever it holds beyond its neighbours' density may lie
    at one point instead, as do the delays of all who have a fixed service time and no wait.
    """
    bins, _ = _locate(histograms, percents)
    before, own, after = (
        np.take_along_axis(histograms, near, -1) / np.diff(edges())[near]
        for near in (np.maximum(bins - 1, 0), bins, np.minimum(bins + 1, BINS - 1))
    )
    even = np.divide(before + after, 2 * own, out=np.ones(own.shape), where=own > 0)
    return _widths()[bins] * np.maximum(1 - even, 0)

"""Puts controlled estimates in the place of a summary's plain ones, wherever they are sharper."""

from collections.abc import Callable, Iterable
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from mpiqueue.stats.datasets import MEANS, Variable
from mpiqueue.stats.intervals import Floats, Scatter, divide, skew_factor, student
from mpiqueue.stats.metrics import Metric, Metrics, Ratio
from mpiqueue.stats.regression import Regression, Terms
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import Arrays

#: Below this gain the plain estimate stays. Always taking the narrower of two like intervals would
#: cost coverage.
LEAST_GAIN = 1.5
#: The samplers' moments are this near to the laws' own, on which the terms rest.
_ACCURACY = 1e-6


def sharpen(
    summary: Summary, terms: Terms, hidden: Callable[[str], Floats], widening: float
) -> dict[str, Floats]:
    """Gives each metric's gain [place]: the factor by which its variance fell. That is 1 where the
    plain estimate stays, and NaN where there is no interval. The summary must have its cautions.

    `hidden` gives the relative error [place] that a metric's controlled estimate may have without
    its scatter showing it. `widening` is a further factor on every controlled half-width.
    """
    metrics = summary.metrics
    plain = {name: metrics.settled(metrics[name]) for name in MEANS if name in metrics}
    before = Metrics(summary.records, len(summary.places))
    parts = [summary.batches] if summary.batches else summary.records
    fit = Regression(terms, parts, [(metric.where, metric.ratio) for metric in plain.values()])
    lost_degrees = student(summary.units - 1 - fit.terms) / student(summary.units - 1)
    # Where nothing is random, a length still has some error from the ends of the batches.
    random = np.logical_or(
        *(
            summary.standard_errors(x) > _ACCURACY * summary.estimates(x)[0]
            for x in ("delay", "response")
        )
    )
    gains, unseen = {}, {name: hidden(name)[metric.where] for name, metric in plain.items()}
    for index, (name, metric) in enumerate(plain.items()):
        errors = summary.standard_errors(name)
        controlled = partial(fit.pseudo_values, index)
        scatter = _scatter(controlled, parts)
        estimate = divide(scatter.numerator, scatter.denominator)
        floor = _ACCURACY * np.abs(metric.estimate)
        bias = unseen[name] * np.maximum(np.abs(metric.estimate), np.finfo(float).tiny)
        left = np.maximum(np.hypot(scatter.standard_error(estimate), bias / 2), floor)
        gain = divide(errors[metric.where], left) ** 2
        chosen = (gain >= LEAST_GAIN) & (fit.holds & random)[metric.where] & (estimate > 0)
        gain = np.where(chosen, gain, 1)
        gains[name] = np.where(np.isnan(errors), np.nan, 1)
        gains[name][metric.where] *= gain

        ratio = partial(_either, chosen, controlled, metric.ratio)
        sharper = Metric(metric.where, ratio, metric.batches)
        sharper.settle(np.where(chosen, estimate, metric.estimate), _scatter(ratio, parts))
        sharper.skewed, sharper.theory = metric.skewed, metric.theory
        sharper.withdrawn, sharper.least = metric.withdrawn, np.where(chosen, floor, metric.least)
        # What the terms leave comes from the same few long excursions as the plain error does.
        skew = skew_factor(metric.estimate, metric.standard_error)
        sharper.widening = np.where(chosen, widening * lost_degrees * skew, 1)
        # The terms know the laws' moments, so they restore most of a tail that the run missed.
        sharper.allowance = np.hypot(metric.allowance / np.sqrt(gain), np.where(chosen, bias, 0))
        before[name], metrics[name] = metric, sharper
    _store(summary, before, gains)
    return gains


def _scatter(ratio: Ratio, parts: Iterable[Arrays]) -> Scatter:
    return reduce(Scatter.plus, (Scatter.of(*ratio(part)) for part in parts))


def _either(
    chosen: NDArray[np.bool_], controlled: Ratio, plain: Ratio, part: Arrays
) -> tuple[Floats, Floats]:
    (a, b), (x, y) = controlled(part), plain(part)
    return np.where(chosen, a, x), np.where(chosen, b, y)


def _store(summary: Summary, plain: Metrics, gains: dict[str, Floats]) -> None:
    """Keep the plain estimates and the gains, as tables like "estimate"."""
    tables = np.full((3, len(summary.metrics), len(summary.places)), np.nan)
    for row, name in enumerate(summary.metrics):
        if name in plain:
            tables[:, row] = [*plain.columns(name, ("estimate", "half_width")), gains[name]]
    meanings = {
        "plain_estimate": "without controls; NaN for the metrics that they do not apply to",
        "plain_half_width": "of that estimate's 95% confidence interval",
        "control_gain": "the factor by which controls cut the variance; 1 where none are used",
    }
    for (name, meaning), table in zip(meanings.items(), tables, strict=True):
        summary.variables[name] = Variable(("metric", "place"), table, meaning)

"""Estimates for each window of time: the same ratios, of each window's own tallies."""

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.cautions import GROWING
from mpiqueue.model.description import Case
from mpiqueue.native.events import WINDOW_TALLY
from mpiqueue.network.general.metrics import SHARES, possible_at, ratios
from mpiqueue.network.general.model import General
from mpiqueue.stats.intervals import skew_factor, student
from mpiqueue.stats.metrics import Ratio
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.law import Floats

_UNWINDOWED = ("downtime", "visits")
#: A standard error of a third of the estimate is that of this many independent events.
_FEWEST_EVENTS = 9


def _of_windows(sums: Arrays, cycles: Floats) -> Arrays:
    """Sums [unit, window, ...] in the form of a whole run's, with a unit for each window."""
    own = {
        name: x.reshape(-1, *x.shape[2:]) for name, x in sums.items() if name.startswith("window")
    }
    rows = np.ascontiguousarray(own["window"]).view(WINDOW_TALLY)[..., 0]
    found = {name: rows[name] for name in ("counted", "area", "busy", "blocked")}
    found |= {name: rows[name][..., None] for name in ("wait", "delay")}
    return found | {
        "ended": rows["served"][..., None],
        "level": own.get("window_level", rows),
        "duty": own["window_duty"],
        "elapsed": np.broadcast_to(own["window_elapsed"][:, None], rows.shape),
        "span": cycles.reshape(-1),
    }


def _allow_for_rarity(
    widths: Floats, amounts: Floats, errors: Floats, possible: NDArray[np.bool_]
) -> bool:
    """Widen the intervals [place, window] of means that are made of few events, and withdraw those
    of the fewest. Says whether any were withdrawn."""
    widths *= skew_factor(amounts, errors)
    few = (amounts**2 <= _FEWEST_EVENTS * errors**2) & possible
    widths[few] = np.nan
    return bool(few.any())


def add_windows(summary: Summary, general: General, case: Case) -> None:
    """Call this once every metric is in place."""
    assert general.window is not None
    count, rows = general.wanted(case.clock).windows.number, general.rows
    summary.coordinate("window", np.arange(count) * general.window, "when the window starts")

    def in_windows(ratio: Ratio) -> Ratio:
        def each(sums: Arrays) -> tuple[Floats, Floats]:
            # A window that is folded comes round once in each cycle, as all of them together do.
            amounts, units = ratio(_of_windows(sums, sums["window_elapsed"] * count))
            shape = (len(sums["count"]), count, -1)
            return amounts.reshape(shape), np.broadcast_to(units, amounts.shape).reshape(shape)

        return each

    metrics, can = list(summary.metrics), possible_at(general)
    estimates, widths = np.full((2, len(metrics), len(rows), count), np.nan)
    scarce = False
    for metric, (where, ratio) in ratios(general, case.clock.time).items():
        if metric in _UNWINDOWED:
            continue
        estimate, width = summary.evaluate(in_windows(ratio))
        own = metrics.index(metric)
        estimates[own, where] = estimate.T
        if width is None:
            continue
        widths[own, where] = width.T
        errors = widths[own] / student(summary.units - 1)
        if "_within_" in metric:
            late = np.any([can[x] for x in ("wait", *SHARES)], axis=0) | metric.startswith("r")
            rarer = np.minimum(estimates[own], 1 - estimates[own])
            scarce |= _allow_for_rarity(widths[own], rarer, errors, late[:, None])
        elif metric in can:
            scarce |= _allow_for_rarity(widths[own], estimates[own], errors, can[metric][:, None])
        elif metric == "length":
            scarce |= _allow_for_rarity(widths[own], estimates[own], errors, errors > 0)
        elif metric in GROWING:
            widths[own] *= skew_factor(estimates[own], errors)
        if general.model.steady and metric.partition("_")[0] in GROWING:
            widths[own, np.isnan(summary.standard_errors("length"))] = np.nan
    if scarce:
        summary.note(
            "Where few customers were present, waited or went unserved in a window, that estimate "
            f"has no interval. To measure so rare an event, run more {summary.effort}."
        )

    totals = summary.records.totals
    covered = totals["window_elapsed"] > 0
    estimates[..., ~covered] = widths[..., ~covered] = np.nan
    servers = totals["window_duty"].T / np.where(covered, totals["window_elapsed"], np.nan)
    servers[np.isinf(general.flows.servers)] = np.nan
    dimensions = ("metric", "place", "window")
    summary.dataset("window_estimate", dimensions, estimates, "NaN where the metric does not apply")
    summary.dataset("window_half_width", dimensions, widths, "of the 95% confidence interval")
    summary.dataset("window_servers", ("station", "window"), servers, "mean servers on duty")

"""Restores the chance of the routes to the batches of a feed-forward network.

A batch with a tenth of a round's customers gets a tenth of each station's arrivals in that round
(`RoundTallies`). That suits a station's own means. But it hides how the number who reach each
station varies from batch to batch, and that is part of the error of any mean over the whole system.

The number shows in the time instead: a station that got fewer customers took longer over its tenth.
So each station's sums are moved to the system's span of time, at that station's mean rates. The
moves add up to zero, and so change intervals but no plain estimate.
"""

import numpy as np

from mpiqueue.model.layout import Layout
from mpiqueue.model.levels import level_name
from mpiqueue.network.description import Network
from mpiqueue.stats import histogram
from mpiqueue.stats.histogram import percentile_name
from mpiqueue.stats.intervals import Floats, divide, student
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import Arrays


def with_shifts(batches: Arrays, layout: Layout) -> Arrays:
    """With "shift_length", "shift_response" and "shift_offered" [batch]: what to add to the
    system's area, responses and customers. There are none if everyone reaches every station."""
    if not batches or any(layout.overloaded):
        return batches
    arrived, served, left, elapsed = (
        batches[name].sum(axis=0)[:-1] for name in ("arrived", "served", "left", "elapsed")
    )
    if (batches["arrived"][:, :-1] == batches["count"][:, None]).all() or not left.any():
        return batches
    spans = np.nan_to_num(divide(batches["elapsed"][:, :-1], elapsed))
    whole = batches["elapsed"][:, -1:]
    # The share of each station's customers that a batch lacks.
    lacking = (whole / (whole.sum() or 1) - spans) * (elapsed > 0)

    areas = batches["delay"][:, :-1, 0].sum(axis=0)
    # A response is tallied at the station that the customer leaves from.
    responses = _times_so_far(layout, areas / np.maximum(served, 1), arrived, served)
    offered = arrived - served + left
    parts = {
        "length": areas,
        "response": left * (responses - np.average(responses, weights=left)),
    }
    # Rare losses need no shift, and it would hide the batches that have none.
    if (batches["arrived"] > batches["served"])[:, :-1].any(axis=1).all():
        parts["offered"] = offered - left * offered.sum() / left.sum()
    return batches | {f"shift_{name}": lacking @ part for name, part in parts.items()}


def _times_so_far(layout: Layout, delays: Floats, arrived: Floats, served: Floats) -> Floats:
    """About the mean time from entering the network to leaving each station."""
    times = delays.copy()
    for index in layout.order:
        for feeder, share in layout.feeders[index]:
            times[index] += min(share * served[feeder] / max(arrived[index], 1), 1) * times[feeder]
    return times


def allow_for_exits(summary: Summary, model: Network) -> None:
    """Widen the response's levels and percentiles, whose parts from each way out are not kept.

    The chance of the routes adds no more to a share than it would among independent customers.
    """
    if not summary.batches or np.count_nonzero(summary.batches["left"].sum(axis=0)[:-1]) < 2:
        return
    spread = student(summary.units - 1) / np.sqrt(summary.batches["count"].sum())
    for target in model.within or ():
        name = level_name("response", target)
        share = summary.estimates(name)[0]
        summary.allow(name, spread * np.sqrt(share * (1 - share)))
    for percent in model.percents if "percentiles" in model.stats else ():
        reach = spread * np.sqrt(percent * (100 - percent))
        ends = np.clip([percent - reach, percent + reach], percent / 2, 50 + percent / 2).tolist()
        low, high = histogram.percentiles(summary.records.histograms["delay"][-1:], ends)[0]
        own = summary.metrics[percentile_name("response", percent)]
        own.least = np.fmax(own.least, summary.clock.time(high - low) / 2)

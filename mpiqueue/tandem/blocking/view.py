"""The planner's view of a line with blocking: exact means where there are any, and otherwise a
pilot run's, with the pilot's variances."""

import numpy as np

from mpiqueue.core.errors import NoSteadyState
from mpiqueue.model import cautions
from mpiqueue.model.view import View
from mpiqueue.stats.places import Places
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import Record
from mpiqueue.tandem.blocking.line import Line
from mpiqueue.tandem.blocking.pilot import REPLICATIONS, run_pilot
from mpiqueue.tandem.blocking.theory import exact_values
from mpiqueue.tandem.summary import add_estimates
from mpiqueue.theory.forecasts import Forecast

#: The fewest and the most services of the pilot.
_SERVICES = (1 << 22, 1 << 27)
_METRICS = ("wait", "delay", "response", "length", "utilisation", "blocked", "throughput")


def measured_view(line: Line) -> View:
    model = line.model
    if model.replayed:
        raise NoSteadyState(
            "no formula describes a trace with blocking; resample it with empirical:"
        )
    load, names = line.load, np.arange(1, model.width + 1)
    unstable = load.overloaded | load.close
    infinite, erratic = (line.reached_by(model.lacks_moment(order)) > 0 for order in (2, 4))
    endless = np.append(unstable | infinite, (unstable | infinite).any())
    pilot = run_pilot(model, line.clock, endless, *_SERVICES)
    size = int(pilot.sums["count"][0])
    records = Records.of([Record(range(REPLICATIONS), size, pilot.sums, {}, {}, {}, {})])
    summary = Summary(records, line.clock, Places("queue", range(1, model.width + 1)))
    add_estimates(summary, model.replace(within=None))

    known, forecasts, exact = exact_values(line), {}, {}
    for metric in _METRICS:
        exact[metric] = ~np.isnan(known[metric])
        mean = np.where(exact[metric], known[metric], summary.estimates(metric)[0])
        variance = size * REPLICATIONS * summary.standard_errors(metric) ** 2
        # An event that the pilot never saw is rare, not impossible.
        variance[(mean == 0) & ~exact[metric]] = np.nan
        if metric in cautions.GROWING:
            mean[endless & ~np.isnan(mean)] = np.inf
        forecasts[metric] = Forecast(mean, variance)

    busy = forecasts["utilisation"].mean[:-1]
    traffic = np.where(line.heads & np.isfinite(load.traffic), load.traffic, busy)
    nowhere = np.zeros(model.width, bool)
    view = View(
        "queue",
        names,
        traffic,
        np.fmax(pilot.relaxation[:-1], line.relaxation()),
        forecasts,
        exact=exact,
        solved=nowhere,
        overloaded=unstable,
        erratic=erratic,
        bounded=nowhere,
        least=max([model.initial, 1, *(() if model.record == "all" else model.record)]),
        overall=("length", "throughput", "wait"),
        measured=True,
    )
    if line.saturated:
        view.goals = ("throughput:system",)
    if "percentiles" in model.stats:
        view.add_percentiles(("wait", "delay", "response"), model.percents)
    view.cautions.append(
        "The variances, and any means that are not exact, come from a pilot run of "
        f"{size * REPLICATIONS:,} customers. The length may be out by a half."
    )
    if not pilot.settled:
        view.cautions.append("The pilot had not settled, so expect a far longer run than planned.")
    return view

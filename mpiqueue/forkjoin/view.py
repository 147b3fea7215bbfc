"""The planner's view of a fork-join queue."""

import math

import numpy as np

from mpiqueue.forkjoin.description import ForkJoin
from mpiqueue.forkjoin.predictions import branch_wait, mean_response
from mpiqueue.model.servers_view import servers_view
from mpiqueue.model.view import View


def forkjoin_view(model: ForkJoin) -> View:
    source, width = model.arrivals, model.width
    known = {run.law: (math.nan, False) for run in model.runs}
    known |= {law: branch_wait(source, law) for law in known if model.steady}
    waits, exact = (model.each_queue([known[run.law][i] for run in model.runs]) for i in (0, 1))
    view = servers_view(model, "branch", source, waits, exact, np.full(width, source.exponential))
    forecasts, delay = view.forecasts, view.forecasts["delay"]

    # The response is about as precise as the delay at the branch that completes the quorum. Where
    # theory has no mean for it, stretch that delay as if those at the branches like it were
    # independent and exponential.
    last = np.argsort(delay.mean[:-1], kind="stable")[model.needed - 1]
    mean, sure = math.nan, False
    if model.steady and len(known) == 1 and math.isfinite(delay.mean[last]):
        mean, sure = mean_response(model, model.runs[0].law, delay.mean[last], exact[last])
    if math.isnan(mean):
        faster, alike = (
            test(delay.mean[:-1], delay.mean[last]).sum() for test in (np.less, np.equal)
        )
        mean = delay.mean[last] * (1 / np.arange(alike or 1, 0, -1))[: model.needed - faster].sum()
    if math.isinf(mean) and (~view.overloaded).sum() > model.needed:
        mean = math.nan  # a job can do without the odd endless task
    with np.errstate(invalid="ignore"):
        variance = delay.variance[last] * (mean / delay.mean[last]) ** 2
        own = delay.mean[last] - forecasts["wait"].mean[last]
        system = {
            "response": (mean, variance),
            "wait": (mean - own, variance),
            "length": (mean / source.mean, (variance + mean**2 * source.scv) / source.mean**2),
            "throughput": tuple(values[last] for values in forecasts["throughput"]),
        }
    for metric, values in system.items():
        forecasts[metric].mean[-1], forecasts[metric].variance[-1] = values
    view.exact["response"][-1] = view.exact["length"][-1] = sure
    if model.response_percentiles:
        view.add_percentiles(
            ("response", *(("wait", "delay") * ("percentiles" in model.stats))), model.percents
        )
    return view

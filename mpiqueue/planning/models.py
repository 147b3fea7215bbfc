"""The planner's view of each model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiqueue.description import Description
from mpiqueue.errors import InputError
from mpiqueue.forkjoin.beside import branch_wait, mean_response
from mpiqueue.forkjoin.description import ForkJoin
from mpiqueue.planning.formulas import shape_moments
from mpiqueue.planning.queues import Queues, with_system
from mpiqueue.planning.replays import long_run
from mpiqueue.planning.stations import network_view
from mpiqueue.planning.view import Mask, View
from mpiqueue.servers.description import Servers
from mpiqueue.stats.warmup import relaxation
from mpiqueue.streams.law import Floats, Law
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.theory.series import best_waits, poisson_fed
from mpiqueue.tandem.theory.single import gg1_wait


class NoSteadyState(InputError):
    """An estimate has no steady-state value, so no length makes it precise."""


def view_of(description: Description) -> View:
    views: dict[str, Callable[[Any], View]] = {
        "tandem": _tandem,
        "forkjoin": _forkjoin,
        "network": network_view,
    }
    view = views[description.model](description)
    if description.replayed:
        view.cautions.append(
            "The variability is estimated from the trace, which the formulas take to be "
            "stationary. They are poor if it has trends, rush hours or closed periods."
        )
    return view


def _tandem(model: Tandem) -> View:
    if model.arrivals is None:
        raise NoSteadyState(
            "without arrivals there is no steady state; give arrivals, or give a precision to "
            "plan the replications for the makespan"
        )
    waits, exact = best_waits(model, model.arrivals)
    waits = np.where(
        model.behind_long_services(2), np.inf, np.where(np.isinf(waits), np.nan, waits)
    )
    metered = np.logical_or.accumulate(model.traffic() >= 1)
    poisson = poisson_fed(model, model.arrivals) & ~metered
    view = _row(model, "queue", model.arrivals, waits, exact & ~metered, poisson)
    view.erratic, view.overall = model.behind_long_services(4), (*view.overall, "wait")
    if "percentiles" in model.stats:
        view.add_percentiles(("wait", "delay", "response"))
    return view


def _forkjoin(model: ForkJoin) -> View:
    source, width = model.arrivals, model.width
    known = {run.law: (math.nan, False) for run in model.runs}
    known |= {law: branch_wait(source, law) for law in known if model.steady}
    waits, exact = (model.each_queue([known[run.law][i] for run in model.runs]) for i in (0, 1))
    view = _row(model, "branch", source, waits, exact, np.full(width, source.exponential))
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
        view.add_percentiles(("response", *(("wait", "delay") * ("percentiles" in model.stats))))
    return view


def _row(model: Servers, noun: str, source: Law, waits: Floats, exact: Mask, poisson: Mask) -> View:
    """Queues that every customer visits once, with these mean waits, of which some are `exact`."""
    traffic, variability = model.traffic(), model.variability()
    shapes = {law: shape_moments(law) for law in {run.law for run in model.runs}}
    moments = np.array([shapes[run.law] for run in model.runs]).T
    moments = np.repeat(moments, [run.repeat for run in model.runs], axis=1)
    with np.errstate(invalid="ignore"):
        arrival_scvs = variability - (moments[0] - 1)
    means = model.means()
    if not model.steady:
        inputs = {law: long_run(source, law, law.mean / source.mean) for law in shapes}
        arrival_scvs = model.each_queue([inputs[run.law].arrivals for run in model.runs])
        variability = model.each_queue([inputs[run.law].total for run in model.runs])
        waits = gg1_wait(traffic, means, variability, 0)
        exact = poisson = np.zeros(model.width, bool)
    queues = Queues(
        rate=1 / source.mean,
        visits=np.ones(model.width),
        traffic=traffic,
        service=means,
        moments=moments,
        arrival_scv=arrival_scvs,
        variability=variability,
        wait=waits,
        mg1=poisson,
    )
    flows = np.full(model.width + 1, model.steady and traffic.max() < 1)
    return View(
        noun,
        np.arange(1, model.width + 1),
        traffic,
        relaxation(traffic, variability),
        with_system(queues.forecasts(), queues.visits, queues.rate),
        exact={"utilisation": flows, "throughput": flows}
        | {name: np.append(exact, exact.all()) for name in ("wait", "delay", "response", "length")},
        solved=poisson,
        overloaded=traffic >= 1,
        erratic=model.lacks_moment(4),
        bounded=np.zeros(model.width, bool),
        least=max([model.initial, 1, *(() if model.record == "all" else model.record)]),
    )

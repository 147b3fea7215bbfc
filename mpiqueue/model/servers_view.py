"""The planner's view of one source and a row of FIFO servers."""

import numpy as np

from mpiqueue.model.queues import Queues, with_system
from mpiqueue.model.servers import Servers
from mpiqueue.model.view import Mask, View
from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory.forecasts import shape_moments
from mpiqueue.theory.relaxation import relaxation
from mpiqueue.theory.replays import long_run
from mpiqueue.theory.single import gg1_wait


def servers_view(
    model: Servers, noun: str, source: Law, waits: Floats, exact: Mask, poisson: Mask
) -> View:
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

"""The planner's view of queues in series."""

import numpy as np

from mpiqueue.core.errors import NoSteadyState
from mpiqueue.model.servers_view import servers_view
from mpiqueue.model.view import View
from mpiqueue.tandem.description import Tandem
from mpiqueue.tandem.theory.series import best_waits, poisson_fed


def tandem_view(model: Tandem) -> View:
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
    view = servers_view(model, "queue", model.arrivals, waits, exact & ~metered, poisson)
    view.erratic, view.overall = model.behind_long_services(4), (*view.overall, "wait")
    if "percentiles" in model.stats:
        view.add_percentiles(("wait", "delay", "response"), model.percents)
    return view

"""The planner's view of each model."""

import numpy as np

from mpiqueue.description import Description
from mpiqueue.errors import InputError
from mpiqueue.planning.formulas import shape_moments
from mpiqueue.planning.queues import Queues
from mpiqueue.planning.view import View
from mpiqueue.stats.warmup import relaxation
from mpiqueue.tandem.description import Tandem


class NoSteadyState(InputError):
    """The model's estimates are of one start or one replay, so no length makes them precise."""


def view_of(description: Description) -> View:
    if any(law.length is not None for law in description.laws()):
        raise NoSteadyState(
            "a trace has a fixed length, so a replay cannot be extended; resample it with empirical:"
        )
    if isinstance(description, Tandem):
        return _tandem(description)
    raise InputError(f"there is no planner for the {description.model} model")


def _tandem(model: Tandem) -> View:
    from mpiqueue.tandem.theory.series import best_waits, poisson_fed

    if model.arrivals is None:
        raise NoSteadyState(
            "without arrivals there is no steady state, and more customers narrow no interval; "
            "give arrivals, or choose the number of replications"
        )
    traffic, variability = model.traffic(), model.variability()
    means = model.each_queue([run.law.mean for run in model.runs])
    shapes = {law: shape_moments(law) for law in model.laws()}
    moments = np.array([shapes[run.law] for run in model.runs]).T
    moments = np.repeat(moments, [run.repeat for run in model.runs], axis=1)
    overloaded = traffic >= 1
    metered = np.logical_or.accumulate(overloaded)
    poisson = poisson_fed(model, model.arrivals) & ~metered

    def reached(heavy: np.ndarray) -> np.ndarray:
        """The backlog behind a long service piles up again at any later queue that is no faster."""
        return means >= np.minimum.accumulate(np.where(heavy, means, np.inf))

    waits = best_waits(model, model.arrivals)[0]
    waits = np.where(reached(np.isinf(moments[0])), np.inf, np.where(np.isinf(waits), np.nan, waits))
    queues = Queues(
        rate=1 / model.arrivals.mean,
        visits=np.ones(model.width),
        traffic=traffic,
        service=means,
        moments=moments,
        arrival_scv=np.maximum.accumulate(np.append(model.arrivals.scv, moments[0, :-1] - 1)),
        variability=variability,
        wait=waits,
        mg1=poisson,
    )
    view = View(
        "queue",
        np.arange(1, model.width + 1),
        traffic,
        relaxation(traffic, variability),
        queues.forecasts(),
        exact=poisson & np.isfinite(moments[2]),
        overloaded=overloaded,
        erratic=reached(np.isinf(moments[2])),
        bounded=np.zeros(model.width, bool),
        least=max([model.initial, 1, *(() if model.record == "all" else model.record)]),
    )
    if "percentiles" in model.stats:
        view.add_percentiles(("wait", "delay", "response"))
    return view

"""Forecasts of every metric at a set of queues, from each queue's traffic and variability."""

from dataclasses import dataclass

import numpy as np

from mpiqueue.core.runs import equal_runs
from mpiqueue.model.view import Mask
from mpiqueue.streams.law import Floats
from mpiqueue.theory.forecasts import Forecast, Process, gg1, mg1_from_moments

_PER_CUSTOMER: tuple[Process, ...] = ("wait", "delay")


@dataclass
class Queues:
    """Arrays over queues with unlimited room."""

    rate: float  #: the run's customers in a unit of time
    visits: Floats  #: to the queue, for each of those customers
    traffic: Floats  #: for each server
    service: Floats  #: the mean service time
    moments: Floats  #: [3, queue]: the service time's `shape_moments`
    arrival_scv: Floats  #: over long times
    variability: Floats  #: c²_A + c²_S − 2c²_AS
    wait: Floats  #: the best known mean wait
    mg1: Mask  #: where the queue is M/G/1

    def forecasts(self) -> dict[str, Forecast]:
        """Exact for M/G/1. Elsewhere the relative variance is that of Whitt's (48)."""
        arrays = {name: values for name, values in vars(self).items() if name != "rate"}
        starts, lengths = equal_runs(*(row for x in arrays.values() for row in np.atleast_2d(x)))
        distinct = Queues(self.rate, **{name: x[..., starts] for name, x in arrays.items()})
        return {
            metric: Forecast(*(np.repeat(values, lengths) for values in forecast))
            for metric, forecast in distinct._each().items()
        }

    def _each(self) -> dict[str, Forecast]:
        steady = self.traffic < 1
        rho = np.where(steady & (self.traffic > 0), self.traffic, 0.5)
        scv, flow = self.moments[0] - 1, self.rate * self.visits
        with np.errstate(all="ignore"):
            rough = gg1(rho, self.variability)
            waits = np.where(self.wait > 0, rough.variance * (self.wait / rough.mean) ** 2, 0)
            # The services add their own variance, and their covariance with the waits.
            delays = waits + self.service * scv * (
                self.service + 2 * self.wait * (2 - rho) / (1 - rho)
            )
            known = self.mg1 & np.isfinite(self.moments[2])
            exact = [mg1_from_moments(rho, list(self.moments), p).variance for p in _PER_CUSTOMER]
            waits, delays = np.where(known, np.multiply(exact, self.service**2), [waits, delays])
            wait = np.where(steady, self.wait, np.inf)
            delay = wait + self.service
            lengths = delays + self.arrival_scv * delay * (delay + 2 * wait / (1 - rho))
            busy, served = np.minimum(self.traffic, 1), flow / np.maximum(self.traffic, 1)
            each = {
                "wait": Forecast(wait, waits),
                "delay": Forecast(delay, delays),
                "length": Forecast(flow * delay, flow**2 * lengths),
                "utilisation": Forecast(busy, np.where(steady, busy**2 * self.variability, 0)),
                "throughput": Forecast(served, served**2 * np.where(steady, self.arrival_scv, scv)),
            }
            return {name: Forecast(m, v / self.visits) for name, (m, v) in each.items()}


def with_system(each: dict[str, Forecast], visits: Floats, rate: float) -> dict[str, Forecast]:
    """Add the system's forecasts to those of its queues. One that nobody visits has none.

    The system's variances are the sums of the queues', as in Whitt's (54).
    """
    used, none = visits > 0, Forecast(np.array(np.nan), np.array(np.nan))

    def total(metric: str, weights: Floats) -> Forecast:
        mean, variance = (values[used] for values in each[metric])
        return Forecast(weights[used] @ mean, weights[used] ** 2 @ variance)

    served = each["throughput"]
    smoothest = np.fmin.reduce(served.variance[used] / served.mean[used] ** 2)
    system = {
        "wait": total("wait", visits),
        "response": total("delay", visits),
        "length": total("length", np.ones(len(visits))),
        "throughput": Forecast(np.array(rate), rate**2 * smoothest),
    }
    joined = {}
    for metric in each | system:
        pairs = zip(each.get(metric, none), system.get(metric, none), strict=True)
        joined[metric] = Forecast(*(np.append(np.where(used, a, np.nan), b) for a, b in pairs))
    return joined

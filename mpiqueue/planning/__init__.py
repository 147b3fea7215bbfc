"""Run lengths before any data, after Whitt (1989), "Planning Queueing Simulations".

The names in `__all__` are the public interface.
"""

from mpiqueue.planning.budget import share_budget
from mpiqueue.planning.plans import plan
from mpiqueue.theory.brownian import rbm_average_variance, rbm_bias, rbm_covariance, rbm_mean
from mpiqueue.theory.forecasts import (
    Forecast,
    gg1,
    gigm,
    heavy_traffic,
    initial_segment,
    mg1,
    mg1_from_scv,
    mm1,
    starting_length,
)
from mpiqueue.theory.open_network import open_network
from mpiqueue.theory.variability import estimate_variability, packet_variability

__all__ = [
    "Forecast",
    "estimate_variability",
    "gg1",
    "gigm",
    "heavy_traffic",
    "initial_segment",
    "mg1",
    "mg1_from_scv",
    "mm1",
    "open_network",
    "packet_variability",
    "plan",
    "rbm_average_variance",
    "rbm_bias",
    "rbm_covariance",
    "rbm_mean",
    "share_budget",
    "starting_length",
]

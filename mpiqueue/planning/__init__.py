"""Run lengths before any data, after Whitt (1989), "Planning Queueing Simulations".

The names in `__all__` are the public interface. They are imported on first use, because every
description needs `target`, and `plans` needs the descriptions.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpiqueue.planning.brownian import rbm_average_variance, rbm_bias, rbm_covariance, rbm_mean
    from mpiqueue.planning.budget import share_budget
    from mpiqueue.planning.formulas import (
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
    from mpiqueue.planning.networks import open_network
    from mpiqueue.planning.plans import plan
    from mpiqueue.planning.variability import estimate_variability, packet_variability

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


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in ("formulas", "brownian", "variability", "networks", "plans", "budget"):
            if found := getattr(import_module(f"{__name__}.{home}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

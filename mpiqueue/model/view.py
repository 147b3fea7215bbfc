"""What the planner knows of any model: its queues, and a forecast for each metric."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.levels import level_name
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.stats.histogram import percentile_name
from mpiqueue.streams.law import Floats
from mpiqueue.theory.brownian import percentile_inflation
from mpiqueue.theory.forecasts import Forecast

Mask = NDArray[np.bool_]


class ReplicationPlan(NamedTuple):
    """The replications that pin down one estimate. NaN stands for unknown."""

    replications: int
    metric: str
    note: str  #: says what the precision applies to
    mean: float = math.nan
    deviation: float = math.nan  #: of one replication's value
    exact: bool = False
    place: str = SYSTEM


@dataclass
class View:
    """Arrays run over a model's own places, and those of `forecasts` over the system too.

    Variances and lengths count the customers of the whole run, not the visits to one place. A
    forecast is NaN where the formulas give none, and its mean is infinite where the true one is.
    """

    noun: str
    names: NDArray[np.generic]
    traffic: Floats
    #: Customers in one time unit of the approximating canonical RBM.
    relaxation: Floats
    forecasts: dict[str, Forecast]
    #: For each metric that has any, the places whose forecast mean is exact, the system among them.
    exact: dict[str, Mask]
    #: Where the variances are exact too, unless the place is erratic.
    solved: Mask
    #: Where the queue grows without bound.
    overloaded: Mask
    #: Where the service times' moments make the mean wait's asymptotic variance infinite.
    erratic: Mask
    #: Where the waiting room is finite.
    bounded: Mask
    #: The fewest customers that the model's other options allow.
    least: int = 1
    #: The places' metrics that a run also estimates for the system.
    overall: tuple[str, ...] = ("length", "throughput", "loss")
    cautions: list[str] = field(default_factory=list)
    #: For any metric that does not follow the rules of `applies`, the places that have it.
    masks: dict[str, Mask] = field(default_factory=dict)
    #: Whether the forecasts come from a pilot run, rather than from formulas.
    measured: bool = False
    #: What a precision applies to, unless the user says.
    goals: tuple[str, ...] = ("delay", "response")

    @property
    def places(self) -> NDArray[np.generic]:
        return np.append(self.names.astype(np.dtypes.StringDType()), SYSTEM)

    def label(self, index: int) -> str:
        """One of `places`."""
        return SYSTEM if index == len(self.names) else str(self.names[index])

    def name(self, index: int) -> str:
        return "the system" if index == len(self.names) else f"{self.noun} {self.names[index]}"

    def applies(self, metric: str) -> Mask:
        """The places, the system among them, that have this metric."""
        if (mean := re.split("_p|_within_", metric)[0]) in self.masks:
            return self.masks[mean]
        own = (self.traffic > 0) & (self.bounded if metric == "loss" else True)
        response = metric.startswith("response")
        return np.append(own & (not response), response or metric in self.overall)

    def predicted(self, metric: str, place: str | None) -> float:
        """The forecast of a mean, as in `Description.predicted`."""
        if metric not in self.forecasts:
            return math.nan
        means = self.forecasts[metric].mean
        if "_within_" in metric:  # where the waits grow without end, none is short
            means = np.where(np.isinf(means), 0, means)
        return at_place(np.where(self.applies(metric), means, np.nan), self.places, place)

    def add_percentiles(self, metrics: tuple[str, ...], percents: Sequence[float]) -> None:
        """Rough forecasts, from the exponential law that a wait or delay has in heavy traffic."""
        busy = np.append(np.clip(self.traffic, 1e-9, 1), 1)
        unstable = np.append(self.overloaded, self.overloaded.any())
        for metric in metrics:
            mean, variance = self.forecasts[metric]
            # A percentile is finite even where the mean is not, but then has no forecast.
            unknown = np.isinf(mean) & ~unstable
            positive = busy if metric == "wait" else 1.0
            for percent in percents:
                tail = 1 - percent / 100
                scale = np.log(np.maximum(positive / tail, math.e)) / positive
                self.forecasts[percentile_name(metric, percent)] = Forecast(
                    np.where(unknown, np.nan, mean * scale),
                    np.where(unknown, np.nan, variance * percentile_inflation(tail)),
                )

    def add_levels(self, targets: Sequence[float]) -> None:
        """Rough forecasts of the service levels, from the same exponential law."""
        busy = np.append(np.clip(self.traffic, 1e-9, 1), 1)
        for time, positive in ("wait", busy), ("response", np.ones(len(busy))):
            mean, variance = self.forecasts[time]
            unstable = np.append(self.overloaded, self.overloaded.any())
            for target in (x for x in targets if level_name(time, x) not in self.forecasts):
                with np.errstate(all="ignore"):
                    late = np.clip(positive * np.exp(-target * positive / mean), 1e-12, 1 - 1e-12)
                    clustered = late * (1 - late + late * np.log(late)) * variance / mean**2
                known = np.where(np.isfinite(mean) & (mean > 0), 1, np.nan)
                self.forecasts[level_name(time, target)] = Forecast(
                    np.where(unstable, np.inf, (1 - late) * known),
                    (clustered + late * (1 - late)) * known,
                )


def at_place(values: Floats, labels: NDArray[np.generic], place: str | None) -> float:
    """One of some values [place], or NaN. Without a place, the system's or else the first."""
    known = ~np.isnan(values)
    if place is not None or known[-1]:
        known &= labels == (place or SYSTEM)
    return float(values[known][0]) if known.any() else math.nan

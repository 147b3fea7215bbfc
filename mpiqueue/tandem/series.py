"""What a `Tandem` does if every queue has unlimited room."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from mpiqueue.engines.maxplus import cost
from mpiqueue.model.description import Case, Description, Engine
from mpiqueue.model.servers import fewer
from mpiqueue.parallel.group import Group
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.streams.clock import Clock
from mpiqueue.theory.relaxation import warmup_customers

if TYPE_CHECKING:
    from mpiqueue.model.view import View
    from mpiqueue.tandem.description import Tandem

#: A longer series is timed on about this many of its queues.
_TIMED_QUEUES = 2000


class Series:
    """Methods without a docstring are those of `Description`."""

    def __init__(self, model: "Tandem") -> None:
        self.model = model

    def warmup_needed(self) -> float:
        model = self.model
        if not model.steady:
            return 0
        return warmup_customers(model.traffic(), model.variability(), model.initial)

    def check_length(self, customers: int, clock: Clock) -> None:
        model = self.model
        slowest = max(run.law.mean for run in model.runs)
        passage = sum(run.law.mean * run.repeat for run in model.runs)
        growth = slowest - (0 if model.arrivals is None else model.arrivals.mean)
        # The last departure of a saturated series is near (√(k·mean) + √(n·mean))².
        rest = passage + model.initial * slowest
        rest += 2 * math.sqrt(customers * slowest * passage) if growth >= 0 else 0
        clock.check_backlog(customers, max(growth, 0), rest)

    def working_memory(self, case: Case) -> int:
        """Bytes besides the tallies."""
        return 0

    def engine(self, case: Case, group: Group) -> Engine:
        from mpiqueue.engines.maxplus.series import SeriesEngine

        return SeriesEngine(self.model, case, group, self.model.max_length)

    def shared_seconds(self, customers: int, ranks: int) -> float:
        stretches = BATCHES if self.model.batched else 1
        return cost.seconds(cost.Run(customers, self.model.width + 1, ranks, stretches))

    def sharing_obstacle(self, way: str) -> str | None:
        model = self.model
        if way == "wavefront" and "lengths" in model.stats:
            return "a wavefront cannot find the distribution of lengths; use scan or auto"
        others = "scan or auto" if "lengths" in model.stats else "scan, wavefront or auto"
        if way == "coupling" and model.traffic().max() >= 1:
            kind = "without arrivals" if model.arrivals is None else "with traffic of 1 or more"
            return f"a series {kind} never forgets its start; use {others}"
        if way == "coupling" and not np.isfinite(model.variability()).all():
            return (
                "with an infinite variance, a series may take any time to forget its start; "
                f"use {others}"
            )
        return None

    def advice(self, case: Case, ranks: int) -> str | None:
        return None

    def cost_shape(self) -> Hashable:
        return None

    def miniature(self) -> Description:
        model = self.model
        if model.width <= _TIMED_QUEUES:
            return model
        runs = fewer(model.runs, _TIMED_QUEUES / model.width)
        return model.replace(service=runs, queues=None, capacity=None)

    def view(self) -> "View":
        from mpiqueue.tandem.view import tandem_view

        return tandem_view(self.model)

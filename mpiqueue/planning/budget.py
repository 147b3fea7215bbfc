"""Shares a budget among cases so that all are equally precise: Whitt (1989), (56)."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import positive
from mpiqueue.model.description import Description
from mpiqueue.planning.plans import LONGEST, CasePlanner, Plan
from mpiqueue.theory.precision import Precision

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_TIME = re.compile(r"(.*?) ?(?:core-)?(s|sec|seconds?|min|minutes?|h|hours?|d|days?)")


class Budget(NamedTuple):
    amount: float
    timed: bool  #: whether it is in core-seconds, or else in customers
    text: str


def parse_budget(value: Any) -> Budget:
    text = str(value).strip()
    time = _TIME.fullmatch(text)
    try:
        amount = positive(time[1]) * _SECONDS[time[2][0]] if time else positive(text)
    except InputError:
        cause = "expected core time such as 30s, 10min, 2h or 3d, or customers such as 1e9"
        raise InputError(cause, "budget", value) from None
    return Budget(amount, time is not None, text)


class Demand(NamedTuple):
    """What one case asks of a budget, in customers of each replication."""

    need: float  #: after the warm-up, for a precision of 1 or 1%
    least: float  #: after the warm-up, for an honest interval
    warmup: float
    price: float  #: of one more customer in every replication


def share_budget(
    models: Iterable[Description], budget: str | float, *, relative: bool = True
) -> tuple[str, list[Plan]]:
    """The best precision that a budget buys for every case, and each case's plan.

    The budget is core time such as "2h", or a number of customers.
    """
    case_planners, parsed = list(map(CasePlanner, models)), parse_budget(budget)
    if not case_planners:
        raise InputError("give at least one model to share the budget among")
    precision, lengths = share(
        [demand(p, parsed, relative) for p in case_planners], parsed, relative
    )
    return str(precision), [p.at(n, precision) for p, n in zip(case_planners, lengths, strict=True)]


def demand(case_planner: CasePlanner, budget: Budget, relative: bool) -> Demand:
    planner, unit = case_planner.need_planner("budget", budget.text), Precision(1.0, relative)
    if case_planner.description.replayed:
        raise InputError("a trace has a fixed length", "budget", budget.text)
    need, warmup = (planner.plain_needs(unit) / planner.gains).max(), planner.warmup
    if not (np.isfinite(planner.forecast.variance).all() and math.isfinite(warmup + need)):
        raise InputError("the formulas give this case no run length", "budget", budget.text)
    least = max(planner.shortest, warmup, planner.view.least - warmup)
    if not budget.timed:
        return Demand(need, least, warmup, case_planner.description.replications)
    trial = case_planner.at(warmup + max(need, least), unit)
    return Demand(need, least, warmup, trial.core_seconds / trial.customers)


def share(
    demands: Sequence[Demand], budget: Budget, relative: bool
) -> tuple[Precision, list[float]]:
    """The common precision, and each case's customers."""
    needs, floors, warmups, prices = np.array(demands, float).reshape(-1, 4).T
    spare = budget.amount - prices @ warmups
    if spare < prices @ floors:
        unit = "core-seconds" if budget.timed else "customers"
        cause = f"honest intervals take at least {prices @ (warmups + floors):.3g} {unit}"
        raise InputError(cause, "budget", budget.text)
    # Cases that would fall below their shortest run are held there, and the others share the rest.
    held = needs == 0
    while True:
        left, weight = spare - prices[held] @ floors[held], prices[~held] @ needs[~held]
        scale = left / weight if weight else 1.0
        short = ~held & (scale * needs < floors)
        if not short.any():
            lengths = warmups + np.where(held, floors, scale * needs)
            if lengths.max() > LONGEST:
                cause = f"buys more than the {LONGEST:.0e} customers that a run can have"
                raise InputError(cause, "budget", budget.text)
            return Precision(1.0, relative).scaled(scale**-0.5), lengths.tolist()
        held |= short

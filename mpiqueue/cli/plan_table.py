"""Plans as a short text for people."""

import math
from collections.abc import Sequence

import numpy as np

from mpiqueue.core.cells import rounded
from mpiqueue.core.numbers import counted, duration, figure, predicted, quantity
from mpiqueue.core.printing import printable
from mpiqueue.experiment.sweep import Point
from mpiqueue.planning.length import MOST_SHOWN, Planner
from mpiqueue.planning.plans import LONGEST, ONE_PERCENT, CasePlanner, Plan
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.store.sweep_table import grouped_notes
from mpiqueue.store.table import align, wrap
from mpiqueue.theory.precision import Precision

_LONG_RUN = 10**5


def render(
    keys: Sequence[str],
    points: Sequence[Point],
    case_planners: Sequence[CasePlanner],
    plans: Sequence[Plan],
    ranks: int,
    bought: Precision | None,
) -> str:
    """`bought` is the precision that a budget buys."""
    if keys:
        sections = [_cases(keys, points, plans, ranks), _total(plans, ranks)]
    else:
        case_planner, plan = case_planners[0], plans[0]
        sections = [_facts(case_planner, plan, ranks)]
        if case_planner.planner is not None and math.isfinite(plan.half_width):
            precision = bought or case_planner.description.precision or ONE_PERCENT
            sections += [_estimates(case_planner.planner, plan, precision)]
            sections += [
                _ladder(case_planner.planner, _price(case_planner, plan), precision, ranks)
            ]
    if bought is not None:
        every = " in every case" if keys else ""
        sections.append(f"The budget buys ±{bought}{every}: run it with --precision {bought}.")
    rough = any(math.isfinite(plan.mean) and not plan.exact for plan in plans)
    legend = "± is a 95% half-width. " * any(math.isfinite(plan.half_width) for plan in plans)
    legend += "~ marks an approximation. " * rough
    legend += "Times are for this machine, without start-up" + ", if all ranks stay busy" * (
        ranks > 1
    )
    return "\n\n".join(filter(None, [*sections, wrap(f"{legend}."), _notes(plans)]))


def _width(half_width: float, mean: float) -> str:
    """Relative, if the mean allows."""
    if not math.isfinite(half_width):
        return ""
    return f"±{figure(100 * half_width / mean, 2)}%" if mean else f"±{figure(half_width, 2)}"


def _hours(core_seconds: float) -> str:
    hours = core_seconds / 3600
    return (
        np.format_float_positional(hours, 2, fractional=False, trim="-")
        if hours < 10
        else quantity(hours)
    )


def _facts(case_planner: CasePlanner, plan: Plan, ranks: int) -> str:
    customers = f"{plan.customers:,}"
    if plan.replications > 1:
        customers += f" in each of {plan.replications:,} replications"
    facts = {"customers": customers, "warm-up": f"{plan.warmup:,} of them"}
    if plan.start is not None and plan.cap is not None and plan.cap > plan.customers:
        facts["the run"] = f"checks its precision at {plan.start:,}, and has a cap of {plan.cap:,}"
    view = case_planner.view
    if view is not None:
        bottleneck = f"{view.noun} {plan.bottleneck}, traffic {plan.traffic:.4g}"
        facts = {"bottleneck": bottleneck} | facts
    if math.isfinite(plan.mean):
        place = f"at {view.noun} {plan.place}" if view else f"at {plan.place}"
        place = "of the system" if plan.place == SYSTEM else place
        facts["prediction"] = f"{plan.metric} {place}: {predicted(plan.mean, plan.exact)}"
        if math.isfinite(plan.half_width):
            width = _width(plan.half_width, plan.mean)
            facts["prediction"] += f" ± {figure(plan.half_width, 2)} ({width})"
    if math.isfinite(plan.half_width + plan.bias):
        facts["bias"] = f"{plan.bias + 0:.2g} left from an empty start"
    if view and 1 <= plan.starting_length < math.inf and not view.bounded.any():
        facts["warm start"] = f"{plan.starting_length:,.0f} waiting at the bottleneck"
    facts["time"] = (
        f"{duration(plan.core_seconds / ranks)} on {counted(ranks, 'rank')}, "
        f"{_hours(plan.core_seconds)} core-hours"
    )
    return "\n".join(f"{name:<12}{printable(text)}" for name, text in facts.items())


def _estimates(planner: Planner, plan: Plan, precision: Precision) -> str:
    """The estimates that the precision applies to, or the slowest of them."""
    view, needs = planner.view, planner.needs(precision)
    if len(view.names) == 1 and planner.description.precision_of is None:
        return ""
    widths = planner.half_widths(plan.customers - plan.warmup)
    traffic = np.append(view.traffic, np.nan)
    rows = [[view.noun, "traffic", "metric", "mean", "precision", f"customers for ±{precision}"]]
    for index in sorted(np.argsort(-needs, kind="stable")[:MOST_SHOWN].tolist()):
        place, mean = planner.places[index], planner.forecast.mean[index]
        rows.append(
            [
                printable(view.label(place)),
                figure(traffic[place], 4),
                planner.metrics[index],
                predicted(mean, planner.exact(index)),
                _width(widths[index], mean),
                quantity(needs[index]),
            ]
        )
    cut = f"\n(the {len(rows) - 1} slowest of {planner.count:,})"
    return align(rows) + cut * (planner.count > MOST_SHOWN)


def _price(case_planner: CasePlanner, plan: Plan) -> float:
    """Core-seconds for each customer of a long run. A short one's are mostly overhead."""
    if plan.customers < _LONG_RUN and not case_planner.description.replayed:
        plan = case_planner.at(plan.warmup + _LONG_RUN, ONE_PERCENT)
    return plan.core_seconds / plan.customers


def _ladder(planner: Planner, price: float, precision: Precision, ranks: int) -> str:
    """What a looser or a tighter precision would take."""
    rows = [["precision", "by formula", "planned", "time", "core-hours"]]
    for rung in (precision.scaled(factor) for factor in (10, 3, 1, 0.3, 0.1)):
        customers = planner.customers(rung)
        if customers < LONGEST and not (rung.relative and rung.size >= 100):
            seconds = price * customers
            rows.append(
                [
                    f"±{rung}",
                    quantity(planner.plain_needs(rung).max()),
                    quantity(customers),
                    duration(seconds / ranks),
                    _hours(seconds),
                ]
            )
    return align(rows) if len(rows) > 1 else ""


def _cases(keys: Sequence[str], points: Sequence[Point], plans: Sequence[Plan], ranks: int) -> str:
    head = ["bottleneck", "traffic", "estimate", "mean", "±", "customers", "warm-up", "bias"]
    rows = [["case", *map(printable, keys), *head, "time", "share"]]
    total = sum(plan.core_seconds for plan in plans)
    for point, plan in zip(points, plans, strict=True):
        rows.append(
            [
                str(point.number),
                *(printable(rounded(point.values.get(key))) for key in keys),
                printable(plan.bottleneck),
                figure(plan.traffic, 4),
                printable(f"{plan.metric}:{plan.place}") if plan.metric else "",
                predicted(plan.mean, plan.exact),
                _width(plan.half_width, plan.mean).removeprefix("±"),
                quantity(plan.customers),
                quantity(plan.warmup),
                figure(plan.bias + 0, 1),
                duration(plan.core_seconds / ranks),
                f"{plan.core_seconds / total:.1%}",
            ]
        )
    filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return align(list(zip(*filled, strict=True)))


def _total(plans: Sequence[Plan], ranks: int) -> str:
    seconds = sum(plan.core_seconds for plan in plans)
    customers = sum(plan.customers * plan.replications for plan in plans)
    replicated = " (the table's are for each replication)" * any(p.replications > 1 for p in plans)
    return wrap(
        f"In all, {quantity(customers)} customers{replicated}: {duration(seconds / ranks)} on "
        f"{counted(ranks, 'rank')}, {_hours(seconds)} core-hours."
    )


def _notes(plans: Sequence[Plan]) -> str:
    cases: dict[str, list[int]] = {}
    for number, plan in enumerate(plans, 1):
        for note in plan.notes:
            cases.setdefault(note, []).append(number)
    return grouped_notes(cases, len(plans), len(cases))

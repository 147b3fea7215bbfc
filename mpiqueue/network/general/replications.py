"""How many replications a run to a time needs for a precision.

A plan, and a job array, need the number beforehand. So the run's own first replications are tried
while that is cheap, and their scatter says how many will do, with a margin. A run that then proves
short adds more.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.model.cautions import as_noun
from mpiqueue.model.description import MOST_REPLICATIONS, Case
from mpiqueue.model.trials import trial_records
from mpiqueue.model.view import ReplicationPlan
from mpiqueue.stats.intervals import student
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import Record
from mpiqueue.theory.precision import Precision

if TYPE_CHECKING:
    from mpiqueue.network.description import Network

#: Fewer replications than this give no interval worth stopping on.
_FEWEST = 30
#: The trials end after this many services or replications.
_SERVICES, _MOST_TRIED = 1 << 21, 1 << 14
#: A variance from n replications of a skewed estimate is seldom short by more than this over √n.
_VARIANCE_ERROR = 5
#: Each trial adds at least this share, as each is a chance to stop on an interval narrow by luck.
_GROWTH = 1.5
#: A run adds replications until it has this many times those that were planned.
_CAP = 100
_NOTE = "In a run to a time, the precision sets the replications."


def _goal(summary: Summary, goal: str) -> tuple[str, NDArray[np.bool_]]:
    metric, _, place = goal.partition(":")
    if metric not in summary.metrics:
        raise InputError(unknown("metric", metric, summary.metrics), "precision_of", goal)
    labels, known = summary.places.labels(), summary.applies(metric)
    if place and place not in labels.tolist():
        raise InputError(unknown("place", place, labels.tolist()), "precision_of", goal)
    if place and not known[labels == place].any():
        raise InputError(f"{summary.name(labels == place)} has no {metric}", "precision_of", goal)
    return metric, labels == place if place else ~np.isnan(summary.estimates(metric)[0])


def shortfall(model: "Network", summary: Summary, precision: Precision) -> tuple[float, str, int]:
    """By what factor the replications fall short, which is infinite if an interval is missing, and
    for which metric and place."""
    worst = (-1.0, "response", len(summary.places) - 1)
    for metric, where in (_goal(summary, x) for x in model.precision_of or ("delay", "response")):
        estimate, width = summary.estimates(metric)
        with np.errstate(all="ignore"):
            factors = np.where(width == 0, 0, (width / precision.half_width(estimate)) ** 2)
        factors = np.where(where, np.nan_to_num(factors, nan=np.inf, posinf=np.inf), -1)
        worst = max(worst, (float(factors.max()), metric, int(factors.argmax())))
    # With no customer at all, nothing is known.
    return worst if worst[0] >= 0 else (math.inf, *worst[1:])


def _unwindowed(model: "Network") -> "Network":
    return model.replace(window=None, precision=None, precision_of=None, record=None)


def wants_more(model: "Network", case: Case, records: Records) -> bool:
    if model.precision is None or records.count >= _CAP * model.replications:
        return False
    return shortfall(model, _unwindowed(model).summarise(case, records), model.precision)[0] > 1


def conclude(model: "Network", summary: Summary) -> None:
    """Note whether the run reached its precision."""
    if model.precision is None or summary.records.count < model.replications:
        return
    factor, metric, place = shortfall(model, summary, model.precision)
    count, name = summary.records.count, summary.name(np.arange(len(summary.places)) == place)
    state = f"the {as_noun(metric)} at {name} has no interval"
    if math.isfinite(factor):
        state = f"the {as_noun(metric)} at {name} is at ±{model.precision.scaled(factor**0.5)}"
    if factor <= 1:
        summary.note(
            f"Reached the precision of ±{model.precision} in {count:,} replications: {state}."
        )
        return
    more = math.ceil(count * min(_GROWTH * factor, _CAP))
    summary.note(
        f"Stopped at {count:,} replications, short of the precision of ±{model.precision}: "
        f"{state}. Raise replications to about {more:,} to go on from them."
    )


def replication_plan(model: "Network", precision: Precision) -> ReplicationPlan:
    """The model's own replications are the fewest to run."""
    plain, least = _unwindowed(model), max(_FEWEST, model.replications)
    case = plain.prepare()
    most = min(_SERVICES // case.services(case.horizon), _MOST_TRIED)
    if most < _FEWEST:
        # A moment of the model shows whether it has the metrics and places that are asked for.
        brief = dataclasses.replace(case, warmup=0, until=max(case.horizon // case.customers, 1))
        summary = plain.summarise(brief, Records.of(trial_records(brief, range(1))))
        for goal in model.precision_of or ():
            _goal(summary, goal)
        note = f"{_NOTE} These are too long to try, so a run starts with {least:,} and adds more."
        return ReplicationPlan(least, (model.precision_of or ["delay"])[0].partition(":")[0], note)
    records: list[Record] = []
    done, count = 0, min(least, most)
    while True:
        records += trial_records(case, range(done, count))
        summary, done = plain.summarise(case, Records.of([Record.merge(records)])), count
        factor, metric, place = shortfall(model, summary, precision)
        needed = count * factor * (1 + _VARIANCE_ERROR / math.sqrt(count)) if factor > 1 else count
        if factor <= 1 or count >= most:
            break
        count = math.ceil(min(max(needed, _GROWTH * count), 8 * count, most))
    if not summary.estimates("arrivals")[0].any():
        cause = f"no customer came in {count:,} replications; is it in the unit of the other times?"
        raise InputError(cause, "until", model.until)
    # An event too rare for an interval needs many more, but nobody can say how many.
    note = f"{_NOTE} {count:,} were tried to find them, and a run adds more if they fall short."
    if math.isinf(needed):
        needed = count
        note = (
            f"{_NOTE} The {count:,} that were tried gave the {as_noun(metric)} no interval, so a "
            f"run will add more, up to {_CAP} times as many."
        )
    if needed > MOST_REPLICATIONS / _CAP:
        cause = f"takes about {needed:.2g} replications; ask for less"
        raise InputError(cause, "precision", str(precision))
    estimate, width = (values[place] for values in summary.estimates(metric))
    return ReplicationPlan(
        max(math.ceil(needed), least),
        metric,
        note,
        float(estimate),
        float(width) * math.sqrt(count) / student(count - 1),
        place=str(summary.places.labels()[place]),
    )

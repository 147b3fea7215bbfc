"""When a run's estimates are controlled, what its summary says of that, and the terms of a queue.

For a draw X and any Z that is known before it, Z·(X − EX) has mean zero. With Z a queue's backlog,
such terms explain nearly all the variance of its mean wait (Henderson and Glynn's approximating
martingales). docs/background/controls.md derives those that are used here.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model import control_errors
from mpiqueue.model.description import FEWEST_CONTROLLED, Case
from mpiqueue.stats.controls import LEAST_GAIN, sharpen
from mpiqueue.stats.intervals import Floats
from mpiqueue.stats.regression import Terms
from mpiqueue.stats.summary import Summary
from mpiqueue.stats.tallies import CONTROL

#: A station whose traffic is nearer to 1 than this is weighted as if it were this near.
_LEAST_SLACK = 1e-4


class QueueTerms(NamedTuple):
    """Sums [unit, queue] whose means are zero in steady state. Z is the queue's backlog, V the part
    of it that is at the queue itself, and S a service time."""

    square: Floats  #: the balance of Z²: what services and gaps add to it, less what time takes
    linear: Floats  #: the balance of Z
    service: Floats  #: S − ES
    local: Floats  #: what S adds to V², less what it was expected to add
    gaps: Floats  #: A² − E[A²], for the gaps A between the arrivals from outside

    def with_system(
        self, traffic: Floats, rates: Floats, servers: Floats, feeders: NDArray[np.intp]
    ) -> Floats:
        """The terms [unit, place, term] of each queue, and last of the system.

        The arguments are over the queues. `rates` are those of their arrivals, and `feeders` has
        the index of the queue that most shapes each one's arrivals, or −1.
        """
        square, linear, service, local, gaps = self
        fed = feeders >= 0
        upstream = square[:, feeders] * fed, linear[:, feeders] * fed
        own = [square, linear, service, gaps, upstream[0], local, upstream[1]]
        slack, busiest = np.maximum(np.abs(1 - traffic), _LEAST_SLACK), int(traffic.argmax())
        # In heavy traffic these make `square` into each queue's share of the total's error.
        with np.errstate(all="ignore"):
            weights = np.where(traffic > 0, rates / (servers**2 * traffic * slack), 0)
        whole = [
            square @ weights,
            linear @ (weights / slack),
            service[:, busiest],
            gaps[:, busiest],
            square[:, busiest],
            local @ weights,
            linear[:, busiest],
        ]
        return np.concatenate([np.stack(own, axis=2), np.stack(whole, axis=1)[:, None]], axis=1)


def apply(summary: Summary, case: Case, terms: Terms, bias: Floats | float = 0.0) -> None:
    """Sharpen the means if the model asks for that, or say why not. Call it last of all.

    `bias` is the most that the terms themselves may put into a mean [place], as a share of it.
    """
    model = case.description
    if not model.wants_controls:
        return
    if cause := model.controls_obstacle or _run_obstacle(summary, case):
        summary.note(f"Controls are not used, as {cause}. The estimates are the plain ones.")
        return
    hidden = partial(control_errors.hidden, summary, bias)
    gains = sharpen(
        summary, terms, hidden, control_errors.start_factor(case, summary.records.count)
    )
    best = max(gains, key=lambda name: np.fmax.reduce(gains[name], initial=1))
    if np.fmax.reduce(gains[best], initial=1) < LEAST_GAIN:
        summary.note("Controls would gain little here, so the estimates are the plain ones.")
        return
    summary.note(f"Controls cut the variance of {_gains(summary, gains)}.")


def _run_obstacle(summary: Summary, case: Case) -> str | None:
    records = summary.records
    if summary.units < FEWEST_CONTROLLED:
        units = "replications" if records.count > 1 else "batches"
        return f"they need {FEWEST_CONTROLLED} {units} or more, and there are {summary.units}"
    if summary.withdrawn("delay").any():
        return "some queue shows no steady state"
    if any(CONTROL not in part for part in records):
        return "an earlier release began this run; --force would run it afresh"
    if records.count > 1 and case.warmup < case.description.warmup_needed():
        return "their terms need a steady state, and the replications' warm-up is too short"
    if summary.withdrawn("downtime").any():
        return "too few breakdowns were seen"
    rare = summary.withdrawn("wait")
    if rare.any() and not (summary.estimates("wait")[0][~rare] > 0).any():
        return "too few waits were seen"
    return None


def _gains(summary: Summary, gains: dict[str, Floats]) -> str:
    """Of the mean waits, and of the response."""
    waits, words = gains["wait"][:-1], []
    if (used := waits > 1).any():
        low, high = significant(waits[used].min()), significant(waits[used].max())
        factor = low if low == high else f"{low} to {high}"
        words.append(f"the mean wait at {summary.name(used)} by a factor of {factor}")
    if (response := gains["response"][-1]) > 1:
        words.append(f"the mean response by {significant(response)}")
    if not words:
        most = max(np.fmax.reduce(gain, initial=1) for gain in gains.values())
        return f"some means by a factor of up to {significant(most)}"
    return ", and of ".join(words)


def significant(gain: float) -> str:
    """A gain to two digits, which is all that its estimate is good for."""
    return f"{float(f'{gain:.2g}'):,g}"

"""Says why a run of a general network could not go on."""

from collections.abc import Mapping

import numpy as np

from mpiqueue.core.errors import Error
from mpiqueue.model.checks import MOST_INSIDE, in_words
from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.native.events import Halted, Status
from mpiqueue.streams.law import Law

#: An unstable network is blamed on the stations that hold this share of its customers.
_CROWDED = 0.05


class CannotGoOn(Error):
    """A sample path that has no end. Every rank of a group meets it alike."""

    shared = True


def explained(
    halt: Halted, net: Topology, case: Case, traces: Mapping[int, tuple[Law, str]]
) -> Error:
    when = f"at time {case.clock.time(halt.ticks):.10g}"
    if case.description.replications > 1:
        when += f" of replication {halt.replication + 1:,}"
    crowded = np.flatnonzero(halt.inside >= min(_CROWDED * halt.inside.sum(), halt.inside.max()))
    where = in_words(net.names[index] for index in crowded)
    match halt.status:
        case Status.DEADLOCK:
            stuck = in_words(net.names[index] for index in np.flatnonzero(halt.inside))
            return CannotGoOn(
                f"deadlock {when}: every server of {stuck} is blocked, and waits for room that "
                'only they could make; give one of them no capacity, or full = "lose"'
            )
        case Status.TOO_MANY:
            return CannotGoOn(
                f"{MOST_INSIDE:,} customers were inside {when}, most of them at {where}, which is "
                "all that a run keeps in memory. The network is probably unstable, even if every "
                "traffic is below 1; lower the load, add a capacity, or run fewer customers"
            )
        case Status.RETRY_STORM:
            return CannotGoOn(
                f"retries swamp the network: {when}, {halt.inside.sum():,} customers were inside, "
                f"most of them at {where}, and each was making thousands of attempts; lower the "
                "load, or let some of those who are turned away leave"
            )
        case Status.TRACE_ENDED:
            law, what = traces[halt.detail]
            return CannotGoOn(
                f"the {law.length:,} {what} times of {law} ran out {when}; run fewer customers, or "
                "resample them with empirical:"
            )
        case Status.TOO_LONG:
            return CannotGoOn(
                f"a time passed the clock's range {when}; a tail is too heavy, or a queue too long"
            )
    return CannotGoOn(f"nothing was left to happen {when}, before all the customers had come")

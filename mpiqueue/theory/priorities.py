"""Classes of Poisson arrivals that share one station by priority."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import amounts, whole
from mpiqueue.streams.law import Floats
from mpiqueue.streams.text import independent, parse_law
from mpiqueue.theory.erlang import erlang_c


class Priorities(NamedTuple):
    """Means for each class, which are infinite for one that the servers never catch up with."""

    wait: Floats  #: until service first starts
    delay: Floats  #: until it ends


def cobham(
    arrival_rates: ArrayLike, services: Sequence[Any], *, preempt: bool = False, servers: int = 1
) -> Priorities:
    """M/G/1 with priorities (Cobham, 1954), the first class going first. Exact.

    `services` has a law for each class, such as "exp:1". With `preempt`, a service is interrupted
    and later resumes. Several servers need one exponential law for all, and no preemption.
    """
    rates = np.atleast_1d(amounts(arrival_rates, "arrival_rates"))
    listed = services if isinstance(services, list | tuple) else [services] * len(rates)
    laws = [independent(parse_law(law)) for law in listed]
    if rates.shape != (len(laws),):
        raise InputError(f"give one law, or one for each of the {rates.size} classes", "services")
    alike = all(law.exponential and law.mean == laws[0].mean for law in laws)
    if whole(servers, "servers") > 1 and (preempt or not alike):
        cause = "more than one needs the same exponential law for every class, and no preemption"
        raise InputError(cause, "servers", servers)
    means, squares = np.array([(law.mean, law.moment(2)) for law in laws]).T
    return by_priority(np.arange(len(laws)), rates, means, squares, preempt, servers)


def by_priority(
    levels: ArrayLike, rates: Floats, means: Floats, squares: Floats, preempt: bool, servers: int
) -> Priorities:
    """`cobham` from two moments of service. Classes of the same level are served in turn."""
    levels = np.asarray(levels)
    before, up_to = levels < levels[:, None], levels <= levels[:, None]
    loads = rates * means / servers
    free_before, free = 1 - before @ loads, 1 - up_to @ loads
    with np.errstate(all="ignore"):
        if servers > 1:
            busy = erlang_c(loads.sum() * servers, servers) if loads.any() else 0.0
            residual = np.full(len(rates), busy * means[0] / servers)
        else:
            # In overload, a class gets only the time that those before it leave.
            left = np.clip(free_before / (free_before - free), 0, 1)
            own = np.where(rates * left > 0, rates * left * squares / 2, 0)
            residual = np.where(up_to | (not preempt), own, 0).sum(axis=1)
        wait = np.where(free > 0, residual / (free_before * free), np.inf)
        return Priorities(wait, wait + np.where(preempt & (free > 0), means / free_before, means))

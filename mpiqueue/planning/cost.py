"""How long a case takes, from a short run of its own engine on this machine."""

import dataclasses
import math
import time
from collections.abc import Hashable

from mpiqueue.model.description import Case
from mpiqueue.model.memory import check_memory
from mpiqueue.native.library import LANES, TILE
from mpiqueue.parallel.group import Group

#: A calibration grows by this factor until one call of the engine takes long enough: the first
#: time once it has its usual size, and the second before that.
_GROWTH, _SECONDS, _SLOW = 8, 0.003, 0.1
#: Fewer services than about this many would mostly time the overhead of a call.
_USUAL_SERVICES = 4 * 10**6

_measured: dict[Hashable, float] = {}


def core_seconds(case: Case) -> float:
    """The time that one core would take for all the replications, at the case's present length.

    It leaves out start-up, the exchanges between ranks and writing the result. Cases of one shape
    share a calibration, so a sweep costs only a few.
    """
    description, shape = case.description, _shape(case)
    if shape not in _measured:
        _measured[shape] = _seconds_per_service(
            dataclasses.replace(case, description=description.miniature())
        )
    return _measured[shape] * case.customers * description.replications * description.width


def _shape(case: Case) -> Hashable:
    """What the cost of one service depends on."""
    description = case.description
    sizes = (description.width, min(description.replications, 256), min(case.customers, 10**5))
    return (
        description.model,
        frozenset((law.name, law.parameters.get("k")) for law in description.laws()),
        tuple(round(math.log(size, 3)) for size in sizes),
        description.cost_shape(),
    )


def _seconds_per_service(case: Case) -> float:
    description = case.description
    # The engine must fit in memory, but not the records of a run that nobody has started.
    brief = description.replace(replications=1)
    check_memory(dataclasses.replace(case, description=brief, customers=1), 1)
    width, pack = description.width, description.engine(case, Group()).pack
    affordable = LANES * max(_USUAL_SERVICES // (LANES * min(case.customers, TILE) * width), 1)
    replications = min(pack, description.replications, affordable)
    usual = max(_USUAL_SERVICES // (replications * width), TILE)
    customers = max(usual // _GROWTH**2, TILE)
    while True:
        # A case of its own, as an engine may work ahead to the end of the one that it is given.
        length = min(customers, case.customers)
        until = None if case.until is None else max(case.until * length // case.customers, 1)
        trial = dataclasses.replace(case, customers=length, warmup=0, until=until)
        seconds = _time(trial, replications)
        if seconds >= (_SLOW if 2 * customers < usual else _SECONDS) or customers >= case.customers:
            return seconds / (trial.customers * replications * width)
        customers *= _GROWTH


def _time(case: Case, replications: int) -> float:
    """The better of two tries, as the first touch of the buffers is slow."""
    engine, taken = case.description.engine(case, Group()), math.inf
    for chosen in (range(replications), range(replications, 2 * replications)):
        # Processor time, which a busy login node does not stretch.
        start = time.thread_time()
        engine.advance(engine.start(chosen), chosen, 0, case.horizon)
        taken = min(taken, time.thread_time() - start)
        if taken > _SLOW:
            break
    return taken

"""How long a case takes, from a short run of its own engine on this machine."""

import dataclasses
import math
import time
from collections.abc import Hashable

from mpiqueue.description import Case, Description
from mpiqueue.experiment.memory import check_memory
from mpiqueue.native.library import LANES, TILE
from mpiqueue.parallel.group import Group
from mpiqueue.tandem.description import Tandem

#: A calibration grows until one call of the engine takes this long.
_SECONDS = 0.02
#: A longer series is timed on about this many of its queues.
_MOST_QUEUES = 2000
#: Services in the first call, if fewer replications can keep it to that.
_FIRST_SERVICES = 10**6

_measured: dict[Hashable, float] = {}


def core_seconds(case: Case) -> float:
    """The time that one core would take for all the replications, at the case's present length.

    It leaves out start-up, the exchanges between ranks and writing the result. Cases of one shape
    share a calibration, so a sweep costs only a few.
    """
    description, shape = case.description, _shape(case)
    if shape not in _measured:
        _measured[shape] = _seconds_per_service(_miniature(case))
    return _measured[shape] * case.customers * description.replications * description.width


def _shape(case: Case) -> Hashable:
    """What the cost of one service depends on."""
    description = case.description
    options = description.as_dict()
    sizes = (description.width, min(description.replications, 256), min(case.customers, 10**5))
    return (
        description.model,
        frozenset((law.name, law.parameters.get("k")) for law in description.laws()),
        tuple(round(math.log(size, 3)) for size in sizes),
        tuple(str(options.get(key)) for key in ("stats", "method", "servers")),
        tuple(key in options for key in ("quorum", "capacity", "arrivals")),
        options.get("record") == "all",
    )


def _miniature(case: Case) -> Case:
    model: Description = case.description
    if isinstance(model, Tandem) and model.width > _MOST_QUEUES:
        share = _MOST_QUEUES / model.width
        runs = [dataclasses.replace(r, repeat=math.ceil(r.repeat * share)) for r in model.runs]
        model = model.replace(service=runs, queues=None)
    return dataclasses.replace(case, description=model)


def _seconds_per_service(case: Case) -> float:
    description = case.description
    # The engine must fit in memory, but not the records of a run that nobody has started.
    brief = description.replace(replications=1)
    check_memory(dataclasses.replace(case, description=brief, customers=1), 1)
    engine = description.engine(case, Group())
    count = min(case.customers, TILE)
    affordable = LANES * max(_FIRST_SERVICES // (LANES * count * description.width), 1)
    chosen = range(min(engine.pack, description.replications, affordable))
    most = min(case.customers, engine.stride(len(chosen)))

    def seconds() -> float:
        # Processor time, which a busy login node does not stretch.
        start = time.thread_time()
        engine.advance(engine.start(chosen), chosen, 0, count)
        return time.thread_time() - start

    while (taken := seconds()) < _SECONDS and count < most:
        count = min(count * 4, most)
    # The first touch of the buffers is slow.
    taken = min(taken, seconds()) if taken < 10 * _SECONDS else taken
    return taken / (count * len(chosen) * description.width)

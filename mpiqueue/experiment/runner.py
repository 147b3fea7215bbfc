"""Runs one case on all the ranks, from its description to its file."""

import datetime
import json
import os
import platform
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpiqueue import __version__
from mpiqueue.description import Case, Description
from mpiqueue.errors import Error, InputError
from mpiqueue.experiment.loop import Pack, advance, packs_of
from mpiqueue.experiment.memory import check_memory
from mpiqueue.experiment.settings import Settings
from mpiqueue.native.draw import STREAM_VERSION
from mpiqueue.native.library import instruction_set
from mpiqueue.parallel import slices
from mpiqueue.parallel.group import Group
from mpiqueue.stats.tallies import Record
from mpiqueue.store.atomic import check_writable
from mpiqueue.store.result import Result

#: progress(done, total), in services, called on the leader.
Progress = Callable[[float, float], None]


def run(
    description: Description,
    *,
    comm: Any = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    ranks_per_run: int | None = None,
) -> Result | None:
    """Simulate a model, on the ranks of the mpi4py communicator `comm` or in this process alone.

    Every rank calls it. Rank 0 gets the result, and the others None. With `out` the result is also
    written there; if that file already holds this very run it is returned, and if it holds
    anything else it is kept, unless `force` is set.
    """
    if not isinstance(description, Description):
        raise InputError(f"expected a model such as mpiqueue.Tandem(...), not {description!r}")
    settings = Settings(out=out, force=force, ranks_per_run=ranks_per_run)
    world = Group()
    if comm is not None:
        from mpiqueue.parallel.mpi import group_of

        world = group_of(comm)
    with world.aborting(describe_failure):
        return run_case(world.on_leader(description.prepare), settings, world)[0]


def describe_failure(error: BaseException) -> tuple[str, int]:
    """A message and an exit status. Only a fault in mpiqueue itself shows a traceback."""
    if isinstance(error, Error):
        return f"error: {error.as_flag() if isinstance(error, InputError) else error}", error.status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 130
    if isinstance(error, MemoryError):
        return "error: out of memory", 1
    if isinstance(error, OSError):
        return f"error: {error}", 1
    return "".join(traceback.format_exception(error)).rstrip(), 1


def run_case(
    case: Case, settings: Settings, world: Group, progress: Progress | None = None
) -> tuple[Result | None, bool]:
    """The result, on the leader, and whether it was found already stored."""
    stored: list[Result] = []

    def check() -> int:
        size = _group_size(case, settings, world)
        instruction_set()
        slices.slice_size(Group())
        if settings.out is not None:
            stored.extend(filter(None, [_stored(case, settings.out, settings.force)]))
        if not stored:
            check_memory(case, world.neighbours)
        return 0 if stored else size

    size = world.on_leader(check)
    if not size:
        return (stored[0] if stored else None), True

    start = time.perf_counter()
    records = [
        record for part in world.gather(_simulate(case, world, size, progress)) for record in part
    ]
    seconds = time.perf_counter() - start

    def finish() -> None:
        stored.append(build_result(case, Record.merge(records), seconds, world.size, size))
        if settings.out is not None:
            from mpiqueue.store import hdf5

            hdf5.write(settings.out, stored[0], replace=settings.force)
            stored[0].path = settings.out

    world.on_leader(finish)
    return (stored[0] if stored else None), False


def _group_size(case: Case, settings: Settings, world: Group) -> int:
    size = settings.ranks_per_run
    if size is None:
        return slices.ranks_per_run(world.size, case.description.replications, case.customers)
    if world.size % size:
        cause = f"must divide the number of ranks, which is {world.size}"
        raise InputError(cause, "ranks_per_run", size)
    return size


def _stored(case: Case, path: Path, force: bool) -> Result | None:
    """This case's result, if `path` holds it. Otherwise, make sure that it can be written there."""
    from mpiqueue.store import hdf5

    if force or not os.path.isfile(path):  # noqa: PTH113 - Path's raises for an overlong name
        check_writable(path)
        return None
    cure = "choose another output file, or replace it with --force"
    try:
        result = hdf5.read(path)
    except InputError as error:
        raise InputError(f"{error}; {cure}") from None
    if result.attributes.get("key") != case.key:
        raise InputError(f"{path} holds the result of a different run; {cure}")
    return result


def _simulate(case: Case, world: Group, size: int, progress: Progress | None) -> list[Record]:
    """The records of this rank's group, if it leads one."""
    description = case.description
    replications = description.replications
    groups, index = min(world.size // size, replications), world.rank // size
    records = []
    with world.split(size) as group:
        if index >= groups:
            return []
        # The first group has the largest share, so its progress stands for the whole job's.
        mine = range(-(-replications * index // groups), -(-replications * (index + 1) // groups))
        engine = description.engine(case, group)
        services, done = replications * case.customers * description.width, 0
        for chosen in packs_of(mine, engine.pack):
            pack = Pack(chosen, engine.start(chosen))
            for customers in advance(pack, engine, case, case.customers, group.leader):
                done += customers
                if progress is not None and world.leader:
                    progress(services * done / (len(mine) * case.customers), services)
            if group.leader:
                records.append(pack.record(engine))
    return records


def build_result(case: Case, record: Record, seconds: float, ranks: int, per_run: int) -> Result:
    description = case.description
    summary = description.summarise(case, record)
    variables = summary.finish()
    services = len(record.replications) * record.customers * description.width
    attributes = {
        "model": description.model,
        "title": summary.title,
        "description": json.dumps({"model": description.model} | description.as_dict()),
        "key": case.key,
        "inputs": json.dumps(case.inputs),
        "notes": json.dumps(summary.notes),
        "customers": record.customers,
        "replications": len(record.replications),
        "warmup": case.warmup,
        "place_kind": summary.noun,
        "interval_method": summary.method,
        "tick": case.clock.tick,
        "stream_version": STREAM_VERSION,
        "mpiqueue_version": __version__,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "instruction_set": instruction_set(),
        "ranks": ranks,
        "ranks_per_run": per_run,
        "seconds": seconds,
        "services_per_second": services / seconds,
    }
    return Result(attributes, variables)

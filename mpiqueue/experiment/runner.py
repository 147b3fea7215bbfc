"""Runs a job on all the ranks, from its description to its file. One case is a sweep of one."""

import contextlib
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, overload

from mpiqueue.core.atomic import check_writable, sole_writer
from mpiqueue.core.errors import Error, InputError, Stopped
from mpiqueue.experiment import assembly
from mpiqueue.experiment.agreement import agreed_settings, warn, warn_if_launched
from mpiqueue.experiment.inventory import Inventory
from mpiqueue.experiment.leader import leading
from mpiqueue.experiment.notebook import progress_bar
from mpiqueue.experiment.parts import REMOVE_OR_FORCE, Parts, StoredWork
from mpiqueue.experiment.prepared import PreparedSweep, prepare_model, prepare_sweep
from mpiqueue.experiment.scheduler import Progress, Scheduler
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.slurm import commands
from mpiqueue.experiment.slurm.submission import submissions
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.experiment.sweep import Sweep
from mpiqueue.model.description import Description
from mpiqueue.native.library import instruction_set
from mpiqueue.parallel import launch, launcher, slices
from mpiqueue.parallel.group import Group
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results

FileName = str | os.PathLike[str] | None


@overload
def run(
    model: Description,
    /,
    *,
    comm: None = ...,
    out: FileName = ...,
    force: bool = ...,
    ranks_per_run: int | None = ...,
    checkpoint_every: float | None = ...,
    sharing: str | None = ...,
) -> Result: ...
@overload
def run(
    model: Sweep,
    /,
    *,
    comm: None = ...,
    out: FileName = ...,
    force: bool = ...,
    ranks_per_run: int | None = ...,
    checkpoint_every: float | None = ...,
    sharing: str | None = ...,
) -> Results: ...
@overload
def run(
    model: Description,
    /,
    *,
    comm: object,
    out: FileName = ...,
    force: bool = ...,
    ranks_per_run: int | None = ...,
    checkpoint_every: float | None = ...,
    sharing: str | None = ...,
) -> Result | None: ...
@overload
def run(
    model: Sweep,
    /,
    *,
    comm: object,
    out: FileName = ...,
    force: bool = ...,
    ranks_per_run: int | None = ...,
    checkpoint_every: float | None = ...,
    sharing: str | None = ...,
) -> Results | None: ...
def run(
    model: Description | Sweep,
    /,
    *,
    comm: Any = None,
    out: FileName = None,
    force: bool = False,
    ranks_per_run: int | None = None,
    checkpoint_every: float | None = None,
    sharing: str | None = None,
) -> Result | Results | None:
    """Simulate a model or a Sweep, on the ranks of the mpi4py communicator `comm` or alone.

    Every rank calls it. Rank 0 gets the result, and the others None. With `out` the result is also
    written there, and checkpoints beside it. What that file and its checkpoints hold of this job is
    not computed again. If the file holds anything else it is kept, unless `force` is set.
    """
    world = Group() if comm is None else launch.joined(comm)

    def read() -> Settings:
        return Settings(
            out=out,
            force=force,
            ranks_per_run=ranks_per_run,
            checkpoint_every=checkpoint_every,
            sharing=sharing,
        )

    def prepare() -> tuple[PreparedSweep, Settings]:
        return prepare_sweep(model) if isinstance(model, Sweep) else prepare_model(model), settings

    with called_from_python(world) as progress:
        settings = agreed_settings(model, read, world)
        if comm is None and out is not None:
            warn_if_launched()
        finished = run_job(prepare, world, progress)
    if finished is None:
        return None
    return finished.results if isinstance(model, Sweep) else finished.results[0]


@contextlib.contextmanager
def called_from_python(world: Group) -> Iterator[Progress | None]:
    """Deal with failures and signals as a script expects. A notebook gets a progress bar."""
    try:
        with world.aborting(describe_failure), progress_bar() as progress:
            yield progress
    except Stopped as stop:
        if stop.signal is not None:
            # The work is saved, so the signal can have the effect that the caller expects.
            if world.leader:
                print(stop, file=sys.stderr, flush=True)
            signal.raise_signal(stop.signal)
        raise
    launcher.note_run()


def describe_failure(error: BaseException) -> tuple[str, int]:
    """A message and an exit status. Only a fault in mpiqueue itself shows a traceback."""
    if isinstance(error, Stopped):
        return str(error), error.status
    if isinstance(error, Error):
        return f"error: {error.as_flag() if isinstance(error, InputError) else error}", error.status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 130
    if isinstance(error, MemoryError):
        return "error: out of memory", 1
    if isinstance(error, OSError):
        return f"error: {error}", 1
    return "".join(traceback.format_exception(error)).rstrip(), 1


class Finished(NamedTuple):
    results: Results
    stored: bool  #: whether the file held them already
    reused: float  #: the fraction of the customers that earlier runs had simulated


def check_machine(settings: Settings, ranks: int) -> None:
    instruction_set()
    slices.forced_slice()
    if ranks % (settings.ranks_per_run or 1):
        cause = f"must divide the number of ranks, which is {ranks}"
        raise InputError(cause, "ranks_per_run", settings.ranks_per_run)


def run_job(
    prepare: Callable[[], tuple[PreparedSweep, Settings]],
    world: Group,
    progress: Progress | None = None,
) -> Finished | None:
    """Run what the leader's `prepare` gives. Collective; the leader gets the outcome."""
    with leading(world, lambda stop, stack: _Run(*prepare(), world, stop, stack)) as led:
        led.run_cycles(progress)
        while led.ask(_Run.add_replications):
            led.run_cycles(progress)
        return led.outcome(_Run.finish)


class _Run:
    """What the leader does with the result file, before the scheduler's cycles and after them."""

    def __init__(
        self,
        prepared: PreparedSweep,
        settings: Settings,
        world: Group,
        stop_request: StopRequest,
        stack: contextlib.ExitStack,
    ) -> None:
        check_machine(settings, world.size)
        prepared.check_sharing(settings.chosen_sharing)
        self.prepared, self.stop_request = prepared, stop_request
        self.inventory, self.replace, self.stored, self.reused = Inventory(), False, False, 0.0
        self.parts = None if settings.out is None else Parts(settings.out)
        self._settings, self._world = settings, world
        if self.parts is not None:
            self._resume(self.parts, settings.force, stack)
            commands.watch_time_limit(stop_request)
        #: The cases that may yet prove short of their precision.
        self._unsettled = [] if self.stored else list(prepared.distinct())
        self._schedule()

    @property
    def _wanted(self) -> dict[str, list[range]]:
        return {case_id: [x.replications] for case_id, x in self.prepared.distinct().items()}

    def _schedule(self) -> None:
        if self.parts is not None and not self.stored:
            self.prepared.check_disk(self.parts.out, self.inventory)
        work = self.prepared, self._wanted, self.inventory, self.parts
        self.scheduler = Scheduler(*work, self._settings, self._world, self.stop_request)

    def add_replications(self) -> bool:
        """Give more to the cases that are short of their precision. Says whether there are any."""
        self._unsettled = assembly.add_replications(self.prepared, self.inventory, self._unsettled)
        if self._unsettled:
            if self.stop_request.raised():
                raise self.scheduler.stop()
            self.scheduler.save()
            self._schedule()
        return bool(self._unsettled)

    def _resume(self, parts: Parts, force: bool, stack: contextlib.ExitStack) -> None:
        stored_work = StoredWork(self.prepared, parts, force=force)
        if not stored_work.complete:  # a finished result can be shown from a read-only folder
            check_writable(parts.out)
            stack.enter_context(sole_writer(parts.out))
            arrays = [x.array for x in submissions(parts.folder) if x.array]
            commands.refuse_while_queued(arrays, parts.out)
            parts.discard(parts.merged() if force else [])
            stored_work = StoredWork(self.prepared, parts, force=force)
        self.inventory, self.replace, self.stored = (
            stored_work.inventory,
            stored_work.replace,
            stored_work.complete,
        )
        if self.stored:
            return
        if not force:
            stored_work.refuse(stored_work.unusable, REMOVE_OR_FORCE)
        parts.discard([*stored_work.unusable, *parts.useless_spools(self._wanted)])
        parts.take_over(self.inventory, stored_work.checkpoints, self._wanted)
        pieces = [*self.inventory.all_finished(), *self.inventory.all_unfinished()]
        total = sum(len(x.replications) * x.case.horizon for x in self.prepared.distinct().values())
        self.reused = min(sum(len(x.replications) * x.done for x in pieces) / total, 1.0)

    def finish(self) -> Finished:
        if self.parts is None:
            return Finished(assembly.in_memory(self.prepared, self.inventory), False, 0.0)
        if self.stored:
            from mpiqueue.store import hdf5

            results = hdf5.read_all(self.parts.out)
            # A release that stored the result may not have made these checks of its traces.
            for member in self.prepared.members:
                for note in member.case.input_notes:
                    if note not in results.case(member.number).notes:
                        warn(note)
            return Finished(results, True, 1.0)

        def between() -> None:
            if self.stop_request.raised():
                raise _Interrupted

        try:
            results = assembly.write(
                self.prepared, self.inventory, self.parts.out, replace=self.replace, between=between
            )
        except _Interrupted:
            raise self.scheduler.stop() from None
        except Exception:
            self.scheduler.save(quietly=True)
            raise
        self.parts.discard([*self.parts.files(), *self.parts.spools()])
        return Finished(results, False, self.reused)


class _Interrupted(Exception):
    """Gives up the result file that is being written."""

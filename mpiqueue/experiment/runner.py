"""Runs a job on all the ranks, from its description to its file. One case is a sweep of one."""

import contextlib
import os
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, overload

from mpiqueue.description import Description
from mpiqueue.errors import Error, InputError, Stopped
from mpiqueue.experiment import assembly
from mpiqueue.experiment.agreement import agreed_settings, warn_if_launched
from mpiqueue.experiment.alarm import Alarm
from mpiqueue.experiment.cluster import slurm
from mpiqueue.experiment.cluster.submission import submissions
from mpiqueue.experiment.dealer import Dealer, Progress, run_rounds
from mpiqueue.experiment.ledger import Ledger
from mpiqueue.experiment.parts import REMOVE_OR_FORCE, Parts, Survey
from mpiqueue.experiment.roster import Roster, alone, enrol
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.sweep import Sweep
from mpiqueue.native.library import instruction_set
from mpiqueue.parallel import launch, launcher, slices
from mpiqueue.parallel.group import Group
from mpiqueue.store.atomic import check_writable, remove_leftovers, sole_writer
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
) -> Result | Results | None:
    """Simulate a model or a Sweep, on the ranks of the mpi4py communicator `comm` or alone.

    Every rank calls it. Rank 0 gets the result, and the others None. With `out` the result is also
    written there, and checkpoints beside it. What that file and its checkpoints hold of this job is
    not computed again. If the file holds anything else it is kept, unless `force` is set.
    """
    world = Group() if comm is None else launch.joined(comm)

    def read() -> Settings:
        return Settings(
            out=out, force=force, ranks_per_run=ranks_per_run, checkpoint_every=checkpoint_every
        )

    def prepare() -> tuple[Roster, Settings]:
        return enrol(model) if isinstance(model, Sweep) else alone(model), settings

    try:
        with world.aborting(describe_failure):
            settings = agreed_settings(model, read, world)
            if comm is None and out is not None:
                warn_if_launched()
            finished = run_job(prepare, world)
    except Stopped as stop:
        if stop.signal is not None:
            # The work is saved, so the signal can have the effect that the caller expects.
            if world.leader:
                print(stop, file=sys.stderr, flush=True)
            signal.raise_signal(stop.signal)
        raise
    launcher.note_run()
    if finished is None:
        return None
    return finished.results if isinstance(model, Sweep) else finished.results[0]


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
    prepare: Callable[[], tuple[Roster, Settings]], world: Group, progress: Progress | None = None
) -> Finished | None:
    """Run what the leader's `prepare` gives. Collective; the leader gets the outcome."""
    alarm = Alarm()
    with contextlib.ExitStack() as stack:
        led: list[_Run] = []

        def begin() -> bool:
            led.append(_Run(*prepare(), world, alarm, stack))
            return led[0].parts is not None

        if world.on_leader(begin):
            stack.enter_context(alarm.listening(speaks=world.leader))
        run_rounds(led[0].dealer if led else None, world, alarm, progress)
        finished: list[Finished] = []
        world.on_leader(lambda: finished.append(led[0].finish()))
    return finished[0] if finished else None


class _Run:
    """The leader's dealings with the result file, before the rounds and after them."""

    def __init__(
        self,
        roster: Roster,
        settings: Settings,
        world: Group,
        alarm: Alarm,
        stack: contextlib.ExitStack,
    ) -> None:
        check_machine(settings, world.size)
        self.roster, self.alarm = roster, alarm
        self.ledger, self.replace, self.stored, self.reused = Ledger(), False, False, 0.0
        self.parts = None if settings.out is None else Parts(settings.out)
        wanted = {lineage: [member.replications] for lineage, member in roster.distinct().items()}
        if self.parts is not None:
            self._resume(self.parts, wanted, settings.force, stack)
            slurm.watch_time_limit(alarm)
        self.dealer = Dealer(roster, wanted, self.ledger, self.parts, settings, world, alarm)

    def _resume(
        self, parts: Parts, wanted: dict[str, list[range]], force: bool, stack: contextlib.ExitStack
    ) -> None:
        survey = Survey(self.roster, parts, force=force)
        if not survey.complete:  # a finished result can be shown from a read-only folder
            check_writable(parts.out)
            stack.enter_context(sole_writer(parts.out))
            arrays = [x.array for x in submissions(parts.folder) if x.array]
            slurm.refuse_while_queued(arrays, parts.out)
            parts.discard(parts.merged() if force else [])
            survey = Survey(self.roster, parts, force=force)
        self.ledger, self.replace, self.stored = survey.ledger, survey.replace, survey.complete
        if self.stored:
            return
        if not force:
            survey.refuse(survey.unusable, REMOVE_OR_FORCE)
        parts.discard(survey.unusable)
        remove_leftovers(parts.folder, "*")
        self.ledger.take_unfinished(survey.checkpoints, wanted)
        parts.superseded = list({piece.path for piece in survey.checkpoints if piece.path})
        pieces = [*self.ledger.all_finished(), *self.ledger.all_unfinished()]
        total = sum(len(x.replications) * x.case.customers for x in self.roster.distinct().values())
        self.reused = min(sum(len(x.replications) * x.customers for x in pieces) / total, 1.0)

    def finish(self) -> Finished:
        if self.parts is None:
            return Finished(assembly.in_memory(self.roster, self.ledger), False, 0.0)
        if self.stored:
            from mpiqueue.store import hdf5

            return Finished(hdf5.read_all(self.parts.out), True, 1.0)

        def between() -> None:
            if self.alarm.raised():
                raise _Interrupted

        try:
            results = assembly.write(
                self.roster, self.ledger, self.parts.out, replace=self.replace, between=between
            )
        except _Interrupted:
            raise self.dealer.stop() from None
        except Exception:
            self.dealer.save(quietly=True)
            raise
        self.parts.discard(self.parts.files())
        return Finished(results, False, self.reused)


class _Interrupted(Exception):
    """Gives up the result file that is being written."""

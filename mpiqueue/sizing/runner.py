"""Runs a search on all the ranks, from its question to its file.

The leader chooses one run after another, and each goes through the scheduler as a case of its own.
All of them are kept in OUT.parts. A search that is resumed begins again, and finds them done.
"""

import contextlib
import dataclasses
import functools
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np

from mpiqueue.core.atomic import check_writable, sole_writer
from mpiqueue.core.errors import InputError
from mpiqueue.engines.events.halts import CannotGoOn
from mpiqueue.experiment import assembly
from mpiqueue.experiment.agreement import agreed_settings, warn_if_launched
from mpiqueue.experiment.inventory import Inventory, Piece, pieces_in
from mpiqueue.experiment.leader import leading
from mpiqueue.experiment.parts import REMOVE_OR_FORCE, Parts
from mpiqueue.experiment.prepared import PreparedCase, PreparedSweep, prepare_model
from mpiqueue.experiment.runner import FileName, called_from_python, check_machine
from mpiqueue.experiment.scheduler import INTERVAL, Progress, Scheduler
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.slurm import commands
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.experiment.sweep import Sweep, check_model
from mpiqueue.model.description import Description
from mpiqueue.parallel import launch
from mpiqueue.parallel.group import Group
from mpiqueue.sizing.answer import ATTRIBUTE, Sizing, shown
from mpiqueue.sizing.candidates import Candidates
from mpiqueue.sizing.checks import Check, check, risk_of
from mpiqueue.sizing.conclusion import Run, conclude
from mpiqueue.sizing.question import Question
from mpiqueue.sizing.search import Search, Step, Trial
from mpiqueue.sizing.start import theory_edge


@overload
def size(model: Description, /, *, comm: None = ..., **question: Any) -> Sizing: ...
@overload
def size(model: Description, /, *, comm: object, **question: Any) -> Sizing | None: ...
def size(  # type: ignore[misc]
    model: Description,
    /,
    *,
    vary: Any,
    require: Any,
    tolerance: str | float | None = None,
    step: str | float | None = None,
    find: str | None = None,
    max_customers: float | None = None,
    comm: Any = None,
    out: FileName = None,
    force: bool = False,
    checkpoint_every: float | None = None,
) -> Sizing | None:
    """Find the edge of the values of one key at which a model meets some requirements.

    `vary` is "KEY=LO..HI" or {KEY: (LO, HI)}, with any key of a Sweep. `require` is a bound such as
    "wait_within_20:q>=0.8", or a list of them. The next four are the flags of `mpiqueue size`, and
    the rest are as in `run`: every rank of `comm` calls it, and only rank 0 gets the answer.
    """
    world = Group() if comm is None else launch.joined(comm)
    asked = {"tolerance": tolerance, "step": step, "find": find, "max_customers": max_customers}

    def read() -> Settings:
        check_model(model)
        return Settings(out=out, force=force, checkpoint_every=checkpoint_every)

    def prepare() -> tuple[Candidates, Settings]:
        return Candidates(Sweep(model), Question(vary=vary, require=require, **asked)), settings

    with called_from_python(world) as progress:
        settings = agreed_settings(model, read, world)
        if comm is None and out is not None:
            warn_if_launched()
        finished = run_search(prepare, world, progress)
    return None if finished is None else finished.sizing


class Finished(NamedTuple):
    sizing: Sizing
    stored: bool = False  #: whether the file held it already
    reused: float = 0.0  #: the fraction of the customers that earlier runs had simulated


def run_search(
    prepare: Callable[[], tuple[Candidates, Settings]], world: Group, progress: Progress | None
) -> Finished | None:
    """Search among what the leader's `prepare` gives. Collective; the leader gets the outcome."""
    with leading(world, lambda stop, stack: _Leader(*prepare(), world, stop, stack)) as led:

        def whole_progress(done: float, total: float) -> None:
            if progress is not None:
                progress(led.own[0].services + done, led.own[0].services + total)

        while led.ask(_Leader.choose):
            halt = ""
            try:
                led.run_cycles(whole_progress)
            except CannotGoOn as error:
                halt = str(error)
            led.ask(functools.partial(_Leader.judge, halt=halt))
        return led.outcome(_Leader.finish)


class _Leader:
    """The search, and the work that it has stored."""

    def __init__(
        self,
        candidates: Candidates,
        settings: Settings,
        world: Group,
        stop_request: StopRequest,
        stack: contextlib.ExitStack,
    ) -> None:
        check_machine(settings, world.size)
        self.candidates, self.settings, self.world = candidates, settings, world
        self.stop_request, self.inventory, self.key = stop_request, Inventory(), candidates.key
        self.runs: dict[int, Run] = {}
        self.tests = self.services = self.customers = self.reused = 0
        self.seconds, self.stored = 0.0, False
        self._saved = time.monotonic()
        self._metrics: dict[str, None] = {}  #: those that any run has had
        self.parts = None if settings.out is None else Parts(settings.out, f"size{self.key[:10]}")
        if self.parts is not None:
            self._resume(self.parts, stack)
            commands.watch_time_limit(stop_request)
        self.start = [] if self.stored else theory_edge(candidates)
        self.search = Search(candidates.grid, candidates.question.find, self.start)

    def _resume(self, parts: Parts, stack: contextlib.ExitStack) -> None:
        force = self.settings.force
        if not force and os.path.isfile(parts.out):  # noqa: PTH113 - Path's raises for a long name
            self.stored = _holds(parts.out, self.key)
            return
        check_writable(parts.out)
        stack.enter_context(sole_writer(parts.out))
        parts.discard(parts.merged() if force else [])
        pieces: list[Piece] = []
        for path in parts.files():
            try:
                if f"-{parts.writer}-" not in path.name:
                    raise InputError(f"{path} is of another job, or of this one before an edit")
                pieces += pieces_in(path)[1]
            except InputError as error:
                if not force:
                    raise InputError(f"{error}; {REMOVE_OR_FORCE}") from None
                parts.discard([path])
        self.inventory.take_finished(piece for piece in pieces if piece.finished)
        under_way = [piece for piece in pieces if not piece.finished]
        wanted = {piece.case_id: [range(2**32)] for piece in under_way}
        parts.take_over(self.inventory, under_way, wanted)

    def choose(self) -> bool:
        """Get the next run ready. False if there is none."""
        while not self.stored and (step := self.search.next()):
            if self._prepare(step):
                break
            # No longer run is allowed, so the value stays as its last one left it.
            trial = self.search.trials[step.at]
            checks = (x._replace(verdict="unknown") if x.verdict == "open" else x for x in trial[2])
            self.search.trials[step.at] = trial._replace(checks=tuple(checks))
        else:
            return False
        member, wanted = self.member, {self.member.case_id: [self.member.replications]}
        pieces = [*self._pieces(member), *self.inventory.unfinished.get(member.case_id, ())]
        self._found = sum(len(x.replications) * x.done for x in pieces) / member.case.horizon
        self.scheduler = Scheduler(
            PreparedSweep([], [member]),
            wanted,
            self.inventory,
            self.parts,
            self.settings,
            self.world,
            self.stop_request,
        )
        return True

    def _prepare(self, step: Step) -> bool:
        """Take the step's run, or else the longest that is allowed. False if it is no longer than
        the value's last."""
        candidates, last = self.candidates, self.search.trials.get(step.at)
        most = candidates.question.max_customers
        for level in range(min(step.level, 60), last.level if last else -1, -1):
            try:
                member = prepare_model(candidates.at(step.at, level)).members[0]
            except InputError as error:
                if level:  # such as a backlog that would outgrow the clock
                    continue
                value = shown(candidates.grid.value(step.at), candidates.range.unit)
                raise InputError(f"with {candidates.range.key} = {value}: {error}") from None
            if not level or len(member.replications) * member.case.customers <= most:
                self.step, self.member = Step(step.at, level), member
                return True
        return False

    def _pieces(self, member: PreparedCase) -> list[Piece]:
        """A resumed search may hold more replications than this run had."""
        own = self.inventory.finished.get(member.case_id, ())
        return [piece for piece in own if piece.replications.stop <= member.replications.stop]

    def judge(self, halt: str) -> None:
        """Test the run that has just ended. One that had to `halt`, as in a deadlock, fails."""
        (at, level), member, question = self.step, self.member, self.candidates.question
        if halt:
            failed = (Check("fails", -math.inf, reason="halts"),) * len(question.require)
            self.search.trials[at], self.runs[at] = Trial(at, level, failed), Run(member, halt=halt)
            self.inventory.unfinished.pop(member.case_id, None)
        else:
            self._test(at, level, member)
        if self.search.surveyed and self._metrics:
            for wanted in (x for x in question.require if x.metric not in self._metrics):
                cause = f"this model has no {wanted.metric}; choose from {', '.join(self._metrics)}"
                raise InputError(cause, "require", str(wanted))
        if self.stop_request.raised():
            raise self.scheduler.stop()
        every = (
            INTERVAL if self.settings.checkpoint_every is None else self.settings.checkpoint_every
        )
        if every and time.monotonic() > self._saved + every:
            self.scheduler.save(quietly=True)
            self._saved = time.monotonic()

    def _test(self, at: int, level: int, member: PreparedCase) -> None:
        question, pieces = self.candidates.question, self._pieces(member)
        with assembly.summarised(member, pieces) as (case, summary):
            # A value fails if any requirement does, so they share the run's risk.
            risk = risk_of(self.tests) / len(question.require)
            found = [check(x, case, summary, risk, question.tolerance) for x in question.require]
            checks, estimates = zip(*found, strict=True)
            self._metrics.update(dict.fromkeys(summary.metrics))
            busy = summary.estimates("utilisation")[0] if "utilisation" in summary.metrics else [0]
            self.search.trials[at] = Trial(at, level, checks, float(np.fmax.reduce(busy)))
            last = self.runs.get(at)
            self.runs[at] = Run(member, estimates, tuple(summary.cautions))
        # More replications of the same case build on those that it had.
        had = len(last.member.replications) if last and last.member.case_id == member.case_id else 0
        self.tests += 1
        self.customers += (len(member.replications) - had) * case.customers
        self.services += (len(member.replications) - had) * case.services(case.horizon)
        self.reused += round(max(self._found - had, 0) * case.customers)
        self.seconds += sum(x.effort.seconds for x in pieces if x.replications.start >= had)

    def finish(self) -> Finished:
        from mpiqueue.store import hdf5

        if self.stored and self.parts:
            return Finished(Sizing(hdf5.read_all(self.parts.out)), True, 1.0)
        candidates, runs = self.candidates, self.runs
        if not (whole := sorted(at for at in runs if not runs[at].halt)):
            raise CannotGoOn(f"no value in the range could be run: {runs[max(runs)].halt}")
        members = [
            dataclasses.replace(runs[at].member, number=number, values=candidates.swept(at))
            for number, at in enumerate(whole, 1)
        ]
        prepared, last_runs = PreparedSweep([*candidates.range.keys], members), Inventory()
        for member in members:
            last_runs.finished[member.case_id] = self._pieces(member)
        totals = {"tests": self.tests, "customers": self.customers, "seconds": self.seconds}
        theory = candidates.grid.value(self.start[0]) if self.start else None
        facts = conclude(candidates, self.search, runs, {**totals, "theory": theory})
        extra = {ATTRIBUTE: json.dumps(facts), "key": self.key}
        if self.parts is None:
            return Finished(Sizing(assembly.in_memory(prepared, last_runs, extra)))
        write = functools.partial(assembly.write, replace=self.settings.force, extra=extra)
        try:
            results = write(prepared, last_runs, self.parts.out)
        except Exception:
            self.scheduler.save(quietly=True)
            raise
        self.parts.discard(self.parts.files())
        return Finished(Sizing(results), False, min(self.reused / self.customers, 1))


def _holds(path: Path, key: str) -> bool:
    """True if the file is the result of this very search. Anything else must not be replaced."""
    cure = "choose another output file, or replace it with --force"
    try:
        attributes = pieces_in(path)[0]
    except InputError as error:
        raise InputError(f"{error}; {cure}") from None
    if attributes.get("key") != key:
        raise InputError(f"{path} holds the result of a different run; {cure}")
    return True

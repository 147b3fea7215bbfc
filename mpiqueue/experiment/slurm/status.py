"""How far a job has got: what its files hold, and what SLURM says of the rest."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from mpiqueue.experiment import assembly
from mpiqueue.experiment.inventory import without
from mpiqueue.experiment.parts import Parts, StoredWork
from mpiqueue.experiment.prepared import PreparedCase, PreparedSweep
from mpiqueue.experiment.slurm import advice, commands, ids
from mpiqueue.experiment.slurm.submission import Submission, Unit, submissions

DONE, RUNNING, QUEUED, FAILED, MISSING = STATES = ("done", "running", "queued", "failed", "missing")
_LOG_TAIL = 4000


class Task(NamedTuple):
    """A task of an array, or a merge."""

    name: str  #: its id
    state: commands.State | None  #: None once SLURM has forgotten it
    log: Path
    units: list[Unit]

    @property
    def queued(self) -> bool:
        return self.state is not None and self.state.queued


class JobStatus:
    def __init__(
        self,
        prepared: PreparedSweep,
        out: Path,
        *,
        force: bool = False,
        ignore: Iterable[Path] = (),
    ) -> None:
        self.prepared, self.parts = prepared, Parts(out)
        self.submissions = submissions(self.parts.folder)
        # SLURM first: a task that ends in between has then left its shard.
        known = commands.states(
            [job for x in self.submissions for job in (x.array, x.merge) if job]
        )
        self.tasks = [task for x in self.submissions for task in _tasks(x, known)]
        self.merges = [
            Task(x.merge, known.get(x.merge), x.log("merge"), [])
            for x in self.submissions
            if x.merge
        ]
        self.force = force or any(map(overrides_result, self.submissions))
        self.stored_work = StoredWork(prepared, self.parts, force=self.force, ignore=ignore)
        #: The cases that have just proved short of their precision, and so have more to do.
        self.short: set[str] = set()
        if not self.stored_work.complete:
            self.short.update(assembly.add_replications(prepared, self.stored_work.inventory))

        #: By state: the replications of each case, and the task that they were given to.
        self.units: dict[str, list[tuple[PreparedCase, range, Task | None]]] = {
            x: [] for x in STATES
        }
        given: dict[str, list[tuple[range, Task]]] = defaultdict(list)
        # Those in the queue come first, and then the latest.
        for task in sorted(self.tasks, key=lambda task: task.queued)[::-1]:
            for unit in task.units:
                given[unit.case_id].append((unit.replications, task))
        for case_id, member in prepared.distinct().items():
            self._classify(member, given.get(case_id, []))

    def _classify(self, member: PreparedCase, given: list[tuple[range, Task]]) -> None:
        left = self.stored_work.inventory.missing(member.case_id, [member.replications])
        self.units[DONE] += [(member, part, None) for part in without([member.replications], left)]
        for replications, task in given:
            state = FAILED
            if task.state is not None and task.queued:
                state = QUEUED if task.state.name == "PENDING" else RUNNING
            theirs = without([replications], without([replications], left))
            self.units[state] += [(member, part, task) for part in theirs]
            left = without(left, theirs)
        self.units[MISSING] += [(member, part, None) for part in left]

    def count(self, *states: str) -> int:
        return sum(len(part) for state in states for _, part, _ in self.units[state])

    def only_short(self) -> bool:
        """Whether nothing has failed, and all that is missing is what a precision has added."""
        missing = {member.case_id for member, _, _ in self.units[MISSING]}
        return bool(missing) and missing <= self.short and not self.count(FAILED)

    def same_job(self) -> bool:
        """Whether the last submission was of this very job."""
        return bool(self.submissions) and self.submissions[-1].key == self.prepared.key

    @property
    def queued_arrays(self) -> list[str]:
        return sorted({ids.array_of(task.name) for task in self.tasks if task.queued})

    def blocked(self) -> list[str]:
        """A sentence for each job in the queue that waiting will not start, with its cure."""
        pending = {
            (ids.array_of(task.name), task.state.reason): None
            for task in (*self.tasks, *self.merges)
            if task.state is not None and task.state.name == "PENDING"
        }
        return [
            f"Job {ids.shown(job)} cannot start ({reason}): {why}."
            for job, reason in pending
            if (why := advice.why_blocked(reason))
        ]

    def unblocking(self) -> str:
        """What to do when some job is blocked."""
        jobs = [*self.queued_arrays, *(merge.name for merge in self.merges if merge.queued)]
        return f"To submit again, first run {ids.cancelling(jobs)}; what is done is kept."


def overrides_result(submission: Submission) -> bool:
    """Whether it was forced, and has yet to replace the result file."""
    with contextlib.suppress(OSError):
        forced = submission.settings.get("force", False)
        return forced and submission.out.stat().st_mtime < submission.path.stat().st_mtime
    return False


def _tasks(submission: Submission, known: dict[str, commands.State]) -> list[Task]:
    if submission.array is None:
        return []
    # Tasks that were cancelled before they began are listed only as their array.
    whole = known.get(submission.array)
    names = [ids.task(submission.array, index) for index in range(len(submission.tasks))]
    return [
        Task(name, known.get(name, whole), submission.log(index), submission.tasks[index])
        for index, name in enumerate(names)
    ]


def reasons(tasks: list[Task]) -> list[str]:
    """Why each of some tasks ended without its work done."""
    past = commands.history(sorted({ids.array_of(x.name) for x in tasks if x.state is None}))
    return [_reason(task.state or past.get(task.name), task.log) for task in tasks]


def _reason(state: commands.State | None, log: Path) -> str:
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - _LOG_TAIL, 0))
            lines = list(filter(str.strip, file.read().decode(errors="replace").splitlines()))
    except OSError:
        lines = ["it never started, or could not write its log"]
    if state is not None and state.name not in ("COMPLETED", "FAILED"):
        return state.name.lower().replace("_", " ").replace("timeout", "out of time")
    for line in reversed(lines):
        if found := re.search(r"\*\*\* .* CANCELLED AT \S+( DUE TO [A-Z ]+[A-Z])?", line):
            return f"cancelled{(found[1] or '').lower()}"
        if line.startswith(("error: ", "stopped ")):
            return line.removeprefix("error: ")
    if lines and lines[-1].startswith("Finished"):
        return "it completed, but its shard is gone or unusable"
    return lines[-1].strip() if lines else "it ended without a word"

"""`mpiqueue status`: which replications of a job are done, running, failed or missing."""

from collections import defaultdict

from mpiqueue.cli.flags import guarded
from mpiqueue.cli.job import job_parser, prepare_job, read_submitted
from mpiqueue.core.atomic import being_written
from mpiqueue.core.errors import InputError
from mpiqueue.core.numbers import counted, listed_cases
from mpiqueue.core.printing import printable
from mpiqueue.experiment.prepared import PreparedCase
from mpiqueue.experiment.slurm import ids
from mpiqueue.experiment.slurm.status import (
    DONE,
    FAILED,
    MISSING,
    QUEUED,
    RUNNING,
    STATES,
    JobStatus,
    Task,
    reasons,
)

_MOST_LISTED = 10


def main(arguments: list[str]) -> int:
    parser = job_parser("status", "Say how far a job has got, and why any part failed.", ("out",))
    parser.add_argument("--all", action="store_true", help="list every failure")

    def command() -> None:
        job, flags = read_submitted(parser, arguments)
        prepared = prepare_job(job)
        try:
            job_status = JobStatus(prepared, job.out)
        except InputError as error:
            cause, _, cure = str(error).rpartition("; ")
            if "--force" not in cure:
                raise
            raise InputError(f"{cause}; give status the same flags as the job's run") from None
        writing = being_written(job.out)
        if writing and not job_status.queued_arrays:
            for state in (FAILED, MISSING):
                job_status.units[RUNNING] += job_status.units[state]
                job_status.units[state] = []
        total = counted(job_status.count(*STATES), "replication")
        lines = [f"{job.out}: {counted(len(job_status.prepared.members), 'case')}, {total} in all"]
        lines += [
            f"  {state:<8}{job_status.count(state):>9,}  {_where(job_status, state)}".rstrip()
            for state in STATES
        ]
        problems = [
            *job_status.blocked(),
            *_failures(job_status),
            *job_status.stored_work.unusable.values(),
        ]
        problems += job_status.stored_work.duplicates.values()
        if not flags.all and (more := len(problems) - _MOST_LISTED) > 0:
            problems[_MOST_LISTED:] = [f"and {more:,} more; --all lists them"]
        lines += ["", *problems] if problems else []
        print("\n".join(map(printable, [*lines, "", _next_step(job_status, writing)])))

    return guarded(command)


def _where(job_status: JobStatus, state: str) -> str:
    units = job_status.units[state]
    if state == MISSING and 0 < job_status.count(MISSING) < job_status.count(*STATES):
        return _cases([(member, part) for member, part, _ in units])
    tasks = {task.name: task for _, _, task in units if task is not None}
    if not tasks:
        return ""
    text = f"in {counted(len(tasks), 'task')}"
    text += f" of array {', '.join(sorted({ids.shown(ids.array_of(x)) for x in tasks}))}"
    waits = {task.state.reason for task in tasks.values() if task.state} - {"", "None"}
    return text + (
        f" (waiting for: {', '.join(sorted(waits))})" if state == QUEUED and waits else ""
    )


def _span(first: int, last: int, noun: str) -> str:
    return f"{noun} {first}" if first == last else f"{noun}s {first}-{last}"


def _cases(units: list[tuple[PreparedCase, range]]) -> str:
    numbers = sorted({member.number for member, _ in units})
    if len(units) == 1:
        part = units[0][1]
        return f"case {numbers[0]}, {_span(part.start + 1, part.stop, 'replication')}"
    if numbers[-1] - numbers[0] < len(numbers):
        return _span(numbers[0], numbers[-1], "case")
    return listed_cases(numbers)


def _failures(job_status: JobStatus) -> list[str]:
    tasks: dict[str, Task] = {}
    units = defaultdict(list)
    for member, part, task in job_status.units[FAILED]:
        if task is not None:
            tasks[task.name] = task
            units[task.name].append((member, part))
    return [
        f"Task {ids.shown(task.name)} ({_cases(units[task.name])}): {reason}{_see(task)}"
        for task, reason in zip(tasks.values(), reasons(list(tasks.values())), strict=True)
    ]


def _see(task: Task) -> str:
    return f"; see {task.log}" if task.log.exists() else ""


def _for_precision(job_status: JobStatus) -> str:
    short = "The precision is not met yet"
    if not job_status.same_job():
        return f"{short}; mpiqueue submit or run adds the missing replications."
    if job_status.merges and (merge := job_status.merges[-1]).queued:
        return f"{short}; job {ids.shown(merge.name)} will add the missing replications."
    command = job_status.submissions[-1].command or "mpiqueue submit"
    see = _see(job_status.merges[-1]) if job_status.merges else ""
    return f"{short}, and the merge job did not add replications{see}. To go on, run: {command}"


def _next_step(job_status: JobStatus, writing: bool) -> str:
    if job_status.stored_work.complete:
        return "Finished; mpiqueue show prints the result."
    if writing:
        return "A run or a merge is writing it now."
    if job_status.blocked():
        return job_status.unblocking()
    if job_status.only_short():
        return _for_precision(job_status)
    if job_status.count(FAILED, MISSING):
        begun = ", from the checkpoints" * bool(job_status.stored_work.checkpoints)
        return f"mpiqueue submit or run does what has failed or is missing{begun}."
    if job_status.merges and job_status.merges[-1].queued:
        return f"Job {ids.shown(job_status.merges[-1].name)} will merge the result."
    if job_status.merges and job_status.count(DONE) == job_status.count(*STATES):
        merge = job_status.merges[-1]
        if merge.log.exists() and "\nWrote " not in merge.log.read_text(errors="replace"):
            return f"The merge failed: {reasons([merge])[0]}. Try mpiqueue merge."
    return "mpiqueue merge writes the result, once all are done."

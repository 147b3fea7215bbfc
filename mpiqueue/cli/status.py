"""`mpiqueue status`: which replications of a job are done, running, failed or missing."""

from collections import defaultdict

from mpiqueue.cli.cells import printable
from mpiqueue.cli.flags import guarded
from mpiqueue.cli.job import job_parser, read_submitted, roster_of
from mpiqueue.cli.numbers import counted, listed_cases
from mpiqueue.errors import InputError
from mpiqueue.experiment.cluster.standing import (
    DONE,
    FAILED,
    MISSING,
    QUEUED,
    RUNNING,
    STATES,
    Standing,
    Task,
    reasons,
)
from mpiqueue.experiment.roster import Member
from mpiqueue.store.atomic import being_written

_MOST_LISTED = 10


def main(arguments: list[str]) -> int:
    parser = job_parser("status", "Say how far a job has got, and why any part failed.", ("out",))
    parser.add_argument("--all", action="store_true", help="list every failure")

    def command() -> None:
        job, flags = read_submitted(parser, arguments)
        roster = roster_of(job)
        try:
            standing = Standing(roster, job.out)
        except InputError as error:
            cause, _, cure = str(error).rpartition("; ")
            if "--force" not in cure:
                raise
            raise InputError(f"{cause}; give status the same flags as the job's run") from None
        writing = being_written(job.out)
        if writing and not standing.queued_arrays:
            for state in (FAILED, MISSING):
                standing.units[RUNNING] += standing.units[state]
                standing.units[state] = []
        total = counted(standing.count(*STATES), "replication")
        lines = [f"{job.out}: {counted(len(standing.roster.members), 'case')}, {total} in all"]
        lines += [
            f"  {state:<8}{standing.count(state):>9,}  {_where(standing, state)}".rstrip()
            for state in STATES
        ]
        problems = [*_failures(standing), *standing.survey.unusable.values()]
        problems += standing.survey.duplicates.values()
        if not flags.all and (more := len(problems) - _MOST_LISTED) > 0:
            problems[_MOST_LISTED:] = [f"and {more:,} more; --all lists them"]
        lines += ["", *problems] if problems else []
        print("\n".join(map(printable, [*lines, "", _next_step(standing, writing)])))

    return guarded(command)


def _where(standing: Standing, state: str) -> str:
    units = standing.units[state]
    if state == MISSING and 0 < standing.count(MISSING) < standing.count(*STATES):
        return _cases([(member, part) for member, part, _ in units])
    tasks = {task.name: task for _, _, task in units if task is not None}
    if not tasks:
        return ""
    text = f"in {counted(len(tasks), 'task')}"
    text += f" of array {', '.join(sorted({name.partition('_')[0] for name in tasks}))}"
    waits = {task.state.reason for task in tasks.values() if task.state} - {"", "None"}
    return text + (
        f" (waiting for: {', '.join(sorted(waits))})" if state == QUEUED and waits else ""
    )


def _span(first: int, last: int, noun: str) -> str:
    return f"{noun} {first}" if first == last else f"{noun}s {first}-{last}"


def _cases(units: list[tuple[Member, range]]) -> str:
    numbers = sorted({member.number for member, _ in units})
    if len(units) == 1:
        part = units[0][1]
        return f"case {numbers[0]}, {_span(part.start + 1, part.stop, 'replication')}"
    if numbers[-1] - numbers[0] < len(numbers):
        return _span(numbers[0], numbers[-1], "case")
    return listed_cases(numbers)


def _failures(standing: Standing) -> list[str]:
    tasks: dict[str, Task] = {}
    units = defaultdict(list)
    for member, part, task in standing.units[FAILED]:
        if task is not None:
            tasks[task.name] = task
            units[task.name].append((member, part))
    return [
        f"Task {task.name} ({_cases(units[task.name])}): {reason}{_see(task)}"
        for task, reason in zip(tasks.values(), reasons(list(tasks.values())), strict=True)
    ]


def _see(task: Task) -> str:
    return f"; see {task.log}" if task.log.exists() else ""


def _next_step(standing: Standing, writing: bool) -> str:
    if standing.survey.complete:
        return "Finished; mpiqueue show prints the result."
    if writing:
        return "A run or a merge is writing it now."
    if standing.count(FAILED, MISSING):
        begun = ", from the checkpoints" * bool(standing.survey.checkpoints)
        return f"mpiqueue submit or run does what has failed or is missing{begun}."
    if standing.merges and standing.merges[-1].queued:
        return f"Job {standing.merges[-1].name} will merge the result."
    if standing.merges and standing.count(DONE) == standing.count(*STATES):
        merge = standing.merges[-1]
        if merge.log.exists() and "\nWrote " not in merge.log.read_text(errors="replace"):
            return f"The merge failed: {reasons([merge])[0]}. Try mpiqueue merge."
    return "mpiqueue merge writes the result, once all are done."

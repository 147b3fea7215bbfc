"""Packs replications into the tasks of an array."""

import math
from collections.abc import Callable

from mpiqueue.experiment.prepared import PreparedCase, PreparedSweep, grows
from mpiqueue.experiment.slurm.submission import Unit
from mpiqueue.model.memory import expected_rows

#: A task should have this much work, or the scheduler's share of the time shows.
TASK_SECONDS = 60.0
#: Preparing a case and storing its tallies.
_CASE_SECONDS = 2e-3
#: Listing and storing a visit.
_ROW_SECONDS = 2e-7
#: A run with a precision seldom goes beyond this multiple of its planned length.
_GROWTH = 2


def seconds_each(member: PreparedCase, ranks: int) -> float:
    """About how long one replication of a case keeps a task of this many ranks."""
    from mpiqueue.planning.cost import core_seconds

    seconds = core_seconds(member.runnable()) * (_GROWTH if grows(member.case) else 1)
    seconds += _ROW_SECONDS * expected_rows(member.case) * member.case.description.replications
    return (seconds / ranks + _CASE_SECONDS) / member.case.description.replications


def pack(
    wanted: list[tuple[PreparedCase, range]],
    cost: Callable[[PreparedCase], float],
    room: float,
    most: int,
) -> list[list[Unit]]:
    """Tasks that each cost about `room`, or more if there would be over `most` of them."""
    room = max(room, sum(cost(member) * len(part) for member, part in wanted) / most)
    while len(tasks := _fill(wanted, cost, room)) > most:
        room *= 1.1
    return tasks


def _fill(
    wanted: list[tuple[PreparedCase, range]], cost: Callable[[PreparedCase], float], room: float
) -> list[list[Unit]]:
    tasks: list[list[Unit]] = []
    left = 0.0
    for member, part in wanted:
        each = cost(member)
        while part:
            # All the replications of a case with a precision decide together when to stop.
            least = len(part) if grows(member.case) else 1
            if left < least * each or not tasks:
                tasks.append([])
                left = room
            count = min(max(math.floor(left / each), least), len(part))
            tasks[-1].append(Unit.of(member, part[:count]))
            part, left = part[count:], left - count * each
    return tasks


def part_of(prepared: PreparedSweep, index: int, count: int) -> dict[str, list[range]]:
    """One of `count` parts, from 1, with about equal services. Every process cuts them alike."""
    members = prepared.distinct()
    each = {
        x: member.case.customers * member.case.description.width for x, member in members.items()
    }
    total = sum(each[x] * len(member.replications) for x, member in members.items())
    low, high = total * (index - 1) // count, total * index // count
    wanted, start = {}, 0
    for case_id, member in members.items():
        # A part has the replications whose first service falls in it.
        first, stop = (max(-((start - edge) // each[case_id]), 0) for edge in (low, high))
        chosen = member.replications[first:stop]
        if grows(member.case):
            chosen = member.replications if low <= start < high else range(0)
        if chosen:
            wanted[case_id] = [chosen]
        start += each[case_id] * len(member.replications)
    return wanted

"""The estimates, cautions and theory that blocking adds to a run of queues in series."""

import numpy as np

from mpiqueue.model import cautions
from mpiqueue.model.description import Case
from mpiqueue.model.levels import check_levels
from mpiqueue.stats.summary import EVERYWHERE, PLACES, Summary
from mpiqueue.tandem.blocking.line import Line
from mpiqueue.tandem.blocking.pilot import measured_relaxation
from mpiqueue.tandem.blocking.theory import exact_values


def title(line: Line) -> str:
    rooms = [f"{room:,}" if room else "none" for room in line.model.capacities[1:].tolist()]
    if len(set(rooms)) == 1:
        del rooms[1:]
    elif len(rooms) > 8:
        rooms[6:] = ["…", rooms[-1]]
    return f"capacity {', '.join(rooms)} after the first; blocking"


def qualify(summary: Summary, line: Line, case: Case) -> None:
    """Add the notes and the theory, and withdraw each steady-state claim that does not hold."""
    if line.saturated:
        summary.note(
            "The first queue is never starved. A customer's times count from the start of its "
            "service there, and lengths leave out those who have not started."
        )
    if not line.model.steady:
        return
    _cautions(summary, line, case)
    for metric, values in exact_values(line).items():
        summary.theory(metric, EVERYWHERE, values, np.where(np.isnan(values), np.nan, 1))


def _cautions(summary: Summary, line: Line, case: Case) -> None:
    model, load, records = line.model, line.load, summary.records
    stable = ~(load.overloaded | load.close)
    memories = np.nan_to_num(line.relaxation(), posinf=0)
    if records.count == 1 and summary.units:
        # A run may show a longer memory than its pilot had time to.
        memories = np.maximum(memories, measured_relaxation(records.batches)[PLACES])
    summary.check_batch_length(memories)
    _overload(summary, line)
    cautions.near_overload(summary, load.close)

    infinite, erratic = (stable & (line.reached_by(model.lacks_moment(x)) > 0) for x in (2, 4))
    erratic &= ~infinite
    cautions.heavy_tails(summary, np.append(infinite, infinite.any()), np.append(erratic, False))
    cautions.erratic_flows(summary, case)
    _warmup(summary, line, case)
    cautions.from_the_data(summary, case)
    unseen = line.reached_by(model.unseen_tails(case.customers * records.count))
    cautions.unseen_tails(summary, unseen * stable)
    cautions.rare_events(summary, "wait", line.never_waits)
    cautions.rare_events(summary, "blocked", line.never_blocked)
    check_levels(summary, model.within or (), line.never_waits)


def _warmup(summary: Summary, line: Line, case: Case) -> None:
    """Only the batches of one run can show that a warm-up which was guessed was long enough."""
    full = (x for x in line.sections if line.load.traffic[x.queues.start] >= 1)
    has_batches = summary.records.count == 1 and summary.units
    if line.model.warmup != "auto" or has_batches or all(section.settled for section in full):
        cautions.short_warmup(summary, case)
    else:
        summary.caution(
            "A pilot run of this line did not reach steady state, so the estimates may be biased "
            "by the start. Make one long run, or set a warm-up."
        )


def _overload(summary: Summary, line: Line) -> None:
    overloaded = line.load.overloaded
    if not overloaded.any():
        return
    summary.withdraw(cautions.GROWING, np.append(overloaded, True), percentiles=True)
    section = next(x for x in line.sections if overloaded[x.queues.start])
    first, last = section.queues.start + 1, section.queues.stop
    which = f"Queue {first}" if first == last else f"With blocking, queues {first} to {last}"
    summary.note(
        f"{which} can pass about {1 / section.cycle:.3g} customers in a unit of time, and "
        f"{1 / line.load.gaps[first - 1]:.3g} arrive, so there is no steady state at "
        f"{summary.name(overloaded)}. Waits, delays and lengths there and end to end describe this "
        "run only, and have no interval."
    )

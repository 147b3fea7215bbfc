"""Turns a finished search into the facts that are stored and printed."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from mpiqueue.core.cells import json_value
from mpiqueue.experiment.prepared import PreparedCase
from mpiqueue.sizing.answer import sentences, shown
from mpiqueue.sizing.candidates import Candidates
from mpiqueue.sizing.checks import CONFIDENCE
from mpiqueue.sizing.search import Search, Trial, reversal
from mpiqueue.stats.datasets import Estimate


class Run(NamedTuple):
    """What is kept of a value's latest run."""

    member: PreparedCase
    estimates: tuple[Estimate, ...] = ()  #: one for each requirement
    cautions: tuple[str, ...] = ()
    halt: str = ""  #: why it could not go on, as in a deadlock


def conclude(
    candidates: Candidates, search: Search, runs: Mapping[int, Run], totals: dict[str, Any]
) -> dict[str, Any]:
    """`totals` has what the search cost, and where theory began it."""
    grid, question = candidates.grid, candidates.question
    fails, inside, beyond = search.bracket() or (None, [], None)
    meets = beyond if beyond and beyond.verdict == "meets" else None
    trials = sorted(search.trials.values())
    stuck = {x.verdict for x in inside if x.stuck}
    if meets and fails and abs(meets.at - fails.at) <= grid.span(meets.at):
        outcome, inside = "found", []
    elif stuck:
        outcome = "undecided" if "unknown" in stuck else "tie"
    else:
        outcome = "whole range" if meets else "none"

    def value(trial: Trial | None) -> float | None:
        return None if trial is None else grid.value(trial.at)

    placed = next((run.estimates for run in runs.values() if run.estimates), ())
    facts = {
        "key": question.vary.key,
        "value": value(meets),
        "unit": question.vary.unit,
        "outcome": outcome,
        "find": "lowest" if search.direction > 0 else "highest",
        "fails": value(fails),
        "undecided": sorted(grid.value(x.at) for x in inside),
        "nearest": value(max(trials, key=lambda x: x.margin)) if outcome == "none" else None,
        "range": [grid.value(0), grid.value(grid.count - 1)],
        "whole": grid.whole and not grid.step.relative and grid.step.size == 1,
        "step": str(grid.step),
        "confidence": CONFIDENCE,
        **totals,
        "requirements": [
            {"text": str(wanted), "metric": wanted.metric, "place": found.place}
            | {"relation": wanted.relation, "bound": wanted.bound}
            | {"tolerance": wanted.tolerance(question.tolerance)}
            for wanted, found in zip(question.require, placed, strict=True)
        ],
        "candidates": [_candidate(grid.value(x.at), x, runs[x.at]) for x in trials],
    }
    facts["estimates"] = _estimates(meets, runs[meets.at]) if meets else []
    turns = list(_turns(candidates, trials))
    facts["monotone"] = not turns
    facts["notes"] = [*candidates.notes, *turns, *_other_edge(candidates, search, meets)]
    cautioned: dict[str, list[str]] = defaultdict(list)
    for trial in sorted(filter(None, (meets, fails, *(x for x in inside if x.stuck)))):
        if not any(x.reason and x.verdict == "fails" for x in trial.checks):
            for text in runs[trial.at].cautions:
                cautioned[text].append(shown(grid.value(trial.at), question.vary.unit))
    facts["notes"] += [f"At {', '.join(values)}: {text}" for text, values in cautioned.items()]
    facts["answer"] = list(sentences(facts))
    return facts


def _estimates(trial: Trial, run: Run) -> list[dict[str, Any]]:
    return [
        {key: json_value(x) for key, x in found._asdict().items()}
        | {"verdict": check.verdict, "reason": check.reason}
        for found, check in zip(run.estimates, trial.checks, strict=False)
    ]


def _candidate(value: float, trial: Trial, run: Run) -> dict[str, Any]:
    case = run.member.case
    return {
        "value": value,
        "verdict": trial.verdict,
        "reason": next((x.reason for x in trial.checks if x.verdict == trial.verdict), ""),
        "halt": run.halt,
        "customers": case.customers * case.description.replications,
        "estimates": _estimates(trial, run),
    }


def _turns(candidates: Candidates, trials: list[Trial]) -> Iterator[str]:
    vary = candidates.range
    for index, wanted in enumerate(candidates.question.require):
        if turn := reversal(trials, index):
            first, middle, last = (shown(candidates.grid.value(x.at), vary.unit) for x in turn)
            better = turn[1].checks[index].margin > turn[0].checks[index].margin
            yield (
                f"{wanted.subject} is not monotone in {vary.key}: it is "
                f"{'better' if better else 'worse'} at {middle} than at both {first} and {last}. "
                "So a value that was not tried may differ from its neighbours. Narrow the range, "
                "or sweep it."
            )


def _other_edge(candidates: Candidates, search: Search, meets: Trial | None) -> Iterator[str]:
    ordered = search.ordered()
    later = ordered[ordered.index(meets) :] if meets else []
    if again := next((x for x in later if x.verdict == "fails"), None):
        where = shown(candidates.grid.value(again.at), candidates.range.unit)
        other = "highest" if search.direction > 0 else "lowest"
        yield f"The requirements fail again at {where}; --find {other} gives the edge on that side."

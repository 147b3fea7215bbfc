"""What a search found, as data and in words."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpiqueue.core.cells import rounded
from mpiqueue.core.numbers import counted, duration, interval, predicted, quantity
from mpiqueue.core.printing import printable
from mpiqueue.store.results import Results
from mpiqueue.store.table import align, joined, wrap

#: The attribute of a sweep's file that holds the facts of the search that made it.
ATTRIBUTE = "sizing"
_VERDICTS = {"open": "left open", "tied": "too close to call", "unknown": "undecided"}

_FINDINGS = {
    "": "{} is {}",
    "overloaded": "{} has no steady state, as the traffic is 1 or more",
    "infinite mean": "{} has an infinite mean, as a service time has infinite variance",
    "even from empty": "{} is {} in runs too short for the queue to fill",
}


@dataclass(frozen=True, repr=False)
class Sizing:
    """The answer of `mpiqueue.size`. `print` gives it in words, with the values that were tried."""

    #: The last run of each value that was tried, as a sweep in the order of the values.
    results: Results

    def as_dict(self) -> dict[str, Any]:
        """All that `--format json` prints."""
        return json.loads(self.results.attributes[ATTRIBUTE])

    @property
    def value(self) -> Any:
        """The furthest value that was shown to meet the requirements, or None. It is in the unit
        of the range, if that has one."""
        return self.as_dict()["value"]

    @property
    def fails(self) -> Any:
        """The nearest value beyond it that was shown to fail, or None."""
        return self.as_dict()["fails"]

    @property
    def outcome(self) -> str:
        """One of "found", "tie", "undecided", "whole range" and "none"."""
        return self.as_dict()["outcome"]

    @property
    def notes(self) -> list[str]:
        return self.as_dict()["notes"]

    def __str__(self) -> str:
        facts = self.as_dict()
        notes = "\n".join(wrap(f"Note: {note}") for note in facts["notes"])
        answer = "\n".join(map(wrap, facts["answer"]))
        return joined([answer, align(table(facts)), wrap(legend(facts)), notes])

    def __repr__(self) -> str:
        return f"<Sizing: {self.as_dict()['answer'][0]}>"


def shown(value: float, unit: str) -> str:
    return f"{rounded(value)}{unit}"


def estimate_text(found: dict[str, Any]) -> str:
    numbers = (found[key] for key in ("estimate", "half_width"))
    return interval(*(math.nan if x is None else float(x) for x in numbers))


def table(facts: dict[str, Any]) -> list[list[str]]:
    """A row of headings, and one for each value that was tried."""
    candidates = facts["candidates"]
    columns = [[printable(facts["key"]), *(shown(x["value"], facts["unit"]) for x in candidates)]]
    for index, wanted in enumerate(facts["requirements"]):
        own = [x["estimates"][index] if x["estimates"] else None for x in candidates]
        name = printable(f"{wanted['metric']}:{wanted['place']}")
        columns.append([name, *(estimate_text(x) if x else "" for x in own)])
        theory = [
            predicted(float(x["theory"]), x["theory_exact"])
            if x and x["theory"] is not None
            else ""
            for x in own
        ]
        columns += [["theory", *theory]] * any(theory)
    columns.append(["customers", *(f"{x['customers']:,}" for x in candidates)])
    columns.append(["verdict", *map(_verdict, candidates)])
    return [list(row) for row in zip(*columns, strict=True)]


def _verdict(candidate: dict[str, Any]) -> str:
    verdict = _VERDICTS.get(candidate["verdict"], candidate["verdict"])
    return ": ".join(filter(None, [verdict, candidate["reason"]]))


def legend(facts: dict[str, Any]) -> str:
    start = ""
    if facts["theory"] is not None:
        start = f" It began at {shown(facts['theory'], facts['unit'])}, where theory put the edge."
    return (
        f"The verdicts hold together with {facts['confidence']:.0%} confidence, over all "
        f"{counted(facts['tests'], 'test')}; ± is each estimate's own 95% interval. The search "
        f"took {quantity(facts['customers'])} customers and "
        f"{duration(facts['seconds'])} of simulation.{start}"
    )


def sentences(facts: dict[str, Any]) -> Iterator[str]:
    """The answer, and the estimates that it rests on."""
    key, unit, outcome = facts["key"], facts["unit"], facts["outcome"]
    required = " and ".join(x["text"] for x in facts["requirements"])
    low, high = (shown(x, unit) for x in facts["range"])
    value, unsure = facts["value"], [shown(x, unit) for x in facts["undecided"]]
    if outcome == "none":
        yield f"No value of {key} from {low} to {high} meets {required}."
    elif value is None:
        yield f"No value of {key} from {low} to {high} was shown to meet {required}."
    elif outcome == "whole range":
        yield (
            f"{key} = {shown(value, unit)} meets {required}. It is the {facts['find']} in the "
            "range, so the edge may lie beyond it."
        )
    else:
        how = "that meets" if outcome == "found" and facts["whole"] else "shown to meet"
        yield f"{key} = {shown(value, unit)} is the {facts['find']} value {how} {required}."

    by_value = {x["value"]: x for x in facts["candidates"]}
    for name, words in ("value", "At {}"), ("fails", "At {}, which fails"):
        if facts[name] is not None:
            where = words.format(shown(facts[name], unit))
            yield f"{where}: {_findings(by_value[facts[name]])}."
    if outcome == "none":
        nearest = by_value[facts["nearest"]]
        yield f"At {shown(nearest['value'], unit)}, which comes nearest: {_findings(nearest)}."
    which = f"{unsure[0]} to {unsure[-1]}" if unsure[1:] else "".join(unsure)
    if outcome == "tie":
        near = ", ".join(
            f"{x['metric']} is within {x['tolerance']:.3g} of {rounded(x['bound'])}"
            for index, x in enumerate(facts["requirements"])
            if any(
                c["verdict"] == "tied" == c["estimates"][index]["verdict"]
                for c in facts["candidates"]
            )
        )
        yield (
            f"Too close to call at {which}: {near} there, which is the tolerance. A smaller "
            "tolerance takes longer, and may decide."
        )
    if outcome == "undecided":
        yield (
            f"The longest runs allowed could not decide {which}, nor bring the estimates there "
            "within the tolerance. Raise max-customers to go further."
        )


def _findings(candidate: dict[str, Any]) -> str:
    if candidate["halt"]:
        return candidate["halt"]
    estimates = candidate["estimates"]
    name = "{metric}:{place}" if len({x["place"] for x in estimates}) > 1 else "{metric}"
    found = (_FINDINGS[x["reason"]].format(name.format(**x), estimate_text(x)) for x in estimates)
    return ", ".join(dict.fromkeys(found))

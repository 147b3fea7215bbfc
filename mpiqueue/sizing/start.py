"""Where queueing theory puts the edge, for the simulation to start from."""

import math

from mpiqueue.core.errors import InputError
from mpiqueue.sizing.candidates import Candidates
from mpiqueue.sizing.checks import Check, margin_of
from mpiqueue.sizing.search import Search, Trial


def theory_edge(candidates: Candidates) -> list[int]:
    """The indexes of the value that the formulas give, and of any beside it that they fail. Empty
    if they give none. It is the same search, with the formulas in place of runs."""
    question = candidates.question
    search = Search(candidates.grid, question.find)
    while step := search.next():
        try:
            model = candidates.model(step.at)
            model.load()
            values = [model.predicted(x.metric, x.place) for x in question.require]
        except InputError:
            return []
        if all(map(math.isnan, values)):
            return []
        checks = [
            # A requirement that no formula speaks of is left to the simulation.
            Check("meets", math.inf)
            if math.isnan(value)
            else Check("meets" if wanted.holds(value) else "fails", margin_of(wanted, value))
            for wanted, value in zip(question.require, values, strict=True)
        ]
        search.trials[step.at] = Trial(step.at, 0, tuple(checks))
    bracket = search.bracket()
    return [x.at for x in (bracket.beyond, bracket.fails) if x] if bracket else []

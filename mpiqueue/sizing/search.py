"""Chooses the next value to run and for how long. It depends on nothing but the trials so far, so
a search that is resumed, or run on other ranks, makes the same choices.

Short runs survey the range and narrow it down. Longer ones go only to the two values either side
of where the estimates put the edge.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiqueue.sizing.checks import Check, Verdict
from mpiqueue.sizing.grid import Grid

#: The range is surveyed in this many parts, and in the second many before it is given up.
_SURVEY, _CLOSE_SURVEY = 4, 12
#: After this many values that the longest run cannot decide, no more are tried.
_MOST_UNKNOWN = 3


class Trial(NamedTuple):
    """The latest run of one value."""

    at: int  #: the value's index in the grid
    level: int
    checks: tuple[Check, ...]  #: one for each requirement
    #: The utilisation of its busiest place, which tells which end of a range is the harder.
    load: float = 0.0

    @property
    def verdict(self) -> Verdict:
        verdicts = {check.verdict for check in self.checks}
        worst_first: tuple[Verdict, ...] = ("fails", "open", "unknown", "tied", "meets")
        return next(x for x in worst_first if x in verdicts)

    @property
    def stuck(self) -> bool:
        return self.verdict in ("tied", "unknown")

    @property
    def tightest(self) -> Check:
        return min(self.checks, key=lambda check: check.margin)

    @property
    def margin(self) -> float:
        return self.tightest.margin

    @property
    def promising(self) -> bool:
        return self.verdict == "meets" or (self.verdict != "fails" and self.margin >= 0)


class Step(NamedTuple):
    at: int
    level: int


class Bracket(NamedTuple):
    """The trials about the edge, from the side that fails."""

    fails: Trial | None  #: None at the end of the range
    inside: list[Trial]  #: all undecided
    beyond: Trial | None  #: the first that meets; or else one that fails again, or None


class Search:
    """`first` lists the indexes to begin with, and `find` is "lowest", "highest" or None."""

    def __init__(self, grid: Grid, find: str | None, first: Sequence[int] = ()) -> None:
        self.grid, self.find = grid, find
        self.trials: dict[int, Trial] = {}
        self._planned = [*first, *grid.spread(_SURVEY)]

    @property
    def surveyed(self) -> bool:
        """Whether the first runs, all across the range, are done."""
        return self.trials.keys() >= set(self._planned)

    def next(self) -> Step | None:
        """The next run, or None if the search is over."""
        for at in self._planned:
            if at not in self.trials:
                return Step(at, 0)
        bracket = self.bracket()
        if bracket is None:
            return self._hunt()
        return self._narrow(bracket) or self._look_back(bracket)

    @property
    def direction(self) -> int:
        """1 if the answer is the lowest value that meets the requirements, or -1 the highest."""
        if self.find:
            return 1 if self.find == "lowest" else -1
        low, high = self.trials[0], self.trials[self.grid.count - 1]
        if low.promising != high.promising:
            return 1 if high.promising else -1
        if self.grid.whole and not low.promising:
            return 1
        # Otherwise look from the end that is the harder for the first requirement.
        for one, other in zip(low.checks, high.checks, strict=True):
            if _differ(one, other):
                return 1 if one.margin < other.margin else -1
        return -1 if high.load > 1.01 * low.load else 1

    def ordered(self) -> list[Trial]:
        return sorted(self.trials.values(), key=lambda x: x.at, reverse=self.direction < 0)

    def bracket(self) -> Bracket | None:
        """None while no value looks as if it could meet the requirements."""
        trials = self.ordered()
        meeting = [i for i, x in enumerate(trials) if x.verdict == "meets"]
        hopes = meeting or [i for i, x in enumerate(trials) if x.promising or x.stuck]
        if not hopes:
            return None
        decided = [i for i, x in enumerate(trials) if x.verdict in ("meets", "fails")]
        start = max((i for i in decided if i < hopes[0]), default=-1)
        end = min((i for i in decided if i >= hopes[0]), default=len(trials))
        return Bracket(
            trials[start] if start >= 0 else None,
            trials[start + 1 : end],
            trials[end] if end < len(trials) else None,
        )

    def _again(self, at: int, level: int) -> Step:
        """A longer run of a value, or a first one at this level."""
        if (trial := self.trials.get(at)) is None:
            return Step(at, max(level, 0))
        return Step(at, trial.level + max(x.doublings for x in trial.checks if x.verdict == "open"))

    def _narrow(self, bracket: Bracket) -> Step | None:
        fails, inside, beyond = bracket
        trials = [x for x in (fails, *inside, beyond) if x is not None]
        if fails and beyond and beyond.verdict == "meets":
            if abs(beyond.at - fails.at) <= self.grid.span(beyond.at):
                return None
        elif len(trials) == 1 and not inside:
            return None
        if any(x.stuck for x in inside):
            return self._around_ties(bracket)

        before, after = _crossing([x for x in trials if x is not beyond or x.promising])
        gap, span = after.at - before.at, self.grid.span(after.at)
        edge = before.at + gap * _share_of_gap(before, after)
        top = max((x.level for x in inside), default=max(before.level, after.level))
        undecided = [x for x in inside if x.level == top]
        if abs(gap) > max(span // 2, 1) and (
            not inside or _differ(before.tightest, after.tightest)
        ):
            # Stay clear of the ends, in case the margin is far from straight.
            keep = max(abs(gap) // 8, 1)
            low, high = sorted((before.at, after.at))
            level = max((x.level for x in (before, after) if x in inside), default=top)
            return Step(min(max(round(edge), low + keep), high - keep), level)

        if (fitted := _fitted_edge(list(self.trials.values()), self.direction)) is not None:
            edge = min(max(fitted, min(trials).at), max(trials).at)
        level = top if len(undecided) < 2 else self._again(undecided[-1].at, top).level
        steps = [self._again(at, level) for at in self._either_side(bracket, edge, span)]
        return min(steps, key=lambda step: step.level)

    def _either_side(self, bracket: Bracket, edge: float, span: int) -> list[int]:
        """Those of two values, a step apart and about the edge, that have yet to be decided."""
        ends = (-1, self.grid.count)[:: self.direction]
        known = (bracket.fails, bracket.beyond)
        low, high = sorted(end if x is None else x.at for x, end in zip(known, ends, strict=True))
        start = max(min(math.floor(edge - (span - 1) / 2), high - span), low)
        return [at for at in (start, start + span) if low < at < high] or [
            min(max(round(edge), low + 1), high - 1)
        ]

    def _around_ties(self, bracket: Bracket) -> Step | None:
        """Find the nearest values that can be decided, on each side of those that cannot."""
        stuck = [x for x in bracket.inside if x.stuck]
        if sum(x.verdict == "unknown" for x in stuck) >= _MOST_UNKNOWN:
            return None
        way, zone = self.direction, abs(stuck[-1].at - stuck[0].at)
        ends = (-1, self.grid.count)[::way]
        for last, known, end, outwards in (
            (stuck[-1], bracket.beyond, ends[1], way),
            (stuck[0], bracket.fails, ends[0], -way),
        ):
            gap = abs((end if known is None else known.at) - last.at)
            least = max(self.grid.span(last.at) // 2, 1)
            if gap <= max(least, zone // 2):
                continue
            reach = max(2 * zone, least)
            if known is not None and abs(known.margin) > 0:
                # Where a straight line to the known value clears the noise of the longest run.
                clear = gap * min(2 * last.tightest.noise / abs(known.margin), 1)
                reach = max(reach, math.floor(clear))
            return self._again(last.at + outwards * min(reach, gap // 2), last.level - 4)
        return None

    def _look_back(self, bracket: Bracket) -> Step | None:
        """Settle any value before the edge that looks as if it meets the requirements after all."""
        for trial in itertools.takewhile(lambda x: x is not bracket.fails, self.ordered()):
            if bracket.fails and trial.promising and trial.verdict == "open":
                return self._again(trial.at, 0)
        return None

    def _hunt(self) -> Step | None:
        """Look between the values that fail, before saying that none will do."""
        trials = self.ordered()
        best = max(trials, key=lambda trial: trial.margin)
        peak = all(_differ(best.tightest, end.tightest) for end in (trials[0], trials[-1]))
        for one, other in itertools.pairwise(trials):
            missed = [{i for i, x in enumerate(t.checks) if x.margin < 0} for t in (one, other)]
            rising = best in (one, other) and (peak or _differ(one.tightest, other.tightest))
            wide = abs(other.at - one.at) > self.grid.span(one.at)
            if wide and (rising or missed[0].isdisjoint(missed[1])):
                return Step((one.at + other.at) // 2, min(one.level, other.level))
        for at in self.grid.spread(_CLOSE_SURVEY):
            if at not in self.trials:
                return Step(at, 0)
        undecided = [trial for trial in trials if trial.verdict == "open"]
        return self._again(max(undecided, key=lambda x: x.margin).at, 0) if undecided else None


def _differ(one: Check, other: Check) -> bool:
    """Whether two margins are further apart than the better known of them is uncertain."""
    return abs(one.margin - other.margin) > min(one.noise, other.noise)


def _crossing(trials: list[Trial]) -> tuple[Trial, Trial]:
    """The neighbours between which the estimates most likely pass the bound."""

    def weight(trial: Trial) -> float:
        if trial.verdict != "open":
            return 1e9
        return min(abs(trial.margin) / max(trial.tightest.noise, 1e-100), 1e9) ** 2

    def against(cut: int) -> float:
        return sum(min(weight(x), 1e9) for i, x in enumerate(trials) if x.promising != (i >= cut))

    cut = min(range(len(trials) + 1), key=against)
    return trials[max(cut - 1, 0)], trials[min(cut, len(trials) - 1)]


def _fitted_edge(trials: list[Trial], direction: int) -> float | None:
    """Where a line through the margins passes 0. Long runs near the bound count for most."""
    checks = {x.at: x.tightest for x in trials if not x.tightest.unbounded}
    points = [(at, x.margin, math.hypot(x.noise, x.margin**2)) for at, x in checks.items()]
    at, margins, errors = np.reshape([x for x in points if 0 < x[2] < math.inf], (-1, 3)).T
    if len(at) < 2:
        return None
    weights = (errors.min() / errors) ** 2
    centre, mean = (np.average(x, weights=weights) for x in (at, margins))
    spread, rise = weights @ (at - centre) ** 2, weights @ ((at - centre) * (margins - mean))
    return float(centre - mean * spread / rise) if rise * direction > 0 else None


def _share_of_gap(before: Trial, after: Trial) -> float:
    """Where a straight line between two margins passes 0."""
    rise = after.margin - before.margin
    return min(max(-before.margin / rise, 0), 1) if 0 < rise < math.inf else 0.5


def reversal(trials: Sequence[Trial], which: int) -> tuple[Trial, Trial, Trial] | None:
    """Three trials, in order, that show one requirement's metric to rise and fall, or to fall and
    rise, by more than their noise."""

    def beyond(one: Trial, other: Trial, sign: int) -> float:
        a, b = one.checks[which], other.checks[which]
        if a.unbounded and b.unbounded:
            return 0.0
        if a.unbounded or b.unbounded:  # its margin only ranks it among others like it
            return math.copysign(1, sign * (a.margin if a.unbounded else -b.margin))
        return sign * (a.margin - b.margin) - 2 * (a.noise + b.noise) - 1e-9

    for (index, middle), sign in itertools.product(enumerate(trials), (1, -1)):
        sides = (trials[:index], trials[index + 1 :])
        found = [[x for x in side if beyond(middle, x, sign) > 0] for side in sides]
        if all(found):
            return found[0][-1], middle, found[1][0]
    return None

"""Milestones of several sources, against a plain merge of their arrivals."""

import numpy as np
import pytest

from mpiqueue.native.draw import Samplers
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.milestones import Gaps, Milestones, Position
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.text import parse_law

START = Position(np.array([5, 0, 300]), np.array([0, -70, -(10**6)]))


def milestones_of(count, each, start=START):
    laws = [parse_law(x) for x in ("exp:1", "det:3", "h2:40,scv=9")]
    samplers = Samplers([law.sampler(Clock.for_laws(laws)) for law in laws])
    rates = np.array([1 / law.mean for law in laws])
    gaps = Gaps(samplers.address, 7, np.arange(3), np.array([11, 12, 13]), rates)
    milestones = Milestones.among(Neighbours(Group()), gaps, 2, start, count, each)
    drawn = [samplers.draw(i, 7, 2, 11 + i, start.sent[i], count) for i in range(3)]
    return milestones, start.last[:, None] + np.cumsum(drawn, axis=1)


@pytest.mark.parametrize("count", [0, 1, 5000, 123_456, 250_000])
def test_the_milestones_are_true_and_just_before_the_goal(count):
    milestones, times = milestones_of(400_000, 100)
    sent, last = milestones.within(count)
    passed = sent - START.sent
    assert last.tolist() == [np.append(START.last[i], times[i])[passed[i]] for i in range(3)]
    owners = times.ravel().argsort(kind="stable")[:count] // times.shape[1]
    assert (passed <= np.bincount(owners, minlength=3)).all()
    assert count - passed.sum() <= 2 * 400_000 / 100


def test_times_beyond_the_clock_give_no_milestones():
    assert milestones_of(1000, 4, START._replace(last=START.last + 2**61))[0] is None

"""Queues in series with blocking against the plain recursion, in one process."""

import math
from unittest import mock

import numpy as np
import plain_tandem
import pytest
from hypothesis import given, settings
from support import assert_same_result

import mpiqueue
from mpiqueue import Network, Tandem
from mpiqueue.engines.maxplus import cost
from mpiqueue.engines.maxplus.line import LineEngine
from mpiqueue.parallel.group import Group


def only(way):
    """Make the engine use this way wherever it can."""
    usual = cost.line_passes

    def passes(own, *arguments):
        if own == "none":
            return 1e9
        return usual(own, *arguments) if own == way else math.inf

    return mock.patch.object(cost, "line_passes", passes)


@settings(max_examples=15)
@given(model=plain_tandem.lines(1500))
def test_equals_the_plain_recursion(isa, model):
    plain_tandem.check(model, mpiqueue.run(model))


@pytest.mark.parametrize(
    ("model", "way"),
    [
        (Tandem(capacity=[1, 3]), "coupling"),
        (Tandem(capacity=[2, 140], arrivals="exp:3", initial=9), "coupling"),
        (Tandem(capacity=[2, 1], arrivals="exp:1", initial=300), "scan"),
        (Tandem(capacity=1, queues=2, arrivals="exp:1.5"), "scan"),  # a traffic of exactly 1
    ],
)
def test_segments_equal_the_plain_recursion(model, way):
    case = model.replace(customers=13_000, record="all").prepare()
    engine, departures = case.description.engine(case, Group()), []
    state = engine.start(range(1))
    with only(way):
        for first, count in (0, 77), (77, 12_900), (12_977, 23):
            departures.append(engine.advance(state, range(1), first, count).paths["departure"][0])
    assert engine.sharing == way
    times = plain_tandem.simulate(case, 0)[0][:, 1:].astype(float)
    np.testing.assert_array_equal(np.vstack(departures), case.clock.time(times))


@pytest.mark.parametrize(
    ("model", "way"),
    [
        (
            Tandem(capacity=[2, "none", 1], service=["exp:1,repeat=2", "det:0.5", "det:0.6"]),
            "coupling",
        ),
        (Tandem(capacity=2, queues=3, arrivals="exp:2", initial=30_000, warmup=9), "coupling"),
        (Tandem(capacity=2, queues=3, arrivals="exp:1"), "scan"),
    ],
)
def test_every_statistic_is_the_same_in_segments(isa, model, way):
    model = model.replace(customers=4e5, stats="all", max_length=9, within=2, record="5,3e5")
    right, usual = [], LineEngine._run_in_segments

    def noting(*arguments):
        right.append(usual(*arguments))
        return right[-1]

    with only(way), mock.patch.object(LineEngine, "_run_in_segments", noting):
        result = mpiqueue.run(model)
    assert sum(right) > 5
    assert all(right) != bool(model.initial)  # a guess cannot know of the first backlog
    with only("none"):
        assert_same_result(result, mpiqueue.run(model))


def test_room_that_is_never_used_changes_nothing():
    model = Tandem(arrivals="exp:2", queues=3, customers=5e5, warmup=99, record="1,4e5")
    roomy, plain = mpiqueue.run(model.replace(capacity=100)), mpiqueue.run(model)
    np.testing.assert_array_equal(roomy["departure"], plain["departure"])
    np.testing.assert_allclose(roomy["wait_moment"], plain["wait_moment"], rtol=1e-12)
    assert_same_result(mpiqueue.run(model.replace(capacity="none")), plain)


def test_a_trace_leaves_when_it_does_in_the_event_engine():
    rng = np.random.default_rng(1)
    # Whole numbers, so that many events tie.
    gaps, *services = rng.integers(0, [[9], [5], [6], [5], [6]], (5, 3000))
    flags = {"arrivals": gaps.cumsum(), "service": services, "capacity": ["none", 1, 3, 2]}
    line, network = mpiqueue.run(Tandem(**flags)), mpiqueue.run(Network(**flags, full="block"))
    assert line.estimate("blocked", 1).estimate > 0.1
    for name in ("wait_moment", "delay_moment", "response_moment"):
        np.testing.assert_allclose(line[name], network[name], rtol=1e-12)
    for queue in range(1, 5):
        ours, theirs = (result.estimate("blocked", queue).estimate for result in (line, network))
        assert ours == pytest.approx(theirs, rel=1e-12)

"""The kernel for short runs against the engine for long ones. `test_network_exact` has both
against an event simulation."""

from unittest import mock

import numpy as np
import plain_network as plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_result

from mpiqueue import Network, run
from mpiqueue.engines.feedforward.engine import FeedForwardEngine
from mpiqueue.engines.feedforward.short import ShortRuns
from mpiqueue.engines.feedforward.state import State
from mpiqueue.parallel.group import Group


def round_by_round(model):
    with mock.patch("mpiqueue.engines.feedforward.short.supports", return_value=False):
        return run(model)


@settings(max_examples=25)
@given(plain.networks(), st.sampled_from([(), "all"]), st.sampled_from([1, 5]))
def test_every_estimate_and_caution_is_that_of_the_other_engine(model, stats, replications):
    model = model.replace(stats=stats, replications=replications, within=2)
    model = model.replace(warmup=model.customers // 3)
    with mock.patch(
        "mpiqueue.engines.feedforward.short._PACK_SERVICES", 2 * model.customers * model.width
    ):
        short, other = run(model), round_by_round(model)
    assert_same_result(short, other)
    assert short.notes == other.notes


@pytest.mark.parametrize(
    ("servers", "capacity", "service"),
    [
        (2, None, "exp:1.9"),
        (3, None, "exp:2.4"),
        (4, None, "exp:6"),
        (7, None, "det:6"),
        (1, 10, "exp:1"),
        (3, 5, "det:3"),
        (1, 40, "exp:0.9"),
        (1, 40, "exp:2"),
        (40, None, "exp:30"),
    ],
)
def test_the_iterations_are_counted_alike(isa, servers, capacity, service):
    model = Network(service=service, servers=servers, capacity=capacity, customers=500, warmup=0)
    model = model.replace(replications=4, batches=61)
    assert isinstance(model.engine(model.prepare(), Group()), ShortRuns)
    short, other = run(model), round_by_round(model)
    assert_same_result(short, other)
    assert short.estimate("iterations", 1).estimate > 2


@settings(max_examples=25)
@given(plain.networks())
def test_a_run_that_is_lengthened_leaves_the_same_states(model):
    model, pack = model.replace(stats="lengths"), range(2, 5)
    cases = [model.replace(customers=count).prepare() for count in (90, 91, 300)]

    def ends(kind, replications):
        state, done = None, 0
        for case in cases:
            engine = kind(model.kind.settings, case, Group())
            state = state or engine.start(replications)
            sums = engine.advance(state, replications, done, case.customers - done).sums
            done = case.customers
        for row in range(len(replications)):
            own = State.unpack({name: array[row : row + 1] for name, array in state.items()})
            yield own.pack(), sums["delay"][row]

    for replication, (state, delays) in zip(pack, ends(ShortRuns, pack), strict=True):
        [(expected, expected_delays)] = ends(FeedForwardEngine, range(replication, replication + 1))
        np.testing.assert_equal(state, expected)
        np.testing.assert_allclose(delays, expected_delays, rtol=1e-12)

"""Networks on real ranks give what plain sequential simulations do."""

import numpy as np
import plain_network as plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_networks import BUSY, DAY
from support import assert_same_result

from mpiqueue import Network, run
from mpiqueue.network.description import METHODS

pytestmark = pytest.mark.mpi
ROUNDS = st.sampled_from([None, 130])


def together(model, comm):
    return run(model, comm=comm, ranks_per_run=comm.size)


def examples(comm, count):
    """Fewer where ranks outnumber cores, and each message costs a sleep."""
    return settings(max_examples=count if comm.size < 4 else count // 3)


def test_random_networks_match_the_event_simulation(comm):
    @examples(comm, 18)
    @given(plain.networks(), ROUNDS)
    def check(model, size):
        with plain.rounds_of(size):
            result = together(model, comm)
        if result is not None:
            plain.assert_matches(result, plain.simulate(model))

    check()


@pytest.mark.parametrize(("service", "capacity"), [("exp:0.6", 2), ("exp:1", 9), ("exp:1.5", 30)])
def test_streaming_where_a_ranks_start_is_soon_forgotten_or_never(comm, service, capacity):
    stations = [{"name": "a", "service": service, "to": "b"}, {"name": "b", "to": "c"}]
    model = Network(
        source={"arrivals": "exp:1", "size": "exp:0.7"},
        station=[*stations, {"name": "c", "service": service}],
        capacity=capacity,
        customers=6000,
        batches=150,
        warmup=0,
        stats="percentiles",
    )
    with plain.rounds_of(None), plain.as_if_long():
        result = together(model, comm)
        if result is not None:
            plain.assert_matches(result, plain.simulate(model))
            assert_same_result(result, run(model))


def test_no_method_depends_on_the_ranks(comm):
    @examples(comm, 12)
    @given(plain.networks(METHODS[::-1]), ROUNDS)
    def check(model, size):
        with plain.rounds_of(size, drained=False):
            result = together(model, comm)
            if result is not None:
                assert_same_result(result, run(model))

    check()


@pytest.mark.parametrize(
    ("method", "sequential"),
    [("exact", plain.full_matching), ("psm-d", plain.psm_d), ("psm-s", plain.psm_s)],
)
def test_iterations_are_the_papers(comm, method, sequential):
    model = Network(arrivals="exp:0.97", service="det:1", capacity=12, method=method, batches=20)
    model = model.replace(customers=1500, warmup=0, stats="all")
    result = together(model, comm)
    if result is not None:
        log, passes = sequential(model)
        plain.assert_matches(result, [log])
        assert result.estimate("iterations", 1).estimate == passes > 2


def test_the_scan_matches_psm_d_where_that_needs_dozens_of_iterations(comm):
    model = Network(capacity=100, customers=1e5, batches=1024, warmup=0, stats="all")
    iterated, scanned = (together(model.replace(method=m), comm) for m in ("psm-d", "psm-scan"))
    if iterated is not None:
        assert iterated.estimate("iterations", 1).estimate > 40
        assert scanned.estimate("iterations", 1).estimate == 0
        for name in ("lost", "wait_histogram", "delay_moment", "length_probability"):
            np.testing.assert_array_equal(iterated[name], scanned[name])


def test_too_few_batches_for_the_ranks_get_one_warning(comm, capsys, monkeypatch):
    monkeypatch.setattr("mpiqueue.engines.feedforward.settings._SEGMENT", 4)
    for batches in (1, 32 * comm.size):
        model = Network(capacity=3, customers=900, warmup=0, batches=batches)
        together(model, comm)
    advice = f"use --batches {32 * comm.size},"
    assert capsys.readouterr().err.count(advice) == (comm.size > 1 and comm.rank == 0)


def test_a_callers_own_messages_are_left_alone(comm):
    mine = np.zeros(1, np.int64)
    waiting = comm.Irecv(mine)
    together(Network(customers=2000, queues=2), comm)
    assert not waiting.Test()
    comm.Barrier()
    comm.Send(np.array([7]), (comm.rank + 1) % comm.size)
    waiting.Wait()
    assert mine[0] == 7


@pytest.mark.parametrize(("replications", "shared"), [(9, False), (1, True)])
def test_a_general_network_is_the_same_on_any_ranks(comm, replications, shared):
    model = Network(**BUSY, customers=2000, replications=replications, stats="percentiles")
    result = together(model, comm) if shared else run(model, comm=comm)
    if result is not None:
        assert_same_result(result, run(model))


def test_days_and_their_record_are_the_same_on_any_ranks(comm, monkeypatch):
    # With no trial, the run itself has to add replications.
    monkeypatch.setattr("mpiqueue.network.general.replications._SERVICES", 1)
    model = Network(**DAY, precision="6%", record="all")
    if (result := run(model, comm=comm)) is not None:
        assert result.attributes["replications"] > 30
        assert_same_result(result, alone := run(model))
        assert result.visits.equals(alone.visits)

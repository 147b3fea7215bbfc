"""Networks on real ranks give what plain sequential simulations do."""

from unittest import mock

import numpy as np
import plain_network as plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_networks import BUSY, DAY
from support import assert_same_result

from mpiqueue import Network, run
from mpiqueue.core.errors import Error
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.engines.feedforward.slices import Slices
from mpiqueue.engines.feedforward.whole_rounds import WholeRounds, _Forecast
from mpiqueue.network.description import METHODS
from mpiqueue.parallel.group import Group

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


_BRANCHES = [
    {"name": "a", "servers": 3, "service": "exp:3", "to": {"b": 0.3, "c": 0.5}},
    {"name": "b", "capacity": 2, "scale": 2, "to": "c"},
    {"name": "c", "service": "exp:0.5"},
]


@pytest.mark.parametrize(
    "keys",
    [
        {"queues": 3, "capacity": 4},
        {"queues": 2, "service": "exp:0.7"},
        {"servers": 100, "service": "erlang:75,k=9", "queues": 2, "capacity": 110},
        {"servers": [4, 1], "service": ["exp:3", "exp:0.9"], "capacity": ["none", 5]},
        {
            "source": {"arrivals": "exp:1", "size": "exp:1", "slots": ["a", "b"], "cycle": 7.3},
            "station": _BRANCHES,
        },
        {
            "source": [
                {"arrivals": "det:20", "size": "exp:1", "repeat": 5, "to": "a"},
                {"arrivals": "h2:3,scv=9", "size": "det:1", "to": {"a": 0.5, "b": 0.5}},
                {"arrivals": "exp:900", "size": "det:1", "to": "c"},
            ],
            "station": _BRANCHES,
        },
    ],
)
def test_a_round_for_each_rank_changes_no_number(comm, keys, whole_rounds):
    """The first forecasts come from one customer each, so they are wrong and have to be redone."""
    model = Network(**keys, customers=7000, warmup=333, stats="all", within=1, max_length=9)
    with (
        plain.rounds_of(700),
        mock.patch.object(Settings, "tails", lambda x: [1] * len(x.layout.names)),
    ):
        result = together(model, comm)
        steps = 1 + (10 % comm.size > 1)
        assert len(whole_rounds) == steps * (comm.size > 1)
        assert all(whole_rounds)
        if result is not None:
            assert_same_result(result, run(model))
            assert result.attributes["sharing"] == ("coupling" if comm.size > 1 else "none")


@pytest.fixture
def whole_rounds(monkeypatch):
    """Gives each rank a round whenever it can, and lists whether each step succeeded."""
    outcomes = []
    for kind in (WholeRounds, Slices):

        def watched(*arguments, simulate=kind.simulate):
            outcomes.append(simulate(*arguments))
            return outcomes[-1]

        monkeypatch.setattr(kind, "simulate", watched)
    monkeypatch.setattr(Settings, "rounds_at_once", lambda _, *counts: min(counts))
    return outcomes


@pytest.mark.parametrize("queues", [1, 2])
def test_ranks_share_each_round_where_a_station_remembers_a_whole_one(comm, whole_rounds, queues):
    model = Network(service="exp:1.5", queues=queues, capacity=300, customers=2000, warmup=0)
    with plain.rounds_of(200):
        result = together(model, comm)
        # A forecast from empty is right for the run's first round, the only one that two ranks'
        # first step needs. After one failure they try no more.
        assert (whole_rounds[-1:], whole_rounds.count(None)) == ([None], 1) or comm.size == 1
        if result is not None:
            assert_same_result(result, run(model))


def test_states_too_long_to_be_sent_before_they_are_asked_for_go_round(comm, whole_rounds):
    size = 60_000
    model = Network(queues=2, servers=20_000, capacity=30_000, service="det:15000", warmup=0)
    model = model.replace(customers=2 * comm.size * size, batches=2)
    with plain.rounds_of(size):
        result = together(model, comm)
        assert [bool(x) for x in whole_rounds] == [True] * (comm.size > 1)
        if result is not None:
            assert_same_result(result, run(model))


@pytest.mark.parametrize("failing_round", [1, -2, -1])
def test_a_rank_that_fails_in_its_round_leaves_none_waiting(comm, whole_rounds, failing_round):
    """It fails once, at the middle station. Long states take a second message."""
    model = Network(queues=3, servers=70, capacity=80, service="exp:66", warmup=0)
    model, visit = model.replace(customers=2 * comm.size * 3000), _Forecast.before_visit

    def failing(start, index, flow):
        if index == 1 and start.handover.part == failing_round % (2 * comm.size):
            raise Error("out of range")
        visit(start, index, flow)

    with plain.rounds_of(3000), mock.patch.object(_Forecast, "before_visit", failing):
        result = run(model, comm=comm, ranks_per_run=comm.size)
        assert whole_rounds == [None] * (comm.size > 1)
        if result is not None:
            assert_same_result(result, run(model))


def test_a_state_left_within_a_step_goes_on_with_other_ranks(comm, whole_rounds):
    from mpiqueue.parallel.mpi import MpiGroup

    case = Network(queues=2, capacity=4, customers=3000, warmup=0).prepare()

    def served(first_group):
        engines = [case.description.engine(case, group) for group in (first_group, Group())]
        state = engines[0].start(range(1))
        engines[0].advance(state, range(1), 0, 550)
        return engines[1].advance(state, range(1), 550, 2450).sums["served"], state["totals"]

    with plain.rounds_of(300):
        np.testing.assert_equal(served(MpiGroup(comm)), served(Group()))


@pytest.mark.parametrize(
    ("keys", "way", "expected"),
    [
        ({}, "scan", "scan"),
        ({}, "coupling", "coupling"),
        ({"service": "exp:2"}, "auto", "scan"),
        ({"capacity": 3, "customers": 200}, "auto", "coupling"),
        ({"capacity": 3, "method": "psm-d"}, "auto", "psm-d"),
    ],
)
def test_the_result_says_how_the_ranks_shared_it(comm, keys, way, expected):
    model = Network(**{"service": "exp:0.5", "customers": 1400} | keys)
    with plain.rounds_of(200):
        result = run(model, comm=comm, ranks_per_run=comm.size, sharing=way)
    if result is not None:
        assert result.attributes["sharing"] == (expected if comm.size > 1 else "none")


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
        model = Network(capacity=3, customers=900, warmup=0, batches=batches, method="psm-d")
        together(model, comm)
    together(model.replace(batches=1, method="exact"), comm)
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


def test_days_and_their_record_are_the_same_on_any_ranks(comm, monkeypatch, tmp_path, capsys):
    # With no trial, the run itself has to add replications.
    monkeypatch.setattr("mpiqueue.network.general.replications._SERVICES", 1)
    model = Network(**DAY, precision="6%", record="all")
    if (result := run(model, comm=comm, out=comm.bcast(tmp_path / "a.h5"))) is not None:
        assert result.attributes["replications"] > 30
        assert "once more" not in capsys.readouterr().err
        assert_same_result(result, alone := run(model))
        assert result.visits.equals(alone.visits)

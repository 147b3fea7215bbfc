"""One run of a general network, shared by coupling, is the run of one rank."""

import os
import random
from unittest import mock

import pytest
from interrupting import signal_within_a_stride
from random_networks import FEATURES, job_with
from support import assert_same_result, slices_of

from mpiqueue import Error, InputError, Network, run
from mpiqueue.core.errors import Stopped
from mpiqueue.engines.events.guess import Guess
from mpiqueue.store.spool import SpoolWriter

pytestmark = pytest.mark.mpi
TRIES = int(os.environ.get("MPIQUEUE_TRIES", "1"))

LOOP = [
    {"name": "a", "service": "exp:0.4", "to": "b"},
    {"name": "b", "service": "gamma:0.4,scv=2", "to": {"a": 0.3}},
]
#: Each needs another part of the guess, or of the comparison of states, to be right.
JOINING = {
    "one source": {"station": LOOP},
    "sizes and priorities": {
        "class_": [{"name": "x", "priority": 1}, {"name": "y", "priority": 2}],
        "source": [
            {"arrivals": "h2:4,scv=2", "class": "x", "size": "exp:1", "repeat": 2},
            {"arrivals": "exp:3", "class": "y", "size": "det:1"},
        ],
        "station": {"name": "a", "servers": 2, "discipline": "priority", "preempt": "resume"},
    },
    "breakdowns": {
        "station": [LOOP[0] | {"failure": "exp:9", "repair": "exp:1", "servers": 2}, LOOP[1]],
        "discipline": "random",
    },
    "a time, shifts and windows": {
        "source": {"rates": [0.5, 1.5], "every": 3},
        "station": [LOOP[0] | {"shifts": [1, 0, 3], "every": 2}, LOOP[1] | {"discipline": "ps"}],
        "customers": None,
        "warmup": 0,
        "until": 6000,
        "window": 700,
    },
}


def shared(model, comm, slice_, **settings):
    with slices_of(slice_):
        return run(model, comm=comm, sharing="coupling", ranks_per_run=comm.size, **settings)


def outcome(work):
    try:
        return work()
    except Error as error:
        return str(error)


@pytest.fixture
def _long_strides(monkeypatch):
    monkeypatch.setattr("mpiqueue.experiment.loop.stretch_ends", lambda start, end, _: [start, end])
    monkeypatch.setattr("mpiqueue.experiment.loop.phase_ends", lambda *_: [])


@pytest.mark.usefixtures("_long_strides")
@pytest.mark.parametrize("name", JOINING)
def test_slices_join(comm, name):
    model = Network(**{"customers": 6000, "warmup": 50, "stats": "all"} | JOINING[name], within=1)
    if (result := shared(model, comm, 400)) is not None:
        assert result.attributes["sharing"] == ("coupling" if comm.size > 1 else "none")
        assert_same_result(result, run(model))


@pytest.mark.usefixtures("_long_strides")
@pytest.mark.parametrize("name", ["one source", "sizes and priorities", "breakdowns"])
def test_a_rank_steps_over_few_of_the_arrivals_before_its_slice(comm, name):
    model = Network(**JOINING[name], customers=8000 * comm.size, warmup=0)
    with mock.patch.object(Guess, "at", side_effect=Guess.at) as at:
        result = shared(model, comm, 4000)
    stepped = [start - first for start, _, _, first, _ in (x.args for x in at.call_args_list)]
    assert bool(stepped) == (comm.rank > 0)
    assert max(stepped, default=0) < 200
    if result is not None:
        assert result.attributes["sharing"] == ("coupling" if comm.size > 1 else "none")


@pytest.mark.usefixtures("_long_strides")
def test_any_features_on_slices_too_short_to_join(comm):
    """A deadlock must be the sequential run's too, and not one that only a guess runs into."""
    rng, compared = random.Random(comm.size), 0
    names = sorted(FEATURES.keys() - {"closed", "traces", "wear"})
    while compared < TRIES * (12 if comm.size < 4 else 3):
        keys = job_with(rng.sample(names, 3), rng.randrange(1000))
        size = rng.choice([{"customers": 120, "warmup": 7}, {"until": 150, "window": 40}])
        try:
            model = Network(**keys, **size, method="events", stats="all", max_length=9)
            model.prepare()
        except InputError:
            continue
        slice_ = rng.choice([3, 11, 40])
        if model.sharing_obstacle("coupling"):
            continue
        found, compared = outcome(lambda: shared(model, comm, slice_)), compared + 1  # noqa: B023
        alone = outcome(lambda: run(model))  # noqa: B023
        if isinstance(alone, str):
            assert found == alone
        elif found is not None:
            assert_same_result(found, alone)


@pytest.mark.usefixtures("_long_strides")
@pytest.mark.parametrize("keys", [{"station": LOOP}, {"service": "exp:0.5", "capacity": 3}])
def test_the_ranks_write_the_record_of_their_own_slices(comm, tmp_path, capsys, keys):
    model = Network(**keys, customers=3000, warmup=50, record="all")
    out = comm.bcast(tmp_path / "a.h5")
    with mock.patch.object(SpoolWriter, "add", autospec=True, side_effect=SpoolWriter.add) as add:
        result = shared(model, comm, 300, out=out)
    written = comm.gather(sum(len(call.args[3]["customer"]) for call in add.call_args_list))
    if result is not None:
        assert "once more" not in capsys.readouterr().err
        assert result.visits.equals(run(model).visits)
        assert sum(written) == len(result.visits)
        assert all(written) if model.engine_name == "events" else not any(written[1:])


def test_a_run_that_is_stopped_at_once_gets_no_advice(comm, tmp_path, capsys):
    model, out = Network(station=LOOP, customers=1e7, warmup=0), comm.bcast(tmp_path / "a.h5")
    with signal_within_a_stride(1), pytest.raises(Stopped):
        run(model, comm=comm, out=out)
    assert "cannot share" not in capsys.readouterr().err


def test_a_stopped_run_goes_on_alone(comm, tmp_path):
    model, out = Network(station=LOOP, customers=3e5, warmup=2e5), comm.bcast(tmp_path / "a.h5")
    with signal_within_a_stride(2, here=comm.rank == comm.size // 2), pytest.raises(Stopped):
        shared(model, comm, None, out=out)
    if comm.rank == 0:
        assert_same_result(run(model, out=out), run(model))
    comm.Barrier()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"arrivals": "exp:0.005", "servers": 200, "patience": "exp:9"}, "too short"),
        ({"station": LOOP[0] | {"to": None, "repeat": 2, "dispatch": "round-robin"}}, "robin"),
    ],
)
def test_paths_that_do_not_join_get_advice(comm, capsys, monkeypatch, keys, cause):
    monkeypatch.setattr("mpiqueue.experiment.scheduler._WORTH_ADVICE", 1)
    model = Network(**keys, customers=3000, warmup=0)
    result = run(model, comm=comm, ranks_per_run=comm.size)
    said = capsys.readouterr().err
    if result is not None and comm.size > 1:
        assert result.attributes["sharing"] == "none"
        assert (said.count(f"use --replications {comm.size}"), said.count(cause)) == (1, 1)
        with pytest.raises(InputError, match="only coupling"):
            run(model, sharing="scan")

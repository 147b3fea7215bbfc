"""Sweeps and checkpoints on real ranks."""

import time

import pytest
from interrupting import assert_same_results, strides
from plain_network import rounds_of
from support import assert_same_result

import mpiqueue
from mpiqueue import ForkJoin, Network, Sweep, Tandem
from mpiqueue.core.errors import Stopped
from mpiqueue.experiment import cycle, prepared
from mpiqueue.network.description import METHODS

pytestmark = pytest.mark.mpi

QUEUE = Tandem(arrivals="exp:1", service="exp:0.8", queues=2, customers=3000, warmup=0)
#: Its checkpoints have customers inside the stations, and others held back at the merge.
DIAMOND = Network(
    station=[
        {"name": "a", "service": "det:1", "to": {"b": 0.5, "c": 0.5}},
        {"name": "b", "service": "det:2.1", "to": "c"},
        {"name": "c", "service": "det:1.1"},
    ],
    capacity=6,
    batches=8,
    customers=440,
    warmup=0,
    stats="all",
)


def test_a_sweep_does_not_depend_on_the_ranks(comm, eager):
    cases = [{"customers": 50_000}, {"replications": 20}, {"customers": None, "precision": "20%"}]
    sweep = Sweep(
        QUEUE.replace(stats="percentiles"), grid={"service.mean": [0.5, 0.6]}, cases=cases
    )
    results = mpiqueue.run(sweep, comm=comm)
    if comm.rank == 0:
        assert_same_results(results, mpiqueue.run(sweep))


def test_idle_ranks_join_the_case_that_is_left(comm, eager, monkeypatch):
    """The first cycle gives each case one rank, and the slow one waits to be called."""
    assign, sizes = cycle.assign, []

    def assigned(work, ranks, size, seconds):
        shares = assign(work, ranks, size if sizes else 1, seconds)
        sizes.append(shares[0].size)
        return shares

    monkeypatch.setattr("mpiqueue.experiment.scheduler.assign", assigned)
    monkeypatch.setattr(cycle, "_IDLE_STARTS", 0)
    monkeypatch.setattr(cycle, "_IDLE_SECONDS", 0)
    saturated = Tandem(queues=2)
    sweep = Sweep(saturated, grid={"customers": [10**6, *range(1, comm.size)]})

    def dawdle():
        time.sleep(0.5 if comm.rank == 0 and comm.size > 1 else 0)

    with strides(400_000, at=1, act=dawdle):
        results = mpiqueue.run(sweep, comm=comm)
    if comm.rank == 0:
        assert sizes[-1] == comm.size
        assert_same_results(results, mpiqueue.run(sweep))


@pytest.mark.parametrize(
    "model",
    [
        Tandem(queues=2, customers=3000, replications=3, stats="percentiles", record=9),
        ForkJoin(arrivals="exp:2", service="exp:1", branches=3, customers=300, replications=2),
        *(DIAMOND.replace(method=method) for method in METHODS),
    ],
    ids=lambda model: getattr(model, "method", model.model),
)
@rounds_of(110, drained=False)
def test_a_checkpoint_resumes_on_other_groups(comm, tmp_path, model):
    """A network stops inside its second round, and then its third."""
    out = comm.bcast(tmp_path / "a.h5")
    if comm.rank == 0:
        with pytest.raises(Stopped), strides(model.customers // 8, at=3):
            mpiqueue.run(model, out=out)
    # Only the last rank gets the signal.
    last = comm.rank == comm.size - 1
    with pytest.raises(Stopped), strides(model.customers // 8, at=2 if last else None):
        mpiqueue.run(model, comm=comm, out=out, ranks_per_run=comm.size)
    result = mpiqueue.run(model, comm=comm, out=out, ranks_per_run=1)
    if comm.rank == 0:
        assert_same_result(result, mpiqueue.run(model))


def test_a_case_that_is_run_in_portions(comm, tmp_path, monkeypatch):
    for name in (
        "model.memory._PORTION",
        "experiment.scheduler._HELD",
        "experiment.assembly._WHOLE",
    ):
        monkeypatch.setattr(f"mpiqueue.{name}", 1)
    model = QUEUE.replace(replications=2 * comm.size + 1, stats="percentiles")
    result = mpiqueue.run(model, comm=comm, out=comm.bcast(tmp_path / "a.h5"))
    if comm.rank == 0:
        assert_same_result(result, mpiqueue.run(model))


def test_the_ranks_share_the_preparing_of_slow_cases(comm, monkeypatch):
    first_case, seeds = prepared.first_case, []
    monkeypatch.setattr(prepared, "first_case", lambda x: seeds.append(x.seed) or first_case(x))
    monkeypatch.setattr("mpiqueue.parallel.helpers._WORTH_SENDING", 1e-12)
    sweep = Sweep(QUEUE, grid={"seed": range(17)})
    results = mpiqueue.run(sweep, comm=comm)
    everyone = comm.allgather(seeds.copy())
    assert all(everyone) and sorted(seed for own in everyone for seed in own) == list(range(17))
    if comm.rank == 0:
        assert_same_results(results, mpiqueue.run(sweep))

    with pytest.raises(mpiqueue.InputError, match=r"^case 4 \(warmup = 3000\): warmup"):
        mpiqueue.run(Sweep(QUEUE, grid={"warmup": [0, 1, 2, 3000, 4000]}), comm=comm)
    with pytest.raises(mpiqueue.InputError, match=r"^case 4 \(warmup = -1\): warmup"):
        mpiqueue.run(Sweep(QUEUE, grid={"warmup": [0, 1, 2, -1]}), comm=comm)

"""Run by test_on_ranks.py, on real ranks."""

import numpy as np
import pytest
from support import assert_same_result, slices_of

import mpiqueue
from mpiqueue import Tandem

pytestmark = pytest.mark.mpi

#: Microseconds: the gap before each arrival, and two service times.
ROWS = np.random.default_rng(1).integers(0, 10**8, (5003, 3))
TIMES = ROWS[:, 0].cumsum() - ROWS[0, 0]


@pytest.fixture
def log(comm, tmp_path, monkeypatch):
    """A log of Unix times. Only the leader is told where the cache is."""
    path = comm.bcast(tmp_path) / "log.csv"
    if comm.rank == 0:
        monkeypatch.setenv("MPIQUEUE_CACHE", str(tmp_path))
        stamps = np.column_stack([*np.divmod(TIMES + 17 * 10**14, 10**6), ROWS[:, 1:]])
        np.savetxt(path, stamps, "%d.%06d,%d,%d", header="at,a,b")
    return path


@pytest.mark.parametrize("customers", [2, None])
def test_a_replay_is_the_plain_recursion(comm, log, customers):
    model = Tandem(
        arrivals=f"trace:{log},column=at",
        service=[f"trace:{log},column={name},scale=1e-6" for name in "ab"],
        customers=customers,
        record="all",
    )
    with slices_of(300):
        result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    if comm.rank == 0:
        expected = mpiqueue.departures(TIMES, ROWS[:, 1:])[:customers] / 1e6
        np.testing.assert_array_equal(result["departure"][0], expected)


def test_resampling_does_not_depend_on_the_ranks(comm, log):
    model = Tandem(
        arrivals=f"empirical:{log},column=at",
        service=f"empirical:{log},column=a,scale=5e-7",
        customers=50_001,
    )
    result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    if comm.rank == 0:
        assert_same_result(result, mpiqueue.run(model))


def test_a_bad_file_is_refused_on_every_rank(comm, log):
    with pytest.raises(mpiqueue.InputError, match=r"line \d+: arrival \d+ is before"):
        mpiqueue.run(Tandem(arrivals=f"trace:{log},column=a"), comm=comm)

"""Run by test_on_ranks.py, on real ranks."""

import plain_forkjoin
import pytest
from hypothesis import Phase, given, settings
from support import assert_same_result

import mpiqueue
from mpiqueue import ForkJoin

pytestmark = pytest.mark.mpi


# No shrinking: a rank that fails alone must not go its own way.
@settings(max_examples=8, phases=[Phase.generate])
@given(model=plain_forkjoin.forkjoins())
def test_equals_the_plain_recursion(comm, model):
    model = model.replace(replications=min(model.replications, 2))
    result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    if comm.rank == 0:
        plain_forkjoin.check(model, result)


@pytest.mark.parametrize(
    "model",
    [
        ForkJoin(customers=2, record="all"),
        # Slices that forget their start within their prefix, in both layouts of the lanes.
        ForkJoin(customers=300_007, record="1,777,150000", stats="all"),
        ForkJoin(arrivals="exp:5", branches=300, quorum=200, customers=70_000, record=35_000),
        # A start that outlasts the head, so that slices are run again; and one never forgotten.
        ForkJoin(customers=200_000, initial=20_000, warmup=0, quorum=3, record="all"),
        ForkJoin(service=["exp:1", "exp:3"], customers=50_000, record=30_000),
        # Many batches in each stride, as the clock must be rebased often.
        ForkJoin(arrivals="exp:1e7", service=["exp:1", "exp:5e6"], customers=3e5, replications=2),
    ],
)
def test_the_result_does_not_depend_on_the_ranks(comm, model):
    result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    if result is not None:
        assert_same_result(result, mpiqueue.run(model))

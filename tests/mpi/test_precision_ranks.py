"""Run by test_on_ranks.py, on real ranks."""

import pytest
from support import assert_same_result

import mpiqueue
from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.planning.length import first_case

pytestmark = pytest.mark.mpi

# In light traffic the plan falls short and the run has to go on.
KEYS = {"arrivals": "det:1", "service": "exp:0.25", "precision": "5%", "precision_of": "wait"}


@pytest.mark.parametrize(
    "model",
    [Tandem(**KEYS), ForkJoin(**KEYS, branches=2, replications=10), Network(**KEYS)],
    ids=lambda model: model.model,
)
def test_the_stopping_point_does_not_depend_on_the_ranks(comm, model):
    shared = comm.size if model.replications == 1 else None
    result = mpiqueue.run(model, comm=comm, ranks_per_run=shared)
    if comm.rank == 0:
        alone = mpiqueue.run(model)
        assert result.attributes["customers"] == alone.attributes["customers"]
        assert result.attributes["customers"] > first_case(model).customers
        assert_same_result(result, alone)

"""Service levels do not depend on the ranks, whichever way those share the run."""

import pytest
from support import assert_same_result

from mpiqueue import ForkJoin, Network, Tandem, run


@pytest.mark.mpi
@pytest.mark.parametrize(
    "model",
    [
        Tandem(queues=3, customers=5000),
        Tandem(queues=250, customers=1000),
        Tandem(arrivals="exp:1", service="exp:0.5", queues=2, customers=1e6),
        ForkJoin(customers=1e5),
        Network(queues=2, customers=2e5),
        Network(service="exp:1.3", capacity=100, queues=2, customers=2e5),
    ],
)
def test_levels(comm, eager, model):
    model = model.replace(within="0,3,400")
    if (result := run(model, comm=comm)) is not None:
        assert_same_result(result, run(model))

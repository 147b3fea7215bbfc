"""Run by test_on_ranks.py, on real ranks."""

from unittest import mock

import numpy as np
import pytest
from support import slices_of

import mpiqueue
from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.engines.feedforward.settings import Settings

pytestmark = pytest.mark.mpi

RARE = [
    {"name": "a", "service": "exp:0.8", "to": {"b": 0.001, "c": 0.999}},
    {"name": "b", "service": "exp:2000", "servers": 3},
    {"name": "c", "service": "h2:6,scv=4", "servers": 7, "capacity": 30},
]
LOOP = [{"name": "a", "service": "exp:0.4", "to": {"a": 0.5}}]
MODELS = {
    "series": Tandem(arrivals="h2:1,scv=2", service="exp:0.7", queues=3),
    "fork-join": ForkJoin(arrivals="exp:1", service="exp:0.7"),
    "servers and losses": Network(station=RARE),
    "whole rounds": Network(service=["exp:0.5", "exp:2"], servers=[1, 3], capacity=[20, 20]),
    "feedback": Network(station=LOOP),
}


@pytest.mark.parametrize("name", MODELS)
def test_controlled_estimates_do_not_depend_on_the_ranks(comm, name):
    model = MODELS[name].replace(customers=40_000, warmup=2000, controls="on")
    with slices_of(1000), mock.patch.object(Settings, "round_size", lambda *_: 5000):
        shared = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
        alone = mpiqueue.run(model) if comm.rank == 0 else None
    if alone is not None:
        assert np.nanmax(alone["control_gain"]) > 5
        np.testing.assert_allclose(shared["estimate"], alone["estimate"], rtol=1e-8)
        np.testing.assert_allclose(shared["half_width"], alone["half_width"], rtol=1e-6, atol=1e-9)

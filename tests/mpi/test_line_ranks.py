"""Run by test_on_ranks.py, on real ranks."""

import numpy as np
import pytest
from support import assert_same_result

import mpiqueue
from mpiqueue import Tandem
from mpiqueue.parallel.group import Group

pytestmark = pytest.mark.mpi

_LINE = Tandem(capacity=[1, 2], record="1,777,150000", warmup=77)


@pytest.mark.parametrize(
    ("model", "way", "ran"),
    [
        (_LINE, "coupling", "coupling"),
        (_LINE.replace(arrivals="exp:3", stats="lengths", max_length=5), "coupling", "coupling"),
        (_LINE.replace(arrivals="exp:1"), "scan", "scan"),
        # Each queue after the second gets just the traffic that it can take.
        (_LINE.replace(capacity=[1, "none", 1]), "auto", "none"),
    ],
)
def test_the_result_does_not_depend_on_the_ranks(comm, model, way, ran):
    if comm.size > 3 and way != "scan":
        pytest.skip("the run grows with the ranks, and the scan has all of the steps")
    model = model.replace(customers=400_000 * comm.size + 7)
    result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size, sharing=way)
    if result is not None:
        assert_same_result(result, mpiqueue.run(model))
        assert result.attributes["sharing"] == (ran if comm.size > 1 else "none")


def test_a_wrong_guess_on_another_rank_is_found(comm):
    from mpiqueue.parallel.mpi import group_of

    # Every segment starts empty, except for the second rank's first.
    services = np.ones(16_384 * comm.size)
    services[16_384 - 200] = 900
    model = Tandem(arrivals="det:4", service=[services, "det:1"], capacity=1, record="all")
    case, found = model.prepare(), []
    for group in (group_of(comm), Group()):
        engine = case.description.engine(case, group)
        found.append(engine.advance(engine.start(range(1)), range(1), 0, case.customers))
    if comm.rank == 0:
        np.testing.assert_array_equal(*(tallies.paths["departure"] for tallies in found))
        np.testing.assert_allclose(*(tallies.sums["wait"] for tallies in found), rtol=1e-12)

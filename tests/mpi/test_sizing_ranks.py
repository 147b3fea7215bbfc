"""A search makes the same runs, and gives the same answer, on any ranks."""

import pytest

from mpiqueue import InputError, Network, size

MODEL = Network(arrivals="exp:1", service="exp:0.8", capacity=5)


@pytest.mark.mpi
def test_the_answer_does_not_depend_on_the_ranks(comm):
    question = {"vary": "capacity=1..4", "require": "loss<=0.2"}
    if (found := size(MODEL, comm=comm, **question)) is not None:
        shared, alone = found.as_dict(), size(MODEL, **question).as_dict()
        assert shared["value"] == 3
        assert (shared["tests"], shared["candidates"]) == (alone["tests"], alone["candidates"])


@pytest.mark.mpi
def test_a_bad_requirement_is_raised_on_every_rank(comm):
    with pytest.raises(InputError, match="unknown metric"):
        size(MODEL, comm=comm, vary="capacity=1..4", require="los<=0.2")

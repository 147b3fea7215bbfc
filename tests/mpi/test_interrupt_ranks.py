"""A signal that reaches one rank in the middle of a stride."""

import pytest
from interrupting import SLOW, asking_often, signal_within_a_stride
from support import assert_same_result

import mpiqueue
from mpiqueue.core.errors import Stopped

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", SLOW)
@asking_often()
def test_all_ranks_give_up_the_stride_and_resume(comm, eager, tmp_path, name):
    out = comm.bcast(tmp_path / "a.h5")
    with signal_within_a_stride(here=comm.rank == comm.size // 2), pytest.raises(Stopped):
        mpiqueue.run(SLOW[name], comm=comm, out=out)
    result = mpiqueue.run(SLOW[name], comm=comm, out=out)
    if comm.rank == 0:
        assert_same_result(result, mpiqueue.run(SLOW[name]))

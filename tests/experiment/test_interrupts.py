"""Stopping in the middle of a stride, however long that would take."""

import os
import signal
import threading

import pytest
from interrupting import SLOW, asking_often, signal_within_a_stride
from support import assert_same_result

import mpiqueue
from mpiqueue.core.errors import Stopped
from mpiqueue.experiment.stop import StopRequest


@pytest.mark.parametrize("at", [1, 2])
@pytest.mark.parametrize("name", SLOW)
@asking_often()
def test_an_abandoned_stride_leaves_the_path_unchanged(here, name, at):
    with signal_within_a_stride(at=at) as abandoned, pytest.raises(Stopped):
        mpiqueue.run(SLOW[name], out="a.h5")
    assert len(abandoned) == 1
    assert_same_result(mpiqueue.run(SLOW[name], out="a.h5"), mpiqueue.run(SLOW[name]))


def test_keyboard_interrupt_passes_through_a_kernel():
    """One round of this would take minutes."""
    model = mpiqueue.Network(service="exp:1e6", servers=10**6, queues=50)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        mpiqueue.run(model)
    assert mpiqueue.run(model.replace(customers=9)).estimate("wait", 1).estimate == 0


def test_ctrl_c_is_acknowledged_by_one_rank(capfd):
    for is_first_rank in (True, False):
        with StopRequest().listening(acknowledges=is_first_rank):
            signal.raise_signal(signal.SIGINT)
        assert ("stopping" in capfd.readouterr().err) == is_first_rank

"""The clock's two-word arithmetic, against Python's integers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiqueue.core.errors import Error
from mpiqueue.native.clock import new_epoch
from mpiqueue.streams.clock import RANGE, Clock

CLOCK = Clock(0, 1)
rows = st.lists(st.integers(0, RANGE), min_size=3, max_size=3).map(sorted)


@given(st.lists(st.tuples(rows, rows), min_size=1, max_size=5))
def test_time_goes_on_through_any_rebasing(steps):
    epoch, origins = new_epoch(2), np.zeros((2, 1), object)
    for step in steps:
        times, exact = np.array(step), np.array(step, object) + origins
        high, low = (part.astype(float) for part in (exact >> 62, exact % 2**62))
        np.testing.assert_array_equal(CLOCK.absolute(epoch, times), high * 2.0**62 + low)
        CLOCK.rebase(epoch, times)
        origins = exact[:, :1]
        assert times.tolist() == (exact - origins).tolist()


@pytest.mark.parametrize("time", [-1, RANGE + 1])
def test_a_time_beyond_the_range_is_refused(time):
    with pytest.raises(Error, match="passed the clock's range"):
        CLOCK.rebase(new_epoch(2), np.array([[1, 2], [3, time]]))

"""Times and rates with units."""

import pytest

from mpiqueue import InputError
from mpiqueue.core import units


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("3min", 180), ("1.5 h", 5400), ("0.1ms", 0.0001), ("2d", 172800), ("1e3us", 0.001), (7, 7)],
)
def test_a_time_is_in_seconds(text, seconds):
    assert units.time(text) == seconds


@pytest.mark.parametrize(("text", "rate"), [("180/h", 0.05), ("3 / min", 0.05), ("1e-2", 0.01)])
def test_a_rate_is_for_each_second(text, rate):
    assert units.rate(text) == rate


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (units.time, "3m", "unknown unit"),
        (units.time, "3/h", "such as 3h"),
        (units.rate, "3h", "such as 3/h"),
        (units.time, "1h30min", "finite number"),
        (units.time, "1e308d", "finite number"),
        (units.time, "inf", "finite number"),
    ],
)
def test_anything_else_is_refused(parse, text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)

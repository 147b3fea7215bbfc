"""The system's intervals must show the chance in how many customers reach each station."""

import numpy as np
import pytest

import mpiqueue
from mpiqueue import Network

#: Nobody waits, so all the error is in the routes: the response is 10 with probability 0.3.
SPLIT = [
    {"name": "a", "service": "det:0", "to": {"b": 0.3}},
    {"name": "b", "service": "det:10", "servers": 30},
]
#: Arrivals are a unit apart, and each is lost if the last one's service has not ended.
LOSSY = [
    {"name": "a", "service": "exp:2", "capacity": 1, "to": "b"},
    {"name": "b", "service": "det:0.1", "servers": 9},
]
LOST = np.exp(-1 / 2)


@pytest.mark.parametrize(
    ("stations", "metric", "variance"),
    [
        (SPLIT, "response", 100 * 0.3 * 0.7),
        (SPLIT, "response_within_5", 0.3 * 0.7),
        (LOSSY, "loss", LOST * (1 - LOST)),
        (LOSSY, "response_within_1000", LOST * (1 - LOST)),
    ],
)
def test_the_half_width_is_that_of_independent_customers(stations, metric, variance):
    model = Network(arrivals="det:1", station=stations, customers=50_000, within=[5, 1000])
    widths = [mpiqueue.run(model.replace(seed=x)).estimate(metric).half_width for x in range(8)]
    # Each is known to 13%, and so their mean to 4.5%.
    assert np.mean(widths) == pytest.approx(2.04 * (variance / 50_000) ** 0.5, rel=0.15)


def test_a_percentile_allows_for_the_share_who_take_each_way():
    stations = [SPLIT[0], SPLIT[1] | {"service": "uniform:low=10,high=20", "servers": 40}]
    model = Network(station=stations, customers=50_000, percentiles=73)
    widths = [
        mpiqueue.run(model.replace(seed=x)).estimate("response_p73").half_width for x in range(8)
    ]
    density = 0.3 / 10
    assert np.mean(widths) == pytest.approx(
        2.04 * (0.73 * 0.27 / 50_000) ** 0.5 / density, rel=0.15
    )

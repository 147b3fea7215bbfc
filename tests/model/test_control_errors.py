"""Controlled intervals must cover the errors that their own scatter does not show."""

import numpy as np
import pytest

import mpiqueue
from mpiqueue import ForkJoin, Network, Tandem


def misses(model, metric, place, truth, seeds):
    """Each seed's error, in half-widths."""
    runs = (mpiqueue.run(model.replace(seed=seed, controls="on")) for seed in range(seeds))
    found = [run.estimate(metric, place) for run in runs]
    return np.array([(x.estimate - truth) / x.half_width for x in found])


def branch(share, first, second, **keys):
    stations = [
        {"name": "a", "service": f"exp:{first}", "to": {"b": share}},
        {"name": "b", "service": f"exp:{second}"},
    ]
    return Network(station=stations, **keys)


def test_a_delay_stays_plain_if_hardly_anyone_waits():
    model = Tandem(arrivals="exp:1", service="exp:1e-5", customers=1e5, controls="on")
    result, plain = mpiqueue.run(model), mpiqueue.run(model.replace(controls="off"))
    assert "too few waits were seen" in " ".join(result.notes)
    assert result.estimate("response") == pytest.approx(plain.estimate("response"))


def test_so_it_does_if_breakdowns_are_rare():
    station = {"name": "q", "service": "exp:0.9", "failure": "exp:1e6", "repair": "exp:100"}
    result = mpiqueue.run(Network(station=[station], customers=1e5, controls="on"))
    assert "too few breakdowns were seen" in " ".join(result.notes)


@pytest.mark.parametrize("method", ["exact", "events"])
@pytest.mark.parametrize("place", ["b", "system"])
def test_a_station_that_few_visit_may_have_waits_that_the_run_missed(method, place):
    model, delay = branch(5e-4, 0.002, 20, customers=5e4, method=method), 20 / 0.99
    metric, truth = ("delay", delay) if place == "b" else ("response", 0.002 / 0.998 + 5e-4 * delay)
    assert np.abs(misses(model, metric, place, truth, 5)).max() < 2


def test_a_buffer_that_was_never_seen_full_still_shortens_the_queue():
    weights = 0.99 ** np.arange(701)
    model = Network(service="exp:0.99", capacity=700, customers=2e6)
    errors = misses(model, "length", 1, weights @ np.arange(701) / weights.sum(), 6)
    assert np.abs(errors).max() < 2


def test_the_gap_that_each_replication_cuts_off():
    model = branch(0.01, 0.5, 30, customers=2000, replications=300)
    assert np.abs(misses(model, "length", "b", 0.3 / 0.7, 1)).max() < 1.75


def test_the_bias_that_many_short_warm_ups_leave():
    model = ForkJoin(arrivals="exp:1", service="exp:0.5", branches=2, controls="on")
    brief, settled = (
        mpiqueue.run(model.replace(**keys, replications=50_000)).estimate("response")
        for keys in ({"customers": 60}, {"customers": 135, "warmup": 100})
    )
    assert brief.half_width > 1.5 * settled.half_width
    assert abs(brief.estimate - 11.5 / 8) < brief.half_width


def test_a_slope_that_one_batch_decides_is_not_used():
    # This seed draws the long service once.
    mean, square = 1 + 99 * 3e-6, 1 + 9999 * 3e-6
    service = "discrete:values=1/100,probs=0.999997/0.000003"
    model = Tandem(arrivals=f"exp:{2 * mean}", service=service, customers=3e5, seed=6)
    found = mpiqueue.run(model.replace(controls="on")).estimate("wait", 1)
    assert abs(found.estimate - square / mean / 2) < found.half_width

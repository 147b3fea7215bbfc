"""Confidence intervals, warm-up, percentiles, and the cautions that go with them."""

import math

import numpy as np
import pytest
from scipy import stats

import mpiqueue
from mpiqueue import Tandem
from mpiqueue.stats import intervals


def mm1(traffic, **options):
    return Tandem(arrivals="exp:1", service=f"exp:{traffic}", **options)


@pytest.mark.parametrize(
    ("traffic", "options"),
    [
        (0.5, {"customers": 50_000}),
        (0.9, {"customers": 10**6}),
        (0.9, {"customers": 60_000, "replications": 16}),
    ],
)
def test_95_percent_intervals_cover_mm1_truth(traffic, options):
    runs, delay = 300, traffic / (1 - traffic)
    truth = {"wait": traffic * delay, "length": delay, "utilisation": traffic}
    truth |= {"delay_p50": delay * math.log(2), "delay_p99": delay * math.log(100)}
    covered = dict.fromkeys(truth, 0)
    for seed in range(runs):
        result = mpiqueue.run(mm1(traffic, seed=seed, stats="percentiles", **options))
        for metric, value in truth.items():
            found = result.estimate(metric, 1)
            covered[metric] += abs(found.estimate - value) <= found.half_width
    low, high = stats.binom(runs, 0.95).interval(0.999)
    assert all(low <= count <= high for count in covered.values()), covered


def test_percentiles_are_within_1_percent_of_the_samples_own():
    model = Tandem(arrivals="exp:1", service=["det:0.7", "lognormal:0.5,scv=4"], customers=2e5)
    result = mpiqueue.run(model.replace(stats="percentiles", record="all", warmup=0))
    delays = np.diff(result["departure"][0], axis=1)[:, 0]
    for percent in (50, 90, 95, 99, 99.9, 99.99):
        expected = np.percentile(delays, percent, method="inverted_cdf")
        assert result.estimate(f"delay_p{percent}", 2).estimate == pytest.approx(expected, rel=0.01)


def test_a_percentile_with_too_few_customers_beyond_it_has_no_interval():
    result = mpiqueue.run(mm1(0.5, customers=1e5, stats="percentiles"))
    assert result.estimate("delay_p99", 1).half_width > 0
    assert math.isnan(result.estimate("delay_p99.99", 1).half_width)
    assert any("fewer than 10 customers beyond" in note for note in result.notes)


def test_correlated_batches_are_reported_and_sound_ones_are_not():
    assert "too correlated" in mpiqueue.run(mm1(0.99, customers=1e6)).notes[0]
    assert mpiqueue.run(mm1(0.9, customers=4e6)).notes == []
    assert mpiqueue.run(mm1(0.5, customers=1e5, queues=1000)).notes == []


def test_the_correlation_test_has_power_and_keeps_its_level():
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((2000, 32, 1))
    assert sum(intervals.correlated(series)[0] for series in noise) <= stats.binom(2000, 0.005).isf(
        1e-3
    )
    assert np.mean([intervals.correlated(series.cumsum(axis=0))[0] for series in noise]) > 0.9


def test_the_automatic_warm_up_is_whitts():
    # 800 mean service times at traffic 0.9, in which 720 customers arrive.
    assert mm1(0.9).prepare().warmup == pytest.approx(720, abs=1)
    assert Tandem().prepare().warmup == 0
    short = mpiqueue.run(mm1(0.99, customers=1000))
    assert short.attributes["warmup"] == 500
    assert any("warm-up stops at half" in note for note in short.notes)


@pytest.mark.parametrize("initial", [0, 200])
def test_the_automatic_warm_up_removes_the_bias_of_the_start(initial):
    model = mm1(0.9, customers=8000, replications=20_000, initial=initial)
    cold, warm = (mpiqueue.run(model.replace(warmup=w)).estimate("wait", 1) for w in (0, "auto"))
    assert abs(cold.estimate - 8.1) > 2 * cold.half_width
    assert abs(warm.estimate - 8.1) < 2 * warm.half_width


def test_an_overloaded_queue_is_named_and_gets_no_claim():
    service = ["exp:0.5", "exp:1", "exp:0.5"]
    result = mpiqueue.run(
        Tandem(arrivals="exp:1", service=service, customers=1e5, stats="percentiles")
    )
    assert any("traffic at queue 2 is 1 or more" in note for note in result.notes)
    for metric, place in (("wait", 2), ("delay_p99", 2), ("length", 2), ("response", "system")):
        found = result.estimate(metric, place)
        assert math.isnan(found.half_width), found
        assert math.isnan(found.theory), found
    assert result.estimate("wait", 1).half_width > 0
    assert result.estimate("wait", 3).half_width > 0


def test_an_infinite_mean_gets_no_claim_but_its_percentiles_do():
    model = Tandem(
        arrivals="exp:1", service="pareto:0.5,shape=1.8", customers=1e5, stats="percentiles"
    )
    result = mpiqueue.run(model)
    assert any("makes the mean wait at queue 1 infinite" in note for note in result.notes)
    assert math.isnan(result.estimate("wait", 1).half_width)
    assert result.estimate("wait", 1).theory == math.inf
    assert result.estimate("wait_p90", 1).half_width > 0


@pytest.mark.parametrize("service", ["det:1", "bernoulli:1", "pareto:1,shape=1.5"])
@pytest.mark.parametrize("arrivals", [None, "det:1", "bernoulli:2"])
@pytest.mark.parametrize("customers", [1, 300])
def test_degenerate_runs_summarise_without_a_warning(service, arrivals, customers):
    model = Tandem(arrivals=arrivals, service=service, queues=2, customers=customers, stats="all")
    assert "makespan" in str(mpiqueue.run(model))


def test_a_percentile_at_a_fixed_service_time_is_within_its_interval():
    model = Tandem(arrivals="exp:1", service="det:0.3", customers=1e6, stats="percentiles")
    result = mpiqueue.run(model)
    median = result.estimate("delay_p50", 1)
    assert abs(median.estimate - 0.3) <= median.half_width <= 0.008 * 0.3
    # Where the law is smooth, the bins cost the interval nothing.
    tail = result.estimate("delay_p90", 1)
    assert tail.half_width < 0.002 * tail.estimate


@pytest.mark.parametrize("model", [Tandem, mpiqueue.ForkJoin])
def test_arrivals_of_infinite_variance_put_the_flows_intervals_in_doubt(model):
    for shape, doubted in ((1.5, True), (2.5, False)):
        run = model(arrivals=f"pareto:1,shape={shape}", service="exp:0.5", customers=1e4)
        assert any("throughputs" in note for note in mpiqueue.run(run).notes) == doubted

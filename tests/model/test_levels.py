"""Service levels, and percentiles of the user's choice."""

import math

import numpy as np
import pytest
from scipy import stats
from support import z_score

from mpiqueue import ForkJoin, InputError, Network, Sweep, Tandem, run
from mpiqueue.planning import plan

TARGETS = [0, 1, 2.5]


def levels(result, time, place):
    return [result.estimate(f"{time}_within_{target}", place).estimate for target in TARGETS]


def shares(times, among=None):
    return [(np.round(times, 6) <= target).sum() / (among or times.size) for target in TARGETS]


@pytest.mark.parametrize(
    ("queues", "customers", "replications"),
    [(2, 5000, 1), (2, 150, 37), (40, 70, 1), (40, 9000, 2)],
)
def test_a_series_counts_exactly_in_every_layout(isa, queues, customers, replications):
    service = ["det:0.5", "det:1", f"det:1.5,repeat={queues - 1}"]
    keys = {"customers": customers, "replications": replications, "warmup": 0, "record": "all"}
    result = run(
        Tandem(arrivals="discrete:values=0.5/1/4", service=service, within=TARGETS, **keys)
    )
    left = result["departure"]
    for queue, mean in (2, 1), (3, 1.5):
        waits = left[..., queue - 1] - left[..., queue - 2] - mean
        assert levels(result, "wait", queue) == pytest.approx(shares(waits), abs=1e-12)
    assert levels(result, "wait", queues + 1)[0] == pytest.approx(
        1 if queues > 2 else shares(waits)[0]
    )


@pytest.mark.parametrize(("branches", "replications"), [(2, 1), (3, 40), (50, 1)])
@pytest.mark.parametrize("quorum", [None, 2])
def test_a_fork_join_queue_counts_exactly(isa, branches, replications, quorum):
    keys = {"customers": 300, "replications": replications, "warmup": 0, "record": "all"}
    model = ForkJoin(
        arrivals="det:1.5", service="bernoulli:1", branches=branches, quorum=quorum, **keys
    )
    result = run(model.replace(within=TARGETS))
    arrivals, left = 1.5 * np.arange(1, 301), result["departure"]
    np.testing.assert_array_equal(left, run(model)["departure"])
    assert levels(result, "response", "system") == pytest.approx(shares(left[..., -1] - arrivals))
    free = np.pad(left[:, :-1, branches - 1], [(0, 0), (1, 0)])
    assert levels(result, "wait", branches) == pytest.approx(shares(np.maximum(free - arrivals, 0)))


@pytest.mark.parametrize("customers", [3000, 140_000])
@pytest.mark.parametrize("capacities", [(3,), (3, 2)])
def test_a_network_counts_the_lost_as_late(isa, customers, capacities):
    """Arrivals every 1, and services of 1.25 and then 1.5, against a plain loop."""
    means = [1.25, 1.5][: len(capacities)]
    service = [f"det:{mean}" for mean in means]
    keys = {"capacity": capacities, "customers": customers, "warmup": 0, "within": TARGETS}
    result = run(Network(arrivals="det:1", service=service, **keys))
    flow = [(float(k), float(k)) for k in range(1, customers + 1)]
    for station, (mean, capacity) in enumerate(zip(means, capacities, strict=True), 1):
        served, waits = [], []
        for entry, now in flow:
            if len(served) < capacity or served[-capacity][1] <= now:
                waits.append(max(served[-1][1] - now, 0) if served else 0)
                served.append((entry, now + waits[-1] + mean))
        assert levels(result, "wait", station) == pytest.approx(shares(np.array(waits), len(flow)))
        flow = served
    responses = np.array([left - entry for entry, left in flow])
    assert levels(result, "response", "system") == pytest.approx(shares(responses, customers))


def test_responses_are_counted_at_every_way_out():
    stations = [
        {"name": "a", "service": "det:1", "servers": 50, "to": {"b": 0.3}},
        {"name": "b", "service": "det:1", "servers": 50},
    ]
    result = run(Network(station=stations, customers=2e5, within="0.5,1,2"))
    found = [result.estimate(f"response_within_{target}") for target in (0.5, 1, 2)]
    assert (found[0].estimate, found[2].estimate) == (0, 1)
    assert abs(z_score(found[1], 0.7)) < 4


def test_erlang_c_is_beside_a_call_centres_level():
    # 100 calls in 30 minutes, of 3 minutes each, and 14 agents: 88.8% within 20 seconds.
    model = Network(arrivals="exp:18", service="exp:180", servers=14, within="0,20s", customers=2e6)
    result = run(model)
    queued = stats.poisson.pmf(14, 10) * 14 / 4
    late = queued / (queued + stats.poisson.cdf(13, 10))
    for metric, truth in (
        ("wait_within_0", 1 - late),
        ("wait_within_20", 1 - late * math.exp(-4 / 9)),
    ):
        found = result.estimate(metric, 1)
        assert (found.theory, found.theory_exact) == (pytest.approx(truth), True)
        assert abs(z_score(found, truth)) < 4
    assert round(truth, 3) == 0.888


@pytest.mark.parametrize(
    ("model", "claims"),
    [
        (Tandem(arrivals="exp:1", service=["exp:0.5", "exp:0.7"]), 9),
        (Tandem(arrivals="erlang:1,k=3", service="exp:0.7"), 6),
        (Tandem(arrivals="exp:1", service="det:0.7"), 1),
        (ForkJoin(arrivals="h2:2,scv=2", branches=2), 6),
        (Network(arrivals="exp:1", service="exp:2.7", servers=3, capacity=8), 3),
        (Network(arrivals="exp:1", service="lognormal:2,scv=2", servers=3, capacity=3), 3),
        (Network(arrivals="exp:1", service="det:0.7"), 1),
    ],
)
def test_every_exact_level_agrees_with_its_estimate(model, claims):
    result = run(model.replace(within=TARGETS, customers=1e6))
    known = [x for x in result.estimates() if "_within_" in x.metric and x.theory_exact]
    assert len(known) == claims
    for found in known:
        if found.metric == "response_within_0":
            assert found.estimate == pytest.approx(found.theory, abs=1e-5)
        else:
            assert abs(z_score(found, found.theory)) < 4.5, found


def test_a_level_that_nobody_missed_or_that_has_no_steady_state_gets_no_interval():
    result = run(Tandem(arrivals="exp:1", service="exp:0.5", within=100, customers=1e5))
    assert result.estimate("wait_within_100", 1).estimate == 1
    assert math.isnan(result.estimate("wait_within_100", 1).half_width)
    assert "Nobody missed the target at queue 1" in " ".join(result.notes)
    result = run(Tandem(arrivals="exp:1", service="exp:1.1", within=100, customers=1e4))
    assert math.isnan(result.estimate("wait_within_100", 1).half_width)


def test_a_level_can_be_planned_and_made_precise():
    keys = {"within": 5, "precision": 0.002, "precision_of": "wait_within_5"}
    model = Tandem(arrivals="exp:1", service="exp:0.8", **keys)
    truth, result = 1 - 0.8 * math.exp(-5 / 4), run(model)
    assert plan(model).mean == pytest.approx(truth)
    assert 0.001 < result.estimate("wait_within_5", 1).half_width <= 0.002
    assert abs(z_score(result.estimate("wait_within_5", 1), truth)) < 4
    with pytest.raises(InputError, match="needs --within 5"):
        run(model.replace(within=None))


@pytest.mark.parametrize("kind", [Tandem, Network, ForkJoin])
def test_percentiles_of_ones_own(kind):
    one = {"branches": 1} if kind is ForkJoin else {}
    model = kind(
        arrivals="exp:1", service="exp:0.5", percentiles="80,99.5,10", customers=1e6, **one
    )
    results = run(Sweep(model, grid={"service": ["exp:0.5", "exp:0.6"]}))
    assert [x for x in results[0]["metric"] if x.startswith("wait_p")] == [
        "wait_p10",
        "wait_p80",
        "wait_p99.5",
    ]
    for percent in 10, 80, 99.5:
        truth = -math.log(1 - percent / 100)
        assert abs(z_score(results[0].estimate(f"response_p{percent}"), truth)) < 4
        found = results.difference(2, 1, f"delay_p{percent}", 1)
        assert abs(found.estimate - truth / 2) < 2 * found.half_width


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"within": "-1"}, "must not be negative"),
        ({"within": "20sec"}, "unknown unit"),
        ({"within": list(range(40))}, "from 1 to 32"),
        ({"percentiles": "0.95"}, "the 95th is 95"),
        ({"percentiles": "100"}, "less than 100"),
    ],
)
def test_bad_requests(keys, cause):
    with pytest.raises(InputError, match=cause):
        Tandem(**keys)

"""The event engine's samplers, and its agreement with the recursions and with itself."""

import numpy as np
import pytest
import random_networks
from scipy import stats

import mpiqueue
from mpiqueue import Network
from mpiqueue.native import events
from mpiqueue.parallel.group import Group
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.text import parse_law

BUSY = Network(**random_networks.BUSY, customers=3000, warmup=100, replications=5)
CLOCK = Clock.for_means([1e-3])


def sample(law, words):
    return CLOCK.time(events.sample(parse_law(law).sampler(CLOCK), np.asarray(words, np.uint64)))


@pytest.mark.parametrize(
    ("law", "truth", "error"),
    [
        ("exp:2", stats.expon(scale=2), 1e-8),
        ("gamma:2,scv=0.5", stats.gamma(2), 1e-5),
        ("uniform:1", stats.uniform(0, 2), 1e-6),
        ("lognormal:1,scv=3", stats.lognorm(np.log(4) ** 0.5, scale=0.5), 1e-5),
    ],
)
def test_a_word_gives_its_quantile(law, truth, error, isa):
    words = np.random.default_rng(1).integers(0, 2**64, 5000, np.uint64)
    assert sample(law, words) == pytest.approx(truth.ppf(words / 2.0**64), rel=error, abs=error)
    beyond = (np.uint64(1) << np.arange(12, 63, dtype=np.uint64)) + np.uint64(1)
    assert sample(law, ~beyond) == pytest.approx(truth.isf(beyond / 2.0**64), rel=10 * error)
    ends = sample(law, [0, 2**63 - 1, 2**63, 2**64 - 1])
    assert ends[0] == pytest.approx(0, abs=1e-4)
    assert ends[1:3] == pytest.approx(truth.median(), rel=error)


@pytest.mark.parametrize(
    "law",
    [
        "h2:1,scv=4",
        "onoff:batch=3,gap=0.5,idle=2",
        "bernoulli:1",
        "discrete:values=1/2/7,probs=0.5/0.3/0.2",
    ],
)
def test_other_laws_have_their_tails(law):
    times = sample(law, np.random.default_rng(2).integers(0, 2**64, 10**5, np.uint64))
    for point in (0.1, 0.75, 1.5, 4):
        assert (times > point).mean() == pytest.approx(parse_law(law).survival(point), abs=0.0064)


def test_a_time_between_ticks_keeps_its_mean():
    words = np.random.default_rng(3).integers(0, 2**64, 10**4, np.uint64)
    assert CLOCK.ticks(sample(f"det:{1 / 3}", words)).mean() == pytest.approx(1e9 / 3, abs=0.02)


def on_traces(rng, shape):
    def times(high):
        return rng.integers(0, high, 400) if shape == "ties" else rng.uniform(0, high, 400).round(6)

    def source(**keys):
        return {"arrivals": times(4).cumsum(), "size": times(3), **keys}

    if shape == "merges":
        stations = [
            {"name": "a", "servers": 2, "capacity": 3, "slots": ["b", "c", "c"], "cycle": 5},
            {"name": "b", "scale": 1.5, "to": "c"},
            {"name": "c", "servers": 3, "capacity": 4, "scale": 2},
        ]
        return {"source": [source(to="a"), source(slots=["a", "c"])], "station": stations}
    stations = [
        {"name": "a", "service": times(4), "capacity": 2, "to": "b"},
        {"name": "b", "to": "c"},
        {"name": "c", "service": times(9), "servers": 2, "capacity": 3},
    ]
    return {"source": source(), "station": stations}


@pytest.mark.parametrize("shape", ["ties", "series", "merges"])
def test_the_engines_agree_on_traces(shape):
    for seed in range(3):
        model = Network(**on_traces(np.random.default_rng(seed), shape), stats="all")
        ours, theirs = mpiqueue.run(model.replace(method="events")), mpiqueue.run(model)
        assert theirs.attributes["engine"] == "feedforward"
        for name in ("arrived", "served", "lost", "inside", "wait_histogram", "delay_histogram"):
            assert ours[name].tolist() == theirs[name].tolist(), name
        for metric in ("wait", "delay", "response", "loss", "length", "utilisation", "throughput"):
            found = [x["estimate"][x["metric"].tolist().index(metric)] for x in (ours, theirs)]
            np.testing.assert_array_equal(*found, metric)
        np.testing.assert_allclose(
            ours["length_probability"], theirs["length_probability"], atol=1e-12
        )


def test_a_first_station_has_the_same_random_times_in_both_engines():
    model = Network(service="gamma:2.5,scv=2", servers=3, capacity=8, customers=5000, warmup=100)
    waits = [mpiqueue.run(model.replace(method=x)).estimate("wait", 1) for x in ("events", "exact")]
    assert waits[0].estimate == waits[1].estimate


def test_a_seed_keeps_its_sample_path(isa):
    """Whatever the instruction set, and whatever else is tallied."""
    for stats_ in ((), "all"):
        result = mpiqueue.run(BUSY.replace(stats=stats_))
        assert result["served"][0].tolist() == [
            3445,
            3446,
            1492,
            1953,
            1492,
            1954,
            1046,
            1954,
            3000,
        ]
        assert result.estimate("response", "system").estimate == 1.5586748468758622


def test_replications_do_not_depend_on_their_company():
    case = BUSY.prepare()
    engine = BUSY.engine(case, Group())

    def delays(chosen):
        state = engine.start(chosen)
        parts = [engine.advance(state, chosen, *span) for span in ((0, 100), (100, 2900))]
        return parts[1].sums["delay"].tolist()

    assert delays(range(5)) == [row for own in range(5) for row in delays(range(own, own + 1))]


def test_a_run_that_goes_on_counts_each_customer_once():
    model, only = BUSY.replace(replications=1), range(1)
    short, long = (model.case_of(n, model.load()) for n in (1000, 3000))

    def counted(*cases):
        state, done, total = None, 0, 0
        for case in cases:
            engine = model.engine(case, Group())
            if state is None:
                state, done = engine.start(only), 100
                engine.advance(state, only, 0, done)
            sums = engine.advance(state, only, done, case.customers - done).sums
            done, total = (
                case.customers,
                total + np.dstack([sums["counted"], sums["delay"][..., :1]]),
            )
        return total.tolist()

    assert counted(short, long) == counted(long)

"""Queues in series against the plain recursion, in one process."""

import itertools

import numpy as np
import plain_tandem
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import assert_same_result, slices_of

import mpiqueue
from mpiqueue import Tandem
from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import available
from mpiqueue.native.scan import time_at_lengths
from mpiqueue.native.tandem import TandemKernel


@settings(max_examples=60)
@given(model=plain_tandem.tandems(), size=st.sampled_from([None, 1, 7, 128, 1000, 2048, 2049]))
def test_equals_the_plain_recursion(isa, model, size):
    with slices_of(size):
        plain_tandem.check(model, mpiqueue.run(model))


def test_instruction_sets_and_slices_agree_on_a_long_run(monkeypatch):
    # Long enough for every law to take its rare, careful path several times.
    service = ["exp:0.6", "h2:0.7,scv=4", "lognormal:0.8,scv=2", "bernoulli:0.9"]
    model = Tandem(arrivals="exp:1", service=service, customers=4e6, record="1e5,3e6", stats="all")
    results = []
    for isa, size in zip(available(), [None, 100_000, 5000], strict=False):
        monkeypatch.setenv("MPIQUEUE_ISA", isa)
        with slices_of(size):
            results.append(mpiqueue.run(model))
    for result in results:
        assert_same_result(results[-1], result)


@pytest.mark.parametrize(
    ("service", "record"),
    [
        (["exp:1,repeat=60"], "all"),
        (["bernoulli:0.7,repeat=60"], [1, 4500]),
        # Scanned queues before and after, and times that pass 2^52 ticks on the way.
        (["det:1.2e6", "h2:1,scv=9,repeat=60", "bernoulli:1,repeat=60", "exp:1"], 4000),
    ],
)
def test_a_long_series_on_the_diagonal(monkeypatch, service, record):
    # One slice of four tiles, the first and the last with ghosts.
    model = Tandem(service=service, record=record, customers=6400, warmup=70)
    results = []
    for isa in available():
        monkeypatch.setenv("MPIQUEUE_ISA", isa)
        results.append(mpiqueue.run(model))
        assert_same_result(results[0], results[-1])
    plain_tandem.check(model, results[-1])


def test_times_stay_exact_on_either_side_of_what_a_double_holds(isa):
    # 2^52 ticks pass after 4,500 customers.
    model = Tandem(service=["exp:1e6", "exp:1", "exp:1e6"], customers=9000, record="all")
    with slices_of(2048):
        plain_tandem.check(model, mpiqueue.run(model))


def test_replications_side_by_side_stay_exact_past_what_a_double_holds(isa):
    # In some lanes, the long service of the second queue passes 2^52 ticks on the way.
    service = ["exp:1", "discrete:1e8,values=0/0/0/0/0/0/0/0/0/1", "exp:1"]
    model = Tandem(service=service, customers=140, warmup=30, replications=16, record="all")
    plain_tandem.check(model, mpiqueue.run(model))


def test_full_tiles_count_into_the_same_bins_as_padded_ones(isa):
    # The second replication has slices of over 2^16 customers, nearly all with one delay.
    service = ["det:0.01", "bernoulli:0.3", "exp:0.9"]
    model = Tandem(arrivals="exp:1", service=service, customers=3e5, replications=2, percentiles=9)
    with slices_of(1000):
        padded = mpiqueue.run(model)
    with slices_of(100_000):
        assert_same_result(mpiqueue.run(model), padded)


@pytest.mark.parametrize("longest", [1, 5, 300, 2000])
def test_the_time_at_each_length(isa, longest):
    # Batches, ties, and a queue that grows to about 1,000 and empties again.
    rng = np.random.default_rng(1)
    arrivals = (rng.integers(0, 3, 4000) * np.repeat([2, 1, 9, 3], 1000)).cumsum()
    services = rng.integers(0, 5, 4000) * np.repeat([1, 5, 0, 1], 1000)
    departures = mpiqueue.departures(arrivals, services[:, None])[:, 0].astype(np.int64)
    found = time_at_lengths(arrivals, np.append(np.zeros(longest, np.int64), departures), 0)
    ended = np.minimum(departures, arrivals[-1])
    np.testing.assert_array_equal(found, plain_tandem.time_at_lengths(arrivals, ended, 0, longest))
    assert found[min(longest, 400)] > 0


def test_a_replication_is_the_same_alone_or_among_many():
    few, many = (mpiqueue.run(Tandem(customers=3000, replications=r)) for r in (2, 100))
    np.testing.assert_array_equal(few["departure"], many["departure"][:2])
    assert len(np.unique(many["departure"][:, -1, -1])) == 100


def test_more_queues_or_customers_leave_the_earlier_ones_alone():
    small = mpiqueue.run(Tandem(customers=50, queues=3, record="all"))
    large = mpiqueue.run(Tandem(customers=5000, queues=40, record="all"))
    np.testing.assert_array_equal(small["departure"], large["departure"][:, :50, :3])


def test_typed_decimals_are_exact_and_ties_are_real():
    result = mpiqueue.run(Tandem(arrivals="det:0.1", service="det:0.1", queues=3, customers=1e6))
    assert result["departure"][0, -1].tolist() == [100000.1, 100000.2, 100000.3]
    assert not result["wait_moment"].any()


def test_rounding_to_ticks_does_not_drift():
    result = mpiqueue.run(Tandem(service="det:0.333333333333333", customers=3e6))
    assert result["departure"][0, -1, 0] == pytest.approx(1e6, abs=2e-7)


def test_a_run_outlasts_the_range_of_the_clock():
    # 10^14 ticks a customer, so 2^63 ticks pass every 92,000 customers.
    model = Tandem(arrivals="det:1e8", service=["det:1", "det:5e7"], customers=1e6, record=500_000)
    result = mpiqueue.run(model)
    expected = [[k * 10**8 + 1, k * 10**8 + 50_000_001] for k in (500_000, 10**6)]
    np.testing.assert_allclose(result["departure"][0], expected, rtol=4e-16)
    assert result.estimate("response").estimate == pytest.approx(50_000_001, rel=1e-12)


def test_wide_times_take_the_careful_path_and_stay_exact(isa):
    model = Tandem(arrivals="exp:9e7", service=["exp:0.9", "exp:5e7"], customers=700, warmup=0)
    plain_tandem.check(model, mpiqueue.run(model))


def test_a_draw_too_long_for_the_clock_is_an_error():
    model = Tandem(arrivals="exp:1e8", service=["exp:1", "lognormal:5e7,scv=1e6"], customers=1e5)
    with pytest.raises(mpiqueue.Error, match="clock's limit"):
        mpiqueue.run(model)


def test_means_follow_from_the_sample_path():
    model = Tandem(
        arrivals="exp:1", service="exp:0.8,repeat=2", customers=3000, warmup=0, stats="all"
    )
    result, case = mpiqueue.run(model), model.prepare()
    times, services = (case.clock.time(x.astype(float)) for x in plain_tandem.simulate(case, 0))
    end = times[-1, 2]
    assert result.estimate("utilisation", 2).estimate == pytest.approx(services[:, 1].sum() / end)
    assert result.estimate("throughput").estimate == pytest.approx(3000 / end)
    assert result.estimate("makespan").estimate == end
    assert result.estimate("wait").estimate == pytest.approx(
        (times[:, 2] - times[:, 0] - services.sum(axis=1)).mean()
    )
    # Little's law gives the same lengths as the merge of arrivals and departures.
    lengths = [result.estimate("length", place).estimate for place in (1, 2, "system")]
    np.testing.assert_allclose(result["length_probability"] @ result["length"], lengths)


def test_smoothed_gap_is_equation_4_5():
    result = mpiqueue.run(Tandem(customers=9, queues=30, record=4, stats="gaps", replications=3))
    assert result["customer"].tolist() == [4, 5, 8, 9]
    assert result["gap_customer"].tolist() == [4, 8]
    early, late = result["departure"][1, :2]
    third = sum(((late[j] - early[j]) / (j + 1) ** 0.5) ** 3 for j in range(30)) / 30
    assert result["smoothed_gap_moment"][1, 0, 2] == pytest.approx(third)


@given(st.data(), st.integers(0, 30), st.integers(1, 4), st.sampled_from([np.float64, np.int32]))
def test_departures_from_arrays(data, customers, queues, dtype):
    values = st.floats(0, 1e3) if dtype is np.float64 else st.integers(0, 1000)
    arrivals = np.sort(data.draw(arrays(dtype, customers, elements=values))) - 5
    services = data.draw(arrays(dtype, (customers, queues), elements=values))
    last, expected = [-np.inf] * queues, []
    for time, row in zip(arrivals, services, strict=True):
        for queue in range(queues):
            last[queue] = time = max(last[queue], time) + row[queue]
        expected.append(list(last))
    assert mpiqueue.departures(arrivals, services).tolist() == expected
    assert mpiqueue.departures(arrivals, services[:, 0]).tolist() == [row[0] for row in expected]


@pytest.mark.parametrize(
    ("arrivals", "services", "words"),
    [
        ([0, 2, 1], [1, 1, 1], r"arrivals\[2\] is before arrivals\[1\]"),
        ([0, 1], [[1, 1], [1, -1]], r"services\[1, 1\] is negative"),
        ([0, np.nan], [1, 1], r"arrivals\[1\] is not finite"),
        ([0, 1], [1, 1, 1], "shapes"),
        (["a"], [1], "real numbers"),
        ([0, 1], [2**62, 2**62], "overflow"),
    ],
)
def test_departures_refuses_bad_arrays(arrivals, services, words):
    with pytest.raises(mpiqueue.InputError, match=words):
        mpiqueue.departures(arrivals, services)


@pytest.mark.parametrize("arrivals", [None, "exp:1.1"])
@pytest.mark.parametrize("ends", [(120, 240), (120, 245, 260), (1, 130, 249, 251, 370)])
def test_a_slice_can_go_through_the_queues_in_bands(isa, arrivals, ends):
    """Long bands of one law go by the diagonal, which leaves the slice in a layout of its own."""
    laws = ["exp:1,repeat=247", "det:0.5,repeat=3", "exp:0.9,repeat=120"]
    model = Tandem(arrivals=arrivals, service=laws, customers=3 * 2048 + 77, warmup=0)
    case, departures = model.prepare(), []
    for bands in ((0, 371), (0, *ends, 371)):
        laws = Samplers(case.samplers), model.law_of_stage()
        kernel = TandemKernel(*laws, model.seed, 0, alone=128, largest=model.customers)
        kernel.attach(range(1), np.zeros((1, 371), np.int64))
        kernel.tally_into({name: np.zeros((1, 371, 4)) for name in ("wait", "delay")}, {})
        kernel.select(5, model.customers - 5, np.arange(5, model.customers, 61))
        for band in itertools.pairwise(bands):
            kernel.run_stages(*band)
        departures.append(kernel.departures)
    assert departures[0].all()
    np.testing.assert_array_equal(*departures)

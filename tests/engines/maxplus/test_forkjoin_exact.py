"""Fork-join queues against the plain recursion, in one process."""

import numpy as np
import plain_forkjoin
import pytest
from hypothesis import given, settings
from support import assert_same_result, command

import mpiqueue
from mpiqueue import ForkJoin
from mpiqueue.native.library import available


@settings(max_examples=30)
@given(model=plain_forkjoin.forkjoins())
def test_equals_the_plain_recursion(isa, model):
    plain_forkjoin.check(model, mpiqueue.run(model))


@pytest.mark.parametrize("quorum", [None, 1, 5000])
def test_ten_thousand_branches(quorum):
    model = ForkJoin(branches=10_000, quorum=quorum, customers=20, warmup=3, record="all")
    plain_forkjoin.check(model, mpiqueue.run(model))
    assert model.memory(model.replace(customers=1e9, record=()).prepare())[0] < 20e6


@pytest.mark.parametrize("quorum", [None, 2])
def test_whole_tiles_along_one_run(isa, quorum):
    service = ["exp:1", "det:0.5", "bernoulli:1"]
    model = ForkJoin(service=service, quorum=quorum, customers=140_000, record="5000,70001")
    plain_forkjoin.check(model, mpiqueue.run(model))


def test_instruction_sets_agree_on_a_long_run(monkeypatch):
    service = ["exp:0.6", "h2:0.7,scv=4", "lognormal:0.8,scv=2"]
    model = ForkJoin(arrivals="exp:1", service=service, customers=2e6, record=1e5, stats="all")
    results = []
    for isa in available():
        monkeypatch.setenv("MPIQUEUE_ISA", isa)
        results.append(mpiqueue.run(model))
        assert_same_result(results[0], results[-1])


def test_more_branches_or_a_quorum_leave_the_other_branches_alone():
    few = mpiqueue.run(ForkJoin(branches=3, customers=500, record="all"))
    many = mpiqueue.run(ForkJoin(branches=100, quorum=7, customers=500, record="all"))
    np.testing.assert_array_equal(few["departure"][..., :3], many["departure"][..., :3])


def test_one_branch_is_one_queue():
    options = {"arrivals": "exp:2", "service": "exp:1", "customers": 5000, "record": "all"}
    branch = mpiqueue.run(ForkJoin(branches=1, **options))
    queue = mpiqueue.run(mpiqueue.Tandem(**options))
    np.testing.assert_array_equal(branch["departure"][..., 1:], queue["departure"])
    for metric in ("response", "length", "throughput", "makespan"):
        assert branch.estimate(metric).estimate == pytest.approx(queue.estimate(metric).estimate)
    assert branch.estimate("join_wait").estimate == 0


def test_a_run_outlasts_the_range_of_the_clock():
    model = ForkJoin(arrivals="det:1e8", service=["det:1", "det:5e7"], customers=2e5)
    result = mpiqueue.run(model)
    assert result["departure"][0, 0].tolist() == [2e13 + 1, 2e13 + 5e7, 2e13 + 5e7]
    assert result.estimate("join_wait", 1).estimate == pytest.approx(5e7 - 1, rel=1e-12)


@pytest.mark.parametrize("stats", ["", "moments"])
def test_the_wait_for_the_join_is_exact_beside_a_huge_backlog(stats):
    # The slow branch's delays add up to far more than 2^64 ticks.
    service = ["det:1", "det:70000000.001", "det:7e7"]
    model = ForkJoin(arrivals="det:2", service=service, customers=50_000, warmup=0, stats=stats)
    result = mpiqueue.run(model)
    waits = [result.estimate("join_wait", branch).estimate for branch in (1, 2, 3)]
    jobs = 25_000.5
    assert waits[1] == 0
    assert waits == pytest.approx([69999998.001 * jobs + 1, 0, 0.001 * jobs], rel=1e-12)


def test_traces_give_the_times_worked_out_by_hand(here):
    (here / "x.csv").write_text("t,a,b\n0,3,1\n1,1,1\n2,0.5,4\n10,1,2\n")
    service = ["trace:x.csv,column=a", "trace:x.csv,column=b"]
    model = ForkJoin(arrivals="trace:x.csv,column=t", service=service, record="all")
    result = mpiqueue.run(model)
    assert result["departure"][0].tolist() == [[3, 1, 3], [4, 2, 4], [4.5, 6, 6], [11, 12, 12]]
    assert result.estimate("join_wait", 1).estimate == (1.5 + 1) / 4
    first = mpiqueue.run(model.replace(quorum=1))
    assert first["departure"][0, :, -1].tolist() == [1, 2, 4.5, 11]
    assert first.estimate("throughput").estimate == pytest.approx(4 / 11)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--quorum 6", "--quorum 6: must be at most the number of branches, which is 5"),
        ("--service exp:1,repeat=2 --branches 3", "--branches 3: the service laws are for 2"),
        ("--customers 9 --record 10", "--record 10: there are only 9 customers"),
        ("--service exp:1e7 --customers 1e9", "the backlog would pass the clock's range"),
    ],
)
def test_bad_input(capsys, here, words, message):
    status, out, err = command(capsys, "forkjoin", *words.split())
    assert (status, out) == (2, "")
    assert message in err


def test_many_short_replications_skip_the_histogram_unless_asked():
    model = ForkJoin(customers=10, replications=200)
    assert "response_histogram" not in mpiqueue.run(model)
    assert (
        mpiqueue.run(model.replace(stats="percentiles", warmup=0))["response_histogram"].sum()
        == 2000
    )

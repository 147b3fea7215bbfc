"""The estimates, theory and cautions of queues in series with blocking."""

import numpy as np
import pytest
from support import command, z_score

import mpiqueue
from mpiqueue import InputError, Network, Tandem
from mpiqueue.planning import plan


@pytest.mark.parametrize(
    ("flags", "throughput"),
    [
        ({"queues": 2, "capacity": 3}, 4 / 5),  # (K + 1) / (K + 2)
        ({"queues": 3, "capacity": 1}, 22 / 39),
        ({"queues": 4, "capacity": 1}, 4024 / 7817),
        ({"queues": 5, "capacity": 5}, 0.765934),
        ({"service": ["exp:1", "exp:2", "exp:0.5"], "capacity": 1}, 0.420980),
        ({"service": ["exp:0.5", "exp:2", "exp:1"], "capacity": 1}, 0.420980),
    ],
)
def test_a_saturated_line_matches_its_markov_chain(flags, throughput):
    result = mpiqueue.run(Tandem(**flags, customers=2e6))
    assert result.estimate("throughput").theory == pytest.approx(throughput, abs=1e-6)
    assert result.attributes["cautions"] == "[]"
    known = ~np.isnan(result["theory"])
    assert known.sum() == 6 * result["queue"].size + 4
    errors = np.abs(result["estimate"] - result["theory"])[known]
    assert (errors <= 2 * result["half_width"][known] + 1e-12).all()


def test_two_queues_without_a_buffer_keep_the_pace_of_the_slower_service():
    # The larger of two times that are uniform on (0, 2) has a mean of 4/3.
    result = mpiqueue.run(Tandem(service="uniform:1", queues=2, capacity=1, customers=1e6))
    assert abs(z_score(result.estimate("throughput"), 3 / 4)) < 3
    assert abs(z_score(result.estimate("blocked", 1), 1 / 4)) < 3
    assert np.isnan(result.estimate("throughput").theory)


def test_arrivals_match_a_markov_chain():
    # A state is those not yet served at queue 1, and those past it: 0 to K, or K + 1 if blocked.
    rate, room, most = 0.6, 2, 200
    first, second = np.divmod(np.arange(most * (room + 2)), room + 2)
    rates = np.zeros((len(first),) * 2)
    for can, step, speed in (
        (first < most - 1, room + 2, rate),
        ((first > 0) & (second <= room), -room - 1, 1),
        (second > 0, -1, 1),
    ):
        rates[np.flatnonzero(can), np.flatnonzero(can) + step] = speed
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1
    chances = np.linalg.solve(balance, np.eye(len(first))[0])
    result = mpiqueue.run(Tandem(arrivals=f"exp:{1 / rate}", queues=2, capacity=room))
    for metric, place, values in (
        ("blocked", 1, second > room),
        ("length", 1, first + (second > room)),
        ("length", 2, np.minimum(second, room)),
        ("response", "system", (first + second) / rate),
    ):
        assert abs(z_score(result.estimate(metric, place), chances @ values)) < 3.5
    assert np.isnan(result.estimate("wait", 1).theory)  # that of M/M/1 would be far out


def test_capacity_means_what_it_does_in_a_network():
    flags = {"arrivals": "exp:1.7", "service": ["erlang:1,k=2", "exp:0.8", "lognormal:0.9,scv=1"]}
    flags |= {"capacity": "none,1,3", "customers": 5e5}
    line, network = mpiqueue.run(Tandem(**flags)), mpiqueue.run(Network(**flags, full="block"))
    for metric in ("wait", "delay", "length", "utilisation", "blocked"):
        for queue in (1, 2, 3):
            ours, theirs = line.estimate(metric, queue), network.estimate(metric, queue)
            assert abs(ours.estimate - theirs.estimate) <= 2 * np.hypot(
                ours.half_width, theirs.half_width
            )


@pytest.mark.parametrize(
    ("flags", "queue", "words"),
    [
        ({"arrivals": "exp:1.6", "capacity": [1, 1]}, 1, "1 to 3 can pass about 0.56"),
        ({"arrivals": "exp:1.5", "capacity": 1, "queues": 2}, 1, "too near 1"),
        ({"capacity": [5, "none", 1]}, 3, "queues 3 to 4 can pass"),
        ({"capacity": [1, "none", 1]}, 3, "too near 1"),
        (
            {"arrivals": "exp:3", "service": ["exp:1", "pareto:1,shape=1.9"], "capacity": 2},
            1,
            "infinite",
        ),
    ],
)
def test_a_queue_without_a_steady_state_has_no_interval(flags, queue, words):
    result = mpiqueue.run(Tandem(**flags, customers=2e5))
    assert words in " ".join(result.notes)
    for found in result.estimate("wait", queue), result.estimate("response"):
        assert np.isnan([found.half_width, found.theory]).all()
    assert result.estimate("delay", queue + 1).half_width > 0


def test_a_buffer_that_is_slow_to_fill_gets_a_warm_up_or_a_caution():
    model = Tandem(service=["det:1", "det:1.001"], capacity=10, customers=1e5)
    result = mpiqueue.run(model)
    assert result.estimate("delay", 2).estimate == pytest.approx(10.01)
    vast = mpiqueue.run(Tandem(queues=2, capacity=1000, customers=1e5))
    assert "too correlated" in vast.attributes["cautions"]
    few = mpiqueue.run(Tandem(queues=2, capacity=1000, customers=1e5, replications=3))
    assert "did not reach steady state" in few.attributes["cautions"]


def test_a_precision_is_that_of_the_throughput():
    model = Tandem(queues=2, capacity=1, precision="0.1%")
    found = mpiqueue.run(model).estimate("throughput")
    assert found.half_width <= 0.001 * found.estimate
    assert abs(z_score(found, 2 / 3)) < 3
    # The gaps are the larger of two exponentials, with an scv of 5/9.
    planned = plan(model)
    assert (planned.metric, planned.exact) == ("throughput", True)
    assert 0.5 < planned.asymptotic_variance / (5 / 9 * (2 / 3) ** 2) < 2
    short = mpiqueue.run(model.replace(customers=50, precision="1%", precision_of="makespan"))
    assert short.estimate("makespan").half_width <= 0.01 * short.estimate("makespan").estimate


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"capacity": 0}, "at least 1"),
        ({"capacity": 5, "service": "exp:1"}, "after the first, and there are none"),
        ({"capacity": "2,2,2", "queues": 3}, "each of the other 2"),
        ({"capacity": 1, "queues": 10_001}, "at most 10,000 queues"),
        ({"capacity": "none,2"}, "give --queues too"),
        ({"capacity": "1,1", "arrivals": "exp:1.5", "precision": "1%"}, "no steady state"),
    ],
)
def test_bad_input(flags, cause):
    with pytest.raises(InputError, match=cause):
        mpiqueue.run(Tandem(**flags))


def test_a_sweep_over_the_capacity_is_shown_and_reported(here, capsys):
    job = 'model = "tandem"\nqueues = 2\ncustomers = 2e4\n[sweep]\ncapacity = [1, 4]\n'
    (here / "line.toml").write_text(job)
    assert command(capsys, "run", "line.toml", "--out", "a.h5")[0] == 0
    assert "throughput" in command(capsys, "show", "a.h5")[1]
    assert command(capsys, "report", "a.h5", "--out", "a.html")[0] == 0
    assert "keeps its server" in (here / "a.html").read_text()

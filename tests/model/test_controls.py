import itertools
from unittest import mock

import numpy as np
import plain_forkjoin
import plain_tandem
import pytest
from hypothesis import given, settings
from interrupting import strides
from scipy.optimize import brentq
from support import command, z_score

import mpiqueue
from mpiqueue import ForkJoin, Tandem
from mpiqueue.model.description import Description
from mpiqueue.parallel.group import Group
from mpiqueue.planning import plan

HEAVY = Tandem(arrivals="exp:1", service="exp:0.9", customers=3e5, controls="on")


def notes(result):
    return " ".join(result.notes)


def table(result, name, metric, place):
    row = result["metric"].tolist().index(metric)
    return result[name][row, result["place"].tolist().index(str(place))]


def kernel_sums(model):
    """What the engine tallies in two strides, whether or not the model suits controls."""
    case = model.prepare()
    with mock.patch.object(Description, "controlled", True):
        engine = model.engine(case, Group())
        chosen = range(min(model.replications, engine.pack))
        state, cuts = engine.start(chosen), sorted({0, case.warmup, case.customers})
        parts = [engine.advance(state, chosen, a, b - a) for a, b in itertools.pairwise(cuts)]
    return case, sum(part.sums["control"] for part in parts)


def plain_sums(arrivals, services, departures):
    arrivals, services, departures = (np.array(x, float) for x in (arrivals, services, departures))
    starts = departures - services
    idle = starts - np.vstack([np.zeros(starts.shape[1]), departures[:-1]])
    parts = idle * (2 * (starts - arrivals[:, None]) - idle)
    return [*parts.sum(axis=0), (np.diff(arrivals, prepend=0) ** 2).sum()], np.abs(parts).sum()


@settings(max_examples=20)
@given(model=plain_tandem.tandems().filter(lambda model: model.arrivals))
def test_a_series_tallies_what_the_plain_recursion_gives(model):
    case, sums = kernel_sums(model)
    for replication, own in enumerate(sums):
        times, services = plain_tandem.simulate(case, replication)
        expected, size = plain_sums(times[:, 0], services, times[:, 1:])
        assert own == pytest.approx(expected, rel=1e-12, abs=1e-12 * size)


@settings(max_examples=30)
@given(model=plain_forkjoin.forkjoins())
def test_a_fork_join_queue_tallies_what_the_plain_recursion_gives(model):
    case, sums = kernel_sums(model)
    for replication, own in enumerate(sums):
        arrivals, services, departures = plain_forkjoin.simulate(case, replication)
        expected, size = plain_sums(arrivals, services, departures[:, :-1])
        assert own == pytest.approx(expected, rel=1e-12, abs=1e-12 * size)


def erlang_arrivals_wait(service):
    """E2/M/1 with arrivals of rate 1."""
    root = brentq(lambda x: (1 + (1 - x) / service / 2) ** -2 - x, 0, 1 - 1e-9)
    return service * root / (1 - root)


TRUTHS = {
    "M/M/1": (HEAVY, "wait", 1, 8.1, 300),
    "its length": (HEAVY, "length", 1, 9, 300),
    "M/D/1": (HEAVY.replace(service="det:0.9"), "delay", 1, 0.9 + 4.05, 100),
    "M/G/1": (HEAVY.replace(service="lognormal:0.9,scv=4", customers=2e6), "wait", 1, 20.25, 300),
    "E2/M/1": (HEAVY.replace(arrivals="erlang:1,k=2"), "wait", 1, erlang_arrivals_wait(0.9), 100),
    "replications": (HEAVY.replace(customers=3000, replications=200), "wait", 1, 8.1, 100),
    "ten replications": (HEAVY.replace(customers=1e5, replications=10), "wait", 1, 8.1, 30),
    "in minutes": (
        HEAVY.replace(arrivals="exp:100min", service="exp:90min"),
        "wait",
        1,
        48600,
        300,
    ),
    "initial": (HEAVY.replace(initial=500), "wait", 1, 8.1, 300),
    "series": (HEAVY.replace(service=["exp:0.5", "exp:0.9"]), "response", "system", 10, 20),
    "fork-join": (
        ForkJoin(arrivals="exp:1", service="exp:0.9", branches=2, customers=5e5, controls="on"),
        "response",
        "system",
        9 * (12 - 0.9) / 8,
        3,
    ),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_a_far_narrower_interval_holds_the_truth(name):
    model, metric, place, truth, least_gain = TRUTHS[name]
    result = mpiqueue.run(model)
    assert abs(z_score(result.estimate(metric, place), truth)) < 3.5
    assert table(result, "control_gain", metric, place) > least_gain
    assert "Controls cut the variance" in notes(result)


def test_intervals_cover_and_are_no_wider_than_the_errors_call_for():
    model, errors, widths = HEAVY.replace(service="lognormal:0.8,scv=2", customers=1e5), [], []
    for seed in range(1, 201):
        found = mpiqueue.run(model.replace(seed=seed)).estimate("wait", 1)
        errors.append(found.estimate - 4.8)
        widths.append(found.half_width)
    # A true 95% falls below 90% in 200 runs once in 800 times.
    assert np.mean(np.abs(errors) <= widths) >= 0.9
    assert np.mean(widths) < 1.4 * 1.96 * np.std(errors)
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / 200**0.5


def test_the_path_and_the_plain_estimates_stay(isa, here):
    model = HEAVY.replace(queues=20, customers=1e5, service="exp:0.8", record="1,777")
    on, off = mpiqueue.run(model, out="on.h5"), mpiqueue.run(model.replace(controls=None))
    assert "plain_estimate" in mpiqueue.load("on.h5").dataset
    assert "control_gain" not in off
    assert "ontrols" not in notes(off)
    np.testing.assert_array_equal(on["departure"], off["departure"])
    means = np.isin(on["metric"].astype(object), ["wait", "delay", "response", "length"])
    for name in ("estimate", "half_width"):
        np.testing.assert_allclose(on[f"plain_{name}"][means], off[name][means], rtol=1e-9)
        np.testing.assert_allclose(on[name][~means], off[name][~means], rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"service": "trace:times.txt", "customers": None}, "a trace has no known mean"),
        ({"service": "pareto:0.5,shape=3.5"}, "infinite fourth moment"),
        ({"service": "exp:1.1"}, "overloaded"),
        ({"arrivals": None}, "steady state"),
        ({"replications": 9}, "need 10 replications or more, and there are 9"),
        ({"customers": 300, "warmup": 0}, "need 10 batches or more"),
        ({"customers": 300, "warmup": 0, "replications": 50}, "warm-up is too short"),
        ({"initial": 50, "warmup": 10}, "initial customers"),
    ],
)
def test_where_they_do_not_hold_or_help_the_estimate_is_plain_and_a_note_says_why(
    changes, words, here
):
    np.savetxt("times.txt", np.random.default_rng(1).exponential(0.5, 5000))
    model = HEAVY.replace(**{"customers": 2e4} | changes)
    result, plain = mpiqueue.run(model), mpiqueue.run(model.replace(controls="off"))
    assert words in notes(result)
    for name in ("estimate", "half_width"):
        np.testing.assert_allclose(result[name], plain[name], rtol=1e-9, atol=1e-12)


def test_a_run_to_a_precision_and_its_plan_use_them_unless_told_not_to():
    model = HEAVY.replace(customers=None, controls=None, precision="0.3%")
    result, planned = mpiqueue.run(model), plan(model)
    found, off = result.estimate("delay", 1), plan(model.replace(controls="off"))
    assert found.half_width <= 0.003 * found.estimate
    assert abs(z_score(found, 9)) < 3.5
    assert planned.start <= result.attributes["customers"] < off.customers / 100
    assert off.formula_customers == planned.formula_customers
    assert ["counts on controls" in " ".join(x.notes) for x in (planned, off)] == [True, False]
    # This plan is of a run of fixed length, which has no controls.
    assert plan(model.replace(precision=None), "0.3%").customers == off.customers
    assert not model.replace(percentiles=99, precision_of="delay_p99").controlled


def test_a_paired_difference_is_as_sharp_as_the_estimates():
    swept = mpiqueue.run(mpiqueue.Sweep(HEAVY, grid={"service.mean": [0.9, 0.89]}))
    found = swept.difference(2, 1, "delay", 1)
    assert abs(found.estimate - (0.89 / 0.11 - 9)) < 2 * found.half_width < 0.05


@pytest.mark.parametrize("replications", [1, 40])
def test_work_that_was_begun_without_their_sums_ends_with_plain_estimates(replications, here):
    model = HEAVY.replace(customers=4e5 // replications, replications=replications)
    with (
        mock.patch.object(Description, "controlled", False),
        strides(1000, at=7 if replications > 1 else 50),
        pytest.raises(mpiqueue.Error),
    ):
        mpiqueue.run(model, out="run.h5")
    result, plain = mpiqueue.run(model, out="run.h5"), mpiqueue.run(model.replace(controls="off"))
    assert "an earlier release began this run" in notes(result)
    np.testing.assert_allclose(result["estimate"], plain["estimate"], rtol=1e-9)


def test_the_flag(capsys, here):
    words = ["tandem", "--arrivals", "exp:1", "--service", "exp:0.9", "--customers", "3e5"]
    status, out, _ = command(capsys, *words, "--controls", "on")
    assert status == 0
    assert "Controls cut the variance of the mean wait at queue 1 by a factor of" in out
    status, _, err = command(capsys, *words, "--controls", "yes")
    assert (status, "expected on or off" in err) == (2, True)

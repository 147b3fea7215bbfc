"""`size` from end to end, against formulas that are written out here or in the benchmark."""

import json
import math
import os
import signal
from unittest import mock

import pytest
from support import assert_same_result, command

import mpiqueue
from benchmarks.sizing import PROBLEMS, erlang_b
from mpiqueue import ForkJoin, InputError, Network, Tandem, size
from mpiqueue.sizing import runner
from mpiqueue.sizing.question import parse_requirement

MM1 = Tandem(arrivals="exp:1", service="exp:0.5")
#: M/M/1/K at traffic 0.8 loses 0.0504 with room for 7, and 0.0388 with room for 8.
BUFFER = Network(arrivals="exp:1", service="exp:0.8", capacity=5)
JOB = 'model = "network"\narrivals = "exp:1"\nservice = "exp:0.8"\n[sweep]\ncapacity = [1, 2]\n'
ASK = ("size", "job.toml", "--vary", "capacity=1..50", "--require", "loss<=4.5%")


@pytest.fixture
def blind():
    with mock.patch.object(runner, "theory_edge", return_value=[]):
        yield


@pytest.fixture
def job(here):
    (here / "job.toml").write_text(JOB)


@pytest.mark.parametrize("name", ["B, lines", "C, agents", "A, agents"])
@pytest.mark.parametrize("seed", [1, 2])
def test_every_verdict_agrees_with_erlang(name, seed, blind):
    model, vary, require, truth, _ = PROBLEMS[name]
    found, holds = (
        size(model.replace(seed=seed), vary=vary, require=require),
        parse_requirement(require).holds,
    )
    assert (found.outcome, found.fails) == ("found", found.value - 1)
    assert holds(truth(found.value)) and not holds(truth(found.fails))
    for own in found.as_dict()["candidates"]:
        assert own["verdict"] in ("open", "meets" if holds(truth(own["value"])) else "fails")


def test_theory_starts_it_and_the_effort_goes_to_the_edge():
    model, vary, require, *_ = PROBLEMS["C, agents"]
    facts = size(model, vary=vary, require=require).as_dict()
    assert facts["theory"] == facts["value"] == 50 and facts["monotone"]
    far = [x for x in facts["candidates"] if x["value"] not in (49, 50)]
    assert {x["customers"] for x in far} == {32 * 4096}
    assert all((x["reason"] == "overloaded") == (x["value"] < 44.5) for x in far)


def test_the_answer_tells_one_place_from_another():
    found = size(MM1.replace(queues=2), vary="initial=0..1", require=["wait:1<=9", "wait:2<=9"])
    assert all(f"wait:{queue} is 0." in found.as_dict()["answer"][1] for queue in (1, 2))


def test_a_continuous_key_keeps_its_unit():
    # M/M/1 with a minute's service waits 2 minutes at 40 an hour.
    model = Tandem(arrivals="exp:1", service="exp:1min")
    found = size(model, vary="arrivals.rate=0/h..100/h", require="wait<=2min", step="2%")
    assert found.value <= 40 < found.fails <= 1.02 * found.value
    assert found.results[-1].swept == {"arrivals.rate": "100/h"}
    assert "The range was cut" in found.notes[0]


def test_a_percentile_needs_no_other_flag():
    # The response of M/M/1 is exponential.
    found = size(MM1, vary={"service.mean": (0.1, 0.9)}, require="response_p90<=3", step=0.1)
    tail = [math.log(10) * mean / (1 - mean) for mean in (found.value, found.fails)]
    assert tail[0] < 3 < tail[1] and (found.value, found.fails) == (0.5, 0.6)


def test_a_model_without_a_steady_state_gets_more_replications():
    # One customer's time in n idle queues is n, on average.
    found = size(Tandem(customers=1), vary="queues=1..100", require="makespan<=10.5")
    assert (found.value, found.fails) == (10, 11)
    assert {x.attributes["customers"] for x in found.results} == {1}


def test_a_day_is_sized_by_its_replications():
    # Of 20 who are there at the start, those beyond the servers wait.
    station = {"name": "q", "service": "exp:1", "initial": 20}
    day = Network(arrivals="exp:1e7", station=[station], until=100)
    found = size(day, vary="servers=1..40", require="wait_within_0>=0.62")
    assert (found.value, found.fails) == (13, 12)


def test_requirements_may_pull_apart():
    both = ["loss<=0.045", "wait:1<=2.3"]
    lowest = size(BUFFER, vary="capacity=1..1000", require=both)
    assert lowest.value == 8 and "--find highest" in lowest.notes[-1]

    def wait(room):
        weights = [0.8**n for n in range(room)]
        return 0.8 * sum(n * x for n, x in enumerate(weights)) / sum(weights)

    highest = size(BUFFER, vary="capacity=1..1000", require=both, find="highest")
    assert wait(highest.value) < 2.3 < wait(highest.fails)
    assert size(BUFFER, vary="capacity=1..1000", require=["loss<=0.045", "wait:1<=1"]).value is None


def test_a_value_on_the_bound_is_a_tie():
    bound = erlang_b(2, 3)
    model = Network(arrivals="exp:1", service="exp:2")
    found = size(model, vary="servers,capacity=1..9", require=f"loss<={bound}")
    assert (found.outcome, found.value, found.fails) == ("tie", 4, 2)
    assert "Too close to call at 3: loss is within 0.00211" in str(found)


def test_a_cap_leaves_a_value_undecided():
    found = size(BUFFER, vary="capacity=1..20", require="loss<=0.0504", max_customers=3e5)
    assert (found.outcome, found.value, found.fails) == ("undecided", 8, 6)
    assert max(x["customers"] for x in found.as_dict()["candidates"]) <= 3e5


def test_a_loss_that_was_never_seen_is_not_taken_for_none():
    found = size(BUFFER, vary="capacity=60..70", require="loss<=1e-9", max_customers=3e5)
    assert (found.outcome, found.value) == ("undecided", None)


def test_a_queue_that_has_not_filled_does_not_pass():
    # The mean wait is 999, but a short run from empty sees far less.
    near = Tandem(arrivals="exp:1", service="exp:0.999")
    found = size(
        near, vary="service.mean=0.5..0.999", require="wait<=500", step=1, max_customers=1e6
    )
    assert found.value == 0.5 and found.outcome == "undecided"


def test_an_infinite_mean_fails_however_small_it_looks():
    heavy = MM1.replace(service="pareto:0.1,shape=1.8")
    found = size(heavy, vary="service.mean=0.1..0.2", require="wait<=5", step=0.1)
    assert found.outcome == "none" and "infinite mean" in str(found)


def test_nothing_and_everything():
    none = size(ForkJoin(), vary="branches=2..4", require="response<=0.1")
    assert (none.outcome, none.value) == ("none", None) and "At 2, which comes nearest" in str(none)
    every = size(BUFFER, vary="arrivals.rate=0.01..0.02", require="loss<=0.1")
    assert (every.outcome, every.value, every.fails) == ("whole range", 0.02, None)


def test_a_metric_that_turns_is_said_to(blind):
    # A fast server with no waiting room overflows to a slow one. With a little more room fewer get
    # slow service, but with much more they queue for the fast one, which cannot keep up.
    fast = {"name": "fast", "service": "exp:1.5", "capacity": 1, "lost_to": "slow"}
    slow = {"name": "slow", "service": "exp:20", "servers": "inf"}
    model = Network(source=[{"arrivals": "exp:1", "to": "fast"}], station=[fast, slow])

    def response(room):
        weights = [1.5**n for n in range(room + 1)]
        return (sum(n * x for n, x in enumerate(weights)) + 20 * weights[-1]) / sum(weights)

    found = size(model, vary="station.fast.capacity=1..30", require="response<=11.5")
    assert response(found.value) < 11.5 < response(found.fails) and found.value == 2
    assert not found.as_dict()["monotone"] and "response is not monotone" in found.notes[0]


def test_a_deadlock_fails(blind):
    station = {"name": "a", "service": "exp:0.1", "to": {"b": 0.5}, "full": "block", "capacity": 1}
    back = {"name": "b", "service": "exp:0.1", "to": "a", "full": "block", "capacity": 1}
    model = Network(arrivals="exp:1", station=[station, back])
    with pytest.raises(mpiqueue.Error, match="no value in the range could be run: deadlock"):
        size(model, vary="station.b.capacity=1..2", require="loss<=0.9")
    found = size(model, vary="station.b.capacity=1..9", require="loss<=0.9")
    assert found.as_dict()["candidates"][0]["halt"].startswith("deadlock")


def test_the_command_stores_a_sweep(job, here, capsys):
    status, out, err = command(capsys, *ASK, "--format", "json")
    facts = json.loads(out)
    assert (status, facts["value"], facts["fails"], facts["outcome"]) == (0, 8, 7, "found")
    stored = mpiqueue.load(facts["file"])
    assert stored.dataset["capacity"].values.tolist() == [x["value"] for x in facts["candidates"]]
    case = next(x for x in stored.results if x.swept == {"capacity": 8})
    assert case.estimate("loss").estimate == facts["estimates"][0]["estimate"]
    keys = {key: x for key, x in case.description.items() if key != "model"}
    assert_same_result(case, mpiqueue.run(Network(**keys)))

    assert "Already in" in command(capsys, *ASK)[1]
    assert facts["answer"][0] in command(capsys, "show", facts["file"])[1]
    assert command(capsys, "report", facts["file"], "--out", "a.html", "--plots", "svg")[0] == 0
    assert "capacity = 8 is the lowest" in (here / "a.html").read_text()
    assert "the bound" in (here / "a-plots/loss-1.svg").read_text()
    status, _, err = command(capsys, *ASK, "--seed", 2, "--out", facts["file"])
    assert status == 2 and "holds the result of a different run" in err


@pytest.mark.parametrize("after", [5])
def test_a_search_resumes(job, here, capsys, after):
    whole = json.loads(command(capsys, *ASK, "--format", "json", "--out", "whole.h5")[1])
    choose, calls = runner._Leader.choose, iter(range(100))

    def interrupted(leader):
        if next(calls) == after:
            os.kill(os.getpid(), signal.SIGTERM)
        return choose(leader)

    with mock.patch.object(runner._Leader, "choose", interrupted):
        assert command(capsys, *ASK, "--out", "a.h5")[0] == 128 + signal.SIGTERM
    status, _, err = command(capsys, *ASK, "--out", "a.h5", "--tolerance", "2%")
    assert status == 2 and "another job" in err
    _, out, err = command(capsys, *ASK, "--out", "a.h5", "--format", "json")
    assert "Resumed" in err and not (here / "a.h5.parts").exists()
    resumed = json.loads(out)
    for name in ("value", "tests", "customers", "candidates"):
        assert resumed[name] == whole[name]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"vary": "capacity"}, "expected one key and its range"),
        ({"vary": "capacity=5..1"}, "must be less than the second"),
        ({"vary": "capacity=1..inf"}, "finite"),
        ({"vary": "capcity=1..9"}, 'did you mean "capacity"'),
        ({"vary": "seed=1..9"}, "how to measure"),
        ({"vary": "customers=1e4..1e5"}, "does not depend on the length"),
        ({"vary": "service.mean=1..2min"}, "at both ends"),
        ({"vary": "service.mean=1/h..2min"}, "must be a time"),
        ({"require": "loss"}, "needs the quotes"),
        ({"require": []}, "give a requirement"),
        ({"require": "los<=0.1"}, 'did you mean "loss"'),
        ({"require": "loss:9<=0.1"}, 'unknown place "9"'),
        ({"require": "response:1<=1"}, "try response:system"),
        ({"require": "abandonment<=0.1"}, "this model has no abandonment"),
        ({"require": "wait_within_2>=80"}, "write 0.8 or 80%"),
        ({"require": "length<=10min"}, "must be a finite number"),
        ({"require": "loss<=0"}, "leave some room"),
        ({"step": 0.5}, "whole number"),
        ({"find": "least"}, "lowest"),
    ],
)
def test_bad_questions(changes, words):
    with pytest.raises(InputError, match=words):
        size(BUFFER, **{"vary": "capacity=1..9", "require": "loss<=0.1"} | changes)


def test_a_job_with_another_sweep_is_refused(job, capsys):
    status, _, err = command(capsys, *ASK[:3], "servers=1..9", *ASK[4:])
    assert status == 2 and 'also sweeps "capacity"' in err

"""What a general network refuses, and how it stops when it cannot go on."""

import re

import numpy as np
import pytest

import mpiqueue
from mpiqueue import Error, InputError, Network


def at(name="a", **keys):
    own = {key.removesuffix("_"): value for key, value in keys.items()}
    return {"name": name, "service": "exp:0.5", **own}


def one(**keys):
    return {"station": at(**keys)}


X, Y = {"name": "x"}, {"name": "y"}
CLOSED = {"name": "x", "population": 3, "start": "a"}
FROM_X = {"arrivals": "exp:1", "class": "x"}
BREAKS = {"failure": "exp:9", "repair": "exp:1"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (one(discipline="fifi"), 'unknown discipline "fifi"; did you mean "fifo"'),
        (one(preempt="resume"), 'preempt needs discipline = "priority"'),
        (one(servers="inf", discipline="lifo"), 'discipline does not go with servers = "inf"'),
        (one(servers="inf", **BREAKS), 'failure does not go with servers = "inf"'),
        (one(discipline="ps", patience="exp:1"), 'nobody waits with discipline = "ps"'),
        (one(discipline="ps", servers=2, failure_when="busy", **BREAKS), "not busy one by one"),
        (one(failure="exp:1"), "failure needs repair too"),
        (one(failure_when="busy"), "failure_when needs failure too"),
        (one(full="block"), "is never full"),
        (one(lost_to="a"), "turns nobody away"),
        (one(abandoned_to="a"), "nobody gives up here"),
        (one(capacity=1, lost_to="a"), 'round station "a" for ever'),
        (one(capacity=1, servers=2, discipline="lifo"), "must be at least the servers"),
        (one(baulk=[0, 2]), "a probability for each number present"),
        (one(dispatch="shortest"), "dispatch needs repeat too"),
        (one(repeat=3, choices=2), "is for a rule that compares"),
        (one(repeat=3, dispatch="shortest", choices=4), "only 3 to choose among"),
        (one(balance="shortest"), "needs a list of stations"),
        (one(to=["a", "a"]), "list each station to choose among once"),
        (one(to=["a", "b"]), 'unknown station "b"'),
        (one(initial=3, capacity=2), "3 customers start here, but it has room for only 2"),
        (one(initial=10**7), "at most 1,000,000 customers at time 0"),
        (one(to="a"), 'customers can never leave station "a"'),
        (one(to="a", capacity=5), "can never leave"),
        (one(class_={"x": {}}), 'unknown class "x"; list it in a [[class]] table'),
        (one(class_={"x": {"servers": 2}}), 'unknown key "servers"'),
        (one(class_="x"), "expected a table for each class"),
        ({"station": [at(discipline="ps"), at("b")]}, "nothing leads to it"),
        ({"servers": "inf", "patience": "exp:1"}, "nobody can run out of patience"),
        ({"servers": "inf", "discipline": "lifo"}, "nobody waits at unlimited servers"),
        ({"service": "exp:1", "full": "block"}, "no station is ever full"),
        ({"discipline": "lifo", "method": "psm-d"}, "supports only feed-forward networks of FIFO"),
        ({**one(to={"a": 0.5}), "method": "psm-s"}, "this one has a cycle"),
        ({"class_": [X, X]}, "two classes have this name"),
        ({"class_": [X, Y]}, 'needs the class of its customers, as in class = "x"'),
        ({"class_": [X, Y], "source": FROM_X}, "has no customers"),
        ({"class_": X | {"population": 2}}, "so it needs a station"),
        ({"class_": X | {"start": "a"}}, "so it needs its customers"),
        ({"class_": X | {"patience": "exp:1"}, **one(servers="inf")}, "never waits"),
        ({"class_": CLOSED, "source": FROM_X, **one(to="a")}, 'class "x" is closed'),
        ({"class_": CLOSED, **one(to={"a": 0.9})}, 'its customers can leave after station "a"'),
        ({"class_": CLOSED, **one(to="a", patience="exp:1")}, "add an abandoned_to"),
        (
            {"class_": CLOSED, "station": [at(to="b"), at("b", to="a", capacity=2)]},
            'add a lost_to, or full = "block"',
        ),
        (
            {"class_": CLOSED, "station": [at(to="b"), at("b", to="b")]},
            'never get back from station "b"',
        ),
        (
            {"class_": [X, Y], "source": FROM_X}
            | {"station": [at(to="b", class_={"x": {"become": "y"}}), {"name": "b"}]},
            'needs a service law for class "y"',
        ),
        (
            {"class_": [X, Y], "source": FROM_X}
            | one(to={"a": 0.5}, class_={"x": {"become": "y"}, "y": {"to": "a"}}),
            'customers of class "x" can never leave',
        ),
        (
            {"class_": [X | {"priority": 1}, Y], "source": FROM_X}
            | one(to={"a": 0.5}, discipline="priority", class_={"x": {"become": "y"}}),
            'class "y" has none',
        ),
        ({"class_": [X, Y], "source": FROM_X, **one(class_={"y": {}})}, '"y" never comes here'),
        ({"class_": X, "station": [at(to="a/x"), at("a/x")]}, "results give this name to a class"),
    ],
)
def test_faults_get_one_line(keys, words):
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        Network(**keys)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "engine"),
    [
        ({"discipline": "fifo", "full": "lose"}, "feedforward"),
        ({"method": "events"}, "events"),
        ({"servers": "2,inf"}, "events"),
        (one(to={"a": 0}), "events"),
    ],
)
def test_the_quickest_engine_that_can_run_it_does(keys, engine):
    assert mpiqueue.run(Network(customers=100, **keys)).attributes["engine"] == engine


def test_priorities_that_nothing_uses_are_noted():
    classes = [X | {"priority": 1}, Y | {"priority": 2}]
    sources = [FROM_X, FROM_X | {"class": "y"}]
    result = mpiqueue.run(Network(class_=classes, source=sources, service="exp:0.1", customers=100))
    assert any("priorities have no effect" in note for note in result.notes)


def test_a_deadlock_names_its_stations_and_time():
    stations = [
        at("feed", service="det:0.5", to="a"),
        at("a", service="det:2", capacity=1, to="b"),
        at("b", service="det:3", capacity=1, to={"a": 0.99}),
    ]
    with pytest.raises(Error, match=r'deadlock at time 6.5: every server of stations "a" and "b"'):
        mpiqueue.run(Network(arrivals="det:1", station=stations, full="block"))


def test_a_backlog_that_is_foreseen_is_refused():
    with pytest.raises(InputError, match=r"traffic at .* is up to 2, .* at most about 3.8e"):
        Network(arrivals="exp:1", service="exp:2", discipline="lifo").prepare()


def test_a_storm_of_retries_stops(monkeypatch):
    monkeypatch.setattr("mpiqueue.engines.events.tables._MOST_RETRIES", 0)
    stations = [
        at(service="exp:100", capacity=1, lost_to="orbit"),
        at("orbit", service="exp:0.5", servers="inf", to="a", initial=1200),
    ]
    with pytest.raises(Error, match=r'retries swamp the network.*most of them at station "orbit"'):
        mpiqueue.run(Network(station=stations, warmup=0, customers=1e5))


def test_a_trace_at_a_station_lasts_for_the_visits_or_says_that_it_ran_out():
    model = Network(**one(service=np.full(2000, 0.1), to={"a": 0.5}))
    assert 700 < mpiqueue.run(model).attributes["customers"] < 1000
    with pytest.raises(Error, match=r"the 2,000 service times of .* ran out at time"):
        mpiqueue.run(model.replace(customers=2000))


def test_a_retry_without_a_pause_is_refused():
    full = {"name": "a", "service": "exp:1", "capacity": 1}
    pause = {"name": "b", "service": "det:0", "servers": "inf", "to": "a"}
    with pytest.raises(InputError, match='round stations "a" and "b" for ever, in no time'):
        Network(station=[full | {"lost_to": "b"}, pause])
    Network(station=[full | {"lost_to": {"b": 0.9}}, pause])
    Network(station=[full | {"lost_to": "b", "full": "block"}, pause])

"""Control variates in both engines of networks, against formulas worked out here."""

import math
from unittest import mock

import numpy as np
import pytest
from interrupting import strides
from support import z_score

import mpiqueue
from mpiqueue import Network, planning
from mpiqueue.engines.feedforward.settings import Settings


def erlang_c_wait(load, servers):
    """For arrivals of rate 1."""
    terms = [load**n / math.factorial(n) for n in range(servers + 1)]
    queued = terms[-1] / (1 - load / servers)
    return queued / (sum(terms[:-1]) + queued) * load / (servers - load)


def birth_death_length(up, down, most=2000):
    weights = np.cumprod([1, *(up(n) / down(n + 1) for n in range(most))])
    return weights @ np.arange(most + 1) / weights.sum()


def one(**station):
    return {"station": [{"name": "q", **station}]}


FEEDBACK = {
    "station": [
        {"name": "a", "service": "exp:0.2", "to": {"q": 0.5, "b": 0.5}},
        {"name": "b", "service": "exp:0.3", "to": {"a": 0.5}},
        {"name": "q", "service": "exp:0.9", "to": {"a": 0.5}},
    ]
}
BRANCHES = {
    "source": [{"arrivals": "exp:1", "to": {"a": 0.5, "b": 0.5}}, {"arrivals": "exp:4", "to": "q"}],
    "station": [
        {"name": "a", "service": "exp:1", "to": "q"},
        {"name": "b", "service": "exp:2", "servers": 2, "to": {"q": 0.5}},
        {"name": "q", "service": "lognormal:0.9,scv=2"},
    ],
}
#: Half of an Erlang stream, chosen at random.
THINNED = {
    "arrivals": "erlang:0.5,k=2",
    "station": [
        {"name": "a", "service": "det:0", "to": {"q": 0.5}},
        {"name": "q", "service": "exp:0.9"},
    ],
}
CLASSES = {
    "class": [{"name": "gold", "priority": 1}, {"name": "lead", "priority": 2}],
    "source": [{"arrivals": "exp:2", "class": name} for name in ("gold", "lead")],
    **one(service="exp:0.9", discipline="priority"),
}
CHANGE = {
    "class": [{"name": "new"}, {"name": "again"}],
    "source": [{"arrivals": "exp:1", "class": "new"}],
    **one(service="exp:0.6", **{"class": {"new": {"to": {"q": 0.5}, "become": "again"}}}),
}


def thinned_wait():
    root = 0.0
    for _ in range(5000):
        gap = (1 + (1 - root) / 0.9 * 0.25) ** -2
        root = gap / (2 - gap)
    return 0.9 * root / (1 - root)


#: The keys, the metric at q or at another place, the truth, and the least gain.
TRUTHS = {
    "M/M/5": (one(service="exp:4.5", servers=5), "wait", erlang_c_wait(4.5, 5), 50),
    "M/M/20": (one(service="exp:19", servers=20), "wait", erlang_c_wait(19, 20), 20),
    "M/G/1": (one(service="lognormal:0.8,scv=2"), "wait", 4.8, 30),
    "M/M/1/50": (
        one(service="exp:0.9", capacity=50),
        "length",
        birth_death_length(lambda n: n < 50, lambda n: 1 / 0.9),
        10,
    ),
    "branches": (BRANCHES, "wait", 0.81 * 3 / 0.2, 10),
    "thinned": (THINNED, "wait", thinned_wait(), 30),
}
GENERAL = {
    "feedback": (FEEDBACK, "length", 9, 20),
    "sharing": (one(service="erlang:0.9,k=2", discipline="ps"), "length", 9, 10),
    "priority": (CLASSES, "wait:q/lead", 0.81 / (0.55 * 0.1), 50),
    "change of class": (CHANGE, "length", 9, 30),
    "least work": (
        one(service="exp:1.8", repeat=2, dispatch="least-work"),
        "wait",
        erlang_c_wait(1.8, 2),
        50,
    ),
    "large pool": (
        one(service="exp:19", repeat=20, dispatch="least-work"),
        "wait",
        erlang_c_wait(19, 20),
        1.5,
    ),
    "impatience": (
        one(service="exp:1", patience="exp:200"),
        "length",
        birth_death_length(lambda n: 1, lambda n: 1 + (n - 1) / 200),
        1.5,
    ),
}
CASES = {f"{name} by recursion": case for name, case in TRUTHS.items()}
CASES |= {name: (x[0] | {"method": "events"}, *x[1:]) for name, x in (TRUTHS | GENERAL).items()}


@pytest.mark.parametrize("name", CASES)
def test_a_far_narrower_interval_holds_the_truth(name):
    keys, goal, truth, least_gain = CASES[name]
    metric, _, place = goal.partition(":")
    result = mpiqueue.run(Network(**keys, customers=5e5, controls="on"))
    cell = result["metric"].tolist().index(metric), result["place"].tolist().index(place or "q")
    assert abs(z_score(result.estimate(metric, place or "q"), truth)) < 3.5
    assert result["control_gain"][cell] > least_gain


@pytest.mark.parametrize("keys", [BRANCHES, THINNED, FEEDBACK, CLASSES])
def test_the_path_stays_and_the_cuts_of_a_run_do_not_matter(keys):
    model = Network(**keys, customers=40_000, controls="on")
    with mock.patch.object(Settings, "round_size", lambda *_: 3000):
        on, off = mpiqueue.run(model), mpiqueue.run(model.replace(controls="off"))
        with strides(777):
            cut = mpiqueue.run(model)
    np.testing.assert_array_equal(on["served"], off["served"])
    known = ~np.isnan(on["plain_estimate"])
    np.testing.assert_allclose(on["plain_estimate"][known], off["estimate"][known], rtol=1e-9)
    assert np.nanmax(on["control_gain"]) > 5
    np.testing.assert_allclose(on["estimate"], cut["estimate"], rtol=1e-8)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (one(service="exp:0.9", capacity=9) | {"method": "psm-d"}, "an exact method"),
        (one(service="exp:1.2"), "overloaded"),
        (one(service="exp:1.2", discipline="lifo"), "overloaded"),
        (one(service="exp:90", servers=100), "few enough servers"),
        (one(service="exp:1", servers="inf"), "nobody waits"),
        (one(service="exp:1", shifts=[1, 2], every=5), "rates and shifts"),
        (one(service="exp:0.5") | {"until": 100, "customers": None}, "steady state"),
        (
            one(service="exp:1", to="q")
            | {"class": [{"name": "a", "population": 3, "start": "q"}]},
            "closed",
        ),
        (one(service="det:1", capacity=1) | {"arrivals": "det:2"}, "would gain little"),
    ],
)
def test_a_note_says_why_they_are_not_used(keys, words):
    result = mpiqueue.run(Network(**{"customers": 2e4, "controls": "on"} | keys))
    assert any(words in note and "plain" in note for note in result.notes)


def test_by_default_they_are_left_out_where_they_would_slow_a_run_to_a_precision():
    model = Network(service="exp:0.3", discipline="lifo", precision="1%", precision_of="length")
    with mock.patch.object(Network, "controls_cost", 1000):
        result, insisted = mpiqueue.run(model), mpiqueue.run(model.replace(controls="on"))
        assert planning.plan(model).start == planning.plan(model.replace(controls="off")).start
    assert any("would not repay their cost" in note for note in result.notes)
    assert ("control_gain" in result, "control_gain" in insisted) == (False, True)
    assert "controls" not in result.attributes["description"]
    assert result.attributes["customers"] > 2 * insisted.attributes["customers"]

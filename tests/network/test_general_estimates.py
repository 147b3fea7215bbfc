"""General networks against right answers that owe nothing to the engine, and their cautions."""

import math

import numpy as np
import pytest

import mpiqueue
from mpiqueue import Error, Network
from mpiqueue.network.theory import qna

#: A 95% half-width is about two standard errors, so this is about four.
WIDTHS = 2


def station(name, service="exp:1", **keys):
    return {"name": name, "service": service, **keys}


def run(customers=3e5, **keys):
    return mpiqueue.run(Network(customers=customers, **keys))


def priorities(rates, laws, **keys):
    names = "xyz"[: len(rates)]
    own = {name: {"service": law} for name, law in zip(names, laws, strict=True)}
    return {
        "class_": [{"name": name, "priority": index} for index, name in enumerate(names)],
        "source": [
            {"arrivals": f"exp:{1 / x}", "class": y} for x, y in zip(rates, names, strict=True)
        ],
        "station": {"name": "a", "discipline": "priority", "class": own, **keys},
    }


def saturated(means, capacity):
    """A closed line with more customers than it has room for."""
    line = [
        station(i, f"exp:{mean}", to=(i + 1) % len(means), capacity=capacity if i else "none")
        for i, mean in enumerate(means)
    ]
    population = capacity * len(means) + 1
    return {
        "class_": {"name": "x", "population": population, "start": 0},
        "station": line,
        "full": "block",
    }


def reentrant(means, **keys):
    """The route a, b, b, a, as four classes."""
    steps = [("a", "b"), ("b", "b"), ("b", "a"), ("a", {})]
    tables = {"a": {}, "b": {}}
    for number, ((here, to), mean) in enumerate(zip(steps, means, strict=True), 1):
        tables[here][number] = {"service": f"exp:{mean}", "to": to, "become": min(number + 1, 4)}
    return {
        "class_": [{"name": number, "priority": number % 2} for number in (1, 2, 3, 4)],
        "source": {"arrivals": "exp:1", "class": 1},
        "station": [{"name": name, "class": own, **keys} for name, own in tables.items()],
    }


def lone(rate, service="exp:1", **keys):
    return {"arrivals": f"exp:{1 / rate}", "station": station("a", service, **keys)}


THREE = [0.2, 0.3, 0.1], ["det:1", "exp:1", "exp:3"]
LU_KUMAR = {"discipline": "priority", "preempt": "resume"}
BREAKING = {"failure": "exp:10", "repair": "exp:2"}
SHARED = {
    "class_": [{"name": x, "population": n, "start": 0} for x, n in (("x", 1), ("y", 19))],
    "discipline": "ps",
    "station": [
        station(i, f"det:{x}", to=(i + 1) % 3, **{"class": {"y": {"service": f"h2:{y},scv=3"}}})
        for i, (x, y) in enumerate([(1, 4), (6, 1), (1, 5)])
    ],
}
#: Each network, and right answers as (metric, place, value).
KNOWN = {
    "blocking": (saturated([1] * 4, 1), [("throughput", "system", 4024 / 7817)]),
    "buffers": (saturated([1] * 5, 3), [("throughput", "system/x", 0.680489)]),
    "bowl": (saturated([1.0855, 0.8289, 1.0855], 1), [("throughput", "system", 0.567182)]),
    "erlang a": (
        lone(120, servers=100, patience="exp:1"),
        [("abandonment", "a", 0.167693), ("utilisation", "a", 0.998768), ("length", "a", 120)],
    ),
    "priorities": (
        priorities(*THREE),
        [("wait", "a/x", 1.625), ("wait", "a/y", 3.25), ("wait", "a/z", 13)],
    ),
    "preemption": (
        priorities(*THREE, preempt="resume"),
        [("response", f"system/{x}", y) for x, y in (("x", 1.125), ("y", 2.25), ("z", 19))],
    ),
    "sharing": (lone(0.8, "lognormal:1,scv=2", discipline="ps"), [("response", "system", 5)]),
    "srpt": (lone(0.8, discipline="srpt"), [("response", "system", 2.352773)]),
    "closed": (
        {
            "class_": {"name": "x", "population": 10, "start": "think"},
            "station": [
                station("think", servers="inf", to="a"),
                station("a", "exp:0.45", to="think"),
            ],
        },
        [("throughput", "system/x", 2.222027), ("response", "system/x", 10 / 2.222027 - 1)],
    ),
    "two closed": (
        SHARED,
        [("throughput", "system/x", 0.035405), ("throughput", "system/y", 0.192309)],
    ),
    "shorter of two": (lone(1, repeat=2, dispatch="shortest"), [("response", "system", 1.426321)]),
    "two choices": (
        lone(1000, repeat=2000, dispatch="shortest", choices=2),
        [("response", "system", 1.2657)],
    ),
    # Joining the least work is the same as sharing one line: M/M/20, by Erlang's C formula.
    "least work": (lone(16, repeat=20, dispatch="least-work"), [("wait", "a", 0.256078 / 4)]),
    "failures": (lone(0.5, **BREAKING), [("length", "a", 1.916667), ("downtime", "a", 1 / 6)]),
    "wear": (
        lone(0.5, **BREAKING, failure_when="busy"),
        [("length", "a", 1.75), ("downtime", "a", 0.1)],
    ),
    "baulking": (
        lone(2, baulk=[n / (n + 1) for n in range(30)]),
        [
            ("length", "a", 2),
            ("throughput", "a", 0.864665),
            ("baulking", "system", 1 - 0.864665 / 2),
        ],
    ),
    "re-entrant": (
        reentrant([0.4, 0.45, 0.45, 0.4]),
        [("length", "a", 4), ("length", "b", 9), ("response", "system/1", 13), ("visits", "b", 2)],
    ),
    "jackson": (
        {
            "arrivals": f"exp:{1 / 0.225}",
            "station": [station(1, to=2), station(2, to={1: 0.5, 3: 0.5}), station(3, to={2: 0.5})],
        },
        [("response", "system", 52.8671), ("visits", "2", 4)],
    ),
}
#: Networks whose only right answers are the product's own formulas.
SOLVED = {
    "mixed": {
        "class_": [{"name": "o"}, {"name": "c", "population": 6, "start": "t"}],
        "source": {"arrivals": "exp:1", "to": "p"},
        "station": [
            station("t", "det:3", servers="inf", to="p"),
            station("p", "h2:0.5,scv=3", discipline="ps", repeat=2, to="m"),
            station("m", "exp:0.8", servers=3, discipline="lifo", **{"class": {"c": {"to": "t"}}}),
        ],
    },
    "behind jackson": {
        "arrivals": "exp:1",
        "station": [
            station("a", "exp:0.3", to={"a": 0.2, "b": 0.3, "c": 0.2, "d": 0.1, "e": 0.2}),
            station("b", "exp:5", servers=2, capacity=5, patience="exp:4", baulk=[0, 0.1]),
            station("c", "uniform:2", discipline="random"),
            station("d", "det:7", discipline="ps", capacity=3),
            station("e", "erlang:9,k=3", servers="inf", capacity=3),
        ],
    },
    "several servers": priorities([1, 0.7, 0.7], ["exp:1"] * 3, servers=3),
}


def misses(result, metric, place, value):
    found = result.estimate(metric, place)
    return not abs(found.estimate - value) <= WIDTHS * found.half_width + 1e-4 * value


def check_theory(result):
    """Gives how many exact values there are."""
    rows = np.argwhere(result["theory_exact"] == 1)
    for metric, place in ((result["metric"][i], result["place"][j]) for i, j in rows):
        found = result.estimate(metric, place)
        assert not misses(result, metric, place, found.theory), found
    return len(rows)


def check_little(result):
    """Where nobody gives up, the length is the throughput times the delay."""
    for place in result["place"][:-1].tolist():
        if not place.startswith("system/") and "abandonment" not in result["metric"]:
            length, flow, delay = (
                result.estimate(x, place) for x in ("length", "throughput", "delay")
            )
            assert flow.estimate * delay.estimate == pytest.approx(length.estimate, rel=0.02)


@pytest.mark.parametrize("name", KNOWN)
def test_right_answers(name):
    keys, answers = KNOWN[name]
    result = run(
        6e5 if name in ("re-entrant", "jackson", "two choices", "least work") else 2e5, **keys
    )
    assert result.attributes["engine"] == "events"
    for metric, place, value in answers:
        found = result.estimate(metric, place)
        assert not misses(result, metric, place, value), found
        assert found.half_width < 0.1 * value
        assert math.isnan(found.theory) or found.theory == pytest.approx(value, rel=2e-5)
    check_theory(result)
    check_little(result)
    gone = sum(result[x] for x in ("served", "lost", "baulked", "abandoned"))
    present = (result["arrived"] - gone)[0]
    assert present.min() >= 0
    assert present[: len(result["station"])].sum() in (present[-1], present[-1] - 1)


@pytest.mark.parametrize("name", SOLVED)
def test_theory_stands_beside_every_time(name):
    result = run(**SOLVED[name], within="0,0.5")
    assert check_theory(result) > 20
    delay = result["metric"].tolist().index("delay")
    assert (np.isnan(result["theory"][delay]) == np.isnan(result["estimate"][delay])).all()


@pytest.mark.parametrize(("preempt", "wanted"), [("resume", 1.428571), ("restart", 1.665994)])
def test_a_preempted_job(preempt, wanted):
    result = run(**priorities([0.3, 0.3], ["exp:1", "det:1"], preempt=preempt))
    delay, wait = (result.estimate(metric, "a/y").estimate for metric in ("delay", "wait"))
    assert delay - wait == pytest.approx(wanted, abs=4 * 2.5 / math.sqrt(1.5e5))


def test_random_order_and_lifo_have_their_second_moments():
    """M/M/1: FIFO's is 2ρ/(1 − ρ)², and these are 1/(1 − ρ/2) and 1/(1 − ρ) times that."""
    for discipline, factor in (("random", 1 / 0.75), ("lifo", 2)):
        moments = run(2e4, replications=20, **lone(0.5, discipline=discipline))["wait_moment"][
            :, 0, 1
        ]
        assert abs(moments.mean() - 4 * factor) < 4 * moments.std(ddof=1) / math.sqrt(20) < factor


def test_erlang_c_stands_beside_the_service_level():
    result = run(**lone(4, servers=10, to={"a": 0.5}), within="0,0.5")
    for target, late in ((0, 0.409180), (0.5, 0.409180 / math.e)):
        assert result.estimate(f"wait_within_{target}", "a").theory == pytest.approx(1 - late)
    assert check_theory(result) > 10


def test_qna_is_marked_as_approximate():
    stations = [station("a", "erlang:0.5,k=2", to="b"), station("b", "h2:0.5,scv=2", to={"a": 0.3})]
    result = run(arrivals="erlang:1,k=2", station=stations)
    found = result.estimate("response", "system")
    assert found.theory_exact is False
    alone = qna([1, 0], [[0, 1], [0.3, 0]], 0.5, arrival_scv=0.5, service_scv=[0.5, 2])
    assert found.theory == pytest.approx(alone.response)
    assert result.estimate("utilisation", "b").theory_exact is True


def test_short_runs_follow_every_customer_out():
    """A run of one customer, whom later arrivals delay."""
    result = run(1, warmup=0, replications=4000, **lone(0.5, discipline="ps"))
    # One who finds M/M/1 with processor sharing empty stays for 2/(2 − ρ) on average.
    assert not misses(result, "response", "system", 4 / 3)


def test_a_full_start_sets_the_warmup():
    model = Network(customers=1e6, **lone(0.8, initial=5000))
    assert 20_000 < model.prepare().warmup < 60_000
    assert not misses(mpiqueue.run(model), "wait", "a", 4)


def test_lu_and_kumar_is_found_unstable_from_its_drift(monkeypatch):
    stable = run(**reentrant([0.1, 0.4, 0.1, 0.4], **LU_KUMAR))
    assert stable.estimate("response", "system").half_width > 0
    assert not any("steady state" in note for note in stable.notes)
    for replications in (1, 8):
        result = run(5e4, replications=replications, **reentrant([0.1, 0.6, 0.1, 0.6], **LU_KUMAR))
        assert any("no steady state" in note for note in result.notes)
        for place in ("system", "system/1"):
            assert math.isnan(result.estimate("response", place).half_width)
        assert np.isnan(result["theory"]).all()
    monkeypatch.setattr("mpiqueue.engines.events.tables.MOST_INSIDE", 5000)
    with pytest.raises(Error, match=r"customers were inside at time .* probably unstable"):
        run(**reentrant([0.1, 0.6, 0.1, 0.6], **LU_KUMAR))


def test_a_high_priority_has_a_steady_state_in_overload():
    result = run(5e4, **priorities([0.5, 0.7], ["exp:1"] * 2, preempt="resume"))
    assert any("is 1 or more (up to 1.2)" in note for note in result.notes)
    assert not misses(result, "response", "system/x", 2)
    for place in ("a", "a/y"):
        assert math.isnan(result.estimate("delay", place).half_width)
    assert math.isnan(result.estimate("response", "system/y").half_width)


def test_blocking_can_overload_a_line_whose_traffic_is_below_one():
    result = run(5e4, arrivals="exp:1.3", queues=2, capacity="none,1", full="block")
    assert any("no steady state" in note for note in result.notes)
    assert not misses(result, "throughput", "system", 2 / 3)
    assert not misses(result, "blocked", "1", 1 / 3)


def test_an_endless_tail_matters_only_where_customers_wait_it_out():
    for discipline, infinite in (("lifo", True), ("ps", False)):
        result = run(5e4, **lone(0.5, "pareto:1,shape=1.8", discipline=discipline))
        assert math.isnan(result.estimate("delay", "a").half_width) == infinite


def test_ciw_agrees():
    """Feedback, priorities, blocking and abandonment, the last two at separate stations."""
    import ciw

    exp, none = ciw.dists.Exponential, None
    routes = [[0.0, 0.8, 0.0], [0.2, 0.0, 0.6], [0.0] * 3]
    network = ciw.create_network(
        arrival_distributions={"x": [exp(0.4), none, none], "y": [exp(0.5), none, none]},
        service_distributions={
            "x": [exp(2.5), exp(1), ciw.dists.Uniform(0, 2)],
            "y": [ciw.dists.Deterministic(0.5), exp(1), ciw.dists.Uniform(0, 2)],
        },
        routing={"x": routes, "y": routes},
        number_of_servers=[1, 2, 1],
        queue_capacities=[math.inf, 1, math.inf],
        priority_classes={"x": 0, "y": 1},
        reneging_time_distributions={x: [none, none, exp(0.5)] for x in "xy"},
    )
    runs = []
    for seed in range(10):
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(900)
        records = [x for x in simulation.get_all_records() if 50 < x.arrival_date < 850]
        at = [[x for x in records if x.node == node] for node in (1, 2, 3)]
        runs.append(
            [
                *(np.mean([x.waiting_time for x in at[0] if x.customer_class == y]) for y in "xy"),
                np.mean([x.exit_date - x.arrival_date for x in at[1]]),
                sum(x.time_blocked for x in at[0]) / 800,
                np.mean([x.record_type == "renege" for x in at[2]]),
            ]
        )
    result = run(
        1e5,
        class_=[{"name": "x", "priority": 0}, {"name": "y", "priority": 1}],
        source=[{"arrivals": "exp:2.5", "class": "x"}, {"arrivals": "exp:2", "class": "y"}],
        discipline="priority",
        station=[
            station("a", "exp:0.4", to={"b": 0.8}, **{"class": {"y": {"service": "det:0.5"}}}),
            station("b", servers=2, capacity=3, full="block", to={"a": 0.2, "c": 0.6}),
            station("c", "uniform:1", patience="exp:2"),
        ],
    )
    wanted = [
        ("wait", "a/x"),
        ("wait", "a/y"),
        ("delay", "b"),
        ("blocked", "a"),
        ("abandonment", "c"),
    ]
    for own, theirs in zip(wanted, np.transpose(runs), strict=True):
        found = result.estimate(*own)
        error = math.hypot(found.half_width / 2, theirs.std(ddof=1) / math.sqrt(len(theirs)))
        assert abs(found.estimate - theirs.mean()) < 4 * error, (own, found, theirs.mean())


@pytest.mark.filterwarnings("error")
def test_a_service_of_no_time_breaks_no_formula():
    model = Network(service=["det:0", "exp:0.5"], capacity="2,none", method="events", customers=1e3)
    assert mpiqueue.run(model).estimate("delay", 1).estimate == 0


def test_notes_name_a_metric_in_plain_words():
    model = Network(service="exp:0.01", capacity="none,9", full="block", customers=1e4)
    note = "Nobody was blocked at station 1, so the time blocked there has no interval."
    assert note in " ".join(mpiqueue.run(model).notes)

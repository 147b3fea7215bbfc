"""The event engine against a plain simulator that shares no code with it."""

import itertools
import math
import os
import random
from collections import Counter

import numpy as np
import pytest
from plain_events import Deadlock, Simulator, TraceEnded
from random_networks import FEATURES, job_with

from mpiqueue import Error, InputError, Network
from mpiqueue.engines.events import engine as engine_module
from mpiqueue.engines.events import tables
from mpiqueue.native.draw import Samplers
from mpiqueue.native.events import OUTCOMES, WINDOW_TALLY
from mpiqueue.parallel.group import Group
from mpiqueue.stats import histogram
from mpiqueue.stats.tallies import Tallies, add_into, stack
from mpiqueue.streams.text import parse_law

#: Networks for each pair of features. Raise it to search harder.
TRIES = int(os.environ.get("MPIQUEUE_TRIES", "1"))
CUSTOMERS, EXTRA = 24, 5
UNTIL, WINDOW = 20, 4
DISCIPLINES = {"lifo", "random", "ps", "sjf", "srpt", "priority", "resume", "restart"}
#: The pairs that cannot share a station.
CONFLICTS = {
    *(frozenset(pair) for pair in itertools.combinations(DISCIPLINES, 2)),
    *(
        frozenset(["unlimited", x])
        for x in {*DISCIPLINES, "patience", "retries", "failures", "wear", "shifts"}
    ),
    *(frozenset(["ps", x]) for x in ("patience", "retries")),
    frozenset(["sizes", "initial"]),
}


@pytest.fixture(autouse=True)
def _short_runs(monkeypatch):
    monkeypatch.setattr(engine_module, "_EXTRA_CUSTOMERS", EXTRA)
    monkeypatch.setattr(engine_module, "_EXTRA_CYCLES", 0)


def with_arrays(value, key=None):
    """A job with its traces as the product takes them."""
    if isinstance(value, dict):
        return {name: with_arrays(item, name) for name, item in value.items()}
    if key in ("service", "patience", "failure", "repair") and isinstance(value, list):
        return np.array(value)
    return list(map(with_arrays, value)) if isinstance(value, list) else value


def by_engine(case, replication, rng):
    """The tallies after the warm-up, with the state put away and taken up at random points."""
    model, chosen, total = case.description, range(replication, replication + 1), Tallies()
    engine = model.engine(case, Group())
    state = engine.start(chosen)
    step = case.until // (2 * UNTIL) if case.until else 1
    cuts = sorted({0, case.warmup, case.horizon, *rng.sample(range(0, case.horizon, step), 3)})
    for first, end in itertools.pairwise(cuts):
        tallies = engine.advance(state, chosen, first, end - first)
        if first >= case.warmup:
            add_into(total.sums, tallies.sums)
            add_into(total.histograms, tallies.histograms)
    return {
        name: x[0] for name, x in (total.sums | engine.remainder(state)).items()
    }, total.histograms


def by_plain(job, case, replication):
    """The simulator at the end, and what it had counted when the warm-up and the run ended."""

    def stream(law, number):
        sampler = Samplers([parse_law(law).sampler(case.clock)])
        return iter(sampler.draw(0, job["seed"], replication, number, 0, 256).tolist())

    plain = Simulator(job, replication, round(case.clock.ticks(1)), stream)
    counted = range(
        plain.initial + case.warmup if case.warmup else 0, plain.initial + case.customers
    )

    def snapshot():
        ended = Counter(visit[1:3] for visit in plain.visits) + Counter(plain.journeys)
        lengths = {(place, n): x for place, own in plain.lengths.items() for n, x in own.items()}
        return Counter({**plain.integrals, **ended, **plain.arrivals, **lengths, "now": plain.now})

    if case.until:
        return by_plain_to_a_time(plain, case, snapshot)
    plain.run(lambda: plain.count < case.warmup, counted.__contains__)
    before = snapshot() if case.warmup else Counter(snapshot().keys() & ())
    plain.run(lambda: plain.count < case.customers, counted.__contains__)
    after, replayed = snapshot(), case.description.replayed
    plain.last = case.customers if replayed else 2 * case.customers + EXTRA
    plain.run(lambda: any(x.number < counted.stop for x in plain.customers), counted.__contains__)
    after = snapshot() if replayed else after
    return plain, counted, before, after, after


def by_plain_to_a_time(plain, case, snapshot):
    """The same, with the counts at the end of each window in `plain.marks`."""
    plain.marks, first, before = [Counter()], 0, Counter()
    for time in range(WINDOW * plain.unit, case.until + 1, WINDOW * plain.unit):
        plain.run(lambda: True, None, time)
        plain.marks.append(snapshot())
        if time == case.warmup:
            first, before = plain.initial + plain.count, snapshot()
    counted, plain.sources = range(first, plain.initial + plain.count), []
    plain.last = plain.count + case.customers + EXTRA
    plain.run(lambda: any(x.number < counted.stop for x in plain.customers), counted.__contains__)
    return plain, counted, before, plain.marks[-1], snapshot()


def compare_windows(sums, index, places, plain, case):
    width = WINDOW * plain.unit
    own = [x for x in plain.visits + plain.responses if x[1] in places]
    for window in range(case.warmup // width, UNTIL // WINDOW):
        found = sums["window"][window, index].view(WINDOW_TALLY)[0]
        visits = [x for x in own if x[5] // width == window]
        served = [x for x in visits if x[2] == "served"]
        timed = [x[4 if x[1][0] == "system" else 3] for x in served]
        assert found["counted"].tolist() == [sum(x[2] == y for x in visits) for y in OUTCOMES]
        assert (found["wait"], found["delay"]) == (sum(timed), sum(x[4] for x in served))
        levels = [sum(x <= target for x in timed) for target in case.targets]
        assert sums["window_level"][window, index].tolist() == levels
        change = plain.marks[window + 1] - plain.marks[window]
        assert found["served"] == sum(change[x, "served"] for x in places)
        for kind in ("area", "busy", "blocked"):
            assert found[kind] == sum(change[kind, x] for x in places)
        if index < len(plain.stations) and "shifts" in plain.stations[places[0][0]]:
            assert sums["window_duty"][window, index] == change["duty", places[0][0]]


def compare_record(plain, counted, case, replication):
    record = case.description.visit_record(case)
    rows = stack(list(record.rerun([range(replication, replication + 1)])))
    for name, labels in record.labels.items():
        rows[name] = np.array(labels)[rows[name]]
    rows["start"] = np.nan_to_num(rows["start"], nan=-1)
    time, wanted = case.clock.time, []
    for number, (station, class_), outcome, wait, _, arrival, departure in plain.visits:
        start = time(arrival + wait) if outcome == "served" else -1
        row = number + 1, class_ or "", station, time(arrival), start, time(departure), outcome
        wanted += [(replication + 1, *row)] * (number in counted)
    assert sorted(zip(*(x.tolist() for x in rows.values()), strict=True)) == sorted(wanted)


def compare(job, rng):
    stats = rng.choice(["percentiles", "all"])
    options = {
        "customers": CUSTOMERS,
        "warmup": rng.choice([0, 7]),
        "stats": stats,
        "method": "events",
        "record": "all",
    }
    if rng.random() < 0.4:
        warmup = WINDOW if options.pop("warmup") else None
        options |= {"customers": None, "until": UNTIL, "warmup_time": warmup, "window": WINDOW}
    model = Network(**with_arrays(job), **options, max_length=50, within="0,2")
    case, replication = model.prepare(), rng.randrange(3)
    try:
        plain, counted, before, after, end = by_plain(job, case, replication)
    except Deadlock as deadlock:
        with pytest.raises(Error, match="deadlock") as caught:
            by_engine(case, replication, rng)
        time, stations = deadlock.args
        assert f"at time {case.clock.time(time):.10g}:" in str(caught.value)
        named = {name for name in "abc" if f'"{name}"' in str(caught.value)}
        assert named
        assert named <= stations
        return "deadlock"
    except TraceEnded:
        with pytest.raises(Error, match="ran out"):
            by_engine(case, replication, rng)
        return "ended"

    sums, bins = by_engine(case, replication, rng)
    change = after - before
    assert sums["span"] == change["now"]
    for index, label in enumerate([*model.kind.rows.labels, "system"]):
        name, _, class_ = label.partition("/")
        places = [(name, x) for x in ([class_] if class_ else plain.classes)]
        own = [x for x in plain.visits + plain.responses if x[0] in counted and x[1] in places]
        assert sums["counted"][index].tolist() == [sum(x[2] == y for x in own) for y in OUTCOMES], (
            label
        )
        for column, kind in ((3, "wait"), (4, "delay")):
            times = [x[column] for x in own if x[2] == "served"]
            assert sums[kind][index, 0] == sum(times), (label, kind)
            if (kind == "delay") == (name == "system"):
                assert sums["level"][index].tolist() == [
                    sum(x <= y for x in times) for y in case.targets
                ]
            powers = [sum(time**order for time in times) for order in (2, 3, 4)]
            assert all(map(math.isclose, sums[kind][index, 1:], powers))
            if name != "system" or kind == "delay":
                wanted = histogram.edges().searchsorted(sorted(times), "right") - 1
                found = np.flatnonzero(bins[kind][0, index])
                assert found.repeat(bins[kind][0, index, found]).tolist() == wanted.tolist()
        for kind in ("area", "busy", "blocked"):
            assert sums[kind][index] == sum(change[kind, x] for x in places), (label, kind)
        ended = [sum(change[x, outcome] for x in places) for outcome in OUTCOMES]
        assert sums["ended"][index].tolist() == ended, label
        totals = [
            sum(end[x] for x in places),
            *(sum(end[x, y] for x in places) for y in OUTCOMES),
        ]
        assert sums["totals"][index].tolist() == totals, label
        if case.until:
            compare_windows(sums, index, places, plain, case)
        if name != "system" and not class_:
            assert sums["downtime"][index] == change["downtime", name]
            if "shifts" in plain.stations[name]:
                assert sums["duty"][index] == change["duty", name]
        if name != "system" and stats == "all":
            lengths, place = sums["length"][index], places[0] if class_ else name
            assert lengths[1:-1].tolist() == [change[place, n] for n in range(1, len(lengths) - 1)]
            assert lengths.sum() == sums["elapsed"][index]
    if not case.warmup:
        compare_record(plain, counted, case, replication)
    return "equal"


def compare_some(features, monkeypatch):
    """Compare the first few valid jobs with some features, and count the outcomes."""
    outcomes = Counter()
    for seed in range(60 * TRIES):
        job, rng = job_with(features, seed), random.Random(f"{seed} {features}")
        # Dispatchers keep trees only for many candidates, which would be slow to check.
        monkeypatch.setattr(tables, "_FEW_CANDIDATES", rng.choice([0, 100]))
        try:
            outcomes[compare(job, rng)] += 1
        except InputError:
            continue
        except AssertionError as error:
            error.add_note(f"{features}, seed {seed}: {job}")
            raise
        if outcomes["equal"] == TRIES:
            break
    return outcomes


@pytest.mark.parametrize("first", FEATURES)
def test_every_pair_of_features_equals_the_plain_simulator(first, monkeypatch):
    names = list(FEATURES)
    for second in names[names.index(first) :]:
        if (pair := frozenset([first, second])) not in CONFLICTS:
            assert compare_some(sorted(pair), monkeypatch)["equal"], pair


def test_many_features_at_once_on_each_instruction_set(isa, monkeypatch):
    rng, outcomes = random.Random(isa), Counter()
    while outcomes["equal"] < 12 * TRIES:
        features = [rng.choice(["resume", "restart", "srpt", "ps"]), "block"]
        features += rng.sample(sorted(FEATURES.keys() - DISCIPLINES - {"block", "unlimited"}), 3)
        if not any(frozenset(pair) in CONFLICTS for pair in itertools.combinations(features, 2)):
            outcomes += compare_some(features, monkeypatch)


def test_deadlocks_are_found_when_the_plain_simulator_finds_them(monkeypatch):
    outcomes = Counter()
    for other in ("closed", "patience", "ps", "failures", "shortest", "resume", "unlimited"):
        for third in ("sources", "initial", "classes"):
            outcomes += compare_some(["blocking_cycle", other, third], monkeypatch)
    assert outcomes["deadlock"] >= 10

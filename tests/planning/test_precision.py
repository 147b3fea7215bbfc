"""Runs that go on until their intervals are narrow enough."""

import numpy as np
import pytest
from pytest import approx
from support import command

import mpiqueue
from benchmarks.coverage import groups, measure
from mpiqueue import ForkJoin, InputError, Network, Tandem, planning
from mpiqueue.planning.length import first_case, view_of
from mpiqueue.tandem import makespan

MM1 = {"arrivals": "exp:1", "service": "exp:0.8"}


def rows(result, *metrics):
    return [row for row in result.estimates() if row.metric in metrics]


def widest(result, *metrics):
    return max(row.half_width / row.estimate for row in rows(result, *metrics))


def closing_note(result):
    (note,) = (note for note in result.notes if "precision" in note)
    return note


@pytest.mark.parametrize(
    "model",
    [
        Tandem(arrivals="h2:1,scv=4", service=["exp:0.5", "exp:0.8"]),
        Tandem(**MM1, replications=12),
        ForkJoin(**MM1, branches=3),
        Network(**MM1, queues=2, capacity=8),
        Network(arrivals="exp:0.3", service="erlang:1,k=2", servers=4),
    ],
    ids=["series", "replicated", "fork-join", "finite", "servers"],
)
def test_every_mean_delay_becomes_precise_without_waste(model):
    result = mpiqueue.run(model.replace(precision="2%", controls="off"))
    assert 0.008 < widest(result, "delay", "response") <= 0.02
    assert closing_note(result).startswith("Reached the precision of ±2%")


def test_a_run_starts_from_the_planned_length_and_extends_its_own_sample_path():
    model = Tandem(**MM1, precision="2%", controls="off")
    planned = first_case(model)
    plan = planning.plan(model)
    assert plan.customers == approx(planning.mm1(0.8, "delay").run_length("2%", z=2.04), rel=0.01)
    assert planned.customers == plan.start == approx(1.3 * plan.customers, rel=0.01)

    results = [mpiqueue.run(model.replace(seed=seed)) for seed in range(30)]
    lengths = [result.attributes["customers"] for result in results]
    assert min(lengths) == planned.customers < max(lengths)
    seed = int(np.argmax(lengths))
    whole = mpiqueue.run(Tandem(**MM1, seed=seed, customers=lengths[seed], warmup=planned.warmup))
    np.testing.assert_array_equal(results[seed]["departure"], whole["departure"])
    np.testing.assert_allclose(results[seed]["estimate"], whole["estimate"], rtol=1e-12)


def test_an_absolute_precision_of_a_named_metric_at_one_place():
    model = Tandem(arrivals="exp:1", service=["exp:0.5", "exp:0.99"], precision=0.01)
    first, second, _ = rows(mpiqueue.run(model.replace(precision_of="wait:1")), "wait")
    assert 0.004 < first.half_width <= 0.01 < second.half_width


@pytest.mark.parametrize(
    ("model", "metric"),
    [
        (Tandem(**MM1, stats="percentiles"), "delay_p99"),
        (ForkJoin(), "response_p99.9"),
        (Network(**MM1, capacity=12), "loss"),
        (Tandem(arrivals="exp:1", service="exp:1.5"), "throughput"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_metrics(model, metric):
    result = mpiqueue.run(model.replace(precision="3%", precision_of=metric))
    assert 0.01 < widest(result, metric) <= 0.03


@pytest.mark.parametrize(
    "model",
    [
        Tandem(**MM1, queues=2, stats="all"),
        ForkJoin(stats="all"),
        Network(**MM1, queues=2, capacity=5, stats="all"),
    ],
    ids=lambda model: model.model,
)
def test_the_planner_offers_only_what_a_run_estimates(model):
    view, result = view_of(model), mpiqueue.run(model.replace(customers=1000))
    estimated = {(row.metric, row.place) for row in result.estimates()}
    offered = {(m, place) for m in view.forecasts for place in view.places[view.applies(m)]}
    assert offered == {(metric, place) for metric, place in estimated if metric in view.forecasts}


def test_each_case_of_a_sweep_gets_its_own_length():
    sweep = mpiqueue.Sweep(Tandem(**MM1, precision="3%"), grid={"service.mean": [0.5, 0.9]})
    light, heavy = mpiqueue.run(sweep)
    assert heavy.attributes["customers"] > 10 * light.attributes["customers"]
    assert max(widest(light, "delay"), widest(heavy, "delay")) <= 0.03


def test_a_run_that_hits_its_cap_says_so(capsys, here):
    flags = "tandem --arrivals exp:1 --service exp:0.9 --precision 0.02% --customers 1e6"
    status, out, _ = command(capsys, *flags.split())
    text = " ".join(out.split())
    assert status == 0
    assert "Stopped at the cap of 1,000,000 customers, short of the precision of ±0.02%" in text
    assert "Raise customers to about" in text


def test_a_percentile_that_its_bin_keeps_from_the_precision_ends_the_run():
    model = Tandem(arrivals="exp:1", service="det:0.3", stats="percentiles")
    model = model.replace(precision="0.1%", precision_of="delay_p50")
    result = mpiqueue.run(model)
    assert result.attributes["customers"] == first_case(model).customers
    assert "short of the precision" in closing_note(result)
    assert "no run narrows its bin" in closing_note(result)


def test_nothing_seen_is_no_relative_precision_unless_there_is_nothing_to_see():
    limits = {"precision": "5%", "customers": 10**5}
    rare = mpiqueue.run(
        Network(arrivals="exp:1", service="exp:0.1", capacity=20, precision_of="loss", **limits)
    )
    assert "is 0 so far" in closing_note(rare)
    never = mpiqueue.run(Tandem(arrivals="det:1", service="det:0.5", precision_of="wait", **limits))
    assert closing_note(never).startswith("Reached")


@pytest.mark.parametrize(
    ("service", "loosest"),
    [
        ("exp:1,repeat=10", 0.008),
        ("erlang:1,k=4,repeat=30", 0.005),
        ("lognormal:1,scv=4,repeat=10", 0.003),
        (["det:1", "exp:0.99"], 0.002),
    ],
    ids=str,
)
def test_without_arrivals_the_replications_make_the_makespan_precise(service, loosest):
    model = Tandem(service=service, customers=50, precision="1%")
    result = mpiqueue.run(model)
    assert loosest < widest(result, "makespan") <= 0.01
    assert closing_note(result).startswith("Reached the precision of ±1%")
    assert result.attributes["customers"] == 50
    assert planning.plan(model).replications == result.attributes["replications"]


def test_a_makespan_that_falls_short_says_how_many_replications_would_do(monkeypatch):
    monkeypatch.setattr(makespan, "forecast", lambda *_: (1.0, 0.0, False))
    model = Tandem(customers=10, precision="2%", precision_of="makespan", replications=100)
    note = closing_note(mpiqueue.run(model))
    assert note.startswith("Stopped at 100 replications, short of the precision of ±2%")
    enough = int(note.split("about ")[1].split()[0])
    assert closing_note(mpiqueue.run(model.replace(replications=enough))).startswith("Reached")


def test_the_start_leaves_room_for_the_other_options():
    model = Tandem(**MM1, precision="20%")
    assert first_case(model.replace(record=5e6)).customers == 5e6
    assert first_case(model.replace(warmup=3e6)).customers > 3e6
    # Many replications would make each too short for its bias.
    plan = planning.plan(model.replace(replications=10**5, warmup=0, precision="0.1%"))
    assert -plan.bias == approx(0.1 * 0.001 * plan.mean, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"precision": "fine"}, "expected a percentage"),
        ({"precision": "0%"}, "must be positive"),
        ({"precision": "100%"}, "less than 100%"),
        ({"precision": "1e-7%"}, "beyond the default cap"),
        ({"precision": None, "precision_of": "wait"}, "needs a precision"),
        ({"arrivals": None, "precision_of": "wait"}, "applies only to the makespan"),
        ({"arrivals": None, "service": "pareto:1,shape=1.5"}, "infinite variance"),
        ({"arrivals": None, "service": "trace:times.csv"}, "every replication the same"),
        ({"arrivals": None, "precision": 1e-9}, "ask for less"),
        ({"precision_of": "makespan"}, "only in a tandem without arrivals"),
        ({"service": ["exp:0.5", "exp:1"]}, "the traffic at queue 2 is 1"),
        ({"service": "pareto:0.5,shape=1.5"}, "infinite mean"),
        ({"service": "trace:times.csv,column=t"}, "a trace has a fixed length"),
        ({"precision_of": "dealy"}, 'did you mean "delay"'),
        ({"precision_of": "delay_p99"}, "needs --stats percentiles"),
        ({"precision_of": "loss"}, "nobody is lost"),
        ({"precision_of": "wait:2"}, 'unknown queue "2"'),
        ({"precision_of": "response:1"}, "queue 1 has no response"),
    ],
)
def test_a_target_that_cannot_be_met_is_refused(keys, words, here):
    (here / "times.csv").write_text("t\n0.5\n0.25\n")
    with pytest.raises(InputError, match=words):
        first_case(Tandem(**MM1 | {"precision": "1%"} | keys))


@pytest.mark.parametrize("name", ["mm1-5%", "lognormal-light"])
def test_coverage(name):
    """92% is 2.3 standard errors below 95%, and as far above 88.5%."""
    outcome = measure(groups()["precision"][name], 300)
    assert outcome.covered >= 0.92
    assert 1 <= outcome.length < 1.2


def test_a_run_that_its_cap_cuts_short_covers_less():
    """So the test above can fail, and the shortest honest run is needed."""
    trial = groups()["precision"]["mm1-5%"]
    assert measure(trial._replace(model=trial.model.replace(customers=5000)), 100)[0] < 0.92

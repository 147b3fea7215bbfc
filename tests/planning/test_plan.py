"""Plans of whole cases, against runs and from the command line."""

import csv
import io
import json

import numpy as np
import pytest
from pytest import approx
from support import ROOT, command, python

import mpiqueue
from mpiqueue import ForkJoin, Network, Tandem, planning
from mpiqueue.planning.length import Planner

MM1 = ["tandem", "--arrivals", "exp:1", "--service", "exp:0.9", "--controls", "off"]
SWEEP = """\
model = "tandem"
arrivals = "exp:1"
service = "exp:1"
controls = "off"
[sweep]
"service.mean" = [0.5, 0.8, 0.9]
"""


def planned(capsys, *words):
    status, out, err = command(capsys, "plan", *words, "--format", "json")
    assert (status, err) == (0, "")
    return json.loads(out)["cases"]


def test_a_plan_from_flags(capsys):
    (case,) = planned(capsys, *MM1, "--precision", "1%", "--ranks", "4")
    assert (case["bottleneck"], case["metric"], case["exact"]) == ("1", "delay", True)
    assert (case["traffic"], case["mean"], case["half_width"]) == approx((0.9, 9, 0.09), rel=0.01)
    assert case["customers"] == approx(361 * (2.0395 / 0.01) ** 2, rel=0.01)
    assert case["warmup"] == approx(0.9 * 800, abs=1)
    assert case["bias"] == approx(-2 * 8.1 * 0.0083 * 180 / case["customers"], rel=0.01)
    assert case["starting_length"] == approx(planning.starting_length(0.9, -1, 2))
    assert case["core_seconds"] == approx(4 * case["seconds"]) == approx(3600 * case["core_hours"])
    assert planned(capsys, *MM1, "--precision", "0.09")[0]["customers"] == 15_100_000


@pytest.mark.parametrize(
    ("model", "goal", "exact"),
    [
        (Tandem(arrivals="h2:1,scv=4", service="exp:0.8"), "response", True),
        (Tandem(arrivals="h2:1,scv=4", service="exp:0.8", queues=2), "wait:1", True),
        (Tandem(arrivals="h2:1,scv=4", service="exp:0.8", queues=2), "wait:2", False),
        (Tandem(arrivals="h2:1,scv=4", service="det:0.8"), "utilisation", True),
        (ForkJoin(arrivals="erlang:2,k=2"), "delay:1", True),
        (ForkJoin(branches=2), "response", True),
        (ForkJoin(branches=3), "response", False),
        (Network(service="exp:0.8", queues=3), "response", True),
        (Network(service="exp:0.8", queues=2, capacity=5), "loss:1", True),
        (Network(service="exp:0.8", queues=2, capacity=5), "response", False),
    ],
)
def test_a_plan_calls_exact_what_a_run_does(model, goal, exact):
    plan = planning.plan(model.replace(customers=1000, precision_of=goal))
    found = mpiqueue.run(model.replace(customers=1000)).estimate(plan.metric, plan.place)
    assert plan.exact == bool(found.theory_exact) == exact
    assert not exact or plan.mean == approx(found.theory)


def test_a_plan_needs_no_mpi():
    script = "import sys, mpiqueue.cli.main as m; m.main(sys.argv[1:]); print(sorted(sys.modules))"
    done = python("-c", script, "plan", *MM1)
    assert "queue 1, traffic 0.9" in done.stdout
    assert "mpi4py.MPI" not in done.stdout


def test_the_precision_that_customers_buy_and_back(capsys):
    (case,) = planned(capsys, *MM1, "--customers", "4e6")
    (back,) = planned(capsys, *MM1, "--precision", case["half_width"])
    assert back["customers"] == approx(4e6, rel=0.01)


@pytest.mark.parametrize(
    ("model", "factor"),
    [
        (Tandem(arrivals="exp:1", service="gamma:0.7,scv=2", precision_of="length"), 1.1),
        (
            Network(
                arrivals="exp:1", service="exp:1.8", servers=2, capacity=9, precision_of="loss"
            ),
            1.1,
        ),
        (Tandem(arrivals="h2:1,scv=8", service=["exp:0.6,repeat=2", "exp:0.85"]), 1.5),
        (
            Tandem(
                arrivals="exp:1", service="exp:0.8", stats="percentiles", precision_of="delay_p90"
            ),
            1.5,
        ),
        (ForkJoin(arrivals="exp:1.25", precision_of="response"), 1.5),
        (Network(arrivals="erlang:0.3,k=2", service="exp:1", servers=4), 1.5),
        (Network(arrivals="h2:1,scv=3", service="exp:0.9", queues=2, capacity=20), 1.5),
    ],
    ids=["M/G/1", "M/M/2/9", "series", "percentile", "fork-join", "E2/M/4", "finite series"],
)
def test_predictions_against_runs(model, factor):
    """An exact half-width is within 3 standard errors, 10%, of that from 500 replications."""
    model = model.replace(customers=30_000, replications=500)
    plan = planning.plan(model)
    result = mpiqueue.run(model.replace(precision_of=None))
    (found,) = (x for x in result.estimates() if (x.metric, x.place) == (plan.metric, plan.place))
    assert 1 / factor < plan.half_width / found.half_width < factor
    assert plan.mean == approx(
        found.estimate, abs=2 * found.half_width + (factor > 1.1) * plan.mean / 5
    )


def test_the_packet_queue_as_a_network_gets_table_4s_prediction():
    sources = [
        {"arrivals": f"onoff:{shape}", "repeat": count, "size": f"det:{size * 0.9}"}
        for shape, count, sizes in (
            ("batch=2,gap=600,idle=86800", 20, (1000, 100)),
            ("batch=30,gap=1200,idle=594000", 5, (2000, 100)),
        )
        for size in sizes
    ]
    model = Network(source=sources, station={"name": "link"}, precision_of="wait")
    plan, unit = planning.plan(model), 721.875 * 0.9
    assert plan.mean / unit == approx(320.52, abs=0.005)
    assert 2 * (plan.asymptotic_variance / 1.8e6) ** 0.5 / unit == approx(60.11, abs=0.005)


def test_a_traces_correlation_enters_its_plan(here):
    # Each service time comes twice in a row, which doubles the long-run scv.
    rng = np.random.default_rng(1)
    times = rng.exponential(1, 200_000).cumsum(), rng.exponential(0.9, 100_000).repeat(2)
    np.savetxt("t.csv", np.transpose(times), "%.6f", ",", header="at,work", comments="")
    model = Tandem(arrivals="trace:t.csv,column=at", service="trace:t.csv,column=work")
    plan = planning.plan(model, "1%")
    variability = (
        2 * (plan.mean / (plan.traffic * model.arrivals.mean) - 1) * (1 / plan.traffic - 1)
    )
    assert variability == approx(3, rel=3 * (4 / 3 * 270 / 2e5) ** 0.5)
    assert plan.customers == 200_000
    assert "would take a trace of about" in plan.notes[0]


def test_a_budget_makes_all_cases_equally_precise(capsys, here):
    (here / "job.toml").write_text(SWEEP)
    cases = planned(capsys, "job.toml", "--budget", "1e9")
    assert sum(case["customers"] for case in cases) == approx(1e9)
    assert [c["half_width"] / c["mean"] for c in cases] == approx([0.0013696] * 3, rel=1e-3)
    timed = planned(capsys, "job.toml", "--budget", "2h")
    assert sum(case["core_hours"] for case in timed) == approx(2)
    absolute = planned(capsys, "job.toml", "--budget", "1e9", "--precision", "1")
    assert len({round(case["half_width"], 5) for case in absolute}) == 1


def test_a_budget_gives_an_easy_case_its_shortest_honest_run():
    models = [Tandem(arrivals="exp:1", service=f"exp:{mean}") for mean in (0.01, 0.9)]
    precision, (easy, hard) = planning.share_budget(models, 1e7, relative=False)
    assert easy.customers == approx(10**4, abs=2)
    assert easy.customers + hard.customers == approx(1e7, abs=2)
    assert hard.half_width == approx(float(precision), rel=0.01)


def test_a_sweep_as_a_table_and_as_csv(capsys, here):
    (here / "job.toml").write_text(SWEEP)
    _, out, _ = command(capsys, "plan", "job.toml", "--precision", "1%")
    assert "15.1 million" in out.splitlines()[3]
    _, out, _ = command(capsys, "plan", "job.toml", "--format", "csv")
    table = list(csv.DictReader(io.StringIO(out)))
    assert [float(row["service.mean"]) for row in table] == [0.5, 0.8, 0.9]
    assert [float(row["mean"]) for row in table] == approx([1, 4, 9])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("tandem --arrivals det:1 --service exp:0.2", "poor in light traffic"),
        ("network", "do not hold for finite buffers"),
        ("network --service exp:18 --servers 20", "many servers"),
        ("tandem --arrivals exp:1 --service pareto:0.8,shape=3", "infinite fourth moment"),
        ("tandem --arrivals pareto:1,shape=1.5 --service exp:0.5", "give no run length"),
        ("forkjoin --service pareto:1,shape=1.5", "infinite mean"),
        ("forkjoin --service exp:3", "the traffic at branch 1 is 1.5"),
        ("tandem", "without arrivals there is no steady state"),
        ("forkjoin --replications 2", "38.8 times the customers"),
        ("forkjoin --customers 100", "short for an honest interval"),
        ("forkjoin --precision 0.1% --customers 1e6", "beyond the cap of 1,000,000"),
    ],
)
def test_a_plan_says_when_it_is_poor(capsys, flags, words):
    status, out, _ = command(capsys, "plan", *flags.split())
    assert status == 0
    assert words in " ".join(out.split())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "name a job file or a model"),
        ("tandm", 'did you mean "tandem"'),
        ("absent.toml", "cannot read absent.toml"),
        ("forkjoin --budget soon", "--budget soon: expected core time"),
        ("forkjoin --budget 10", "honest intervals take at least"),
        ("forkjoin --ranks 0", "--ranks 0: must be at least 1"),
        ("tandem --budget 1h", "no steady state"),
        ("job.toml --arrivals exp:0.85 --precision 1%", "case 3 (service.mean = 0.9)"),
    ],
)
def test_bad_input(capsys, here, flags, words):
    (here / "job.toml").write_text(SWEEP)
    status, out, err = command(capsys, "plan", *flags.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


@pytest.mark.parametrize("job", sorted(ROOT.glob("jobs/whitt/*.toml")), ids=lambda job: job.stem)
def test_the_papers_jobs_can_be_planned(capsys, job):
    assert all(case["mean"] > 0 and case["half_width"] > 0 for case in planned(capsys, job))


def test_a_long_series_is_planned_from_its_few_distinct_queues(capsys):
    service = ["exp:0.5,repeat=5e4", "exp:0.9", "exp:0.5,repeat=5e4"]
    planner = Planner.of(Tandem(arrivals="exp:1", service=service))
    assert (planner.count, len(planner.places)) == (100_002, 26)
    words = [word for law in service for word in ("--service", law)]
    status, out, _ = command(capsys, "plan", "tandem", "--arrivals", "exp:1", *words)
    assert status == 0
    assert "delay at queue 50001: 9 ±" in out
    assert "(the 12 slowest of 100,002)" in out


def test_a_plan_gives_the_replications_for_a_makespan(capsys):
    status, out, _ = command(capsys, "plan", "tandem", "--customers", "10", "--precision", "1%")
    assert status == 0
    assert "makespan of the system: 30.994 ±" in out
    # (1.96 × 4.26 / 0.3099)² is 726, and a margin comes on top.
    assert 726 < int(out.split("in each of ")[1].split()[0]) < 1.25 * 726

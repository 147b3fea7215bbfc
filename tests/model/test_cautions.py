"""Runs whose plain intervals would mislead get a wider interval, none, or a caution."""

import json
import math
import shutil

import numpy as np
import pytest
from scipy import stats
from support import ROOT, command, z_score

import mpiqueue
from benchmarks.coverage import groups, measure
from mpiqueue import ForkJoin, InputError, Network, Sweep, Tandem, run
from mpiqueue.planning.length import first_case
from mpiqueue.stats import drift
from mpiqueue.stats.tails import outlasting, unseen_share
from mpiqueue.streams.text import parse_law

TRIALS = {name: trial for group in groups().values() for name, trial in group.items()}


def cautions(result):
    return " ".join(json.loads(result.attributes["cautions"]))


@pytest.mark.parametrize(
    ("name", "needed"), [("h2-loss", 100_000), ("lognormal-loss", 20_000), ("in-step", 500_000)]
)
def test_a_slow_start_lengthens_the_warm_up(name, needed):
    model = TRIALS[name].model
    assert model.warmup_needed() > needed
    assert "warm-up stops at half" in cautions(run(model.replace(customers=5000, replications=2)))


def test_a_run_long_enough_for_long_services_gives_erlangs_loss():
    trial = TRIALS["lognormal-loss"]
    result = run(trial.model.replace(customers=3e5, replications=10))
    assert not cautions(result)
    assert abs(z_score(result.estimate("loss", 1), trial.truth, 9)) < 4


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("lognormal-loss", {"warmup": 400}),
        ("in-step", {"warmup": 300, "customers": 3e5}),
        ("many-short", {}),
    ],
)
def test_the_replications_show_a_start_that_no_formula_foresaw(name, changes):
    assert "have not settled at" in cautions(run(TRIALS[name].model.replace(**changes)))


def test_the_test_of_drift_keeps_its_level_and_adds_up_over_parts():
    rng, customers, alarms = np.random.default_rng(1), np.array([50, 50, 500, 500.0]), 0
    for _ in range(1000):
        amounts = rng.gamma(customers[:, None, None] / 20, 20, (10, 4, 1, 3))
        alarms += drift.of_replications(drift.pooled(amounts, customers)).biased.any()
    assert alarms <= stats.binom(1000, 0.005).isf(1e-3)
    whole, *parts = (drift.pooled(x, customers) for x in (amounts, amounts[:3], amounts[3:]))
    for name, total in whole.items():
        np.testing.assert_allclose(parts[0][name] + parts[1][name], total)


@pytest.mark.parametrize("replications", [1, 10])
def test_a_wait_that_keeps_growing_gets_no_interval(replications, monkeypatch):
    """With the traffic equations blinded, as in a model that has none."""
    monkeypatch.setattr("mpiqueue.model.cautions.overload", lambda *_, **__: None)
    model = Tandem(arrivals="exp:1", service="exp:1.1", customers=1e5, replications=replications)
    result = run(model)
    assert "grows all through the run" in " ".join(result.notes)
    assert math.isnan(result.estimate("wait", 1).half_width)


def behind_a_buffer(arrivals, *service, **keys):
    return Network(arrivals=arrivals, service=service, capacity="3,none", customers=2e5, **keys)


@pytest.mark.parametrize("replications", [1, 10])
def test_overload_is_judged_by_the_measured_flow(replications):
    # M/D/1/3 at traffic 1 leaves its server idle after 1 / (e² − e) of the services.
    passed = 1 / (1 + 1 / (math.e**2 - math.e))
    assert passed * 1.25 > 1 > 0.75 * 1.25
    result = run(behind_a_buffer("exp:1", "det:1", "exp:1.25", replications=replications))
    assert abs(z_score(result.estimate("throughput", 1), passed, 9)) < 4
    assert "traffic at station 2 is 1 or more" in " ".join(result.notes)
    assert math.isnan(result.estimate("wait", 2).half_width)

    result = run(behind_a_buffer("h2:1,scv=8", "exp:1", "exp:1.4", replications=replications))
    assert "steady state" not in " ".join(result.notes)
    assert result.estimate("wait", 2).half_width > 0


def test_traffic_that_cannot_be_told_from_1_gets_no_interval():
    mean = 0.9999 * (1 + 1 / (math.e**2 - math.e))
    for seed in range(1, 5):
        result = run(behind_a_buffer("exp:1", "det:1", f"exp:{mean}", seed=seed))
        assert math.isnan(result.estimate("wait", 2).half_width)


def test_a_precision_goes_by_the_measured_flow_too():
    with pytest.raises(InputError, match="no steady state"):
        first_case(behind_a_buffer("exp:1", "det:1", "exp:1.25", precision="5%"))
    model = behind_a_buffer("h2:1,scv=8", "exp:1", "exp:1.4", precision="10%")
    assert "Reached the precision" in run(model.replace(customers=None)).notes[-1]


def test_a_percentile_of_few_excursions_is_seldom_missed_in_silence():
    outcome = measure(TRIALS["p99"], 100)
    assert outcome.silent <= 0.08
    assert outcome.withdrawn > 0.5


def test_a_wait_that_never_happened_is_no_certain_zero():
    result = run(TRIALS["rare-wait"].model.replace(customers=1e5))
    assert result.estimate("wait", 1).estimate == 0
    assert math.isnan(result.estimate("wait", 1).half_width)
    assert "Nobody waited at station 1" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("model", "place"),
    [
        (Tandem(arrivals="exp:1", service=["det:0.5", "det:0.5"]), 2),
        (Tandem(arrivals="uniform:low=2,high=3", service="uniform:low=1,high=1.5,repeat=2"), 2),
        (ForkJoin(arrivals="det:1", service="uniform:0.5"), 1),
        (Network(arrivals="exp:1", service="exp:1", servers=2, capacity=2), 1),
        (Network(arrivals="det:1", service="det:1.5", servers=2, capacity=5), 1),
    ],
)
def test_a_wait_that_cannot_happen_is_one(model, place):
    result = run(model.replace(customers=1e5))
    assert result.estimate("wait", place)[2:4] == (0, 0)
    assert "rare" not in " ".join(result.notes)


def test_what_a_run_misses_of_a_lognormal_tail():
    sigma, law = math.sqrt(math.log(17)), parse_law("lognormal:0.5,scv=16")
    exact = stats.norm.sf(stats.norm.isf(1e-7) - 2 * sigma)
    assert unseen_share(law, 1e7) == pytest.approx(exact, rel=0.06)
    assert unseen_share(parse_law("exp:1"), 1e3) == 0
    assert outlasting(parse_law("erlang:2,k=1"), 0.01) == pytest.approx(2 * math.log(100), rel=0.05)


@pytest.mark.parametrize("model", [Tandem, Network, ForkJoin])
def test_a_heavy_tail_widens_the_interval(model):
    trial = TRIALS["lognormal-100"]
    one = {"branches": 1} if model is ForkJoin else {}
    model = model(arrivals="exp:1", service=str(trial.model.service[0]), customers=2e5, **one)
    assert measure(trial._replace(model=model), 40).covered >= 0.9


def test_a_short_run_gets_a_wider_interval_than_students():
    trial = TRIALS["mm1-light"]
    for customers, low, high in (3000, 1.05, 1.5), (1e6, 1 - 1e-9, 1 + 1e-9):
        result = run(trial.model.replace(customers=customers))
        plain = stats.t.ppf(0.975, 31) * stats.sem(result["residual"][0, :, 0])
        assert low < result.estimate("wait", 1).half_width / plain < high
    assert measure(trial._replace(model=trial.model.replace(customers=3000)), 400).silent <= 0.08


@pytest.mark.parametrize("name", ["mm1-light", "mm1-10-runs"])
def test_ordinary_runs_seldom_get_a_caution(name):
    trial = TRIALS[name]
    outcome = measure(trial._replace(model=trial.model.replace(customers=5e4)), 200)
    assert outcome.cautioned + outcome.withdrawn <= 0.05


def test_a_precision_is_not_claimed_while_a_caution_stands():
    result = run(Tandem(arrivals="exp:1", service="pareto:0.3,shape=3.5", precision="5%"))
    assert "infinite fourth moment" in cautions(result)
    assert "Reached" not in " ".join(result.notes)
    assert "not assured while a caution stands" in result.notes[-1]


@pytest.mark.parametrize("model", [Tandem, ForkJoin, Network])
def test_a_paired_percentile_allows_for_its_bins(model):
    one = {"branches": 1} if model is ForkJoin else {}
    base = model(arrivals="exp:1", service="det:0.3", customers=2e5, stats="percentiles", **one)
    results = run(Sweep(base, grid={"service": ["det:0.3", "det:0.303"]}))
    for metric, place in ("delay_p50", 1), ("response_p50", "system"):
        found = results.difference(2, 1, metric, place)
        assert abs(found.estimate - 0.003) <= found.half_width < 0.005
    # Where the law is smooth, the pairing still pays.
    tail = results.difference(2, 1, "delay_p90", 1)
    assert tail.half_width < results[0].estimate("delay_p90", 1).half_width / 2


SLOW_START = Network(
    arrivals="exp:1", service="lognormal:5,scv=4", servers=5, capacity=5, customers=2000
)


def test_replications_with_another_warm_up_are_not_added_in_silence(here):
    shutil.copy(ROOT / "tests/data/format-1/short-warmup.h5", "a.h5")
    stored = mpiqueue.load("a.h5").results[0].attributes["warmup"]
    result = run(SLOW_START.replace(replications=3), out="a.h5")
    assert stored < SLOW_START.prepare().warmup
    assert f"different warm-ups, from {stored} to" in cautions(result)
    assert not cautions(run(SLOW_START.replace(replications=3), out="a.h5", force=True))


def test_a_checkpoint_keeps_the_warm_up_that_it_has_had(here):
    (here / "a.h5.parts").mkdir()
    shutil.copy(ROOT / "tests/data/format-1/short-warmup-checkpoint.h5", "a.h5.parts/x.h5")
    result = run(SLOW_START, out="a.h5")
    same = run(SLOW_START.replace(warmup=result.attributes["warmup"]))
    assert result.estimate("loss").estimate == same.estimate("loss").estimate
    assert "another release" in cautions(result)


def test_the_summary_of_an_exact_run_has_no_iterations(here, capsys):
    words = ("network", "--customers", "1e4", "--out", "a.h5")
    assert "iterations" not in command(capsys, *words)[1]
    assert "iterations" in command(capsys, "show", "a.h5", "--all")[1]
    assert "iterations" in command(capsys, *words, "--force", "--method", "psm-d")[1]

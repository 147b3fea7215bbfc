"""Varma and Makowski's constants and approximations, and simulation against theory."""

import csv
import math
import tomllib

import numpy as np
import pytest
from scipy import stats
from support import ROOT, python, sample, z_score

import mpiqueue
from mpiqueue import ForkJoin
from mpiqueue.forkjoin import theory


def rows(name):
    with (ROOT / "tests/data" / f"varma_makowski_{name}.csv").open() as file:
        return list(csv.DictReader(line for line in file if line[0] != "#"))


def case_of(row):
    """A row's model, as the job files give it."""
    name = f"{row['arrival']}_{row['service']}.toml".lower()
    job = tomllib.loads((ROOT / "jobs/varma_makowski" / name).read_text())
    del job["model"]
    grid = job.pop("sweep")
    for point in mpiqueue.Sweep(ForkJoin(**job), grid=grid):
        model = point.description
        if (model.width, round(1 / model.arrivals.mean, 6)) == (
            int(row["K"]),
            float(row["lambda"]),
        ):
            return model
    raise LookupError(row)


def test_the_constants_of_appendix_e():
    for row in rows("constants"):
        found = theory.constants(row["K"])[row["constant"]]
        assert found == pytest.approx(float(row["check"]), abs=1e-8), row


def test_the_constants_are_stable_for_many_branches():
    for branches, v in ((50, 2.8688778940), (100, 3.1196086123), (1000, 3.8354337968)):
        found = theory.constants(branches)
        assert found["V"] == pytest.approx(v, abs=1e-9)
        assert found["H"] == pytest.approx(sum(1 / np.arange(1, branches + 1)), abs=1e-10)
    # A scipy law takes the general triple integral instead of the closed form.
    general = theory.light_traffic_derivative(stats.gamma(2, scale=0.5), 1000)
    assert general == pytest.approx(found["G"], rel=1e-4)


@pytest.mark.parametrize(
    ("law", "mean", "square"),
    [
        ("det:2", 2, 4),
        ("discrete:values=1/3", 2, 5),
        ("uniform:low=1,high=2", 1.5, 7 / 3),
        ("h2:3,scv=1000", 3, 9009),
        ("lognormal:2,scv=4", 2, 20),
        ("pareto:1.1,shape=2.1", 1.1, 1.21 * (1 + 1 / 0.21)),
    ],
)
def test_one_branch_in_light_traffic_is_pollaczek_khinchine(law, mean, square):
    assert theory.light_traffic(law, 1) == pytest.approx(mean, rel=1e-8)
    assert theory.light_traffic_derivative(law, 1) == pytest.approx(square / 2, rel=1e-4)


@pytest.mark.parametrize(
    "law", ["weibull:1,scv=2", "discrete:values=0/1/4", "h2:1,scv=3", "onoff:batch=2,gap=1,idle=1"]
)
def test_light_traffic_against_its_definition(law):
    own, earlier = (sample(law, 10**6, stream=s).reshape(-1, 4) for s in (1, 2))
    # (3.11): an earlier job matters only if it came less than its longest task ago.
    reach = earlier.max(axis=1, keepdims=True)
    ago = reach * np.random.default_rng(1).random(reach.shape)
    behind = (own + np.maximum(earlier - ago, 0)).max(axis=1)
    alone = own.max(axis=1)
    for function, draws in (
        (theory.light_traffic, alone),
        (theory.light_traffic_derivative, reach[:, 0] * (behind - alone)),
    ):
        assert function(law, 4) == pytest.approx(draws.mean(), abs=4 * stats.sem(draws))


def test_an_edited_file_is_not_answered_from_the_cache(here):
    for text, longest in (("x\n1\n3\n", 2.5), ("x\n1\n5.0\n", 4)):
        (here / "x.csv").write_text(text)
        assert theory.light_traffic("empirical:x.csv,column=x", 2) == pytest.approx(longest)


def test_the_anchors_of_the_approximations():
    found = theory.constants(7)
    assert theory.heavy_traffic(0, 1, 7) == pytest.approx(found["H"] / 2)
    assert theory.heavy_traffic(1, 1, 7) == pytest.approx(found["V"])
    assert theory.heavy_traffic(3, 0, 7) == pytest.approx(1.5)
    exact = theory.two_branches(0.2, 0.25)
    assert exact == pytest.approx(28)
    assert theory.nelson_tantawi(0.2, 0.25, 2) == pytest.approx(exact)
    for order in (0, 1):
        assert theory.interpolation("exp:5", "exp:4", 2, order) == pytest.approx(exact)
    assert theory.response("exp:1", "exp:1", 3) == theory.nelson_tantawi(2, 1, 3) == math.inf
    assert theory.response("exp:2", "pareto:1,shape=1.5", 3) == math.inf


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.constants(0), "branches = 0: must be at least 1"),
        (lambda: theory.interpolation("det:2", "exp:1", 2, 1), "needs Poisson arrivals"),
        (lambda: theory.interpolation("exp:2", "exp:1", 2, 2), "must be 0 or 1"),
        (lambda: theory.heavy_traffic(-1, 1, 2), "must not be negative"),
        (lambda: theory.two_branches(0, 1), "must be positive"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(mpiqueue.InputError, match=words):
        call()


def test_theory_starts_no_mpi():
    script = "import sys, mpiqueue.forkjoin.theory as t; t.constants(2); print(*sys.modules)"
    modules = python("-c", script).stdout.split()
    assert "mpiqueue.forkjoin.light" in modules
    assert "mpi4py.MPI" not in modules


@pytest.mark.parametrize("row", rows("simulation"), ids=lambda row: "-".join([*row.values()][:4]))
def test_the_tables_of_the_paper(row):
    model = case_of(row)
    result = mpiqueue.run(model.replace(customers=2e6))
    found = result.estimate("response")
    error = math.hypot(found.half_width, float(row["check_half_width"])) / 2
    assert found.estimate == pytest.approx(float(row["check"]), abs=4 * error + 0.0005)

    approximation = found.theory
    if row["arrival"] == "H2":
        # The paper takes the arrivals' scv at a rate of 1, (6.26), and a run takes their own.
        scv = 0.000975 + 0.9975 * (0.995 / 0.95) ** 2 - 0.0095 * 0.995 / 0.95
        approximation = theory.interpolation(model.arrivals, "exp:1", model.width, arrival_scv=scv)
        assert found.theory == pytest.approx(approximation, rel=0.002)
    assert approximation == pytest.approx(float(row["check_approximation"]), abs=0.000501)
    if row["nelson_tantawi"]:
        methods = dict(zip(result["method"], result["response_approximation"], strict=True))
        # The paper truncates to two decimals.
        assert methods["nelson-tantawi"] == pytest.approx(float(row["nelson_tantawi"]), abs=0.01)


@pytest.mark.parametrize(
    ("options", "metric"),
    [
        ({"branches": 2}, "join_wait"),
        ({"arrivals": "det:2", "branches": 3, "quorum": 2}, "response"),
        ({"service": "det:1", "branches": 3, "quorum": 1}, "response"),
        ({"service": ["erlang:1,k=3", "exp:1.4"]}, "throughput"),
    ],
)
def test_exact_theory_matches_the_simulation(options, metric):
    result = mpiqueue.run(ForkJoin(customers=4e6, stats="percentiles", **options))
    assert result.estimate(metric).theory_exact
    for found in result.estimates():
        # Percentiles are as coarse as their bins; for the rest, 4.5 allows for 100 comparisons.
        if found.theory_exact and "_p" in found.metric:
            assert found.estimate == pytest.approx(
                found.theory, abs=2.25 * found.half_width + 0.004 * found.theory
            )
        elif found.theory_exact and found.half_width:
            assert abs(z_score(found, found.theory)) < 4.5, found


def test_a_quorum_can_do_without_an_overloaded_branch():
    model = ForkJoin(service=["exp:1,repeat=2", "exp:3"], customers=1e6)
    spared, held = mpiqueue.run(model.replace(quorum=2)), mpiqueue.run(model)
    assert abs(z_score(spared.estimate("response"), theory.two_branches(0.5, 1))) < 4
    assert math.isnan(spared.estimate("delay", 3).half_width)
    for metric in ("response", "response_p99", "response_m2", "join_wait"):
        assert math.isnan(held.estimate(metric).half_width)
    assert abs(z_score(held.estimate("throughput"), 1 / 3)) < 4
    assert any("branch 3 is 1 or more" in note for note in held.notes)


def test_heavy_tails_withdraw_the_moments_that_do_not_exist():
    def intervals(shape):
        result = mpiqueue.run(
            ForkJoin(service=f"pareto:1,shape={shape}", customers=1e5, stats="all")
        )
        metrics = ("response_p50", "response", "response_m2", "response_m3")
        return [not math.isnan(result.estimate(metric).half_width) for metric in metrics]

    assert intervals(1.8) == [True, False, False, False]
    assert intervals(3.5) == [True, True, True, False]


@pytest.mark.filterwarnings("error")
def test_a_traffic_just_short_of_one_has_no_percentiles_in_theory():
    arrivals = "discrete:values=0/333.3,probs=0.999/0.001"
    model = ForkJoin(arrivals=arrivals, service="exp:0.3333", customers=1000, stats="percentiles")
    assert math.isnan(mpiqueue.run(model).estimate("wait_p99", 1).theory)

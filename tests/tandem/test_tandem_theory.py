"""The formulas for queues in series, alone and beside a run's estimates.

The tables in tests/data hold independent checks, not the printed figures, for the tables of
Greenberg, Schlunk and Whitt (1992) and of Suresh and Whitt (1990).
"""

import csv
import functools
import math

import numpy as np
import pytest
from scipy import stats
from support import ROOT, z_score

import mpiqueue
from mpiqueue import Tandem
from mpiqueue.tandem import theory

NINE = ["exp:0.6,repeat=8", "exp:0.9"]
FILTERED = {2: ("h2:1,scv=8", "det:{}"), 3: ("det:1", "h2:{},scv=8")}


def table(name, **where):
    with (ROOT / "tests/data" / f"{name}.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
    assert rows
    return rows


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_single_queues():
    assert theory.mm1_wait(0.9, 1) == pytest.approx(9)
    assert theory.mg1_wait(0.5, "det:1") == pytest.approx(0.5)
    assert theory.gim1_wait("exp:2", 1) == pytest.approx(1)
    # For Erlang-2 arrivals σ solves a quadratic.
    sigma = (1 + 4 * 0.8 - math.sqrt(1 + 8 * 0.8)) / 2
    assert theory.gim1_wait("erlang:1.25,k=2", 1) == pytest.approx(sigma / (1 - sigma), rel=1e-9)
    assert theory.mm1_wait(1, 1) == theory.gim1_wait("det:1", 0.5) == math.inf
    assert theory.mg1_wait(0.5, "pareto:1,shape=1.5") == math.inf


def test_the_refinement_brings_two_moments_nearer_the_truth():
    for arrivals, scv in (("det:2", 0), ("h2:2,scv=8", 8)):
        truth = theory.gim1_wait(arrivals, 1)
        plain, refined = (theory.gg1_wait(0.5, 1, scv, 1, refined=r) for r in (False, True))
        assert abs(refined - truth) < abs(plain - truth) / 2


@pytest.mark.parametrize(
    "row", [r for r in table("suresh_whitt_table1") if r["method"] != "simulation"]
)
def test_suresh_whitt_table_1_approximations(row):
    method = row["method"].replace("_", "-").replace("mm1", "jackson")
    waits = theory.series_waits("h2:1,scv=8" if row["ca2"] == "8" else "det:1", NINE, method)
    assert waits[int(row["queue"]) - 1] == pytest.approx(float(row["check"]), abs=6e-4)


@pytest.mark.parametrize("number", [2, 3])
@pytest.mark.parametrize("rho", ["0.0", "0.4", "0.6", "0.9"])
def test_suresh_whitt_tables_2_and_3(number, rho):
    """With no filter queue, these are also the simulations of Table 1."""
    arrivals, first = FILTERED[number]
    service = [first.format(rho), *NINE] if float(rho) else NINE
    name, kept = f"suresh_whitt_table{number}", slice(0 if float(rho) else 1, None)
    expected = column(table(name, rho1=rho, method="stationary_interval")[kept], "check")
    np.testing.assert_allclose(
        theory.series_waits(arrivals, service, "stationary-interval"), expected, atol=6e-4
    )

    model = Tandem(
        arrivals=arrivals, service=service, customers=30_000, warmup=2000, replications=400
    )
    waits = [e for e in mpiqueue.run(model).estimates() if e.metric == "wait"][:-1]
    rows = table(name, rho1=rho, method="simulation")[kept]
    errors = np.hypot([e.half_width for e in waits], column(rows, "check_half_width")) / 1.97
    assert np.all(np.abs([e.estimate for e in waits] - column(rows, "check")) < 4 * errors + 5e-4)


def test_sequential_bottleneck_follows_the_papers_example():
    def eighth(mean):
        service = ["exp:0.6,repeat=7", f"exp:{mean}", "exp:0.9"]
        return theory.series_waits("h2:1,scv=8", service, "sequential-bottleneck")[-2:]

    np.testing.assert_allclose(eighth(0.601), [4.05, 36.45], rtol=0.01)
    np.testing.assert_allclose(eighth(0.599), [0.9, 36.45], rtol=0.01)


def test_the_exact_makespan_matches_table_3():
    for row in table("gsw_table3"):
        k, n = int(row["k"]), int(row["n"])
        mean, deviation = theory.makespan_moments(k, n)
        found = np.array([mean - n, deviation]) / math.sqrt(k * n)
        np.testing.assert_allclose(
            found, [float(row["check"]), float(row["check_std_dev"])], atol=6e-5
        )


def test_simulated_makespans_match_table_3():
    for row in table("gsw_table3"):
        k, n = int(row["k"]), int(row["n"])
        if k * n <= 10**8:
            # Customers and queues swap roles, so the long side can be either.
            replications = min(max(10**7 // (k * n), 2), 4000)
            result = mpiqueue.run(
                Tandem(customers=n, queues=k, replications=replications, seed=k + n)
            )
            found = (result.estimate("makespan").estimate - n) / math.sqrt(k * n)
            assert abs(found - float(row["check"])) < 4 * float(row["check_std_dev"]) / math.sqrt(
                replications
            ), row


@pytest.mark.parametrize("row", table("gsw_table7"))
def test_simulated_makespans_match_table_7(row):
    n, law = int(row["n"]), row["service"].replace("exponential", "exp")
    replications = {10: 20_000, 100: 1000, 1000: 100}[n]
    result = mpiqueue.run(
        Tandem(customers=n, queues=n, service=f"{law}:1", replications=replications)
    )
    # The Bernoulli checks are simulations too, of about these sizes; the others are exact.
    checks = {10: 200_000, 100: 784, 1000: 32}[n] if law == "bernoulli" else math.inf
    error = float(row["check_std_dev"]) * math.sqrt(1 / replications + 1 / checks)
    assert abs(result.estimate("makespan").estimate - float(row["check"])) < 4 * error


def test_the_largest_experiment():
    result = mpiqueue.run(Tandem(customers=1e6, queues=5000, service="exp:1"))
    assert abs(result.estimate("scaled_makespan").estimate - 2.0641) < 4 * 0.0034
    assert result.estimate("scaled_makespan").theory == pytest.approx(2.0641, abs=1e-4)


def test_simulation_wishart_sampler_and_distribution_function_agree():
    simulated = mpiqueue.run(Tandem(customers=4, queues=30, replications=20_000))["departure"]
    sampled = theory.sample_makespan(4, 30, 4000)
    assert stats.ks_2samp(simulated[:, -1, -1], sampled).pvalue > 1e-3
    levels = np.array([0.01, 0.5, 0.99])
    found = theory.makespan_cdf(30, 4, np.quantile(simulated[:, -1, -1], levels))
    assert np.all(np.abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / 20_000))
    assert theory.makespan_cdf(1, 3, 2.0) == pytest.approx(stats.gamma(3).cdf(2), abs=1e-8)


def test_limits_and_approximations():
    assert theory.brownian_limit(2)[0] == pytest.approx(2 / math.sqrt(math.pi), rel=1e-5)
    assert theory.hydrodynamic_limit(1) == 4
    assert theory.approximate_makespan(10, 10_000, "limit") == pytest.approx(10_632, abs=0.5)
    assert theory.approximate_makespan(10, 10_000) == pytest.approx(10_514.2, abs=3)
    assert theory.approximate_makespan(1000, 1000, "tracy-widom") == pytest.approx(3955.5, abs=0.5)
    assert theory.approximate_makespan(100, 100, "diagonal") == 380


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (Tandem(arrivals="exp:1", service=["exp:0.5", "exp:0.7", "exp:0.6"], stats="all"), 62),
        (Tandem(arrivals="exp:1", service=["exp:0.5", "lognormal:0.7,scv=2", "exp:0.6"]), 13),
        (Tandem(arrivals="weibull:1,scv=2", service="exp:0.7", stats="percentiles"), 27),
        (Tandem(arrivals="exp:1", service=["exp:1.25", "det:1"]), 5),
    ],
)
def test_every_exact_theory_agrees_with_its_estimate(model, exact):
    result = mpiqueue.run(model.replace(customers=1e7))
    claims = [e for e in result.estimates() if e.theory_exact]
    assert len(claims) >= exact
    for claim in claims:
        if claim.half_width == 0:
            assert claim.estimate == pytest.approx(claim.theory), claim
        else:
            assert abs(z_score(claim, claim.theory)) < 4.5, claim
    if "lengths" in model.stats:
        error = (result["length_probability"] - result["length_theory"])[:3, :10]
        assert np.all(np.abs(error) < 2.2 * result["length_half_width"][:3, :10])


def test_approximations_are_marked_and_stored():
    result = mpiqueue.run(Tandem(arrivals="h2:1,scv=8", service=NINE, customers=1e4))
    assert [result.estimate("wait", q).theory_exact for q in (1, 2, 9)] == [True, False, False]
    assert "~" in str(result)
    stored = dict(zip(result["method"], result["wait_approximation"][:, -1], strict=True))
    assert stored["asymptotic"] == pytest.approx(36.45)


def test_deterministic_series_are_known_exactly():
    steady = mpiqueue.run(Tandem(arrivals="exp:1", service=["det:0.8", "det:0.5"], customers=1e4))
    assert steady.estimate("wait", 2)[2:] == (0, 0, 0, True)
    found = mpiqueue.run(Tandem(service=["det:1", "det:3", "det:2"], customers=10)).estimate(
        "makespan"
    )
    assert found.estimate == found.theory == 33


def test_the_smallest_makespans_are_exact():
    """D(2, 2) is two services and the longer of two more."""
    assert theory.makespan_moments(2, 2) == pytest.approx((3.5, math.sqrt(3.25)), abs=1e-6)
    assert theory.makespan_moments(2, 3)[0] == pytest.approx(39 / 8, abs=1e-6)


def test_theory_reads_a_file_as_a_run_does(here):
    (here / "log.csv").write_text("at\n" + "\n".join(map(str, range(1, 101))))
    regular = theory.gim1_wait("det:1", 2)
    assert theory.gim1_wait("empirical:log.csv", 2) == pytest.approx(regular)
    for call in (
        lambda: theory.gim1_wait("trace:log.csv", 2),
        lambda: theory.mg1_wait(0.01, "trace:log.csv"),
        lambda: theory.series_waits("trace:log.csv", "exp:0.5"),
    ):
        with pytest.raises(mpiqueue.InputError, match="independent draws"):
            call()


@pytest.mark.parametrize(
    ("function", "arguments", "name"),
    [
        (theory.gg1_wait, (-0.5, 1, 1, 1), "traffic"),
        (theory.gg1_wait, (0.5, 1, [1, -3], 1), "arrival_scv"),
        (theory.hydrodynamic_limit, (-1,), "ratio"),
        (functools.partial(theory.approximate_makespan, scv=-1), (10, 100, "limit"), "scv"),
        (theory.makespan_moments, (1, 0), "queues"),
    ],
)
def test_a_bad_argument_is_named(function, arguments, name):
    with pytest.raises(mpiqueue.InputError, match=f"^{name}"):
        function(*arguments)


def test_a_stretch_of_like_queues_follows_the_recursion_of_the_stationary_interval():
    service = ["erlang:0.6,k=2,repeat=5", "h2:1.25,scv=3", "det:1,repeat=3"]
    scv, expected = 8, []
    for rho, mean, own in [(0.6, 0.6, 0.5)] * 5 + [(1.25, 1.25, 3)] + [(0.8, 1, 0)] * 3:
        expected.append(mean * rho / (1 - rho) * (scv + own) / 2 if rho < 1 else math.inf)
        scv += min(rho, 1) ** 2 * (own - scv)
    found = theory.series_waits("h2:1,scv=8", service, "stationary-interval")
    assert found == pytest.approx(expected)

"""Whitt's formulas against his tables, independent derivations and simulation."""

import csv
import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats
from support import ROOT

import mpiqueue
from mpiqueue import InputError, planning
from mpiqueue.network.theory import mmck
from mpiqueue.theory.finite import finite_queue

RHO = np.array([0.01, 0.2, 0.5, 0.9, 0.999])
PACKETS = {
    "sources": [20, 20, 5, 5],
    "batch": [2, 2, 30, 30],
    "gap": [600, 600, 1200, 1200],
    "idle": [86_800, 86_800, 594_000, 594_000],
    "service": [1000, 100, 2000, 100],
}


def table(name):
    lines = (ROOT / "tests" / "data" / f"whitt_{name}.csv").read_text().splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def test_table_1():
    for row in table("table1"):
        rho = float(row["rho"])
        exact = planning.mm1(rho, "waiting")
        # Whitt's ε of 0.05 is a full width.
        found = {
            "four_rho_squared": planning.gigm(rho, 1, 1).variance * (1 - rho) ** 4,
            "normalized_variance": exact.variance * (1 - rho) ** 4,
            "inverse_gap_4": 2 * planning.heavy_traffic(rho, -1, 1, refined=False).variance,
            "inverse_gap_2": planning.initial_segment(rho, -1, 1) / 4,
            "t_absolute": exact.run_length(0.025, z=2),
            "t_relative": exact.run_length("2.5%", z=2),
        }
        assert found[row["quantity"]] == approx(float(row["check"]), rel=5e-5), row


def test_table_3():
    for row in table("table3"):
        rho = float(row["rho"] or 0.5)
        high, low = (planning.gigm(rho, float(row[key]), 1) for key in ("ca2", "ca2_base"))
        ratio = high.half_width(1) / low.half_width(1)
        if row["quantity"] == "predicted_ratio":
            assert ratio == approx(float(row["check"]), abs=5e-4)
        elif rho >= 0.8:  # where the paper claims agreement with Albin's runs
            assert ratio == approx(float(row["check"]), rel=0.1)
        else:
            assert ratio > float(row["check"])


def test_table_4():
    packets = planning.packet_variability(**PACKETS)
    assert (*packets[:3], packets.total) == approx((19.945, 35.804, -7.739, 71.227), abs=5e-4)
    assert (packets.service_mean, packets.traffic) == approx((721.875, 1))
    for row in table("table4_theory"):
        rho = float(row["rho"])
        if row["source"] == "mm1":
            assert planning.mm1(rho).mean == approx(float(row["check"]), abs=5e-4)
            continue
        wait = planning.gg1(rho, packets.total)
        assert wait.mean == approx(float(row["check"]), abs=5e-3)
        assert wait.half_width(1.8e6, z=2) == approx(float(row["check_half_width"]), abs=5e-3)


def test_equal_precision_shares_table_4s_packets_as_56_does():
    lengths = planning.gg1([0.2, 0.4, 0.6, 0.8, 0.9], 71.227).run_length("1%")
    assert 100 * lengths / lengths.sum() == approx([4.7, 4.1, 6.2, 18.7, 66.3], abs=0.06)


@pytest.mark.parametrize(
    ("process", "mean", "variance"),
    [
        ("waiting", RHO**2, 2 * RHO**2 * (1 + 4 * RHO - 4 * RHO**2 + RHO**3)),
        ("length", RHO, 2 * RHO * (1 + RHO)),
        ("workload", RHO, 2 * RHO * (3 - RHO)),
        ("wait", RHO, RHO * (2 + 5 * RHO - 4 * RHO**2 + RHO**3)),
        ("delay", 1, (1 + RHO) ** 2),
    ],
)
def test_the_general_formulas_reduce_to_those_of_mm1(process, mean, variance):
    found = planning.mm1(RHO, process)
    assert found.mean == approx(mean / (1 - RHO))
    assert found.variance == approx(variance / (1 - RHO) ** 4)


def test_md1_and_the_two_moment_forms():
    mended = RHO**2 * (4 + 11 * RHO - 12 * RHO**2 + 3 * RHO**3) / (12 * (1 - RHO) ** 4)
    assert planning.mg1(RHO, "det:7", "waiting").variance == approx(mended)
    assert planning.mg1_from_scv(RHO, 0.5).variance == approx(
        RHO**2 * 1.5**3 / (2 * (1 - RHO) ** 4)
    )
    x = 5 / (1 - RHO)
    printed = RHO**4 * x**3 / 2 + RHO**2 * (10 * RHO + 1) * x**2 + 4 * RHO * (1 + 16 * RHO) * x
    assert planning.mg1_from_scv(RHO, 4).variance == approx(RHO * printed / (1 - RHO))


@pytest.mark.parametrize("process", ["waiting", "length", "workload", "wait", "delay"])
def test_every_mg1_process_has_the_same_heavy_traffic_limit(process):
    limit = planning.heavy_traffic(0.99999, -1, 5, refined=False)
    assert planning.mg1(0.99999, "lognormal:3,scv=4", process) == approx(limit, rel=2e-3)
    assert planning.mg1(0.5, "pareto:1,shape=3.5", process).variance == math.inf


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=1e-12)[0]


def test_rbm_against_its_integrals():
    normal = stats.norm.cdf

    for lag in (0, 0.3, 2, 10):
        spectral = integral(lambda x, t=lag: math.exp(-t / 2 / x) * math.sqrt(x - x * x), 0, 1)
        assert planning.rbm_covariance(-lag) == approx(2 / math.pi * spectral, abs=1e-9)
        # From an empty start, RBM has the law of the running maximum of its free motion.
        root = math.sqrt(lag + 0.1)
        mean = integral(
            lambda x, r=root: normal(-x / r - r) + math.exp(-2 * x) * normal(r - x / r), 0, 40
        )
        assert planning.rbm_mean(lag + 0.1) == approx(mean)
    assert 2 * integral(planning.rbm_covariance, 0, 200) == approx(0.5)
    assert planning.rbm_bias(3, 1) == approx(integral(planning.rbm_mean, 1, 4) / 3 - 0.5)
    assert planning.rbm_bias(1e6) == approx(-1 / 4e6)
    assert planning.rbm_bias(1e6, 4) == approx(-0.0085e-6, rel=0.03)  # the paper's is from (39)


@pytest.mark.parametrize("length", [0.5, 20, 1e4])
def test_the_variance_of_an_average_integrates_the_covariance(length):
    area = integral(lambda s: (1 - s / length) * planning.rbm_covariance(s), 0, min(length, 200))
    assert planning.rbm_average_variance(length) == approx(2 * area / length, rel=1e-6)


def test_the_start_and_the_refinements():
    assert planning.initial_segment([0.5, 0.9], -1, 2) == approx([32, 800])
    assert planning.starting_length(0.9, -1, 2) == approx(3 * 2 * 0.81 / (4 * 0.1))
    assert planning.gigm(0.8, 2, 1, servers=4, service_mean=3) == approx(
        (0.64 * 3 / 0.4, 3 * 0.64 * 27 / (2 * 4 * 0.2**4))
    )
    assert planning.gg1(0.8, 3, refined=False) == approx((3 / 0.4, 27 / (2 * 0.2**4)))


@pytest.mark.parametrize(
    ("arrivals", "service", "forecast", "allowance"),
    [
        ("exp:1.25", "exp:1", planning.mm1(0.8), 0),
        ("exp:2", "det:1", planning.mg1(0.5, "det:1"), 0),
        ("exp:2", "erlang:1,k=2", planning.mg1(0.5, "erlang:1,k=2", "delay"), 0),
        # (48) is only a limit: its error is of order 1 − ρ.
        ("h2:1.1111111,scv=4", "exp:1", planning.gg1(0.9, 5), 0.1),
    ],
    ids=["M/M/1", "M/D/1", "M/E2/1 delay", "H2/M/1"],
)
def test_predicted_against_simulated_asymptotic_variance(arrivals, service, forecast, allowance):
    customers, replications = (10**5 if allowance else 20_000), 3000
    model = mpiqueue.Tandem(
        arrivals=arrivals, service=service, customers=customers, replications=replications
    )
    result = mpiqueue.run(model)
    means = result["delay_moment" if "erlang" in service else "wait_moment"][:, 0, 0]
    variance = means.var(ddof=1) * (customers - result.attributes["warmup"])
    error = math.sqrt((2 + stats.kurtosis(means)) / replications)
    assert variance / forecast.variance == approx(1, abs=3.3 * error + allowance)


def test_variability_estimated_from_correlated_data():
    # Each service is the mean of its own gap and the last: c²_A = c²_S = c²_AS = 1 over long
    # times, although one service has an scv of ½.
    gaps = np.random.default_rng(1).exponential(2, 400_001)
    services = 0.3 * (gaps[1:] + gaps[:-1]) / 2
    found = planning.estimate_variability(gaps[1:], services, block=200)
    assert found[:3] == approx((1, 1, 1), abs=3.3 * math.sqrt(4 / 3 * 200 / 4e5))
    assert found.total < 0.01
    assert found.traffic == approx(0.3, rel=1e-4)
    assert planning.estimate_variability(gaps[1:], services, block=1).service == approx(
        0.5, rel=0.02
    )


def test_a_jackson_network_with_a_loop():
    network = planning.open_network([1, 0], [[0, 1], [0.5, 0]], [0.25, 0.9], servers=[1, 2])
    assert network.rates == approx([2, 2])
    assert network.traffic == approx([0.5, 0.9])
    assert network.arrival_scv == approx([1, 1])
    # (53) and (54), with ε = 0.02.
    assert network.run_length("1%", z=2) == approx(8 * 0.9 * 2 * 4 / (2 * 0.81 * 0.01 * 0.02**2))
    assert network.total.variance == approx(0.25**2 * 8 / 2 / 0.5**4 + 0.9 * 0.81 * 8 / 4 / 0.1**4)


def test_variability_through_a_split_and_a_merge():
    routing = [[0, 0.25, 0.75, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]]
    found = planning.open_network(
        [1, 0, 0, 0], routing, [0.5, 2, 1, 0.8], arrival_scv=5, service_scv=[2, 1, 3, 1]
    )
    leaving = 0.25 * 2 + 0.75 * 5
    left, right = 0.25 * leaving + 0.75, 0.75 * leaving + 0.25
    merged = 0.25 * (0.25 + 0.75 * left) + 0.75 * (0.5625 * 3 + 0.4375 * right)
    weight = 1 / (1 + 4 * 0.2**2 * (1 / (0.25**2 + 0.75**2) - 1))
    assert found.arrival_scv == approx([5, left, right, weight * merged + 1 - weight])


@pytest.mark.parametrize(
    ("traffic", "servers", "capacity"), [(1, 1, 10), (0.7, 3, 3), (4, 2, 10**9), (0.5, 2, 10**9)]
)
def test_finite_queue_means(traffic, servers, capacity):
    exact = mmck(traffic * servers, 1, servers, capacity)._asdict()
    found = finite_queue(traffic, servers, capacity, 2)
    assert {metric: found[metric].mean for metric in exact} == approx(exact)


def test_finite_queue_variances_with_ample_room_are_those_of_mm1():
    found = finite_queue(0.8, 1, 5000, 2)
    assert found["length"].variance == approx(0.8 * planning.mm1(0.8, "length").variance)
    for metric in ("wait", "delay"):
        assert found[metric] == approx(planning.mm1(0.8, metric))
    assert found["throughput"].variance == approx(0.8**2)
    # M/M/1/1 loses a geometric number, of mean ρ, between one admission and the next.
    assert finite_queue(2, 1, 1, 2)["loss"] == approx((2 / 3, 2 / 9))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: planning.mm1(1), "between 0 and 1"),
        (lambda: planning.mm1(0.5, "wiat"), 'did you mean "wait"'),
        (lambda: planning.mm1(0.5).run_length("0%"), "positive"),
        (lambda: planning.rbm_mean(-1), "negative"),
        (lambda: planning.rbm_bias(0), "positive"),
        (lambda: planning.estimate_variability([1, 2], [1]), "for each"),
        (lambda: planning.estimate_variability([1, 2], [1, math.nan]), "finite"),
        (lambda: planning.packet_variability(0.5, 1, 1, 1), "at least one packet"),
        (lambda: planning.open_network([1], [[1]], 1), "never leave"),
        (lambda: planning.open_network([1], [[0, 0]], 1), "1 rows of 1"),
        (lambda: planning.open_network([1], [[0.5]], 0.6), "traffic at queue 1 is 1.2"),
        (lambda: planning.gigm(0.5, 1, 1, servers=0), "servers"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (planning.gigm, (0.5, -1, 0), "arrival_scv"),
        (planning.gg1, (0.5, -1), "variability"),
        (planning.heavy_traffic, (0.5, 0, 1), "drift"),
        (planning.mg1_from_scv, (0.5, -1), "scv"),
        (planning.open_network, ([1], [[0]], -0.5), "service_mean"),
        (planning.open_network, ([1], [[0]], [0.5, 0.5]), "one for each"),
        (planning.packet_variability, (2, -1, 1, 1), "gap"),
        (planning.share_budget, ([], "1h"), "at least one model"),
    ],
)
def test_a_senseless_argument_gives_no_number(function, arguments, words):
    with pytest.raises(InputError, match=words):
        function(*arguments)

"""Networks' estimates against theory, Ciw and the papers.

The papers' figures are independent checks of the tables in Wang and Abrams (1992) and Whitt
(1989). Each is itself a mean of at least as many runs as ours, so its error is allowed for too.
"""

import math
import tomllib
from fractions import Fraction

import ciw
import numpy as np
import pytest
from scipy import stats
from support import ROOT, sample, z_score

from mpiqueue import InputError, Network, run
from mpiqueue.network import theory
from mpiqueue.streams.text import parse_law


def job(name, **changes):
    keys = tomllib.loads((ROOT / "jobs" / f"{name}.toml").read_text())
    return Network(**{k: v for k, v in keys.items() if k not in ("model", "sweep")} | changes)


def assert_near(found, check, rounding=0.0):
    """Within 4 standard errors of the difference of two means of ten runs."""
    error = found.half_width / stats.t.ppf(0.975, 9)
    assert abs(found.estimate - check) <= 4 * math.sqrt(2) * error + rounding, (found, check)


@pytest.mark.parametrize("load", ["1/2", "3", "2999999/1000000", "301/100", "40"])
@pytest.mark.parametrize(("servers", "capacity"), [(1, 1), (3, 3), (3, 40), (1, 10)])
def test_mmck_is_the_birth_death_process(load, servers, capacity):
    weights = [Fraction(1)]
    for n in range(1, capacity + 1):
        weights.append(weights[-1] * Fraction(load) / min(n, servers))
    shares = np.array([float(weight / sum(weights)) for weight in weights])
    load = float(Fraction(load))
    steady = theory.mmck(load / 2, 2, servers, capacity)
    assert steady.loss == pytest.approx(shares[-1], rel=1e-10)
    assert steady.length == pytest.approx(shares @ np.arange(capacity + 1), rel=1e-10)
    np.testing.assert_allclose(theory.mmck_lengths(load, servers, capacity), shares, rtol=1e-10)


def test_erlang_formulas():
    assert theory.erlang_b(2, 2) == pytest.approx(2 / 5)
    assert theory.erlang_c(1, 2) == pytest.approx(1 / 3)
    assert theory.mmck(1, 1, 2).wait == pytest.approx(1 / 3)
    assert theory.mmck(1, 0.9, 1, 10**9).length == pytest.approx(9)
    assert theory.erlang_b(10**6, 10**6) == pytest.approx(math.sqrt(2 / math.pi / 10**6), rel=1e-3)
    with pytest.raises(InputError, match="capacity"):
        theory.mmck(1, 1, 3, 2)


@pytest.mark.parametrize(
    "flags",
    [
        {"capacity": 10},
        {"capacity": 10, "method": "psm-d"},
        {"service": "exp:3.3", "servers": 3, "capacity": 8, "arrivals": "exp:4,repeat=4"},
        {"service": "lognormal:30,scv=2", "servers": 30, "capacity": 30},
        {"service": ["exp:1.5", "exp:1"], "servers": 2},
        {"service": "erlang:0.6,k=2"},
    ],
)
def test_estimates_agree_with_the_theory_beside_them(flags):
    found = [e for e in run(Network(**flags, customers=1e6)).estimates() if e.theory_exact]
    assert {e.metric for e in found} >= {"loss", "wait", "length", "utilisation", "response"}
    for e in found:
        assert abs(z_score(e, e.theory)) < 4 if e.half_width else e.estimate == e.theory, e


def test_a_thousand_servers_get_a_short_warm_up_and_tight_intervals():
    station = {"name": 1, "service": "exp:1000", "servers": 1000, "capacity": 1000}
    result = run(Network(station=[station | {"to": 2}, station | {"name": 2}], customers=1e6))
    assert result.attributes["warmup"] < 20_000
    for metric in ("utilisation", "length", "throughput"):
        found = result.estimate(metric, 1)
        assert abs(z_score(found, found.theory)) < 4
    # A Poisson count of a million has a 95% half-width of 0.2%, and losses only smooth it.
    for place in (1, 2, "system"):
        assert result.estimate("throughput", place).half_width < 0.004
    lengths = [result.estimate("length", place).estimate for place in (1, 2, "system")]
    assert lengths[0] + lengths[1] == pytest.approx(lengths[2], rel=1e-12)


def test_splits_merges_and_servers_agree_with_ciw():
    runs, until, start = 10, 1200, 100
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1), None, ciw.dists.Exponential(0.25), None],
        service_distributions=[
            ciw.dists.Exponential(1 / 1.8),
            ciw.dists.Deterministic(2),
            ciw.dists.Uniform(0, 8),
            ciw.dists.Exponential(1 / 2.2),
        ],
        routing=[[0.0, 0.5, 0.4, 0.0], [0.0, 0.0, 0.0, 1.0], [0.0, 0.0, 0.0, 1.0], [0.0] * 4],
        number_of_servers=[2, 1, 3, 2],
        queue_capacities=[3, 2, 1, 2],
    )
    theirs = []
    for seed in range(runs):
        ciw.seed(seed)
        simulation = ciw.Simulation(network, node_class=Lossy)
        simulation.simulate_until_max_time(until)
        records = [r for r in simulation.get_all_records() if start < r.arrival_date < until - 50]
        at = [[r for r in records if r.node == node] for node in (1, 2, 3, 4)]
        theirs.append([[r.waiting_time for r in own if r.record_type == "service"] for own in at])
        theirs[-1] = [
            (np.mean(w), 1 - len(w) / len(o)) for w, o in zip(theirs[-1], at, strict=True)
        ]
    stations = [
        {"name": 1, "service": "exp:1.8", "servers": 2, "capacity": 5, "to": {2: 0.5, 3: 0.4}},
        {"name": 2, "service": "det:2", "capacity": 3, "to": 4},
        {"name": 3, "service": "uniform:4", "servers": 3, "capacity": 4, "to": 4},
        {"name": 4, "service": "exp:2.2", "servers": 2, "capacity": 4},
    ]
    sources = [{"arrivals": "exp:1", "to": 1}, {"arrivals": "exp:4", "to": 3}]
    result = run(Network(source=sources, station=stations, customers=1e6))
    ours = [[result.estimate(m, node).estimate for m in ("wait", "loss")] for node in (1, 2, 3, 4)]
    # Our run is 60 times as long as all of Ciw's, so its own error hardly counts.
    assert stats.ttest_1samp(theirs, [ours]).pvalue.min() > 0.01 / 8


class Lossy(ciw.Node):
    """Ciw blocks a customer whose next node is full. This one sends it away instead."""

    def next_node(self, individual):
        node = super().next_node(individual)
        if node.number_of_individuals < node.node_capacity:
            return node
        node.write_baulking_or_rejection_record(individual, record_type="rejection")
        return self.simulation.nodes[-1]


@pytest.mark.parametrize(
    ("capacity", "traffic", "batches", "check"),
    [(1, 0.9, 64, 2), (10, 0.1, 64, 0), (50, 0.95, 1024, 16), (100, 1, 1024, 65.7)],
)
def test_table_1(capacity, traffic, batches, check):
    model = job("wang_abrams/table1", service=f"exp:{traffic}", capacity=capacity, batches=batches)
    assert_near(run(model).estimate("iterations", 1), check)


def length_error(model, method):
    """Wang and Abrams's percentage, with its half-width from the paired runs."""
    results = run(model), run(model.replace(method=method))
    row = results[0]["metric"].tolist().index("length")
    exact, other = (r["estimate"][row, 0] + r["residual"][row, :, 0] for r in results)
    errors = 100 * (exact - other) / exact.mean()
    width = stats.t.ppf(0.975, 9) * stats.sem(errors)
    return results[0].estimate("length", 1)._replace(estimate=errors.mean(), half_width=width)


@pytest.mark.parametrize(
    ("table", "method", "capacity", "service", "check"),
    [
        ("table2", "psm-d", 5, "exp:1.1", 0),
        ("table2", "psm-d", 5, "det:1", 7.88),
        ("table7_8", "psm-s", 20, "det:0.9", 0.202),
        ("table7_8", "psm-s", 100, "det:1", 1.184),
    ],
)
def test_tables_2_and_8(table, method, capacity, service, check):
    model = job(f"wang_abrams/{table}", service=service, capacity=capacity)
    assert_near(length_error(model, method), check)


@pytest.mark.parametrize("method", ["exact", "psm-d"])
@pytest.mark.parametrize(
    ("table", "checks"),
    [
        (3, [4.99, 0.82, 0.82, 0.29, 0.29, 0.29, 0.29]),
        # The check for the last is 9.04, and the paper has 8.97. Its feeders are all but always
        # busy, so it is just below M/M/1/10 at traffic 2, whose length is 9.005.
        (4, [4.98, 5.01, 4.97, 4.96, 8.80, 8.82, 9.00]),
        (5, [5.01, 4.07, 3.59, 3.30, 3.08, 2.91, 2.79]),
    ],
)
def test_tables_3_to_5(method, table, checks):
    result = run(job(f"wang_abrams/table{table}", method=method))
    for station, check in enumerate(checks, 1):
        assert_near(result.estimate("length", station), check, 0.005)


@pytest.mark.parametrize(
    ("method", "losses", "length"),
    [
        ("exact", {1: 0.6002, 2: 0.2279, 3: 0.1192, 4: 0.0722, 7: 3.5476}, 10.75),
        ("psm-d", {1: 0.5980, 2: 0.4981, 3: 0.1908, 4: 0.2563, 7: 3.4368}, 9.79),
    ],
)
def test_table_6(method, losses, length):
    result = run(job("wang_abrams/table6", method=method))
    for station, percent in losses.items():
        assert_near(result.estimate("loss", station), percent / 100)
    assert_near(result.estimate("length", 7), length)


@pytest.mark.parametrize(
    ("capacity", "traffic", "checks"),
    [(5, 0.9, (2, 2)), (100, 1, (15, 8.1)), (20, 1.5, (64, 3))],
)
def test_table_7(capacity, traffic, checks):
    model = job("wang_abrams/table7_8", service=f"det:{traffic}", capacity=capacity)
    for method, check in zip(("exact", "psm-s"), checks, strict=True):
        assert_near(run(model.replace(method=method)).estimate("iterations", 1), check)


@pytest.mark.parametrize(("traffic", "check"), [(0.2, 0.327), (0.6, 38.96)])
def test_whitts_packet_queue(traffic, check):
    station = {"name": "link", "scale": traffic}
    result = run(job("whitt/packet", station=station, customers=5e5, replications=10))
    assert_near(result.estimate("wait", "link"), check * 721.875 * traffic)


def test_onoff_draws_follow_their_law(isa):
    law, count = parse_law("onoff:batch=30,gap=1200,idle=594000"), 10**6
    gaps = sample(law, count)
    assert (law.mean, gaps.min()) == (21000, 1200)
    assert law.scv == pytest.approx(59 * (19800 / 21000) ** 2)
    assert abs(gaps.mean() / law.mean - 1) < 4 * math.sqrt(law.scv / count)
    assert stats.binomtest(int((gaps > 1200).sum()), count, float(law.survival(1200))).pvalue > 1e-4
    assert stats.kstest(gaps[gaps > 1200], stats.expon(1200, 594000).cdf).pvalue > 1e-4
    values, weights = law.quadrature()
    assert weights @ values**3 == pytest.approx(law.moment(3))

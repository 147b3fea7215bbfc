"""The formulas of general networks, against published values and Markov chains solved directly."""

import itertools
import math

import numpy as np
import pytest

from mpiqueue import InputError
from mpiqueue.network import theory
from mpiqueue.theory import product_form
from mpiqueue.theory.birth_death import birth_death
from mpiqueue.theory.traffic import solve_edges


@pytest.mark.parametrize(
    ("rate", "servers", "patience", "wanted"),
    [
        (48, 50, 2, (0.467774, 0.030912, 2.967576, 0.930324)),
        (10, 10, 2, (0.619655, 0.103913, 2.078264, 0.896087)),
        (120, 100, 1, (0.972136, 0.167693, 20.123155, 0.998768)),
    ],
)
def test_erlang_a(rate, servers, patience, wanted):
    found = theory.erlang_a(rate, 1, servers, patience)
    own = found.must_wait, found.abandonment, found.waiting, found.utilisation
    assert own == pytest.approx(wanted, abs=6e-7)


def test_erlang_a_nears_erlang_c_and_a_finite_queue():
    patient = theory.erlang_a(9, 1, 10, 1e9)
    assert patient.must_wait == pytest.approx(theory.erlang_c(9, 10))
    assert patient.wait == pytest.approx(theory.mmck(9, 1, 10).wait)
    finite, wanted = theory.erlang_a(12, 1, 10, 1e9, 15), theory.mmck(12, 1, 10, 15)
    assert (finite.loss, finite.delay) == pytest.approx((wanted.loss, wanted.delay))


def test_baulking():
    found = birth_death(2, 1, 1, math.inf, [n / (n + 1) for n in range(40)])
    assert (found.length, found.throughput) == pytest.approx((2, 0.864665), abs=1e-6)
    assert birth_death(2, 1, 1, math.inf, [0, 0.5]) is None


def test_cobham():
    assert theory.cobham([0.3, 0.5], "exp:1").wait == pytest.approx([8 / 7, 40 / 7])
    assert theory.cobham([0.3, 0.5], "exp:1", preempt=True).delay == pytest.approx([10 / 7, 50 / 7])
    three = [0.2, 0.3, 0.1], ["det:1", "exp:1", "exp:3"]
    assert theory.cobham(*three).wait == pytest.approx([1.625, 3.25, 13])
    assert theory.cobham(*three, preempt=True).delay == pytest.approx([1.125, 2.25, 19])
    # The mean over the classes is that of FIFO, since no work is lost.
    waits = theory.cobham([1, 1.5], "exp:1", servers=3).wait
    assert waits @ [0.4, 0.6] == pytest.approx(theory.mmck(2.5, 1, 3).wait)
    # A server that is never idle has a whole mean service left, whoever it is serving.
    assert theory.cobham([0.5, 2], "exp:1").wait.tolist() == [2, math.inf]


def test_processor_sharing():
    assert [theory.processor_sharing(x, 1).delay for x in (0.5, 0.8)] == pytest.approx([2, 5])


def test_mva():
    found = [theory.mva([0.28, 0.28, 0.56], n).throughput for n in (1, 2, 4, 8)]
    assert found == pytest.approx([0.892857, 1.298701, 1.629073, 1.769849], abs=1e-6)
    assert theory.mva([0.45], 10, think_times=1).throughput == pytest.approx(2.222027)
    two = theory.mva([[1, 6, 1], [4, 1, 5]], [1, 19])
    assert two.throughput == pytest.approx([0.035405, 0.192309], abs=1e-6)
    assert two.length.sum(axis=1) == pytest.approx([1, 19])


def chain_lengths(demands, populations, servers, load, most=45):
    """Two shared stations in a ring, of which the first also has an open class, as a Markov chain.
    Gives the mean numbers at the first: of each closed class, and then of the open one."""
    states = list(itertools.product(*(range(n + 1) for n in (*populations, most))))
    rates = np.zeros((len(states), len(states)))
    for row, here in enumerate(states):
        there = [n - x for n, x in zip(populations, here, strict=False)]
        speeds = [min(1, c / max(sum(x), 1)) for c, x in zip(servers, (here, there), strict=True)]
        moves = [(len(there), 1, load * (here[-1] < most)), (len(there), -1, here[-1] * speeds[0])]
        for own, (first, second) in enumerate(demands):
            moves += [
                (own, -1, here[own] * speeds[0] / first),
                (own, 1, there[own] * speeds[1] / second),
            ]
        for own, change, rate in (move for move in moves if move[2]):
            rates[row, states.index((*here[:own], here[own] + change, *here[own + 1 :]))] = rate
    system = (rates - np.diag(rates.sum(axis=1))).T
    system[0] = 1
    return np.linalg.solve(system, np.eye(len(states))[0]) @ states


@pytest.mark.parametrize("servers", [(1, 1), (3, 2), (2, math.inf), (4, 1)])
def test_a_mixed_network_solves_its_markov_chain(servers):
    demands, populations, load = np.array([[1.0, 0.7], [2.0, 0.4]]), np.array([3, 2]), 0.4
    wanted = chain_lengths(demands, populations, servers, load)
    rates, lengths, stretch = product_form.mixed(
        demands, populations, np.array(servers, float), np.array([load, 0])
    )
    assert [*lengths[:, 0], load * stretch[0]] == pytest.approx(wanted, rel=1e-7)
    assert lengths.sum(axis=1) == pytest.approx(populations)
    assert (lengths >= rates[:, None] * demands * (1 - 1e-12)).all()


def test_many_servers_and_customers_lose_no_accuracy():
    customers, servers = 2000, 100
    present = np.arange(1, customers + 1)
    logs = np.append(
        0, np.log((customers - present + 1) / 19 / np.minimum(present, servers)).cumsum()
    )
    chances = np.exp(logs - np.logaddexp.reduce(logs))
    found = theory.mva([1], customers, think_times=19, servers=servers)
    assert found.length[0] == pytest.approx(chances[1:] @ present)
    assert found.throughput == pytest.approx(chances[1:] @ np.minimum(present, servers))


def test_open_networks():
    routing = [[0, 1, 0], [0.5, 0, 0.5], [0, 0.5, 0]]
    found = theory.jackson([0.225, 0, 0], routing, [1, 2 / 3, 2 / 3])
    assert found.throughput == pytest.approx([0.675, 0.9, 0.45])
    assert theory.jackson([0.225, 0, 0], routing, 1).response == pytest.approx(52.8671, abs=1e-4)
    found = theory.bcmp([1], [[0.8, 0.9]])
    assert (*found.length[0], *found.response) == pytest.approx((4, 9, 13))
    assert theory.bcmp(2, [3, 1], [math.inf, 1]).residence.tolist() == [3, math.inf]


def test_qna_is_exact_for_m_g_1_with_feedback():
    """A customer's visits add up to one long service, whose order leaves the length alone."""
    again, mean, scv = 0.4, 0.5, 3
    whole, whole_scv = mean / (1 - again), again + (1 - again) * scv
    length = whole + whole**2 * (1 + whole_scv) / (2 - 2 * whole)
    assert theory.qna([1], [[again]], mean, service_scv=scv).length[0] == pytest.approx(length)


def test_qna_in_series():
    """Whitt's (38) gives the second station's arrivals an scv of 0.8² × 4 + (1 − 0.8²) × 1."""
    found = theory.qna([1, 0], [[0, 1], [0, 0]], [0.8, 0.5], service_scv=[4, 0])
    assert found.wait == pytest.approx([0.8 * 4 * 5 / 2, 0.5 * 2.92 / 2])


@pytest.mark.parametrize("stride", [0, 7], ids=["long", "tangled"])
def test_large_traffic_equations(stride):
    size = 2000
    own = np.arange(size)
    senders, receivers = (
        np.tile(own, 2),
        np.append(own + 1, own * stride + 3 if stride else own + 2),
    )
    inflow, shares = np.eye(1, size)[0], np.full(2 * size, 0.4999)
    rates = solve_edges(senders, receivers % size, shares, inflow)
    assert rates == pytest.approx(inflow + np.bincount(receivers % size, shares * rates[senders]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.erlang_a(1, 1, 2, 0), "patience must be positive"),
        (lambda: theory.cobham([1, 2], ["exp:1"] * 3), "one for each of the 2 classes"),
        (lambda: theory.cobham([1], "det:1", servers=2), "same exponential law"),
        (lambda: theory.mva([1, 2], 2.5), "whole numbers"),
        (lambda: theory.mva([[1, 2]], [1, 2]), "each of the 1 rows"),
        (lambda: theory.mva(np.ones((4, 3)), [500] * 4), "too many to solve exactly"),
        (lambda: theory.mva([0, 0], 3), "some demand"),
        (lambda: theory.jackson([1], [[1]], 1), "never leave"),
        (lambda: theory.qna([1, 0], [[0, 1]], 1), "2 rows of 2"),
        (lambda: theory.bcmp(1, [1, 2], [1, 2, 3]), "each of the 2 stations"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call()

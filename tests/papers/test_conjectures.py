"""What docs/background/papers.md says of the conjectures on queues in series, from exact laws."""

import bisect
import itertools
import math

import numpy as np
from pytest import approx
from scipy import stats

from mpiqueue.papers.subsequence import longest_cdf, longest_moments
from mpiqueue.tandem.theory import brownian_limit, makespan_cdf, makespan_moments


def longest(values):
    piles = []
    for value in values:
        index = bisect.bisect(piles, value)
        piles[index : index + 1] = [value]
    return len(piles)


def test_the_longest_subsequence_against_every_short_permutation():
    mass = np.zeros(8)
    for size in range(8):
        for order in itertools.permutations(range(size)):
            mass[longest(order)] += stats.poisson.pmf(size, 0.5) / math.factorial(size)
    assert longest_cdf(0.5)[:8] == approx(mass.cumsum(), abs=1e-7)


def test_the_longest_subsequence_against_random_points():
    rng, draws = np.random.default_rng(1), 4000
    lengths = np.array([longest(rng.random(n).tolist()) for n in rng.poisson(100, draws)])
    mean, deviation = longest_moments(100)
    assert lengths.mean() == approx(mean, abs=3.5 * deviation / math.sqrt(draws))
    assert lengths.std() == approx(deviation, rel=3.5 / math.sqrt(2 * draws))


def test_monotone_in_the_customers():
    k = np.arange(1, 42)
    mean, deviation = np.array([brownian_limit(x) for x in k.tolist()]).T
    assert (np.diff(mean / np.sqrt(k)) > 0).all() and (np.diff(deviation) < 0).all()
    gaps = np.diff(mean) * np.sqrt(k[:-1])
    assert (np.diff(gaps) < 0).all() and gaps[-1] > 1 and gaps[1] == approx(1.097, abs=1e-3)


def test_the_limit_has_a_vanishing_variance_and_is_not_normal():
    for k in (1000, 5000):
        mean, deviation = brownian_limit(k)
        assert (mean - 2 * math.sqrt(k)) * k ** (1 / 6) == approx(-1.77, abs=0.005)
        assert deviation**2 * k ** (1 / 3) == approx(0.814, abs=0.001)
    mean, deviation = makespan_moments(300, 10**12)
    x = np.linspace(-6, 8, 29)
    below = makespan_cdf(300, 10**12, mean + deviation * x)
    assert np.trapezoid(3 * x**2 * ((x > 0) - below), x) == approx(0.22, abs=0.01)


def test_the_diagonal():
    for n in (1000, 5000):
        mean, deviation = makespan_moments(n, n)
        assert (4 * n - mean) / n ** (1 / 3) == approx(4.46, abs=0.015)
        assert deviation**2 / n ** (2 / 3) == approx(5.13, abs=0.03)
    assert (np.diff([makespan_moments(n, n)[0] / n for n in range(1, 30)]) > 0).all()


def test_the_approach_to_the_limit():
    def scaled(k, n):
        return (makespan_moments(k, n)[0] - n) / math.sqrt(n)

    assert [scaled(2, n) for n in (10, 100, 1000)] == approx([1.114, 1.127, 1.128], abs=1e-3)
    for n in (10, 100, 1000):
        errors = [abs(scaled(k, n) - brownian_limit(k)[0]) for k in range(1, 12)]
        assert errors == sorted(errors)

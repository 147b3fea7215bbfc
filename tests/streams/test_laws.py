"""Each law's text, moments, distribution function and sampler."""

import math

import numpy as np
import pytest
from scipy import stats
from support import sample

import mpiqueue
from mpiqueue.core.errors import InputError
from mpiqueue.native.draw import TABLE_OCTAVES
from mpiqueue.streams.text import parse_law, parse_laws

SIGMA = math.sqrt(math.log(5))
CONTINUOUS = {
    "exp:0.6": stats.expon(scale=0.6),
    "erlang:1,k=2": stats.gamma(2, scale=0.5),
    "erlang:3,k=50": stats.gamma(50, scale=0.06),
    "gamma:2,scv=4": stats.gamma(0.25, scale=8),
    "uniform:1": stats.uniform(0, 2),
    "uniform:low=2,high=3": stats.uniform(2, 1),
    "uniform:1,scv=0.12": stats.uniform(0.4, 1.2),
    "lognormal:1,scv=4": stats.lognorm(SIGMA, scale=math.exp(-(SIGMA**2) / 2)),
    "weibull:2,scv=5": stats.weibull_min(0.5, scale=1),
    "pareto:1,shape=2.5": stats.pareto(2.5, scale=0.6),
    "pareto:3,scv=0.125": stats.pareto(4, scale=2.25),
    "normal:5,sd=0.5": stats.truncnorm(-10, np.inf, 5, 0.5),
    "normal:1,sd=2": stats.truncnorm(-0.5, np.inf, 1, 2),
    "triangular:low=1,mode=2,high=6": stats.triang(0.2, 1, 5),
    "triangular:low=0,mode=0,high=3": stats.triang(0, 0, 3),
    "triangular:low=2,mode=3,high=3": stats.triang(1, 2, 1),
    "pert:low=1,mode=2,high=6": stats.beta(1.8, 4.2, 1, 5),
    "pert:low=0,mode=4,high=4": stats.beta(5, 1, 0, 4),
    "gamma:shape=2,scale=3": stats.gamma(2, scale=3),
    "weibull:shape=1.5,scale=3": stats.weibull_min(1.5, scale=3),
    "exp:2,shift=1": stats.expon(1, 2),
    "gamma:rate=0.5,sd=1,shift=7": stats.gamma(4, 7, 0.5),
}
MIXTURES = ["h2:1,scv=8", "h2:1,scv=1", "hyperexp:probs=0.05/0.25/0.7,rates=0.1/1/10"]


@pytest.mark.parametrize("text", CONTINUOUS)
def test_moments_and_distribution_function_match_scipy(text):
    law, reference = parse_law(text), CONTINUOUS[text]
    x = np.append(reference.ppf([1e-6, 0.1, 0.5, 0.99, 1 - 1e-9]), [-1, 0])
    np.testing.assert_allclose(law.cdf(x), reference.cdf(x), atol=1e-12)
    assert law.mean == pytest.approx(reference.mean())
    assert law.scv == pytest.approx(reference.var() / reference.mean() ** 2)
    assert law.moment(2) == pytest.approx(reference.moment(2))
    if not text.startswith("pareto"):
        assert law.moment(4) == pytest.approx(reference.moment(4))
    assert law.exponential == (text == "exp:0.6")
    values, weights = law.quadrature()
    transform = reference.expect(lambda x: np.exp(-0.7 * x))
    assert weights @ np.exp(-0.7 * values) == pytest.approx(transform, rel=1e-6)


@pytest.mark.parametrize("text", [*CONTINUOUS, *MIXTURES])
def test_samples_follow_the_distribution_function(isa, text):
    law, draws = parse_law(text), sample(text, 10**6)
    # Bins that are equally likely, and then ever finer in the upper tail. Values within a tick of
    # zero are rounded, so the first bin is wide.
    levels = np.r_[0, np.arange(0.1, 0.985, 0.01), 0.99, 0.997, 0.999, 0.9997, 0.9999, 0.99997, 1]
    counts = np.histogram(law.cdf(draws), levels)[0]
    assert stats.chisquare(counts, np.diff(levels) * len(draws)).pvalue > 1e-4
    assert abs(draws.mean() - law.mean) < 4 * law.mean * math.sqrt(law.scv / len(draws))


@pytest.mark.parametrize("text", [x for x in CONTINUOUS if hasattr(parse_law(x), "table")])
def test_tables_hold_the_tail_beyond_one_in_1e18(text):
    law = parse_law(text)
    bits, table = law.table
    for tail in (0.3, 1e-3, 1e-9, 1e-13, 1e-18):
        mantissa, exponent = math.frexp(tail)
        piece, t = divmod((exponent + TABLE_OCTAVES + 2 * mantissa - 1) * 2**bits, 1)
        found = law.mean * np.polynomial.polynomial.polyval(t, table[int(piece), 0].astype(float))
        if text.startswith("normal"):
            # SciPy's quantiles of a cut normal law lose their digits this far out.
            assert CONTINUOUS[text].sf(found) == pytest.approx(tail, rel=1e-4)
            continue
        assert found == pytest.approx(CONTINUOUS[text].isf(tail), rel=5e-7)


def test_a_table_is_sampled_into_its_far_tail():
    # The two laws turn the same word into the same tail probability, but for a factor of two.
    exponential, pareto = sample("exp:1", 2 * 10**7), sample("pareto:1,shape=3", 2 * 10**7)
    rare = (exponential > 20 * math.log(2)) & (pareto > 1)
    assert rare.sum() >= 3
    np.testing.assert_allclose(
        parse_law("pareto:1,shape=3").survival(pareto[rare]),
        np.exp(-exponential[rare]) / 2,
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("text", "values", "probabilities"),
    [
        ("bernoulli:1.5", [0, 3], [0.5, 0.5]),
        ("discrete:values=5/1/2,probs=0.2/0.5/0.3", [1, 2, 5], [0.5, 0.3, 0.2]),
        ("discrete:4,values=1/3", [2, 6], [0.5, 0.5]),
        ("discrete:values=0.1/0.2/0.3/9,probs=0.25/0.25/0.5/0", [0.1, 0.2, 0.3], [0.25, 0.25, 0.5]),
    ],
)
def test_atoms(isa, text, values, probabilities):
    found, counts = np.unique(sample(text, 10**5), return_counts=True)
    assert found.tolist() == values
    assert stats.chisquare(counts, np.multiply(probabilities, 10**5)).pvalue > 1e-3
    np.testing.assert_allclose(parse_law(text).cdf(values), np.cumsum(probabilities))
    assert parse_law(text).moment(2) == pytest.approx(np.square(values) @ probabilities)


def test_h2_has_balanced_means_and_its_scv():
    law = parse_law("h2:2,scv=8")
    np.testing.assert_allclose(law.means * law.probabilities, [1, 1])
    assert law.moment(2) == pytest.approx(4 * 9)
    values, weights = law.quadrature()
    assert weights @ values**3 == pytest.approx(law.moment(3))


def test_infinite_moments():
    assert parse_law("pareto:1,shape=1.5").scv == math.inf
    assert parse_law(stats.pareto(2.5)).moment(4) == math.inf


@pytest.mark.parametrize("text", [*CONTINUOUS, *MIXTURES, "det:1e-09", "discrete:values=1/2"])
def test_text_reads_back_as_itself(text):
    assert str(parse_law(text)) == text


def test_spellings_of_one_law_are_equal():
    assert parse_law("H2:1.0, scv = 8e0") == parse_law("h2:scv=8,mean=1") == parse_law("h2:1,scv=8")
    assert str(parse_laws("exp:1,repeat=1e3")[0]) == "exp:1,repeat=1000"
    assert parse_law("h2:1,scv=8").replace(scv=2) == parse_law("h2:1,scv=2")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("exp:-1", "the mean must be positive"),
        ("exp:nan", "finite number"),
        ("exp:0,6", 'not "0,6"'),
        ("exp", "needs its mean, as in exp:1"),
        ("expo:1", 'did you mean "exp"'),
        ("h2:1", "needs its scv"),
        ("h2:1,scv=0.5", "use erlang or gamma"),
        ("h2:1,svc=2", 'did you mean "scv"'),
        ("h2:1,scv=2,scv=3", "given twice"),
        ("erlang:1,k=2.5", "whole number"),
        ("gamma:1,scv=1,shape=1", "not both"),
        ("uniform:1,scv=1", "at most 1/3"),
        ("pareto:1,shape=1", "above 1"),
        ("discrete:values=1/2,probs=0.5/0.6", "add up to 1.1"),
        ("hyperexp:probs=1,rates=1/2", "2 are needed"),
        ("exp:1,rate=2", "not both"),
        ("exp:rate=0", "rate must be positive"),
        ("exp:rate=1e-320", "too small"),
        ("exp:rate=3min", "must be a rate, such as 3/min"),
        ("exp:3/h", "must be a time"),
        ("exp:3mins", 'did you mean "min"'),
        ("180/h", "as in exp:rate=180/h"),
        ("gamma:1,scv=2min", "finite number"),
        ("gamma:1,scv=1,sd=1", "not both"),
        ("gamma:1,shape=2,scale=3", "not both"),
        ("weibull:scale=3,sd=1", "a scale goes with a shape"),
        ("erlang:1,sd=0.6", "sd/mean, here 0.36"),
        ("normal:1", "needs its sd"),
        ("exp:1,shift=-1", "must not be negative"),
        ("triangular:1,2,6", "as in triangular:low=1,mode=2,high=6"),
        ("pert:low=1,mode=7,high=6", "between low and high"),
        ("pert:low=1,mode=1,high=1", "low < high"),
        ("discrete:values=1/2/5min", "each of the values a unit"),
        ("exp:0", "must be positive"),
        ("exp:1,repeat=2", "no meaning here"),
        (stats.norm(5), "negative values"),
        (stats.pareto(0.5), "finite mean"),
        (1.0, "such as exp:1"),
    ],
)
def test_bad_laws(text, words):
    with pytest.raises(InputError, match=words):
        parse_law(text)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.triang(0.3, loc=1, scale=2),
        stats.fisk(3),
        stats.rv_histogram(([1, 5, 2], [0, 1, 2, 3]), density=False)(),
    ],
)
def test_frozen_scipy_distributions(frozen):
    assert stats.kstest(sample(frozen, 10**5), frozen.cdf).pvalue > 1e-3


def test_a_frozen_discrete_distribution_and_a_frozen_one_in_a_run():
    counts = np.bincount(np.minimum(sample(stats.poisson(3), 10**5).astype(int), 9))
    expected = np.append(stats.poisson(3).pmf(range(9)), stats.poisson(3).sf(8))
    assert stats.chisquare(counts, expected * 10**5).pvalue > 1e-3
    own, frozen = (
        mpiqueue.run(mpiqueue.Tandem(service=law, customers=1000))
        for law in ("erlang:1,k=2", stats.gamma(2, scale=0.5))
    )
    np.testing.assert_array_equal(own["departure"], frozen["departure"])
    assert frozen.description["service"] == ["scipy:gamma,2,scale=0.5"]


def test_a_scipy_distribution_without_parameters_needs_no_freezing():
    assert parse_law(stats.rv_histogram(([1, 3], [0, 1, 2]))).mean == pytest.approx(1.25)
    assert parse_law(stats.rv_discrete(values=([1, 2], [0.5, 0.5]))).mean == 1.5

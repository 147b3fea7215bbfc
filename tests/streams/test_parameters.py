"""The ways to write a law's parameters, and what changing one of them does."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import command, sample

import mpiqueue
from mpiqueue.forkjoin import theory
from mpiqueue.model.words import law_words
from mpiqueue.streams.text import parse_law
from mpiqueue.tandem.theory import gim1_wait

MODELS = [mpiqueue.Tandem, mpiqueue.Network, mpiqueue.ForkJoin]
FAILING = {"name": "q", "service": "exp:1", "failure": "det:0", "repair": "exp:1"}
CIRCLING = {
    "class": [{"name": "c", "population": 2, "start": "q"}],
    "station": [{"name": "q", "service": "det:0", "to": "q"}],
}
GAPPED = stats.rv_histogram(([1, 0, 2, 0, 4], [1, 2, 5, 5.5, 9, 11]), density=False)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("exp:3min", "exp:180"),
        ("exp:rate=36/h", "exp:100"),
        ("det:rate=49", f"det:{1 / 49}"),
        ("bernoulli:rate=2/ms", "bernoulli:0.0005"),
        ("h2:2min,sd=4min", "h2:120,scv=4"),
        ("h2:0.3,sd=0.3", "exp:0.3"),
        ("erlang:rate=0.5,sd=1", "erlang:2,k=4"),
        ("lognormal:1h,sd=30min", "lognormal:3600,scv=0.25"),
        ("pareto:2,sd=1", "pareto:2,scv=0.25"),
        ("weibull:2,sd=1", "weibull:2,scv=0.25"),
        ("uniform:2,sd=1", "uniform:2,scv=0.25"),
        ("normal:2,scv=0.25", "normal:2,sd=1"),
        ("gamma:shape=2,scale=1min", "gamma:120,shape=2"),
        ("pert:low=30s,mode=1min,high=0.1h", "pert:low=30,mode=60,high=360"),
        ("discrete:values=0/30s/2min", "discrete:values=0/30/120"),
        ("discrete:rate=0.25,values=1/3", "discrete:values=2/6"),
        ("hyperexp:probs=0.5/0.5,rates=6/min/1800/h", "hyperexp:probs=0.5/0.5,rates=0.1/0.5"),
        ("onoff:batch=2,gap=10min,idle=1d", "onoff:batch=2,gap=600,idle=86400"),
        ("det:0,shift=1min", "det:60"),
        ("exp:1,shift=0", "exp:1"),
    ],
)
def test_two_spellings_draw_the_same_times(typed, plain):
    law = parse_law(typed)
    np.testing.assert_array_equal(sample(typed, 500), sample(plain, 500))
    assert (law.mean, law.scv) == pytest.approx((parse_law(plain).mean, parse_law(plain).scv))
    assert parse_law(str(law)) == law


@pytest.mark.parametrize(
    "text", ["det:1", "bernoulli:1", "h2:1,scv=4", "onoff:batch=2,gap=1,idle=1"]
)
def test_a_shift_adds_to_each_draw(text):
    law, shifted = parse_law(text), parse_law(f"{text},shift=0.25")
    np.testing.assert_allclose(sample(shifted, 999), sample(law, 999) + 0.25, rtol=1e-12)
    assert shifted.scv * shifted.mean**2 == pytest.approx(law.scv * law.mean**2)
    assert shifted.survival([0.1, 1.5]) == pytest.approx([1, float(law.survival(1.25))])


@pytest.mark.parametrize(
    ("text", "changes", "expected"),
    [
        ("exp:1", {"rate": "100/h"}, "exp:rate=100/h"),
        ("exp:rate=2", {"mean": "1min"}, "exp:60"),
        ("h2:1,scv=4", {"rate": 2}, "h2:rate=2,scv=4"),
        ("gamma:2,scv=4", {"sd": "1min"}, "gamma:2,sd=60"),
        ("gamma:2,sd=1", {"mean": 3}, "gamma:3,sd=1"),
        ("gamma:2,sd=1", {"scale": 3}, "gamma:scv=0.25,scale=3"),
        ("gamma:shape=2,scale=3", {"sd": 1}, "gamma:6,sd=1"),
        ("gamma:shape=2,scale=3", {"shape": 1}, "gamma:shape=1,scale=3"),
        ("gamma:shape=2,scale=3", {"mean": 1}, "gamma:1,shape=2"),
        ("erlang:1,k=2", {"scv": 0.25}, "erlang:1,scv=0.25"),
        ("uniform:low=1,high=3", {"rate": 1}, "uniform:low=0.5,high=1.5"),
        ("uniform:low=1,high=3", {"sd": 0.5}, "uniform:2,sd=0.5"),
        ("uniform:2", {"low": 1}, "uniform:low=1,high=4"),
        ("pert:low=0,mode=1,high=2,shift=1", {"mean": 3}, "pert:low=0,mode=3,high=6,shift=1"),
        ("exp:1", {"shift": 2}, "exp:1,shift=2"),
        ("exp:1,shift=2", {"shift": 0}, "exp:1"),
        ("exp:1,shift=2", {"rate": 4}, "exp:rate=4,shift=2"),
        ("det:1", {"mean": 0}, "det:0"),
    ],
)
def test_a_swept_parameter_displaces_its_other_spellings(text, changes, expected):
    assert str(parse_law(text).replace(**changes)) == expected


def test_a_sweep_with_units_is_run_in_seconds_and_plotted_in_its_units(here, capsys):
    model = mpiqueue.Tandem(arrivals="exp:1h", service="gamma:1min,scv=2", queues=1, customers=1e4)
    grid = {"arrivals.rate": ["10/h", "0.5/min", "20/h"], "service.sd": ["30s", "1min"]}
    results = mpiqueue.run(mpiqueue.Sweep(model, grid=grid), out="a.h5")
    expected = [r * (3600 + sd**2) / (7200 - 120 * r) for r in (10, 30, 20) for sd in (30, 60)]
    assert [x.estimate("wait", 1).theory for x in results] == pytest.approx(expected)
    assert command(capsys, "report", "a.h5")[0] == 0
    assert "against arrivals.rate (per h)" in (here / "a.html").read_text()


@pytest.mark.parametrize("model", MODELS)
def test_a_result_says_when_the_cut_moves_the_mean_of_a_normal_law(model):
    def notes(law):
        result = mpiqueue.run(model(arrivals="exp:9", service=law, customers=100))
        return [note for note in result.notes if "cut at zero" in note]

    assert not notes("normal:1,sd=0.2")
    (note,) = notes("normal:1,sd=1,shift=1")
    reference = stats.truncnorm(-1, np.inf, 1, 1)
    assert f"removes 16% of it: its mean is {reference.mean():.5g}" in note


def test_a_rate_beside_a_shape_is_explained():
    assert "not each phase's rate" in parse_law("erlang:rate=2,k=3").notes()[0]
    assert not parse_law("gamma:rate=2,scv=3").notes()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("law", ["exp:0.3,shift=0.3", "normal:0.4,sd=0.5", "det:0"])
def test_exact_theory_holds_for_shifted_cut_and_zero_times(model, law):
    result = mpiqueue.run(model(arrivals="exp:1", service=[law, "exp:0.5"], precision="2%"))
    exact = [x for x in result.estimates() if x.theory_exact]
    assert ("wait", "1") in [x[:2] for x in exact]
    for x in exact:
        assert abs(x.estimate - x.theory) <= 2.5 * np.nan_to_num(x.half_width) + 1e-9, x


@pytest.mark.parametrize(
    "words",
    [
        "tandem --service det:0 --service exp:1 --customers 1000",
        "tandem --arrivals exp:1 --service det:0 --precision 5%",
        "forkjoin --service det:0 --customers 1000",
        "network --service det:0 --servers 3 --precision 5%",
        "network --service det:0 --servers inf --customers 1000",
        "network --service det:0 --capacity 1 --customers 1000",
    ],
)
def test_a_time_of_zero_can_be_planned_run_and_reported(here, capsys, words):
    assert command(capsys, "plan", *words.split())[0] == 0
    assert command(capsys, *words.split(), "--out", "a.h5")[0] == 0
    first = mpiqueue.load("a.h5").results[0].estimate("delay", 1)
    assert first.estimate == 0
    assert command(capsys, "report", "a.h5")[0] == 0


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        *((model, {"arrivals": "det:0"}, "between arrivals cannot be 0") for model in MODELS),
        (mpiqueue.Network, {"patience": "det:0"}, "patience cannot be 0"),
        (mpiqueue.Network, {"station": [FAILING]}, "failure cannot be 0"),
        (mpiqueue.Network, CIRCLING, "for ever, in no time"),
        (mpiqueue.Tandem, {"service": "det:0"}, "every time in the model is 0"),
        (mpiqueue.Network, {"service": "det:0", "capacity": 2, "method": "psm-s"}, "above 0"),
    ],
)
def test_where_a_time_of_zero_is_refused(model, options, words):
    with pytest.raises(mpiqueue.InputError, match=words):
        mpiqueue.run(model(**options))


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("exp:2,shift=1", stats.expon(1, 2)),
        ("gamma:3,sd=1", stats.gamma(9, scale=1 / 3)),
        ("normal:2,sd=2", stats.truncnorm(-1, np.inf, 2, 2)),
        ("triangular:low=1,mode=2,high=6", stats.triang(0.2, 1, 5)),
    ],
)
def test_light_traffic_of_a_fork_join_queue(text, reference):
    longest = integrate.quad(lambda x: 1 - reference.cdf(x) ** 3, 0, 60, points=[1, 2, 6])[0]
    assert theory.light_traffic(text, 3) == pytest.approx(longest, rel=1e-5)
    # One branch is M/G/1, whose wait rises at first as half the second moment.
    slope = theory.light_traffic_derivative(text, 1)
    assert slope == pytest.approx(reference.moment(2) / 2, rel=5e-3)


@pytest.mark.parametrize("frozen", [GAPPED(), GAPPED(loc=2, scale=3)])
def test_a_histogram_with_empty_bins(frozen):
    law, draws = parse_law(frozen), sample(frozen, 10**5)
    assert stats.kstest(draws, frozen.cdf).pvalue > 1e-3
    assert frozen.pdf(draws).min() > 0
    assert law.moment(3) == pytest.approx(frozen.moment(3))
    edges = frozen.ppf([0, 1 / 7 - 1e-12, 1 / 7 + 1e-12, 3 / 7 - 1e-12, 3 / 7 + 1e-12, 1])
    rate = 1.5 / frozen.mean()
    idle = 1 / (1 + rate * gim1_wait(frozen, rate))
    transform = integrate.quad(
        lambda x: np.exp(-rate * idle * x) * frozen.pdf(x), edges[0], edges[-1], points=edges
    )[0]
    assert transform == pytest.approx(1 - idle)


def test_laws_in_words():
    assert law_words("exp:rate=100/h") == "exponential with rate 100/h"
    assert law_words("pert:low=1,mode=2,high=6") == "PERT with low 1, mode 2 and high 6"
    assert law_words("exp:2,shift=1") == "1 plus a time that is exponential with mean 2"

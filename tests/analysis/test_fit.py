"""`mpiqueue fit` finds the laws and rates that NumPy drew the data from."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import command

from mpiqueue import Tandem, run
from mpiqueue.analysis import fitting
from mpiqueue.analysis.arrival_rates import Rates
from mpiqueue.analysis.fitting import Sample, correlated
from mpiqueue.streams.text import parse_arrivals, parse_law

pytestmark = pytest.mark.usefixtures("here")
N, MONDAY = 20_000, np.datetime64("2024-03-04T00:00:00")
HOURLY = np.array([0] * 8 + [20, 45, 60, 55, 35, 40, 50, 45, 30, 15] + [0] * 6)
DRAWS = {
    "exp": lambda r: r.exponential(3, N),
    "gamma": lambda r: r.gamma(2.5, 1, N),
    "lognormal": lambda r: r.lognormal(0, 1.3, N),
    "weibull": lambda r: r.weibull(0.6, N),
    "uniform": lambda r: r.uniform(2, 3, N),
    "pareto": lambda r: 1 + r.pareto(4.5, N),
    "hyperexp": lambda r: r.exponential(np.where(r.random(N) < 0.4, 10, 1)),
    "det": lambda r: np.full(N, 0.7),
    "discrete": lambda r: r.choice([1, 2, 5], N),
}


@pytest.mark.parametrize("name", DRAWS)
def test_the_true_family_comes_first_and_runs(name):
    data = DRAWS[name](np.random.default_rng(1))
    sample = Sample(parse_law(data))
    best = sample.fits()[0]
    assert (best.law.name, best.distance < sample.noise) == (name, True)
    assert best.law.mean == pytest.approx(data.mean(), rel=1e-3)
    assert sample.scv == pytest.approx(data.var() / data.mean() ** 2, abs=1e-9)
    assert run(Tandem(service=str(best.law), customers=10)).estimate("makespan").estimate > 0


def test_the_distance_is_kolmogorovs_but_forgives_rounding():
    data = np.random.default_rng(2).gamma(2, 2.5, N)
    expected = stats.kstest(data, stats.expon(scale=5).cdf).statistic
    # The trace's bins are 0.1% wide, and 2,000 quantiles are compared.
    assert Sample(parse_law(data)).distance(parse_law("exp:5")) == pytest.approx(expected, abs=1e-3)
    rounded = Sample(parse_law(data.round()))
    assert rounded.distance(parse_law("gamma:5,shape=2")) < rounded.noise


def test_autocorrelations_across_blocks(monkeypatch):
    monkeypatch.setattr(fitting, "_BLOCK", 999)
    noise = np.random.default_rng(3).exponential(1, N)
    for data, expected in (noise, False), (noise + np.roll(noise, 1), True):
        found, x = Sample(parse_law(data)).autocorrelations(), data - data.mean()
        assert found == pytest.approx([x[k:] @ x[:-k] / (x @ x) for k in range(1, 21)], abs=1e-9)
        assert correlated(found, N) is expected


def calls(random, factors):
    """Seconds since Monday of Poisson calls at the HOURLY rates, times each day's factor."""
    counts = random.poisson(np.outer(factors, HOURLY)).ravel()
    hours = np.arange(len(counts)).repeat(counts)
    return np.sort(3600 * hours + random.integers(0, 3600, len(hours)))


def rates_of(seconds, cycle=None):
    return Rates(parse_arrivals(MONDAY + seconds.astype("m8[s]")), None, cycle)


@pytest.mark.parametrize("rounding", [1, 60])
def test_rates_by_time_of_day_leave_out_weekends(rounding):
    seconds = calls(np.random.default_rng(4), ([1] * 5 + [0] * 2) * 4) // rounding * rounding
    rates = rates_of(seconds)
    assert (np.abs(rates.rates * 3600 - HOURLY) <= 4 * np.sqrt(HOURLY / 20)).all()
    assert (rates.cycles, rates.varies, rates.bursts.significant) == (20, True, False)
    assert rates.between_cycles == 0
    weekly = rates_of(seconds, 7 * 86400).rates.reshape(7, 24)
    assert weekly.any(axis=1).tolist() == [True] * 5 + [False] * 2


def test_days_that_differ_are_noticed():
    factors = np.tile([0.8, 1.2], 10)
    # Each day's count has a Poisson error of 5%, so the spread of 20 has one of about 1.1%.
    assert rates_of(calls(np.random.default_rng(5), factors)).between_cycles == pytest.approx(
        0.2, abs=0.045
    )


@pytest.mark.parametrize(("shape", "sign"), [(1, 0), (4, -1), (0.25, 1)])
def test_regular_and_bursty_arrivals_are_told_from_poisson(shape, sign):
    times = np.random.default_rng(6).gamma(shape, 1, N).cumsum()
    rates = Rates(parse_arrivals(times), None, None)
    assert rates.bursts.significant * np.sign(rates.bursts.ratio - 1) == sign
    # A renewal process's counts have scv times the Poisson variance, in the long run.
    assert rates.bursts.ratio == pytest.approx(1 / shape, rel=0.35)
    assert not rates.varies


@pytest.fixture
def log():
    random = np.random.default_rng(7)
    times = MONDAY + calls(random, [1] * 3).astype("m8[s]")
    talk = random.exponential(3, len(times)).round(2)
    rows = [
        f"{t}-05:00,{'YN'[int(w < 0.1)]},{w if w >= 0.1 else ''},1:30"
        for t, w in zip(times, talk, strict=True)
    ]
    Path("calls.csv").write_text("\n".join(["arrival,answered,talk_min,hold", *rows]))


def test_the_columns_are_listed(log, capsys):
    status, out, _ = command(capsys, "fit", "calls.csv")
    rows = {line.split()[0]: line for line in out.splitlines() if line}
    assert status == 0
    assert re.search(r"date-time .*08:.* 2024-03-04 13:.* UTC", rows["arrival"])
    assert re.search(r"text .* (Y, N|N, Y)", rows["answered"])
    assert re.search(r"number .* missing; for minutes, add unit=min", rows["talk_min"])
    assert "add format=h:mm or format=m:ss" in rows["hold"]


@pytest.mark.parametrize(("zone", "opening"), [("", 8), (",zone=Europe/Paris", 14)])
def test_rates_are_toml_by_the_local_clock(log, capsys, zone, opening):
    words = ("fit", f"calls.csv,column=arrival{zone}", "--every", "30min", "--plot", "none")
    out = command(capsys, *words)[1]
    source = tomllib.loads(re.search(r"^rates.*?^every[^\n]*", out, re.M | re.S)[0])
    assert (len(source["rates"]), source["every"]) == (48, 1800)
    assert np.flatnonzero(source["rates"]).tolist() == list(range(2 * opening, 2 * opening + 20))
    assert "One Poisson rate would mislead" in out


def test_a_plot_replaces_only_a_plot(log, capsys):
    words = ("fit", "calls.csv,missing=skip", "--column", "talk_min")
    for _ in range(2):
        status, out, _ = command(capsys, *words)
        assert (status, "left out" in out) == (0, True)
    assert Path("results/calls-talk_min.png").read_bytes().startswith(b"\x89PNG")
    Path("mine.svg").write_text("mine")
    assert command(capsys, *words, "--plot", "mine.svg")[0] == 2
    assert Path("mine.svg").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("none.csv", "no such file"),
        ("calls.csv,column=arival", 'did you mean "arrival"'),
        ("calls.csv,column=arrival --every 7min", "must divide the cycle"),
        ("calls.csv,column=arrival --every 1ms", "choose a longer one"),
        ("calls.csv,column=arrival --every soon", "--every soon"),
        ("calls.csv,column=arrival --cycle 7d", "is longer than the trace"),
        ("calls.csv,column=answered", "is not a number"),
        ("calls.csv --every 1h", "--column NAME"),
        ("calls.csv --plot a.pdf", ".png or .svg"),
    ],
)
def test_bad_input_gets_one_line(log, capsys, words, message):
    status, _, error = command(capsys, "fit", *words.split())
    assert (status, error.count("\n"), message in error) == (2, 1, True)

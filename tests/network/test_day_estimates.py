"""Runs to a time, rates, shifts and windows against exact answers."""

import forward_equations
import numpy as np
import pytest
from scipy import integrate, stats
from support import z_score

import mpiqueue
from mpiqueue import Network

#: Of the hundred or so estimates here, one passes this many standard errors by a chance of 1%.
LIMIT = 3.9


def in_windows(result, metric, place=0):
    row = result["metric"].tolist().index(metric)
    return result["window_estimate"][row, place], result["window_half_width"][row, place]


def assert_windows(result, metric, truths):
    values, widths = in_windows(result, metric)
    np.testing.assert_array_equal(np.isnan(values), np.isnan(truths), metric)
    errors, measured = np.abs(values - truths), ~np.isnan(widths)
    assert (errors <= LIMIT * widths / 1.96 + 1e-9)[measured].all(), (metric, values, truths)
    assert np.nanmax(widths) < 0.05 * np.nanmax(truths), metric
    assert not (errors[~measured] > 1e-3).any(), metric


def test_unlimited_servers_hold_a_poisson_number():
    """Its mean is the integral of rate(t - s) P(S > s): Eick, Massey and Whitt (1993)."""
    rates, service, days = [3, 0, 8, 1], stats.gamma(2, scale=0.75), 4000

    def present(time):
        starts = np.minimum(2.0 * np.arange(5), time)
        spans = zip(time - starts[1:], time - starts[:-1], strict=True)
        return np.dot(rates, [integrate.fixed_quad(service.sf, *span, n=12)[0] for span in spans])

    model = Network(source={"rates": rates, "every": 2}, servers="inf", service="gamma:1.5,scv=0.5")
    result = mpiqueue.run(model.replace(until=8, window=2, replications=days, record="all"))
    mean = np.vectorize(present)
    lengths = [integrate.fixed_quad(mean, x, x + 2)[0] / 2 for x in (0, 2, 4, 6)]
    assert_windows(result, "length", np.array(lengths))
    assert_windows(result, "arrivals", 2.0 * np.array(rates))
    # Those still inside at the end are the longer stays, so dropping them would show here.
    assert abs(z_score(result.estimate("delay", 1), 1.5, days)) < LIMIT
    visits = result.visits
    for time in (3, 5.5, 8):
        inside = visits[(visits.arrival <= time) & (visits.departure > time)]
        counts = np.bincount(inside.replication - 1, minlength=days)
        law = stats.poisson(present(time))
        low, high = law.ppf([0.01, 0.99]).astype(int)
        seen = np.bincount(counts.clip(low, high) - low, minlength=high - low + 1)
        expected = days * np.diff([0, *law.cdf(np.arange(low, high)), 1])
        assert stats.chisquare(seen, expected).pvalue > 0.001


def test_a_window_has_all_who_arrive_in_it_and_no_others():
    """Those at the second station entered earlier: some in the warm-up, and none after the end."""
    model = Network(arrivals="exp:0.1", service=["exp:2", "exp:1"], servers="inf", until=10)
    result = mpiqueue.run(model.replace(warmup_time=4, window=3, replications=1000))
    edges = np.array([4, 6, 9, 10])
    passed = np.diff(10 * edges + 20 * np.exp(-edges / 2))
    values, widths = in_windows(result, "arrivals", 1)
    assert (np.abs(values[1:] - passed) < LIMIT * widths[1:] / 1.96).all()
    assert result["served"][:, -1].tolist() == result["arrived"][:, -1].tolist()


@pytest.mark.parametrize("patience", [np.inf, 2])
def test_shifts_follow_the_forward_equations(patience):
    rates, shifts = [1, 4, 2, 0, 3], [2, 4, 1, 0, 3]
    station = {"name": "a", "service": "exp:1", "capacity": 7, "shifts": shifts, "every": 3}
    station |= {"patience": f"exp:{patience}"} if patience < np.inf else {}
    model = Network(source={"rates": rates, "every": 3}, station=station, until=15, window=3)
    result = mpiqueue.run(model.replace(within=0, replications=12_000))
    truths = forward_equations.day(rates, shifts, 3, 1, patience, 7)
    for metric, values in truths.items():
        assert_windows(result, metric, values)
    assert result["window_servers"].tolist() == [shifts]
    assert abs(z_score(result.estimate("length", "a"), truths["length"].mean(), 10**4)) < LIMIT


def test_windows_fold_over_the_cycle_in_steady_state():
    rates, shifts = [1, 4, 2], [3, 4, 1]
    station = {"name": "a", "service": "exp:1", "capacity": 7, "shifts": shifts, "every": 2}
    model = Network(source={"rates": rates, "every": 2}, station=station, window=2, within=0)
    result = mpiqueue.run(model.replace(customers=4e5))
    for metric, values in forward_equations.day(rates * 8, shifts * 8, 2, 1, np.inf, 7).items():
        assert_windows(result, metric, values[-3:])


def test_a_day_that_can_be_worked_out_by_hand():
    """Arrivals at 1 ... 5 need 2 each. The server's shift ends at 4, and two come on at 8."""
    station = {"name": "a", "service": "det:2", "shifts": [1, 0, 2], "every": 4}
    model = Network(arrivals="det:1", station=station, until=6, record="all", within=1)
    result = mpiqueue.run(model)
    assert result.visits[["arrival", "start"]].to_numpy().T.tolist() == [
        [1, 2, 3, 4, 5],
        [1, 3, 8, 8, 10],
    ]
    found = {x.metric: x.estimate for x in result.estimates() if x.place == "a"}
    assert (found["wait"], found["wait_within_1"], found["length"]) == (3, 0.4, 11 / 6)
    assert (found["utilisation"], found["throughput"]) == (1, 2 / 6)
    assert any("Nobody is on duty" in note for note in result.notes)
    later = mpiqueue.run(model.replace(warmup_time=2.5))
    assert later.estimate("wait", "a").estimate == 14 / 3
    assert later.estimate("length", "a").estimate == 9 / 3.5


def test_arrivals_set_only_the_variability_of_rates():
    source = {"arrivals": "det:7", "rates": [1, 0, 4], "every": 2}
    result = mpiqueue.run(Network(source=source, service="det:0.1", until=7, record="all"))
    expected = [1, 4, *np.arange(4.25, 6.1, 0.25)]
    assert result.visits.arrival.tolist() == pytest.approx(expected, abs=1e-6)


def test_work_after_a_shift_can_keep_a_station_stable():
    """A server who is on duty half of the time, in instants, hardly ever stops."""
    station = {"name": "a", "service": "exp:1", "shifts": [1, 0], "every": 0.1}
    found = mpiqueue.run(Network(arrivals="exp:1.5", station=station, customers=3e4))
    assert 0 < found.estimate("wait", "a").half_width < 1
    slow = station | {"every": 1000}
    found = mpiqueue.run(Network(arrivals="exp:1.5", station=slow, customers=3e4))
    assert any("no steady state" in note for note in found.notes)


def test_a_window_of_rare_waits_has_no_interval():
    source = {"rates": [0.2, 3], "every": 20}
    model = Network(source=source, servers=4, until=40, window=20, replications=30)
    result = mpiqueue.run(model)
    assert np.isnan(in_windows(result, "wait")[1]).tolist() == [True, False]
    assert any("in a window" in note for note in result.notes)


def test_a_day_with_infinite_variance_has_a_caution():
    result = mpiqueue.run(Network(service="pareto:0.5,shape=1.5", until=50, replications=20))
    assert "infinite variance" in result.attributes["cautions"]


def test_many_short_days_give_a_percentile_its_interval():
    """No day has ten customers beyond it. Nobody waits, so it is that of the service time."""
    model = Network(service="exp:1", servers="inf", until=10, percentiles=90)
    found = mpiqueue.run(model.replace(replications=400)).estimate("delay_p90", 1)
    error = np.sqrt(0.9 / 0.1 / 4000)
    # It allows for the worst case, in which a day's ten customers are worth only one.
    assert found.half_width == pytest.approx(-np.log(1 - 1.96 * np.sqrt(10) * error), rel=0.25)
    assert abs(found.estimate - np.log(10)) < LIMIT * error
    few = mpiqueue.run(model.replace(replications=100))
    assert np.isnan(few.estimate("delay_p90", 1).half_width)
    assert any("too few customers beyond" in note for note in few.notes)


def test_a_station_that_nobody_reached_has_no_interval():
    stations = [{"name": "a", "to": {"b": 1e-9}}, {"name": "b"}]
    model = Network(station=[x | {"service": "exp:0.5"} for x in stations], until=9, replications=9)
    result = mpiqueue.run(model)
    assert np.isnan(result.estimate("utilisation", "b").half_width)
    assert any("No customer came to station b" in note for note in result.notes)


def test_a_note_gives_what_regular_sources_lack_at_the_start():
    source = {"rates": [1], "every": 9, "arrivals": "erlang:1,k=2", "repeat": 40}
    result = mpiqueue.run(Network(source=source, servers="inf", until=5, replications=300))
    assert any("10.0 fewer arrivals" in note for note in result.notes)
    assert abs(z_score(result.estimate("arrivals"), 40 * 5 - 10, 300)) < LIMIT


@pytest.mark.parametrize("discipline", ["fifo", "ps"])
def test_a_closure_soon_after_the_end_is_noted(discipline):
    station = {"name": "a", "service": "exp:1", "shifts": [1, 0], "every": 10}
    result = mpiqueue.run(Network(station=station, discipline=discipline, until=9))
    assert any("Nobody is on duty" in note for note in result.notes)


@pytest.mark.parametrize(("priority", "starved"), [(1, True), (3, False)])
def test_a_closed_class_that_starves_an_open_one_gets_a_caution(priority, starved):
    closed = {"name": "loop", "population": 2, "start": "q", "priority": priority}
    station = {"name": "q", "service": "exp:1", "discipline": "priority"}
    model = mpiqueue.Network(
        class_=[closed, {"name": "open", "priority": 2}],
        arrivals="exp:5",
        station=station | {"class": {"loop": {"to": "q"}}},
        until=50,
        replications=3,
    )
    assert ("may really be endless" in mpiqueue.run(model).attributes["cautions"]) == starved

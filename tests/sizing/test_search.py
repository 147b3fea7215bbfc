"""The search on its own, with made-up margins and normal noise in place of runs."""

import math

import numpy as np
import pytest
from scipy.special import ndtri

from mpiqueue.sizing.checks import CONFIDENCE, Check, risk_of
from mpiqueue.sizing.grid import Grid
from mpiqueue.sizing.search import Search, Trial, reversal
from mpiqueue.theory.precision import parse_precision

TOLERANCE, LONGEST = 0.01, 16


def grid_of(low, high, step):
    return Grid(low, high, parse_precision(step), whole=step == 1)


def searched(grid, margins, seed, *, shared=0.9, find=None):
    """The finished search, and its cost in runs of level 0. `shared` is the correlation of the
    values' errors."""
    rng, search, cost, tests = np.random.default_rng(seed), Search(grid, find), 0, 0
    common = rng.normal(size=(len(margins), LONGEST + 1))
    while step := search.next():
        last, level = search.trials.get(step.at), min(step.level, LONGEST)
        assert 0 <= step.at < grid.count and tests < 300
        assert last is None or (last.verdict == "open" and level > last.level)
        error, checks = 0.05 * 2 ** (-level / 2), []
        noise = -ndtri(risk_of(tests) / len(margins)) * error
        for margin, own in zip(margins, common[:, level], strict=True):
            draw = math.sqrt(shared) * own + math.sqrt(1 - shared) * rng.normal()
            seen = margin(grid.value(step.at)) + error * draw
            verdict = "tied" if abs(seen) + noise <= TOLERANCE else "open"
            verdict = verdict if abs(seen) <= noise else "meets" if seen > 0 else "fails"
            checks.append(Check(verdict, seen, noise, 2 if level < 3 else 1))
        search.trials[step.at] = Trial(step.at, level, tuple(checks))
        cost, tests = cost + 2**level, tests + 1
    return search, cost


def ends(search):
    fails, _, beyond = search.bracket()
    return [x and search.grid.value(x.at) for x in (fails, beyond)]


def test_the_risks_of_any_number_of_tests_add_up_to_less_than_the_whole():
    total = sum(map(risk_of, range(10**5)))
    assert 0.99 * (1 - CONFIDENCE) < total < 1 - CONFIDENCE


@pytest.mark.parametrize("shared", [0, 0.95])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("slope", [0.3, 0.02, 0.001])
def test_whole_keys_are_bracketed_with_the_stated_confidence(slope, sign, shared):
    grid, wrong = grid_of(1, 1000, 1), 0
    for seed in range(20):
        edge = 100 + 13.37 * seed
        search, _ = searched(grid, [lambda x, e=edge: sign * slope * (x - e)], seed, shared=shared)
        fails, meets = ends(search)
        wrong += not sign * fails < sign * edge <= sign * meets
        # What is left between them is next to values within the tolerance.
        assert abs(meets - fails) <= 2 + 6 * TOLERANCE / slope
        assert abs(meets - fails) == 1 or any(x.stuck for x in search.bracket().inside)
    assert wrong <= 1


@pytest.mark.parametrize("shared", [0, 0.95])
def test_a_continuous_key_is_found_to_its_step_without_running_on_the_edge(shared):
    grid, costs = grid_of(0.01, 50, "0.5%"), []
    for seed in range(30):
        edge = 0.3 * 1.17**seed
        search, cost = searched(grid, [lambda x, e=edge: 20 * math.log(e / x)], seed, shared=shared)
        fails, meets = ends(search)
        assert meets <= edge < fails <= 1.005 * meets
        costs.append(cost)
    # Two runs a quarter of a percent either side of the edge, with no search, would cost this.
    least = 2 * (0.05 * 3.3 / (20 * 0.0025)) ** 2
    assert np.mean(costs) < 8 * least


def test_a_step_that_no_line_fits_is_found():
    search, _ = searched(grid_of(1, 10**9, 1), [lambda x: 5 if x >= 123_456_789 else -0.5], 1)
    assert ends(search) == [123_456_788, 123_456_789]


@pytest.mark.parametrize(("find", "expected"), [(None, [610, 611]), ("highest", [614, 613])])
def test_requirements_that_pull_apart_leave_a_narrow_band(find, expected):
    margins = [lambda x: math.tanh(x - 610.5), lambda x: math.tanh(613.5 - x)]
    assert ends(searched(grid_of(1, 1000, 1), margins, 1, find=find)[0]) == expected


def test_a_narrow_peak_is_found_and_is_not_monotone():
    search, _ = searched(grid_of(1, 1000, 1), [lambda x: 0.25 - abs(x - 610) / 10], 1)
    assert ends(search) == [607, 608]
    assert reversal(sorted(search.trials.values()), 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_flat_metric_is_not_taken_for_one_that_turns(seed):
    search, _ = searched(grid_of(1, 1000, 1), [lambda x: -0.1], seed, shared=0)
    assert search.bracket() is None
    assert {x.verdict for x in search.trials.values()} == {"fails"}
    assert reversal(sorted(search.trials.values()), 0) is None


def test_a_metric_that_stays_on_its_bound_ends_in_ties():
    search, _ = searched(grid_of(1, 1000, 1), [lambda x: min(x - 20, 0)], 1)
    assert ends(search) == [19, None]


@pytest.mark.parametrize(("sign", "end"), [(1, 1), (-1, 100)])
def test_a_range_that_all_meets_gives_its_harder_end(sign, end):
    search, _ = searched(grid_of(1, 100, 1), [lambda x: 3 + sign * x / 50], 1)
    assert ends(search) == [None, end]


@pytest.mark.parametrize(("low", "high"), [(0.01, 1), (0, 3), (-2, 2), (999.5, 1000.5)])
def test_a_relative_grid_has_round_values_and_spans_within_its_step(low, high):
    grid = grid_of(low, high, "1%")
    values = [grid.value(index) for index in range(grid.count)]
    assert (values[0], values[-1]) == (low, high) and values == sorted(set(values))
    assert all(float(f"{x:.5g}") == x for x in values)
    for index in range(0, grid.count, 7):
        for other in (index - grid.span(index), index + grid.span(index)):
            gap = abs(values[min(max(other, 0), grid.count - 1)] - values[index])
            assert gap <= 0.01 * max(abs(values[index]), (high - low) / 1000)


def test_a_fixed_step_ends_on_the_end_of_the_range():
    grid = Grid(0.1, 0.45, parse_precision(0.1), whole=False)
    assert [grid.value(index) for index in range(grid.count)] == [0.1, 0.2, 0.3, 0.4, 0.45]


def test_an_open_trial_without_noise_can_be_weighed():
    search = Search(grid_of(1, 3, 1), "lowest")
    checks = [Check("fails", -2.0), Check("open", 1.5, 0.0), Check("meets", 3.0)]
    search.trials = {at: Trial(at, 0, (check,)) for at, check in enumerate(checks)}
    assert search.next().at == 1

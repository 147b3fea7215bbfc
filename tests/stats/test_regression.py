import numpy as np
import pytest

from mpiqueue.stats.regression import Regression

UNITS = 24


def rows(seed=1):
    rng = np.random.default_rng(seed)
    terms = rng.standard_t(5, (UNITS, 2, 3))
    count = rng.integers(90, 110, UNITS).astype(float)
    amounts = 7 * count[:, None] + terms @ [30.0, -20, 0] + rng.normal(size=(UNITS, 2))
    return {"count": count, "terms": terms, "amounts": amounts}


def fit(parts):
    ratios = [(slice(None), lambda s: (s["amounts"], s["count"][:, None]))]
    return Regression(lambda s: s["terms"], parts, ratios)


def test_pseudo_values_are_those_of_fitting_again_without_each_unit():
    data = rows()
    numerators, denominators = fit([data]).pseudo_values(0, data)
    for place in range(2):
        x, y = np.column_stack([data["count"], data["terms"][:, place]]), data["amounts"][:, place]
        whole = np.linalg.lstsq(x, y, rcond=None)[0][0]
        without = [
            np.linalg.lstsq(np.delete(x, unit, 0), np.delete(y, unit), rcond=None)[0][0]
            for unit in range(UNITS)
        ]
        expected = UNITS * whole - (UNITS - 1) * np.array(without)
        assert numerators[:, place] == pytest.approx(expected, rel=1e-9)
    assert denominators == pytest.approx(1)


def test_the_units_may_come_a_part_at_a_time():
    data = rows()
    parts = [{name: x[start : start + 5] for name, x in data.items()} for start in range(0, 25, 5)]
    assert fit(parts).pseudo_values(0, data)[0] == pytest.approx(
        fit([data]).pseudo_values(0, data)[0], rel=1e-10
    )


@pytest.mark.parametrize("share", [0, 1e-9])
def test_a_term_that_is_constant_or_a_copy_changes_nothing(share):
    data = rows()
    extra = [np.broadcast_to(share * data["count"][:, None], (UNITS, 2)), data["terms"][..., 0]]
    more = data | {"terms": np.dstack([data["terms"], *extra])}
    assert fit([more]).holds.all()
    assert fit([more]).pseudo_values(0, more)[0] == pytest.approx(
        fit([data]).pseudo_values(0, data)[0], rel=1e-8
    )


def test_a_term_whose_mean_is_far_from_zero_voids_the_fit():
    data = rows()
    data["terms"][:, 1, 2] += data["count"]
    assert fit([data]).holds.tolist() == [True, False]

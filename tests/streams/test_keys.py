"""Laws, models and sweeps that differ never share a key, and released keys stay as they were."""

import itertools

import numpy as np
import pytest
from scipy import stats

import mpiqueue
from mpiqueue.experiment.prepared import prepare_model, prepare_sweep
from mpiqueue.streams.text import parse_law


def histogram(counts, edges=(0, 1, 2)):
    return stats.rv_histogram((np.array(counts), np.array(edges, float)), density=False)


def own_uniform(width, name="own"):
    """A user's distribution, whose scale is none of its arguments."""

    class Own(stats.rv_continuous):
        def _ppf(self, p):
            return p * width

        def _cdf(self, x):
            return x / width

        def _munp(self, order):
            return width**order / (order + 1)

    return Own(a=0, b=width, name=name)


def nudged(size):
    """Ones, with a change where NumPy's text of the array would have dots."""
    values = np.ones(5000)
    values[2500] += size
    return values


def test_laws_that_differ_have_different_keys():
    exponential = type(stats.expon)
    given = [
        *(histogram([1, 3]), histogram([3, 1]), histogram([1, 3], (0, 2, 4))),
        *(histogram([1, 0, 2], (0, 1, 9, 10)), histogram([2, 0, 1], (0, 1, 9, 10))),
        *("exp:1,shift=1", "exp:1,shift=2", "exp:rate=2", "exp:2"),
        *(histogram([1, 3])(scale=3), own_uniform(1), own_uniform(2), own_uniform(2, "expon")),
        *(stats.expon(), exponential(a=1, name="expon"), type(stats.halfnorm)(a=0, name="expon")),
        *(stats.gamma(2), stats.gamma(2 + 1e-15), stats.gamma(2, 1), stats.gamma(2, scale=2)),
        *(stats.poisson(2), stats.poisson(2, loc=1), stats.rv_discrete(values=([1, 2], [0.5] * 2))),
        *("exp:1", "exp:1.0000000000000002", nudged(0), nudged(1e-9), nudged(0).astype("f4")),
        *(np.ones(9, "m8[s]"), np.ones(9, "m8[ms]")),
    ]
    laws = [parse_law(law) for law in given]
    models = [mpiqueue.Tandem(service=law, queues=1, customers=9) for law in laws]
    for one, other in itertools.combinations(zip(laws, models, strict=True), 2):
        assert one[0] != other[0] and one[1] != other[1]
    assert len({prepare_model(model).key for model in models}) == len(given)
    assert len({prepare_model(model).members[0].case_id for model in models}) == len(given)


def test_a_file_name_that_looks_like_parameters_is_another_law():
    law = parse_law("trace:a.csv,column=x")
    assert law != parse_law("trace:b.csv").replace(file="a.csv,column=x")


def test_only_scipy_s_own_expon_counts_as_exponential():
    assert parse_law(stats.expon(scale=2)).exponential
    assert not parse_law(own_uniform(2, "expon")).exponential


def test_two_histograms_are_both_simulated(here):
    a, b = histogram([1, 3]), histogram([3, 1])
    model = mpiqueue.Tandem(arrivals="exp:5", service=[a, b], customers=1e5)
    network = mpiqueue.Network(arrivals="exp:5", service=[a, b], customers=1e5)
    sweep = mpiqueue.run(mpiqueue.Sweep(model, grid={"service": [a, b]}))
    both = [mpiqueue.run(model, out="a.h5"), mpiqueue.run(network)]
    for places in (*([(x, 1), (x, 2)] for x in both), [(sweep[0], 1), (sweep[1], 1)]):
        services = [x.estimate("delay", i)[2] - x.estimate("wait", i)[2] for x, i in places]
        assert services == pytest.approx([1.25, 0.75], abs=5 * 0.52 / 1e5**0.5)
    with pytest.raises(mpiqueue.InputError, match="a different run"):
        mpiqueue.run(model.replace(service=[b, a]), out="a.h5")


def test_a_law_that_cannot_be_tabulated_is_named_and_refused():
    class Split(stats.rv_continuous):
        def _ppf(self, p):
            return 3 * p + 999 * (p > 1 / 3)

        def _munp(self, order):
            return (1 + (1002 ** (order + 1) - 1000 ** (order + 1))) / (3 * order + 3)

    model = mpiqueue.Tandem(service=Split(a=0, b=1002), queues=1)
    with pytest.raises(mpiqueue.InputError, match=r"scipy:.*too irregular"):
        mpiqueue.run(model)


def test_laws_within_swept_lists_are_labelled_by_their_content():
    def prepared():
        lists = [[stats.gamma(2)], [stats.gamma(3)], [nudged(0)], [nudged(1)]]
        model = mpiqueue.Tandem(service="exp:1", queues=1, customers=9)
        return prepare_sweep(mpiqueue.Sweep(model, grid={"service": lists}))

    one, again = prepared(), prepared()
    assert one.key == again.key
    assert one.members[0].values == {"service": ["scipy:gamma,2"]}
    assert len({str(member.values) for member in one.members}) == 4


def test_keys_of_the_first_release_still_hold():
    services = [
        "exp:0.5",
        stats.gamma(2, scale=0.5),
        stats.rv_discrete(values=([1, 2], [0.5] * 2)),
        np.arange(1, 10),
    ]
    model = mpiqueue.Tandem(service=services, customers=9)
    sweep = mpiqueue.Sweep(model, grid={"service": services})
    assert [prepare_model(model).key[:16], prepare_sweep(sweep).key[:16]] == [
        "c6df3281c42855bc",
        "4920178ce46918fd",
    ]

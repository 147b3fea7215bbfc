"""The choices that follow from the cost model."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpiqueue import ForkJoin, InputError, Network, Sweep, Tandem, run
from mpiqueue.engines.maxplus.cost import PRICES, Machine, Run, sharing
from mpiqueue.engines.maxplus.wavefront import Wavefront
from mpiqueue.experiment.cycle import group_size
from mpiqueue.native.library import BLOCK, TILE, tiles_for
from mpiqueue.parallel.balance import MOST, LoadBalancer
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.slices import in_proportion


def test_the_counts_are_those_of_the_scan():
    # Five ranks take three hops, and 250,000 customers each take three slices of 100,000.
    counts = Machine(cache=1.8e6).scanned(Run(1_250_000, stages=4, ranks=5), 100_000)
    assert (counts.service, counts.round, counts.hop) == (10**6, 3, 3 * (4 + 1) * 3)
    assert counts.miss == 10**6 / 2


def test_a_rank_alone_pays_nothing_for_sharing():
    counts = Machine().counts(Run(10**9, 10, 1))
    assert counts.service == 10**10
    assert not any([counts.spill, counts.miss, counts.straggle, counts.hop, counts.synchronisation])


def test_stable_and_long_series_need_few_scans():
    def scans(**shape):
        return Machine().counts(Run(10**9, ranks=2, **shape)).hop

    assert scans(stages=1000) == 0
    assert scans(stages=10, prefix=1000) == 3 * 32
    assert scans(stages=10, prefix=10**7) == scans(stages=10) > 10**4


def test_a_chain_takes_over_from_the_scan_on_many_ranks():
    machine, run = Machine(cache=4e6, neighbours=64), Run(1e12, 10, 64)
    scanned = machine.scanned(run, machine.best_slice(run))
    assert machine.seconds(machine.counts(run)) < machine.seconds(scanned)
    assert [sharing(10, n, math.inf, 1e9) for n in (2, 64, 256)] == ["scan", "wavefront", "scan"]
    # With few stages, only a long slice outlasts a lap of the ranks. It is then worth some misses
    # of the cache, if the rank has the memory to itself.
    machine = machine._replace(neighbours=1)
    slices = [machine.best_slice(run._replace(stages=n, ranks=256), chain=True) for n in (3, 300)]
    assert slices[0] > slices[1]


def test_slices_grow_with_the_latency_and_shrink_to_fit_a_busy_node():
    def best(hop, neighbours=64, cache=4e6):
        return Machine(PRICES._replace(hop=hop), cache, neighbours).best_slice(Run(1e12, 10, 64))

    assert best(5e-6, cache=1e6) < best(5e-6) < best(5e-3)
    assert best(5e-6) < best(5e-6, neighbours=1)
    assert 18 * best(5e-6) < 4e6
    assert best(5e-6) % TILE == 0


@pytest.mark.parametrize(
    ("ranks", "replications", "customers", "stages", "size"),
    [
        (1, 5, 10**9, 10, 1),
        (64, 1, 10**10, 10, 64),
        (64, 640, 10**8, 10, 1),
        (64, 4, 10**10, 10, 16),
        (7, 2, 10**10, 10, 7),  # two turns of seven beat leaving a rank idle
        (2, 3, 10**9, 10, 2),
        (4096, 1, 1000, 10, 1),
        (2, 1, 10, 10**6, 1),  # a scan for every ten services
        (2, 1, 10**4, 2, 1),
        (64, 1, 10**7, 10, 64),  # the default run
        (2, 1, 10**5, 5000, 2),
        (64, 1, 10**6, 5001, 64),  # the largest run of Greenberg, Schlunk and Whitt
    ],
)
def test_group_sizes(ranks, replications, customers, stages, size):
    assert group_size(Tandem(queues=stages - 1), ranks, replications, customers) == size


@pytest.mark.parametrize("model", [Network(), ForkJoin()])
def test_other_models_size_their_own_groups(model):
    assert group_size(model, 64, 1, 10**9) == 64
    assert group_size(model, 64, 640, 10**8) == 1
    assert group_size(model, 64, 4, 10**10) == 16
    assert group_size(Network(batches=1, method="psm-d"), 4, 2, 10**9) == 1


@pytest.mark.parametrize(
    ("model", "way", "cause"),
    [
        (Tandem(), "coupling", "without arrivals never forgets"),
        (Tandem(arrivals="exp:1"), "coupling", "traffic of 1 or more"),
        (Tandem(stats="lengths"), "wavefront", "use scan"),
        (ForkJoin(), "wavefront", "needs queues in series"),
        (ForkJoin(arrivals="exp:1"), "coupling", "use scan"),
        (Network(), "wavefront", "auto"),
        (Sweep(Tandem(), grid={"arrivals": ["exp:2", "exp:1"]}), "coupling", "in case 2"),
        (Tandem(), "scna", 'did you mean "scan"'),
    ],
)
def test_a_way_that_a_model_cannot_use_is_refused(model, way, cause):
    with pytest.raises(InputError, match=cause):
        run(model, sharing=way)


@settings(max_examples=300)
@given(
    st.integers(0, 10**4),
    st.integers(1, 10**5),
    st.integers(50, 10**4),
    st.lists(st.sampled_from([MOST**-0.5, 1, MOST**0.5]), min_size=2, max_size=7),
)
def test_a_wavefronts_slices_cover_the_round_and_fit_its_tiles(first, count, wanted, weights):
    ends = in_proportion(first, count, np.tile(weights, math.ceil(count / wanted / len(weights))))
    assert (ends[0], ends[-1]) == (first, first + count)
    for start, end in itertools.pairwise(ends):
        assert 0 <= end - start <= tiles_for(Wavefront.capacity(wanted)) * TILE - start % BLOCK


def test_a_quicker_rank_gets_a_longer_slice():
    others = SimpleNamespace(size=3, group=Group(), gather=lambda _: np.array([100, 120, 10**4]))
    balancer = LoadBalancer(others)
    for _ in range(20):
        balancer.compare()
    sizes = np.diff(in_proportion(0, 10**9, balancer.weights))
    np.testing.assert_allclose(sizes / sizes[1], [100 / 120, 1, MOST**0.5], rtol=1e-4)

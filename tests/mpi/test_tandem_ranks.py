"""Run by test_on_ranks.py, on real ranks."""

import numpy as np
import plain_tandem
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import assert_same_result, slices_of

import mpiqueue
from mpiqueue import Tandem
from mpiqueue.engines.maxplus.coupling import Coupling
from mpiqueue.engines.maxplus.wavefront import Wavefront
from mpiqueue.parallel.balance import MOST, LoadBalancer

pytestmark = pytest.mark.mpi


# No shrinking: a rank that fails alone must not go its own way.
@settings(max_examples=15, phases=[Phase.generate])
@given(model=plain_tandem.tandems(), batches=st.sampled_from([0, 2, 5]))
def test_equals_the_plain_recursion(comm, model, batches):
    model = model.replace(replications=min(model.replications, 2), service=model.service[:1])
    with slices_of(batches and model.customers // (batches * comm.size) + 1):
        result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    if comm.rank == 0:
        plain_tandem.check(model, result)


@pytest.mark.parametrize("customers", [1, 2, 10])
def test_more_ranks_than_customers(comm, isa, customers):
    model = Tandem(customers=customers, queues=3, arrivals="exp:1", record="all", stats="all")
    result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    if comm.rank == 0:
        plain_tandem.check(model, result)


@pytest.mark.parametrize(
    "model",
    [
        Tandem(customers=1_000_003, queues=7, record="1,500000"),
        Tandem(
            arrivals="h2:1,scv=8", service=["exp:0.6", "erlang:0.9,k=3"], customers=5e5, stats="all"
        ),
        Tandem(
            arrivals="exp:1", service="exp:0.9", customers=5e4, replications=5, stats="percentiles"
        ),
        Tandem(customers=200_000, queues=2, replications=2),
        Tandem(customers=10, queues=10, replications=1000),
        Tandem(arrivals="exp:1e7", service=["exp:1", "exp:9e6"], customers=1e6, warmup=0),
    ],
)
def test_the_result_does_not_depend_on_the_ranks(comm, isa, eager, model):
    result = mpiqueue.run(model, comm=comm)
    assert (result is None) == (comm.rank > 0)
    if result is not None:
        assert_same_result(result, mpiqueue.run(model))


@pytest.fixture
def methods(monkeypatch):
    """How rounds were shared: "wavefront", "coupling", or "retracted" if its pairs failed.
    After the first round the ranks' slices are as unequal as they can be."""
    used, run_wavefront, coupling = set(), Wavefront.run, Coupling.run

    def wavefront(*arguments):
        used.add("wavefront")
        run_wavefront(*arguments)

    def forgotten(*arguments):
        held = coupling(*arguments)
        used.add("coupling" if held else "retracted")
        return held

    def unevenly(pace):
        pace.weights[::2], pace.weights[1::2] = MOST**0.5, MOST**-0.5

    monkeypatch.setattr(LoadBalancer, "compare", unevenly)
    monkeypatch.setattr(Wavefront, "run", wavefront)
    monkeypatch.setattr(Coupling, "run", forgotten)
    return used


_STABLE = Tandem(arrivals="exp:1", service=["exp:0.5", "h2:0.6,scv=2"], customers=2e6, warmup=0)


@pytest.mark.parametrize(
    ("model", "size", "expected"),
    [
        (Tandem(queues=250, customers=3, record="all"), None, {"wavefront"}),
        (Tandem(queues=250, customers=1000, record="all"), 50, {"wavefront"}),
        (Tandem(queues=2000, customers=50_001, record="1,7777"), None, {"wavefront"}),
        # Messages too long to be sent before they are asked for.
        (Tandem(queues=60_000, customers=9), 1, {"wavefront"}),
        (
            Tandem(arrivals="exp:1", service="exp:0.9,repeat=230", customers=9000, stats="gaps"),
            None,
            {"wavefront"},
        ),
        (_STABLE.replace(record="1,777,1e6", stats="percentiles,gaps"), None, {"coupling"}),
        (_STABLE.replace(stats="lengths", max_length=3), None, {"coupling"}),
        # A start that outlasts the head, so that a slice is run again.
        (_STABLE.replace(initial=1000, record="1,5000", stats="lengths"), None, {"coupling"}),
        # And one that outlasts whole slices.
        (_STABLE.replace(initial=200_000, record="1,40000"), None, {"retracted", "coupling"}),
        (_STABLE.replace(initial=200_000, stats="lengths"), None, {"retracted", "coupling"}),
    ],
)
def test_each_way_of_sharing_gives_the_same_result(comm, methods, model, size, expected):
    with slices_of(size):
        result = mpiqueue.run(model, comm=comm, ranks_per_run=comm.size)
    assert methods == (expected if comm.size > 1 else set())
    if result is not None:
        assert_same_result(result, mpiqueue.run(model))


@pytest.mark.parametrize(
    ("model", "way"),
    [
        *((_STABLE.replace(customers=2e5), way) for way in ("scan", "coupling", "wavefront")),
        *((Tandem(queues=1, customers=5000), way) for way in ("scan", "wavefront")),
        (Tandem(queues=3, customers=2, record="all"), "wavefront"),
        (Tandem(queues=250, customers=300), "scan"),
        *((_STABLE.replace(customers=2e5, stats="lengths"), way) for way in ("scan", "coupling")),
        *((mpiqueue.ForkJoin(customers=2e5), way) for way in ("scan", "coupling")),
    ],
)
def test_a_chosen_way_runs_and_changes_nothing(comm, model, way):
    result = mpiqueue.run(model, comm=comm, sharing=way)
    if result is not None:
        alone = mpiqueue.run(model)
        assert_same_result(result, alone)
        assert result.attributes["key"] == alone.attributes["key"]
        assert result.attributes["sharing"] == (way if comm.size > 1 else "none")
        assert (f"shared by {way}" in str(result)) == (comm.size > 1)


def test_the_scan_keeps_the_order_of_the_ranks(comm):
    from mpiqueue.parallel.mpi import group_of

    pairs = np.random.default_rng(1).integers(0, 100, (comm.size, 5, 2))
    preceding = np.full((5, 2), -1)
    group_of(comm).scanner(pairs[comm.rank], preceding)()
    work = finish = np.zeros(5, int)
    for pair in pairs[: comm.rank]:
        work, finish = work + pair[:, 0], np.maximum(finish + pair[:, 0], pair[:, 1])
    np.testing.assert_array_equal(preceding.T, [work, finish])


def test_bad_input_is_raised_on_every_rank(comm):
    with pytest.raises(mpiqueue.InputError, match="only 5 customers"):
        mpiqueue.run(Tandem(customers=5, record=6), comm=comm)


@pytest.mark.mpi
@pytest.mark.parametrize("size", [1, 130, 2049])
@pytest.mark.parametrize("arrivals", [None, "exp:0.9"])
def test_a_chain_goes_round_the_ranks_many_times(comm, arrivals, size):
    customers = 5 * comm.size * size + 3
    model = Tandem(arrivals=arrivals, queues=3, customers=customers, record="all", within=2)
    with slices_of(size):
        result = mpiqueue.run(model, comm=comm, sharing="wavefront")
    if result is not None:
        assert_same_result(result, mpiqueue.run(model))

"""Networks against plain sequential simulations of the same numbers."""

import tracemalloc

import numpy as np
import plain_network as plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_result

from mpiqueue import Network, Tandem, run
from mpiqueue.engines.feedforward.flow import Flow
from mpiqueue.engines.feedforward.merge import Feed, merge
from mpiqueue.native import flows as kernels
from mpiqueue.network.description import METHODS
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.neighbours import Neighbours
from mpiqueue.stats.tallies import add_into

ROUNDS = st.sampled_from([None, 130, 23])


@settings(max_examples=25)
@given(model=plain.networks(), size=ROUNDS)
def test_random_networks_match_the_event_simulation(isa, model, size):
    with plain.rounds_of(size):
        result = run(model)
    plain.assert_matches(result, plain.simulate(model))
    assert result["inside"] == 0


@settings(max_examples=20)
@given(model=plain.networks(), size=ROUNDS)
def test_so_do_those_that_stream(isa, model, size):
    model = model.replace(stats="percentiles", batches=30)
    with plain.rounds_of(size), plain.as_if_long():
        plain.assert_matches(run(model), plain.simulate(model))


@pytest.mark.parametrize("ways", [3, 12, 34])
def test_unequal_chances_choose_the_routes_that_the_raw_words_say(isa, ways):
    """Short and long lists are drawn by different code. The table is not in the stations' order."""
    chances = {k: k / (ways * (ways + 1)) for k in range(ways, 0, -1)}
    stations = [{"name": k, "service": "exp:1"} for k in range(1, ways + 1)]
    hub = {"name": "hub", "service": "exp:0.5", "to": chances}
    model = Network(station=[hub, *stations], customers=2000, warmup=0, stats="all")
    with plain.rounds_of(700):
        plain.assert_matches(run(model), plain.simulate(model))


def test_every_capacity_that_has_a_loop_of_its_own(isa):
    stations = [
        {"name": k, "service": "exp:1.2", "capacity": k, "to": k - 1 or None}
        for k in range(17, 0, -1)
    ]
    model = Network(arrivals="exp:0.5", station=stations, customers=3000, batches=21, warmup=0)
    with plain.rounds_of(None), plain.as_if_long():
        result = run(model.replace(stats="percentiles"))
    plain.assert_matches(result, plain.simulate(model))


@pytest.mark.parametrize(
    ("servers", "room", "service", "arrivals"),
    [
        (19, None, "exp:18", "exp:1"),
        (400, None, "exp:399", "exp:1"),
        (400, 0, "h2:500,scv=20", "exp:1"),
        (400, 150, "det:500", "onoff:batch=300,gap=0,idle=300"),
        (400, None, "bernoulli:1000", "det:1"),
        (1500, None, "pareto:9000,shape=1.2", "exp:1"),
    ],
)
def test_many_servers_in_light_traffic_in_overload_and_with_ties(
    isa, servers, room, service, arrivals
):
    capacity = None if room is None else servers + room
    model = Network(arrivals=arrivals, service=service, servers=servers, capacity=capacity)
    model = model.replace(customers=5000, warmup=0, batches=3, stats="percentiles")
    with plain.rounds_of(None), plain.as_if_long():
        plain.assert_matches(run(model), plain.simulate(model))


@pytest.mark.parametrize(("capacity", "fewest", "most"), [(3, 2, 2), (100, 33, 64)])
def test_streaming_changes_no_result(capacity, fewest, most):
    """Over two of the longer rounds, with paths that join and paths that seldom do."""
    model = Network(service="exp:1.1", queues=2, capacity=capacity, customers=17e5)
    streamed, held = run(model), run(model.replace(stats="lengths"))
    for name in ("lost", "wait_moment", "response_moment", "estimate"):
        np.testing.assert_allclose(streamed[name], held[name], rtol=1e-12, err_msg=name)
    assert fewest <= streamed.estimate("iterations", 1).estimate <= most


def test_lengths_count_the_idle_time_before_an_arrival_that_follows_the_round():
    """The one customer arrives at time 1, and spends half a unit at each station."""
    model = Network(arrivals="det:1", service="det:0.5", queues=3, customers=1, stats="lengths")
    shares = run(model.replace(warmup=0))["length_probability"][:3, :2]
    np.testing.assert_allclose(shares, [[2 / 3, 1 / 3], [3 / 4, 1 / 4], [4 / 5, 1 / 5]])


@settings(max_examples=40)
@given(plain.networks(METHODS), ROUNDS)
def test_every_customer_is_served_lost_or_inside(model, size):
    with plain.rounds_of(size, drained=False):
        result = run(model)
    assert result["served"][0, -1] + result["lost"][0, -1] + result["inside"] == model.customers
    assert result["arrived"][0, -1] == model.customers


@pytest.mark.parametrize(
    ("method", "sequential"),
    [("exact", plain.full_matching), ("psm-d", plain.psm_d), ("psm-s", plain.psm_s)],
)
@settings(max_examples=30)
@given(data=st.data())
def test_each_method_is_the_papers(method, sequential, data):
    model = data.draw(plain.single_queues(method))
    result, (log, passes) = run(model), sequential(model)
    plain.assert_matches(result, [log])
    assert result.estimate("iterations", 1).estimate == passes


@settings(max_examples=30)
@given(plain.single_queues("psm-d"), st.sampled_from(["psm-d", "psm-scan"]), ROUNDS)
def test_psm_d_and_its_scan_keep_their_path_across_rounds(model, method, size):
    with plain.rounds_of(size):
        result = run(model.replace(method=method))
    plain.assert_matches(result, [plain.psm_d(model)[0]])


@settings(max_examples=20)
@given(plain.networks(METHODS), st.integers(1, 200))
def test_a_run_goes_on_from_its_state_alone_wherever_it_is_cut(model, stride):
    case = model.replace(customers=400).prepare()

    def tallies(step):
        total, state = {}, model.engine(case, Group()).start(range(3, 4))
        for first in range(0, 400, step):
            count = min(step, 400 - first)
            add_into(
                total, model.engine(case, Group()).advance(state, range(3, 4), first, count).sums
            )
        return total | state

    with plain.rounds_of(130, drained=False):
        whole, cut = tallies(400), tallies(max(stride, 37))
    for name, array in whole.items():
        np.testing.assert_allclose(cut[name], array, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("method", METHODS)
def test_instruction_sets_agree(isa, method, monkeypatch):
    model = Network(
        service="det:1", queues=2, capacity=3, method=method, customers=3e4, stats="all"
    )
    result = run(model)
    monkeypatch.setenv("MPIQUEUE_ISA", "portable")
    assert_same_result(result, run(model))


def test_stations_without_a_capacity_are_the_tandem():
    flags = {"arrivals": "h2:1,scv=4", "service": ["exp:0.8", "det:0.7"], "customers": 6e5}
    network, tandem = run(Network(**flags, warmup=50)), run(Tandem(**flags, warmup=50))
    for name in ("wait_moment", "delay_moment", "response_moment"):
        np.testing.assert_allclose(network[name], tandem[name], rtol=1e-12)


def test_traces_add_up_and_drain(here):
    (here / "a.csv").write_text("at,work\n0,4\n1,1\n2,9\n4,1\n")
    (here / "b.csv").write_text("at,work\n0,2\n10,3\n")
    sources = [
        {"arrivals": f"trace:{name}.csv,column=at", "size": f"trace:{name}.csv,column=work"}
        for name in "ab"
    ]
    stations = [{"name": "x", "servers": 2, "capacity": 2, "to": "y"}, {"name": "y", "scale": 2}]
    result = run(Network(source=sources, station=stations))
    # x loses the one at 1, and lets the others go at 2, 4, 5, 11 and 13, sized 2, 4, 1, 9 and 3.
    assert result["lost"].tolist() == [[1, 0, 1]]
    assert result["served"].tolist() == [[5, 5, 5]]
    assert result.estimate("response").estimate == pytest.approx((6 + 14 + 12 + 32 + 30) / 5)
    assert result.estimate("utilisation", "y").estimate == pytest.approx(38 / 40)


def test_bunched_times_are_sorted_too():
    rng = np.random.default_rng(1)
    table = np.stack([rng.integers(0, 999, 5000), np.arange(5000), rng.integers(0, 3, 5000)])
    table[0, 0] = 10**15
    out = np.empty_like(table)
    kernels.sort(table, out)
    assert out.T.tolist() == sorted(table.T.tolist(), key=lambda row: (row[0], row[2]))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, count: rng.integers(0, 10**12, count),
        lambda rng, count: rng.integers(0, 3, count),
        lambda rng, count: rng.integers(0, 4, count) * 10**15 + rng.integers(0, 999, count),
        lambda rng, count: (rng.pareto(0.3, count).clip(0, 1e12) * 1e6).astype(np.int64),
    ],
    ids=["even", "more ties than a window holds", "bunched", "ever further apart"],
)
def test_a_merge_goes_by_time_then_tag_then_order(isa, draw):
    rng, feeds, rows = np.random.default_rng(2), [], []
    held = np.stack([draw(rng, 900), *rng.integers(0, 99, (2, 900)), rng.integers(0, 8, 900)])
    held = held[:, np.lexsort((held[-1], held[0]))]
    for tag, count in [(5, 9000), (1, 0), (0, 7000), (7, 3), (3, 800)]:
        flow = Flow(3, count)
        flow.table[:] = np.sort(draw(rng, count)), *rng.integers(0, 99, (2, count))
        feeds.append(Feed.of(flow, tag))
        rows.append(np.vstack([flow.table, np.full(count, tag)]))
    table = np.hstack([held, *rows])
    table = table[:, np.lexsort((table[-1], table[0]))]
    horizon = int(table[0, 15000])
    flow, later = merge(Neighbours(Group()), feeds, held, horizon, entries=True)
    np.testing.assert_array_equal(flow.table, table[:-1, table[0] < horizon])
    np.testing.assert_array_equal(later, table[:, table[0] >= horizon])


@pytest.mark.parametrize(
    ("method", "capacity"), [*((method, 100) for method in METHODS), ("exact", None)]
)
def test_memory_is_flat_in_overload(method, capacity):
    model = Network(service="det:1.3", queues=2, capacity=capacity, method=method)

    def peak(rounds):
        customers = rounds * model.kind.settings.round_size(model.prepare().clock)
        case = model.replace(customers=customers).prepare()
        engine = model.engine(case, Group())
        state = engine.start(range(1))
        tracemalloc.start()
        engine.advance(state, range(1), 0, customers)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(6) < 1.05 * peak(2)


def test_a_rank_takes_fewer_rounds_at_once_if_their_tallies_are_large():
    def rounds(stats):
        model = Network(
            source={"arrivals": "exp:1", "to": dict.fromkeys(range(1, 201), 1 / 200)},
            station=[{"name": name, "service": "exp:1"} for name in range(1, 201)],
            stats=stats,
        )
        return model.kind.settings.rounds_each

    assert rounds("percentiles") == 1 < 8 < rounds("lengths")

"""What a network refuses, and what its results say about themselves."""

import pickle

import pytest
from support import command, python

from mpiqueue import InputError, Network, run
from mpiqueue.store.hdf5 import read_all


def station(name, **keys):
    return {"name": name, "service": "exp:1"} | keys


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"station": [station("a", to="b"), station("b", to="a")]}, "can never leave stations"),
        ({"station": [station("a", to="a")]}, "can never leave station"),
        ({"station": [station("a", to="bank"), station("banks")]}, 'did you mean "banks"'),
        ({"station": [station("a", to={"b": 0.7, "c": 0.6})]}, "add up to 1.3"),
        ({"station": [station("a", to={"b": -1})]}, "negative"),
        ({"station": [station("a"), station("a")]}, "two stations"),
        ({"station": [station("a"), station("b")]}, "nothing leads to it"),
        ({"station": [station("system")]}, "whole network"),
        ({"station": [station("a\n")]}, "printable"),
        ({"station": [station("a", capasity=3)]}, 'did you mean "capacity"'),
        ({"station": [station("a", slots=["b"], to="b")]}, "not both"),
        ({"station": [{"name": "a"}]}, "needs a size"),
        ({"station": [station("a")], "queues": 2}, "stations are listed"),
        ({"station": "a"}, "expected a table"),
        ({"source": [{"to": "1"}]}, "needs its arrivals"),
        ({"source": [{"arrivals": "exp:1", "to": {"1": 0.5}}]}, "add up to 1, not 0.5"),
        ({"source": [{"arrivals": "exp:1", "slots": [1], "cycle": 1e-9}]}, "tick"),
        ({"arrivals": "onoff:batch=0.5,gap=1,idle=2"}, "between 1 and"),
        ({"capacity": 2, "servers": 3}, "counts those in service"),
        ({"capacity": 5, "method": "psm-s"}, "needs det:"),
        ({"capacity": 5, "servers": 2, "method": "psm-d"}, "single servers"),
        ({"method": "psmd"}, 'did you mean "psm-d"'),
        ({"service": "exp:9", "customers": 1e15}, "clock's range"),
    ],
)
def test_bad_networks_get_a_clear_error(keys, words):
    with pytest.raises(InputError, match=words):
        Network(**keys).prepare()


def test_a_description_survives_its_plain_form_and_a_pickle():
    source = {"arrivals": "exp:1,repeat=2", "size": "det:1", "to": {"a.b": 0.5, "é": 0.5}}
    stations = [{"name": "a.b", "slots": ["é"], "capacity": "none"}, station("é", servers=2)]
    model = Network(source=source, station=stations, capacity=4)
    assert model.layout.capacities == [None, 4]
    assert Network(**model.as_dict()) == model == pickle.loads(pickle.dumps(model))


def test_stations_can_be_flags(capsys, here):
    tables = ['{name="a", service="exp:0.5", to="=b"}', '{name="=b", service="det:0.5"}']
    status, out, _ = command(
        capsys, "network", "--customers", "1e4", *(f"--station={table}" for table in tables)
    )
    assert status == 0
    assert "\n=b " in out


def overloaded_and_merged(other, customers):
    """Half the customers go through a station at traffic 2, and half through one at `other`."""
    stations = [station("a", service="exp:4", to="c"), station("b", service=other, to="c")]
    source = {"arrivals": "exp:1", "to": {"a": 0.5, "b": 0.5}}
    last = station("c", service="exp:0.1")
    return Network(source=source, station=[*stations, last], customers=customers)


@pytest.mark.parametrize(("other", "share"), [("exp:1", 1 / 4), ("exp:3", 1 / 8), ("exp:4", 0)])
def test_the_backlog_at_a_merge_is_foreseen(other, share):
    model = overloaded_and_merged(other, 1e5)
    assert model.layout.backlogs == [0, 0, pytest.approx(share)]
    # It is a difference of two counts of up to 50,000, whose deviation is under 400.
    assert run(model)["inside"] == pytest.approx(1e5 * share, abs=1600)


def test_a_large_backlog_at_a_merge_gets_a_warning_and_a_larger_one_an_error():
    model = overloaded_and_merged("exp:1", 1e7)
    assert 'about 2.5e+06 customers would wait in memory to be merged at station "c"' in (
        model.advice(model.prepare(), 1)
    )
    with pytest.raises(InputError, match=r"a capacity, or run at most about 8e\+07"):
        model.replace(customers=1e8).prepare()


def notes(**keys):
    return " ".join(run(Network(**{"customers": 2e5} | keys)).notes)


def test_an_approximation_says_so_and_when_it_is_far_off():
    assert "approximation" not in notes(capacity=2, service="det:1")
    for method, keys, large in [
        ("psm-d", {"capacity": 2, "service": "det:1"}, True),
        ("psm-scan", {"capacity": 2, "service": "det:1"}, True),
        ("psm-d", {"capacity": 2, "service": "exp:1"}, False),
        ("psm-d", {"capacity": 60, "service": "det:0.9"}, False),
        ("psm-s", {"capacity": 2, "service": "det:1"}, False),
        ("psm-s", {"capacity": 100, "service": "det:1", "batches": 1024}, True),
    ]:
        said = notes(method=method, **keys)
        assert "is an approximation" in said
        assert ("error is probably large" in said) == large, (method, keys)


@pytest.mark.parametrize(
    ("ranks", "capacity", "noted"), [(2, 100, True), (2, 10, False), (None, 100, False)]
)
def test_long_overload_recommends_replications_to_several_ranks(here, ranks, capacity, noted):
    flags = ("--capacity", capacity, "--service", "exp:1.3", "--customers", "2e5")
    done = python("-m", "mpiqueue.network", *flags, ranks=ranks, cwd=here)
    assert done.returncode == 0
    assert ("replications are the better use" in " ".join(done.stdout.split())) == noted


def test_an_overloaded_station_has_no_steady_state_but_a_throughput():
    sources = [{"arrivals": "exp:1", "to": name} for name in "ab"]
    stations = [{"name": "a", "service": "exp:2"}, {"name": "b", "service": "exp:0.5"}]
    result = run(Network(source=sources, station=stations, customers=1e6))
    assert "no steady state" in " ".join(result.notes)
    found = result.estimate("throughput")
    assert abs(found.estimate - 1.5) < 2 * found.half_width


@pytest.mark.parametrize(
    ("flags", "ranks", "warned"),
    [
        ({"method": "psm-d"}, 64, True),
        ({"method": "psm-d"}, 4, False),
        ({"method": "psm-d", "batches": 2048}, 64, False),
        ({"method": "psm-d", "customers": 1e5}, 64, False),
        ({}, 64, False),
    ],
)
def test_only_an_approximation_needs_more_batches_for_more_ranks(flags, ranks, warned):
    model = Network(**flags)
    advice = model.advice(model.prepare(), ranks)
    assert "use --batches 2048" in advice if warned else advice is None


def test_servers_and_capacities_for_each_station_in_series():
    layout = Network(service="exp:1", servers="1,3", capacity=[2, "none"]).layout
    assert (layout.servers, layout.capacities) == ([1, 3], [2, None])
    assert Network(servers="1,12").layout.capacities == [10, 12]
    assert Network(servers=[2]) == Network(servers=2)
    for keys, cause in [
        ({"servers": "1,2", "queues": 3}, "there are 3 stations"),
        ({"servers": "1,2", "capacity": "3,4,5"}, "there are 3 stations"),
        ({"servers": "1,000"}, "write 1000"),
        ({"servers": "1,2", "station": {"name": "a", "service": "exp:1"}}, "stations in series"),
    ]:
        with pytest.raises(InputError, match=cause):
            Network(**keys)


@pytest.mark.parametrize(
    ("flag", "first", "last"),
    [("servers", 1, 3), ("capacity", 2, 9), ("arrivals", "det:1", "det:2")],
)
def test_a_repeated_flag_keeps_its_last_value_and_warns(here, capsys, flag, first, last):
    words = ("network", "--customers", 100, "--out", "a.h5", f"--{flag}", first, f"--{flag}", last)
    status, _, error = command(capsys, *words)
    assert (status, read_all(here / "a.h5")[0].description[flag]) == (0, last)
    assert f"warning: --{flag} is given more than once, so {first} is dropped" in error


@pytest.mark.parametrize(
    ("flags", "way", "cause"),
    [
        ({}, "scan", "needs single servers without a capacity"),
        ({}, "wavefront", "not shared by a wavefront"),
        ({"method": "psm-d"}, "coupling", "psm-d has its own way"),
        ({"service": "exp:2"}, "coupling", "only by a scan"),
    ],
)
def test_a_way_of_sharing_that_the_engine_lacks_is_refused(flags, way, cause):
    with pytest.raises(InputError, match=cause):
        run(Network(**flags, customers=100), sharing=way)

"""A case is run, stored and summarised in parts, and its datasets are made when they are read."""

import copy
import gc
import pickle
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from interrupting import assert_same_results, strides
from scipy import stats
from support import assert_same_result, command

import mpiqueue
from mpiqueue import ForkJoin, InputError, Network, Sweep, Tandem
from mpiqueue.core.errors import Stopped
from mpiqueue.experiment import assembly, scheduler
from mpiqueue.experiment.inventory import pieces_in
from mpiqueue.model import memory
from mpiqueue.stats import records
from mpiqueue.stats.intervals import Scatter

SHORT = Tandem(queues=10, customers=10)
STEADY = {"arrivals": "exp:1", "customers": 400, "replications": 7, "stats": "all"}
MODELS = [
    Tandem(service=["exp:0.5", "exp:1.1"], record="5,6", max_length=20, **STEADY),
    ForkJoin(service="exp:0.5", branches=3, **STEADY),
    Network(queues=2, capacity=3, **STEADY),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.model)


def shrink(monkeypatch, size):
    for module, name in (memory, "_PORTION"), (scheduler, "_HELD"), (assembly, "_WHOLE"):
        monkeypatch.setattr(module, name, size)
    monkeypatch.setattr(records, "_PART", size)


def test_the_scatter_of_parts_is_that_of_the_whole():
    rng = np.random.default_rng(1)
    y = rng.poisson(3.0, (50, 2)).astype(float)
    y[:4] = 0
    x = 1e6 * y + rng.normal(size=y.shape)
    first, *rest = map(Scatter.of, *(np.split(z, [4, 5, 30]) for z in (x, y)))
    for part in rest:
        first = first.plus(part)
    ratio = x.sum(axis=0) / y.sum(axis=0)
    expected = stats.t.ppf(0.975, 49) * stats.sem(x - ratio * y) / y.mean(axis=0)
    # A residual is known to 1e-9 of itself here. Plain sums of squares would be off by 1e-3.
    np.testing.assert_allclose(first.half_width(ratio), expected, rtol=1e-8)


@each_model
def test_a_case_in_parts_is_the_same_and_can_be_resumed_and_built_on(here, monkeypatch, model):
    larger = model.replace(replications=9)
    expected, later = mpiqueue.run(model), mpiqueue.run(larger)
    shrink(monkeypatch, 1)
    assert_same_result(mpiqueue.run(model), expected)
    with strides() as taken:
        assert_same_result(mpiqueue.run(model, out="b.h5"), expected)
    with strides(at=len(taken) - 3), pytest.raises(Stopped):
        mpiqueue.run(model, out="a.h5")
    assert len(list(here.rglob("shard-*"))) > 2
    assert_same_result(mpiqueue.run(model, out="a.h5"), expected)
    with strides() as taken:
        assert_same_result(mpiqueue.run(larger, out="a.h5"), later)
    assert sum(taken) == 2 * model.customers


def test_a_sweep_of_cases_in_parts(here, monkeypatch):
    sweep = Sweep(SHORT.replace(replications=40), grid={"seed": [1, 2, 1]})
    expected = mpiqueue.run(sweep)
    shrink(monkeypatch, 10_000)
    assert_same_results(mpiqueue.run(sweep, out="a.h5"), expected)
    assert len(pieces_in(Path("a.h5"))[1]) == 2 * 4


def test_a_partial_merge_in_parts(here, monkeypatch, capsys):
    (here / "a.toml").write_text('model = "tandem"\ncustomers = 10\nreplications = 90\n')
    shrink(monkeypatch, 10_000)
    for part in ("1/3", "3/3"):
        assert command(capsys, "run", "a.toml", "--part", part, "--out", "a.h5")[0] == 0
    assert command(capsys, "merge", "a.toml", "--partial", "--out", "a.h5")[0] == 0
    found, whole = mpiqueue.load("a.h5").results[0], mpiqueue.run(SHORT.replace(replications=90))
    present = np.r_[0:30, 60:90]
    np.testing.assert_array_equal(found["replication"], present + 1)
    np.testing.assert_array_equal(found["departure"], whole["departure"][present])
    responses = whole["response_moment"][present, 0]
    width = stats.t.ppf(0.975, 59) * stats.sem(responses)
    assert found.estimate("response")[2:4] == pytest.approx((responses.mean(), width), rel=1e-12)


def test_memory_does_not_grow_with_the_replications_of_a_stored_run(here, monkeypatch):
    shrink(monkeypatch, 1 << 20)
    peaks = []
    for count in (2, 5000, 20_000):
        tracemalloc.start()
        mpiqueue.run(SHORT.replace(replications=count), out=f"{count}.h5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Each replication has 880 bytes of tallies.
    assert (peaks[2] - peaks[1]) / 15_000 < 80


def test_only_a_run_that_stays_in_memory_is_refused_for_its_replications(here, monkeypatch, capsys):
    model = SHORT.replace(replications=2000)
    shrink(monkeypatch, 200_000)
    monkeypatch.setattr(memory, "_limit", lambda: 2_000_000)
    monkeypatch.setattr(memory.shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(InputError, match="or write the result to a file"):
        mpiqueue.run(model)
    assert mpiqueue.run(model, out="a.h5").attributes["replications"] == 2000
    assert "of disk" in capsys.readouterr().err


@each_model
@pytest.mark.parametrize("replications", [1, 3])
def test_an_estimate_on_its_own_is_the_one_in_the_tables(model, replications):
    model = model.replace(replications=replications)
    result = mpiqueue.run(model)
    for expected in mpiqueue.run(model).estimates():
        np.testing.assert_equal(result.estimate(*expected[:2]), expected)
    for place in (0, "01", 99, "x"):
        with pytest.raises(InputError, match="has no estimate at"):
            result.estimate("delay", place)


@each_model
def test_an_unread_result_can_be_pickled_and_copied(model):
    expected = mpiqueue.run(model)
    for duplicate in (copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))):
        result = duplicate(mpiqueue.run(model))
        assert result.estimate("response")[:3] == expected.estimate("response")[:3]
        assert_same_result(result, expected)


def test_changing_a_dataset_changes_no_other():
    model = SHORT.replace(replications=3)
    result = mpiqueue.run(model)
    result["departure"].fill(0)
    assert result.estimate("makespan") == mpiqueue.run(model).estimate("makespan")


@each_model
def test_the_tallies_go_with_their_result(model):
    def alive():
        return sum(isinstance(x, records.Record) for x in gc.get_objects())

    gc.disable()
    try:
        before = alive()
        mpiqueue.run(model).estimate("response")
        assert alive() == before
    finally:
        gc.enable()


def test_departures_are_stored_once_however_many_the_parts(here, monkeypatch):
    model = Tandem(queues=2, customers=5000, record="all", replications=8)
    shrink(monkeypatch, 200_000)
    departures = mpiqueue.run(model, out="a.h5")["departure"]
    assert Path("a.h5").stat().st_size < 1.5 * departures.nbytes
    larger = model.replace(replications=9)
    assert_same_result(mpiqueue.run(larger, out="a.h5"), mpiqueue.run(larger))

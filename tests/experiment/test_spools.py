"""The record of visits is written as the run goes, and equals that of running it all once more."""

import errno
import shutil
from types import SimpleNamespace
from unittest import mock

import pytest
from interrupting import signal_within_a_stride, strides
from random_networks import BUSY, DAY
from support import assert_same_result

import mpiqueue
from mpiqueue import InputError, Network, Sweep
from mpiqueue.core.errors import Stopped
from mpiqueue.network.visits import NetworkVisits
from mpiqueue.store import pieces
from mpiqueue.store.spool import blocks_in

DAYS = Network(**DAY, replications=6, warmup_time=5, record="all")
FED = Network(service="exp:0.6", queues=2, capacity=3, record="all")


def never_again():
    return mock.patch.object(NetworkVisits, "rerun", side_effect=AssertionError("run once more"))


def stop(model, at=2):
    with strides(at=at), pytest.raises(Stopped):
        mpiqueue.run(model, out="a.h5")


@pytest.mark.parametrize(
    "model",
    [
        DAYS,
        Network(**BUSY, customers=900, warmup=300, replications=2, record="all"),
        FED.replace(customers=50, warmup=9, replications=7),
        FED.replace(customers=9000),
    ],
    ids=["days", "steady", "short feed-forward", "long feed-forward"],
)
def test_a_stopped_run_has_its_rows_on_disk_and_goes_on_from_them(here, monkeypatch, model):
    expected = mpiqueue.run(model).visits
    stop(model, at=1)
    [spool] = here.glob("a.h5.parts/*.rows")
    assert [block.first for _, (block, _) in blocks_in(spool)] == [0]
    # Other strides and packs from here on, and blocks that are there twice.
    shutil.copy(spool, spool.with_name("spool-copy.rows"))
    monkeypatch.setattr("mpiqueue.engines.events.engine._RECORDED_STRIDE", 400)
    with signal_within_a_stride(2), pytest.raises(Stopped):
        mpiqueue.run(model, out="a.h5")
    with never_again():
        result = mpiqueue.run(model, out="a.h5")
    assert result.visits.equals(expected)
    assert_same_result(result, mpiqueue.run(model.replace(record=None)))
    assert [path.name for path in here.iterdir()] == ["a.h5"]


@pytest.mark.parametrize("method", ["exact", "events"])
def test_a_run_that_is_lengthened_follows_out_only_its_last_customers(here, method):
    model = FED.replace(method=method, precision="90%", controls="off", customers=10**6)
    ends = []

    def twice_as_long(case, _):
        ends.append(case.customers)
        return None if ends[1:] else 2 * case.customers

    with mock.patch("mpiqueue.experiment.scheduler._next_length", twice_as_long), never_again():
        visits = mpiqueue.run(model, out="a.h5").visits
    whole = model.replace(precision=None, customers=ends[1])
    assert visits.equals(mpiqueue.run(whole).visits)


def test_a_larger_job_copies_the_rows_of_the_earlier_result(here):
    larger = Sweep(DAYS.replace(replications=9), grid={"until": [30, 20]})
    mpiqueue.run(Sweep(DAYS, grid={"until": [20]}), out="a.h5")
    with never_again():
        results = mpiqueue.run(larger, out="a.h5")
    for case, expected in zip(results, mpiqueue.run(larger), strict=True):
        assert case.visits.equals(expected.visits)


@pytest.mark.parametrize("fault", ["removed", "truncated", "never written"])
def test_rows_that_are_lost_are_made_again(here, capsys, monkeypatch, fault):
    monkeypatch.setattr("mpiqueue.engines.events.engine._RECORDED_STRIDE", 500)
    if fault == "never written":
        add = pieces.Writer.add

        def full(self, facts, *rest):
            if facts.get("from"):
                raise OSError(errno.ENOSPC, "")
            add(self, facts, *rest)

        with mock.patch.object(pieces.Writer, "add", full):
            stop(DAYS, at=3)
        assert "no space left on device; going on" in capsys.readouterr().err
        assert not list(here.glob("a.h5.parts/*.rows*"))
    else:
        stop(DAYS, at=3)
        [spool] = here.glob("a.h5.parts/*.rows")
        spool.unlink() if fault == "removed" else spool.write_bytes(spool.read_bytes()[:-99])
    assert mpiqueue.run(DAYS, out="a.h5").visits.equals(mpiqueue.run(DAYS).visits)
    assert capsys.readouterr().err.count("run once more") == 1


def test_the_disk_must_hold_the_rows_twice_less_those_that_are_written(here):
    model, free = FED.replace(capacity=None, customers=1000, warmup=500), 1.8 * 41 * 2000
    small = mock.patch("shutil.disk_usage", return_value=SimpleNamespace(free=free))
    with small, pytest.raises(InputError, match="with their temporary copy"):
        mpiqueue.run(model, out="a.h5")
    stop(model, at=4)
    with small:
        assert len(mpiqueue.run(model, out="a.h5").visits) == 2000

"""Files of each kind, written by the first release, still open and can be built on."""

import shutil

import pytest
import xarray
from interrupting import strides
from support import ROOT, assert_same_result, command

import mpiqueue
from mpiqueue.store.hdf5 import read_all

STORED = ROOT / "tests/data/format-1"


def makespans(results):
    return [result.estimate("makespan").estimate for result in results]


#: The first customer comes at 1, and the server is never idle afterwards.
EXPECTED = [1 + 64 * 2, 1 + 64 * 3]


def test_a_result():
    assert makespans([read_all(STORED / "result.h5")[0]]) == EXPECTED[:1]
    with xarray.open_dataset(STORED / "result.h5", engine="h5netcdf") as data:
        assert data["departure"].sel(customer=64, queue=1).values.tolist() == EXPECTED[:1] * 2


def test_a_sweep():
    results = read_all(STORED / "sweep.h5")
    assert [result.swept for result in results] == [{"service.mean": 2}, {"service.mean": 3}]
    assert makespans(results) == EXPECTED


@pytest.mark.parametrize(
    ("kind", "place", "left"),
    [
        ("sweep", "a.h5", 2 * 64),
        ("shard", "a.h5.parts/x.h5", 2 * 64),
        ("checkpoint", "a.h5.parts/x.h5", 6 * 64 - 2 * 48),
    ],
)
def test_a_larger_job_goes_on_from_it(here, capsys, kind, place, left):
    (here / "a.h5.parts").mkdir()
    shutil.copy(STORED / f"{kind}.h5", place)
    with strides() as taken:
        command(capsys, "run", STORED / "job.toml", "--replications", 3, "--out", "a.h5")
    assert (sum(taken), makespans(read_all(here / "a.h5"))) == (left, EXPECTED)


def test_a_result_whose_pieces_point_to_its_rows(here):
    model = mpiqueue.Tandem(service="exp:1", queues=2, customers=8, replications=3, record="all")
    shutil.copy(STORED / "pieces.h5", "a.h5")
    with strides() as taken:
        result = mpiqueue.run(model, out="a.h5")
    assert sum(taken) == 8
    assert_same_result(result, mpiqueue.run(model))


@pytest.mark.parametrize("kind", ["shard", "checkpoint"])
def test_show_says_what_a_part_is(capsys, kind):
    assert (
        f"is a {kind}, which holds no estimates"
        in command(capsys, "show", STORED / f"{kind}.h5")[2]
    )

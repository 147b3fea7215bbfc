"""`mpiqueue.load`, and reading result files with other tools."""

import io
import pickle
import shutil
import subprocess
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import command, python

import mpiqueue
from mpiqueue import ForkJoin, InputError, Network, Sweep, Tandem

TANDEM = Tandem(arrivals="h2:1,scv=4", service="exp:0.5", queues=2, customers=2000, replications=3)
GRID = {"arrivals.scv": [8, 2], "service.mean": [0.3, 0.5, 0.7]}
MODELS = [
    TANDEM.replace(stats="all"),
    Network(customers=2000, stats="all"),
    ForkJoin(arrivals="exp:2", service="exp:1", branches=3, customers=2000),
]


def stored(job):
    return mpiqueue.run(job, out="a.h5", force=True), mpiqueue.load("a.h5")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.model)
def test_every_reader_gives_what_the_run_gave(here, model):
    result, loaded = stored(model)
    with xr.open_dataset("a.h5") as plain, h5py.File("a.h5") as file:
        assert set(loaded.dataset.variables) == set(plain.variables) == set(result.variables)
        for name, variable in result.variables.items():
            for data in (loaded.dataset, plain):
                assert data[name].dims == variable.dimensions
                np.testing.assert_equal(data[name].values.tolist(), variable.data.tolist())
        np.testing.assert_array_equal(file["estimate"], result["estimate"])
    assert loaded.dataset.attrs["title"] == result.attributes["title"]


@pytest.mark.skipif(not shutil.which("h5dump"), reason="needs HDF5's tools")
@pytest.mark.parametrize("job", [TANDEM, Sweep(TANDEM, grid=GRID)], ids=["single", "sweep"])
def test_h5dump_reads_it_all(here, job):
    mpiqueue.run(job, out="a.h5")
    dump = subprocess.run(["h5dump", "a.h5"], capture_output=True, text=True, check=True)
    assert ('DATASET "departure"' in dump.stdout, dump.stderr) == (True, "")


@pytest.mark.parametrize("job", [TANDEM, Sweep(TANDEM, grid=GRID)], ids=["single", "sweep"])
def test_the_table_is_the_csv_of_show(here, capsys, job):
    _, loaded = stored(job)
    text = command(capsys, "show", "a.h5", "--format", "csv")[1]
    shown = pd.read_csv(io.StringIO(text), dtype={"place": str, "theory_exact": "boolean"})
    pd.testing.assert_frame_equal(loaded.table, shown)


def test_swept_keys_are_dimensions(here):
    results, loaded = stored(Sweep(TANDEM, grid=GRID))
    data = loaded.dataset
    assert data["estimate"].dims == (*GRID, "metric", "place")
    assert {key: data[key].values.tolist() for key in GRID} == GRID
    for result in results:
        own = data.sel(result.swept)
        assert own["case"] == result.case
        for name in ("estimate", "half_width", "theory", "departure", "wait_moment"):
            np.testing.assert_array_equal(own[name], result[name])
    # The warm-ups differ, and with them the ends of the batches.
    assert ("batch_mean" in data, "batch_mean" in loaded.case(2)) == (False, True)
    whole = np.array([x["departure"] for x in results]).reshape(data["departure"].shape)
    part = pickle.loads(pickle.dumps(data))["departure"][::-1, [2, 0], 1:, -1, ::-1]
    np.testing.assert_array_equal(part, whole[::-1, :, 1:, -1, ::-1][:, [2, 0]])


def test_listed_cases_lie_along_their_names(here):
    cases = [{"queues": 1, "name": "short"}, {"name": "usual"}, {"queues": 3, "name": "long"}]
    results, loaded = stored(Sweep(TANDEM, grid={"seed": [1, 2]}, cases=cases))
    data = loaded.dataset
    assert (data["case"].dims, data["queues"].dims) == (("name", "seed"), ("name",))
    np.testing.assert_array_equal(data["queues"], [1, np.nan, 3])
    assert data["place"].values.tolist() == ["1", "2", "3", "system"]
    waits = data["estimate"].sel(name="short", seed=2, metric="wait")
    wait = results[1].estimate("wait").estimate
    np.testing.assert_array_equal(waits, [wait, np.nan, np.nan, wait])


@pytest.mark.parametrize(
    "cases",
    [
        [{"queues": 1, "seed": 1}, {"queues": 1, "seed": 2}, {"queues": 2, "seed": 1}],
        [{"queues": 1, "seed": 1}] * 3,
    ],
)
def test_cases_that_make_no_grid_lie_along_case(here, cases):
    data = stored(Sweep(TANDEM, cases=cases))[1].dataset
    assert data["estimate"].dims == ("case", "metric", "place")
    assert data["seed"].values.tolist() == [case["seed"] for case in cases]


def test_a_key_with_the_name_of_a_dataset(here):
    stations = [[{"name": "a", "service": f"exp:{mean}"}] for mean in (0.5, 0.6)]
    model = Network(station=stations[0], customers=1000)
    data = stored(Sweep(model, grid={"station": stations}))[1].dataset
    assert data["wait_moment"].dims == ("swept_station", "replication", "station", "order")


def test_a_partial_sweep_has_gaps(here, capsys):
    (here / "j.toml").write_text(
        'model = "tandem"\ncustomers = 50\nqueues = 2\nservice = "exp:1"\nout = "a.h5"\n'
        '[sweep]\nseed = [1, 2]\n"service.mean" = [1, 2]\n'
    )
    for part in (1, 2, 4):
        command(capsys, "run", "j.toml", "--part", f"{part}/4")
    command(capsys, "merge", "j.toml", "--partial")
    data = mpiqueue.load("a.h5").dataset
    assert data["case"].values.tolist() == [[1, 2], [0, 4]]
    assert (data["departure"].isnull() == (data["case"] == 0)).all()
    assert command(capsys, "report", "a.h5")[0] == 0
    assert "partial: it has 3 of 4 cases" in (here / "a.html").read_text()


def test_only_the_selected_part_is_read(here):
    result, _ = stored(Tandem(queues=500, customers=2000, record="all"))
    mpiqueue.load("a.h5").dataset["departure"].sel(queue=1).load()  # for the imports
    tracemalloc.start()
    part = mpiqueue.load("a.h5").dataset["departure"].sel(queue=7).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part, result["departure"][..., 6])
    assert peak < result["departure"].nbytes / 10


def test_a_replaced_file_is_not_mixed_with_the_old(here):
    data = stored(TANDEM)[1].dataset
    stored(TANDEM.replace(seed=2))
    with pytest.raises(InputError, match="was replaced"):
        data["departure"].load()


def test_a_replaced_sweep_gives_none_of_its_cases(here):
    results = mpiqueue.run(Sweep(TANDEM, grid={"seed": [1, 2]}), out="a.h5")
    first = results[0]
    mpiqueue.run(Sweep(TANDEM, grid={"seed": [3, 4]}), out="a.h5", force=True)
    for read in (lambda: results[1], lambda: first["departure"]):
        with pytest.raises(InputError, match="was replaced"):
            read()


def test_files_that_are_not_results(here, capsys):
    mpiqueue.run(TANDEM, out="newer.h5")
    whole = (here / "newer.h5").read_bytes()
    (here / "cut.h5").write_bytes(whole[: len(whole) // 2])
    (here / "text.h5").write_text("a,b\n")
    with h5py.File("newer.h5", "r+") as newer, h5py.File("foreign.h5", "w") as foreign:
        newer.attrs["format_version"] = 99
        foreign["estimate"] = 1
    for name, message in {
        "newer.h5": "format version 99.*upgrade mpiqueue",
        "cut.h5": "truncated or damaged",
        "text.h5": "not an HDF5 file",
        "foreign.h5": "mpiqueue did not write it",
        "absent.h5": "no such file",
    }.items():
        with pytest.raises(InputError, match=f"{name}.*{message}") as caught:
            mpiqueue.load(name)
        assert command(capsys, "report", name) == (2, "", f"error: {caught.value}\n")
    assert not list(here.glob("*.html"))


def test_it_needs_no_mpi_and_names_the_missing_extra(here):
    mpiqueue.run(TANDEM, out="a.h5")
    script = """
import sys
sys.modules["mpi4py"] = None
import mpiqueue
from mpiqueue.cli.main import main
print(mpiqueue.load("a.h5").dataset.sizes["queue"], main(["report", "a.h5"]))
sys.modules["xarray"] = sys.modules["matplotlib"] = None
print(main(["report", "a.h5"]))
try:
    mpiqueue.load("a.h5")
except mpiqueue.Error as error:
    print(error)
"""
    done = python("-c", script, cwd=here)
    assert done.returncode == 0, done.stderr
    _, first, status, message = done.stdout.splitlines()
    assert (first, status, message.endswith("pip install xarray")) == ("2 0", "1", True)
    assert done.stderr.splitlines()[-1].endswith("pip install xarray matplotlib")
    assert "Traceback" not in done.stderr

"""Job files and sweeps, from the keys to what `show` prints."""

import csv
import io
import json

import h5py
import numpy as np
import pytest
import xarray
from interrupting import assert_same_results, strides
from scipy import stats
from support import ROOT, assert_same_result, command

import mpiqueue
from mpiqueue import InputError, Network, Sweep, Tandem
from mpiqueue.experiment import prepared, scheduler
from mpiqueue.experiment.jobfile import JobFile
from mpiqueue.store.hdf5 import read_all

BASE = """\
model = "tandem"  # λ = 1
arrivals = "h2:1,scv=8"
service = ["exp:0.6,repeat=2", "exp:0.9"]
customers = 2e3
replications = 3
"""
JOB = BASE + '[sweep]\n"arrivals.scv" = [2, 4]\nservice.2.mean = [0.7, 0.8]\n'
MODEL = Tandem(
    arrivals="h2:1,scv=8", service=["exp:0.6,repeat=2", "exp:0.9"], customers=2e3, replications=3
)
GRID = {"arrivals.scv": [2, 4], "service.2.mean": [0.7, 0.8]}
NETWORK = Network(
    source=[{"arrivals": "exp:1", "to": {"a": 0.5, "b": 0.5}}],
    station=[{"name": "a", "service": "exp:1", "to": "b"}, {"name": "b", "service": "exp:0.5"}],
)


def run(capsys, here, text, *flags):
    (here / "job.toml").write_text(text)
    return command(capsys, "run", "job.toml", *flags)


@pytest.fixture
def stored(here):
    return lambda: read_all(here / "results/job.h5")


def test_a_job_file_python_and_single_runs_agree(here, capsys, stored):
    assert run(capsys, here, JOB)[0] == 0
    assert [path.name for path in (here / "results").iterdir()] == ["job.h5"]
    assert_same_results(stored(), mpiqueue.run(Sweep(MODEL, grid=GRID)))
    third = MODEL.replace(arrivals="h2:1,scv=4", service=["exp:0.6,repeat=2", "exp:0.7"])
    assert stored()[2].swept == {"arrivals.scv": 4, "service.2.mean": 0.7}
    assert_same_result(stored()[2], mpiqueue.run(third))
    with xarray.open_dataset(here / "results/job.h5", group="case_3", engine="h5netcdf") as data:
        assert data["departure"].dims == ("replication", "customer", "queue")
        found = data["estimate"].sel(metric="wait", place="3")
        assert found == stored()[2].estimate("wait", 3).estimate


@pytest.mark.parametrize(
    ("model", "changes", "path", "value"),
    [
        (MODEL, {"service.mean": 0.5}, ["service"], ["exp:0.5,repeat=2", "exp:0.5"]),
        (MODEL, {"service.1.repeat": 5}, ["service", 0], "exp:0.6,repeat=5"),
        (MODEL, {"service.2": "det:0.1"}, ["service", 1], "det:0.1"),
        (MODEL, {"arrivals.k": 3, "arrivals": "erlang:2,k=2"}, ["arrivals"], "erlang:2,k=3"),
        (NETWORK, {"station.b.capacity": 7}, ["station", 1, "capacity"], 7),
        (NETWORK, {"station.a.service.mean": 0.25}, ["station", 0, "service"], "exp:0.25"),
        (NETWORK, {"station.servers": 2}, ["station", 1, "servers"], 2),
        (NETWORK, {"source.1.to.a": 0.1, "source.1.to.b": 0.9}, ["source", 0, "to", "b"], 0.9),
    ],
)
def test_a_key_reaches_inside_the_model(model, changes, path, value):
    (point,) = Sweep(model, cases=[changes])
    found = point.description.as_dict()
    for step in path:
        found = found[step]
    assert found == value


def test_listed_cases_cross_the_grid_and_flags_override_both(here, capsys, stored):
    cases = '[[case]]\nname = "=odd"\nseed = 5\n[[case]]\nservice = "det:0.5"\n'
    text = BASE + cases + "[sweep]\ncustomers = [100, 200]\nwarmup = [0, 10]\n"
    assert run(capsys, here, text, "--warmup", 7, "--replications", 2)[0] == 0
    assert stored().keys == ["name", "seed", "service", "customers"]
    facts = ("seed", "customers", "warmup", "replications")
    assert [[result.description[key] for key in facts] for result in stored()] == [
        [seed, customers, 7, 2] for seed in (5, 1) for customers in (100, 200)
    ]
    assert "\n1,'=odd,5,,100,wait," in command(capsys, "show", stored().path, "--format", "csv")[1]


def test_equal_cases_and_swept_replications():
    sweep = Sweep(MODEL.replace(stats="percentiles"), grid={"replications": np.array([2, 4, 2])})
    for point, result in zip(sweep, mpiqueue.run(sweep), strict=True):
        assert_same_result(result, mpiqueue.run(point.description))


def test_paths_are_relative_to_the_job_file(here, capsys):
    folder = here / "my jobs"
    folder.mkdir()
    (folder / "t.csv").write_text("a\n1\n2\n4\n")
    text = 'model = "tandem"\nservice = "trace:t.csv,column=a"\nout = "o.h5"\n'
    (folder / "j.toml").write_text(text + '[sweep]\n"service.scale" = [1, 2]\n')
    assert command(capsys, "run", "my jobs/j.toml")[0] == 0
    assert [x.estimate("makespan").estimate for x in read_all(folder / "o.h5")] == [7, 14]
    (folder / "t.csv").write_text("a\n1\n2\n50\n")
    assert "different run" in command(capsys, "run", "my jobs/j.toml")[2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_a_file_saved_on_windows(here, encoding):
    (here / "a.toml").write_bytes(JOB.replace("\n", "\r\n").encode(encoding))
    sweep = JobFile(here / "a.toml").job({}, {}, {}).sweep
    assert list(sweep) == list(Sweep(MODEL, grid=GRID))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "replication = 2", 'unknown key "replication"; did you mean "replications"?'),
        (BASE + "[sweeps]", 'did you mean "sweep"?'),
        (BASE + "[slurm]\npartiton = 'a'", 'did you mean "partition"?'),
        (BASE + "partition = 'a'", '"partition" belongs under [slurm]'),
        (BASE + "[slurm]\ntime = '2 hours'", "time = '2 hours': expected minutes"),
        (BASE + "seed = one", "line 6"),
        ("customers = 5", "say which model"),
        ('model = "tandm"', 'did you mean "tandem"?'),
        (BASE + "[sweep]\nseed = 3", "seed: expected a list"),
        (BASE + "[sweep]\nseed = []", "is empty"),
        (BASE + "[sweep]\nsed = [1]", 'did you mean "seed"?'),
        (BASE + "[sweep]\narrivals.svc = [1]", 'unknown h2 parameter "svc"'),
        (BASE + "[sweep]\nservice.3.mean = [1]", "service has no entry 3"),
        (BASE + "[sweep]\nseed.x = [1]", 'seed has no part "x"'),
        (BASE + "[sweep]\nservice.mean = [1, -1]", "case 2 (service.mean = -1): the mean must"),
        (BASE + "[sweep]\nwarmup = [1, 1e9]", "case 2 (warmup = 1000000000.0): warmup"),
        (BASE + "[[case]]\n[[case]]", "the listed cases change nothing"),
        (BASE + "[slurm]\nseed = 2", '"seed" is for the whole job, but stands in [slurm]'),
        (BASE + "[[case]]\nout = 'a.h5'", "move it above the first table"),
        (BASE + "[slurm]\nsbatch = '--array=1-3'", "submit sets this itself"),
        (BASE + "out = 'new/'", "this is a folder"),
        (BASE + "out = 'job.toml'\nforce = true", "a result is an HDF5 file"),
        (BASE + "[case]\nseed = 1", "a [[case]] for each"),
        (BASE + "[[case]]\nseed = 1\n[sweep]\nseed = [2]", "both swept and set"),
    ],
)
def test_a_bad_job_gets_one_line_before_any_work(here, capsys, text, message):
    status, out, error = run(capsys, here, text)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert error.startswith("error: job.toml: ")
    assert message in error
    assert not (here / "results").exists()


def test_a_larger_job_computes_only_what_is_new(here, capsys, stored):
    run(capsys, here, JOB, "--stats", "all", "--record", "all")
    larger = JOB.replace("[2, 4]", "[8, 2, 4]")
    with strides() as taken:
        run(capsys, here, larger, "--stats", "all", "--record", "all", "--replications", 5)
    assert sum(taken) == 2000 * (6 * 5 - 4 * 3)
    model = MODEL.replace(replications=5, stats="all", record="all")
    assert_same_results(
        stored(), mpiqueue.run(Sweep(model, grid=GRID | {"arrivals.scv": [8, 2, 4]}))
    )


@pytest.mark.parametrize("smaller", [JOB.replace("[2, 4]", "[2]"), JOB.replace("= 3", "= 2")])
def test_a_smaller_job_loses_no_result(here, capsys, stored, smaller):
    run(capsys, here, JOB)
    before = stored().path.read_bytes()
    status, _, error = run(capsys, here, smaller)
    assert (status, stored().path.read_bytes()) == (2, before)
    assert "that this job lacks" in error


def test_a_sweep_too_large_for_memory_goes_through_shards(here, monkeypatch):
    sweep = Sweep(MODEL.replace(arrivals="lognormal:1,scv=2"), grid=GRID)
    expected, shards = mpiqueue.run(sweep), []
    monkeypatch.setattr(scheduler, "_ROOM", 1)
    monkeypatch.setattr(scheduler, "_HELD", 1)
    monkeypatch.setattr(prepared, "_TABLE_ROOM", -1)
    with strides() as taken:
        mpiqueue.run(sweep)
    with strides(at=len(taken), act=lambda: shards.extend(here.rglob("shard-*"))):
        assert_same_results(mpiqueue.run(sweep, out="a.h5"), expected)
    assert len(shards) == 3


def test_a_paired_interval_is_that_of_the_replications_differences():
    results = mpiqueue.run(
        Sweep(MODEL.replace(replications=8), grid={"service.2.mean": [0.7, 0.71]})
    )
    waits = [result["wait_moment"][:, 2, 0] for result in results]
    low, high = stats.ttest_rel(waits[1], waits[0]).confidence_interval()
    found = results.difference(2, 1, "wait", 3)
    assert found[2:] == pytest.approx(((low + high) / 2, (high - low) / 2, True))
    independent = stats.ttest_ind(waits[1], waits[0]).confidence_interval()
    assert high - low < independent.high - independent.low


def test_paired_batches_cover_the_true_difference():
    model = Tandem(arrivals="exp:1", service="exp:0.5", queues=1, customers=1e5)
    results = mpiqueue.run(Sweep(model, grid={"seed": range(100), "service.mean": [0.5, 0.55]}))
    found = [results.difference(case + 1, case, "response") for case in range(1, 200, 2)]
    covered = sum(abs(x.estimate - (0.55 / 0.45 - 1)) <= x.half_width for x in found)
    assert covered >= stats.binom.ppf(0.001, 100, 0.95)
    assert found[0].half_width < results[0].estimate("response").half_width


def test_unmatched_replications_get_the_sum_of_the_half_widths():
    results = mpiqueue.run(Sweep(MODEL, grid={"replications": [3, 4]}))
    widths = sum(result.estimate("response").half_width for result in results)
    assert results.difference(2, 1, "response")[3:] == (widths, False)
    with pytest.raises(InputError, match="they run from 1 to 2"):
        results.difference(0, 1, "response")


def test_show_of_a_sweep(here, capsys, stored):
    printed = run(capsys, here, JOB)[1]

    def show(*flags):
        return command(capsys, "show", stored().path, *flags)[1]

    assert printed.startswith(show())
    assert show("--case", 2) == f"{stored()[1]}\n"
    rows = list(csv.DictReader(io.StringIO(show("--format", "csv"))))
    assert list(rows[0])[:8] == [
        "case",
        *GRID,
        "metric",
        "place",
        "estimate",
        "half_width",
        "theory",
    ]
    cases = json.loads(show("--format", "json"))["cases"]
    assert [float(row["estimate"]) for row in rows] == [
        estimate["estimate"] for case in cases for estimate in case["estimates"]
    ]
    flags = ("--against", 1, "--metric", "wait", "--place", 3)
    rows = list(csv.DictReader(io.StringIO(show("--format", "csv", *flags))))
    assert [float(row["half_width"]) for row in rows] == [
        stored().difference(case, 1, "wait", 3).half_width for case in (2, 3, 4)
    ]
    assert "Each case less case 1, for queue 3" in show(*flags)
    assert show("--against", 1, "--case", 1).count("\n1 ") == 1
    error = command(capsys, "show", stored().path, "--metric", "makespan", "--place", 1)[2]
    assert "makespan has no estimate at '1'; try system" in error
    for form in ("table", "csv", "json"):
        status, out, error = command(
            capsys, "show", stored().path, "--metric", "wiat", "--format", form
        )
        assert (status, out) == (2, "")
        assert 'did you mean "wait"?' in error


def test_every_case_of_a_file_has_its_own_values_and_scales(here):
    """Cases of one form are copies of each other at first. Here their batches differ."""
    sweep = Sweep(MODEL.replace(replications=1), grid={"warmup": [10, 20, 10], "record": [5, 6]})
    assert_same_results(mpiqueue.run(sweep, out="a.h5"), expected := mpiqueue.run(sweep))
    with h5py.File("a.h5") as file:
        for result in expected:
            group = file[f"case_{result.case}"]
            assert group.attrs["description"] == result.attributes["description"]
            assert group.attrs["warmup"] == result.swept["warmup"]
            for name, axis, scale in ("batch_mean", 0, "batch"), ("departure", 1, "customer"):
                assert group[name].dims[axis][0] == group[scale]


def test_a_sweep_over_the_models_from_python():
    results = mpiqueue.run(Sweep(MODEL, grid={"model": ["tandem", "network"]}))
    assert results.difference(2, 1, "response").estimate == pytest.approx(0, abs=1e-9)


def test_csv_gives_a_note_once_for_all_its_cases(here, capsys):
    run(capsys, here, BASE + "[sweep]\nseed = [1, 2, 3]", "--service", "exp:2")
    error = command(capsys, "show", "results/job.h5", "--format", "csv")[2]
    assert error.count("Note: ") == len(read_all(here / "results/job.h5")[0].notes) > 0


def test_a_table_of_many_cases_stays_readable():
    lines = str(mpiqueue.run(Sweep(MODEL, grid={"seed": range(100)}))).splitlines()
    assert len(lines) < 60
    assert max(map(len, lines)) <= 100


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda x: x.name)
def test_the_examples_run(here, capsys, path):
    size = ("--replications", 2) if "\nuntil = " in path.read_text() else ("--customers", 2000)
    assert command(capsys, "run", path, *size)[0] == 0

"""`python -m mpiqueue.tandem` as users type it: flags, files and faults."""

import csv
import io
import json
import os
import pty
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import command, environment, launcher, python

from mpiqueue.core.atomic import whole_file
from mpiqueue.core.errors import Error
from mpiqueue.store import hdf5

TANDEM = ("-m", "mpiqueue.tandem")
SMALL = ("tandem", "--customers", "1e4", "--queues", "3")


@pytest.mark.parametrize("ranks", [None, 3])
def test_no_flags(here, ranks):
    job = python(*TANDEM, ranks=ranks)
    (path,) = (here / "results").iterdir()
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("makespan ") == 2
    assert job.stdout.endswith(f"Wrote results/{path.name}\n")
    assert hdf5.read_all(path)[0].attributes["ranks_per_run"] == (ranks or 1)


def test_a_single_process_needs_no_mpi_library(here):
    job = python(*TANDEM, "--customers", 100, MPI4PY_LIBMPI="/nowhere/libmpi.so")
    assert (job.returncode, job.stderr) == (0, "")


def test_the_file_has_the_promised_datasets(here, capsys):
    command(capsys, *SMALL, "--record", "10,1_000", "--replications", 2, "--out", "a.h5")
    with h5py.File("a.h5") as file:
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["description"])["queues"] == 3
        assert [axis.keys() for axis in file["departure"].dims] == [
            ["replication"],
            ["customer"],
            ["queue"],
        ]
        assert file["customer"][()].tolist() == [10, 1000, 10000]
        assert file["delay_moment"].shape == file["wait_moment"].shape == (2, 3, 4)


def test_the_same_command_shows_the_stored_result(here, capsys):
    _, first, _ = command(capsys, *SMALL)
    (path,) = (here / "results").iterdir()
    stored = path.read_bytes()
    status, second, _ = command(capsys, *SMALL)
    assert (status, path.read_bytes()) == (0, stored)
    assert "Already in" in second
    assert second.splitlines()[:-1] == first.splitlines()[:-1]


@pytest.mark.parametrize("content", ["another run", "text", "foreign HDF5"])
def test_nothing_is_overwritten_without_force(here, capsys, content):
    path = here / "a.h5"
    if content == "another run":
        command(capsys, *SMALL, "--seed", 2, "--out", path)
    elif content == "text":
        path.write_text("my thesis")
    else:
        h5py.File(path, "w").close()
    before = path.read_bytes()
    status, _, error = command(capsys, *SMALL, "--out", path)
    assert (status, path.read_bytes()) == (2, before)
    assert "--force" in error
    assert command(capsys, *SMALL, "--out", path, "--force")[0] == 0
    assert hdf5.read_all(path)[0].description["seed"] == 1


def test_a_failed_write_leaves_the_old_file_and_no_litter(here, capsys):
    command(capsys, *SMALL, "--out", "a.h5")
    before = (here / "a.h5").read_bytes()
    script = (
        "import resource, sys; from mpiqueue.cli.main import main; from mpi4py import MPI;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000)); sys.exit(main())"
    )
    job = python("-c", script, *SMALL, "--record", "all", "--out", "a.h5", "--force")
    assert (job.returncode, job.stderr) == (1, "error: cannot write a.h5: file too large\n")
    assert [path.read_bytes() for path in here.iterdir()] == [before]


def test_two_runs_aimed_at_one_file_lose_nothing(here):
    with pytest.raises(Error, match="meanwhile"), whole_file(here / "a", replace=False) as path:
        path.write_text("ours")
        (here / "a").write_text("theirs")
    assert [path.read_text() for path in sorted(here.iterdir())] == ["theirs", "ours"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--service exp:-1", "--service exp:-1: the mean must be positive"),
        ("--service exp:1 --service h2:1", "--service h2:1: h2 needs its scv"),
        ("--service 0.9", "name a distribution too, as in exp:0.9 or det:0.9"),
        ("--arrivals poisson:2", "write exp:MEAN"),
        ("--service exp:0.5,exp:0.9", "give one distribution at a time"),
        ("--customers 1.5", "--customers 1.5: expected a whole number"),
        ("--customers -1e6", "--customers -1e6: must be at least 1"),
        ("--customers 1e999999999", "must be at most"),
        ("--custmers 5", 'unknown flag "--custmers"; did you mean "--customers"?'),
        ("--customers", "--customers: expected one argument"),
        ("stray", 'unexpected "stray"'),
        ("--customers 10 --warmup 10", "--warmup 10: must be less than the 10 customers"),
        ("--customers 10 --record 5,11", "--record 11: there are only 10 customers"),
        ("--service exp:1,repeat=2 --queues 3", "the service laws are for 2 queues"),
        ("--stats percentile", 'did you mean "percentiles"?'),
        ("--initial 5", "--initial 5: needs arrivals"),
        ("--ranks-per-run 2", "must divide the number of ranks, which is 1"),
        ("--customers 1e14", "clock's range of 9e+12 time units; at most about 8.9e+12 fit"),
        ("--service exp:1e-9 --service exp:1", "ratio of at most 1e+08"),
        ("--customers 1e12 --record all", "GB of memory, and the limit here is"),
        ("--customers 1e12 --out /proc/a.h5", "cannot write /proc/a.h5"),
        ("--customers 1e12 --out .", "it is a folder"),
    ],
)
def test_bad_input_gets_one_line(here, capsys, flags, message):
    status, out, error = command(capsys, "tandem", *flags.split())
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert error.startswith("error: ")
    assert message in error
    assert not [path for path in here.rglob("*") if path.is_file()]


def test_a_job_command_points_the_way(here, capsys):
    (here / "job.toml").write_text('model = "forkjoin"\ncustomers = 100')
    assert "use mpiqueue tandem" in command(capsys, "run", "tandem", "--queues", "2")[2]
    assert "--quorum" in python("-m", "mpiqueue", "run", "job.toml", "--help").stdout
    assert command(capsys, "run", "job.toml", "--seed", "2")[0] == 0
    assert "give status the same flags" in command(capsys, "status", "job.toml")[2]


def test_an_unknown_instruction_set_is_refused(here, capsys, monkeypatch):
    monkeypatch.setenv("MPIQUEUE_ISA", "mmx")
    status, _, error = command(capsys, *SMALL)
    assert status == 2
    assert "this machine runs portable" in error


def test_bad_input_and_help_are_printed_once_under_mpirun(here):
    job = python(*TANDEM, "--service", "exp:-1", ranks=3)
    assert (job.returncode, job.stdout, job.stderr.count("error:")) == (2, "", 1)
    assert python(*TANDEM, "--help", ranks=3).stdout.count("usage:") == 1


@pytest.mark.parametrize("entry", ["main(['tandem'])", "run(Tandem(), comm=MPI.COMM_WORLD)"])
def test_an_exception_on_one_rank_ends_the_job(here, entry):
    script = (
        "from mpi4py import MPI; from mpiqueue import Tandem, run;"
        "from mpiqueue.cli.main import main\n"
        "from mpiqueue.engines.maxplus.series import SeriesEngine\n"
        "if MPI.COMM_WORLD.rank == 1: SeriesEngine.advance = lambda *_: 1 / 0\n" + entry
    )
    job = python("-c", script, ranks=3, timeout=60)
    assert job.returncode != 0
    assert "division by zero (rank 1)" in job.stderr
    assert not list(here.rglob("*.h5"))


@pytest.mark.parametrize(("rank", "lines"), [("0", 1), ("1", 0)])
def test_a_launcher_of_another_mpi_is_explained(here, rank, lines):
    job = python(*TANDEM, OMPI_COMM_WORLD_SIZE="4", OMPI_COMM_WORLD_RANK=rank)
    assert job.returncode == 1
    assert job.stderr.count("launcher does not match the MPI library") == lines
    assert not list(here.iterdir())


def test_a_pmix_launcher_is_explained_before_mpich_can_abort(here):
    job = python(*TANDEM, OMPI_COMM_WORLD_SIZE="2", OMPI_COMM_WORLD_RANK="0", PMIX_NAMESPACE="job")
    assert (job.returncode, job.stderr.count("\n")) == (1, 1)
    assert "launcher does not match the MPI library" in job.stderr


def test_a_batch_script_may_run_a_single_process(here):
    assert python(*TANDEM, "--customers", 10, SLURM_NTASKS="4").returncode == 0


def test_imports_stay_light(here):
    heavy = "print(sorted({'scipy', 'h5py', 'rich', 'mpi4py.MPI'} & set(sys.modules)))"
    script = f"import sys; from mpiqueue.cli.main import main; main(sys.argv[1:]); {heavy}"
    assert python("-c", script, "tandem", "--help").stdout.endswith("\n[]\n")
    shared = ("--arrivals", "erlang:2,k=2", "--customers", 1e5, "--ranks-per-run", 2)
    job = python("-c", script, "tandem", *shared, ranks=2)
    assert "['mpi4py.MPI']" in job.stdout


def test_memory_does_not_grow_with_the_customers(here):
    script = (
        # Not ru_maxrss, which a child inherits from its parent.
        "import sys; from mpiqueue.cli.main import main; main(sys.argv[1:]);"
        "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) // 1024)"
    )
    short, long = (
        int(python("-c", script, "tandem", "--queues", 1, "--customers", n).stdout.split()[-1])
        for n in ("1e7", "1e9")
    )
    assert long <= min(short + 2, 150)


PROGRESS = (
    "import time; from mpiqueue.cli import progress; progress._FIRST_LINE = 0.1\n"
    "with progress.reporting() as report:\n"
    "    for done in range(100): time.sleep(0.01); report(done * 1e7, 1e9)"
)


@pytest.mark.parametrize("ranks", [None, 1])
def test_progress_is_a_bar_on_a_terminal(ranks):
    ours, theirs = pty.openpty()
    words = [*launcher(ranks), sys.executable, "-c", PROGRESS]
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stderr=theirs, env=environment(TERM="xterm")
    ):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # how a terminal ends
            while True:
                shown += os.read(ours, 4096)
    os.close(ours)
    assert re.search(r"━.*%.*services/s, .* left", shown.decode())


def test_progress_is_sparse_lines_in_a_log():
    lines = python("-c", PROGRESS, ranks=1).stderr.splitlines()
    assert 1 <= len(lines) <= 8
    assert all(re.fullmatch(r"\d+% after .* s, .* services/s, .* s left", line) for line in lines)


def test_show_formats_agree(here, capsys):
    _, printed, _ = command(capsys, *SMALL, "--arrivals", "exp:2", "--out", "a.h5")
    assert printed.startswith(command(capsys, "show", "a.h5")[1])
    rows = list(csv.DictReader(io.StringIO(command(capsys, "show", "a.h5", "--format", "csv")[1])))
    (case,) = json.loads(command(capsys, "show", "a.h5", "--format", "json")[1])["cases"]
    assert list(rows[0])[:6] == ["case", "metric", "place", "estimate", "half_width", "theory"]
    assert [float(row["estimate"]) for row in rows] == [e["estimate"] for e in case["estimates"]]
    waits = [float(row["estimate"]) for row in rows if row["metric"] == "wait"]
    np.testing.assert_allclose(waits[:3], hdf5.read_all(here / "a.h5")[0]["wait_moment"][0, :, 0])


def test_a_table_of_5000_queues_stays_readable(here, capsys):
    _, out, _ = command(capsys, "tandem", "--customers", 100, "--queues", 5000, "--out", "a.h5")
    assert len(out.splitlines()) < 40
    assert max(map(len, out.splitlines())) <= 100
    assert len(command(capsys, "show", "a.h5", "--all")[1].splitlines()) > 5000


@pytest.mark.parametrize("damage", ["missing", "truncated", "newer"])
def test_show_explains_a_bad_file(here, capsys, damage):
    command(capsys, *SMALL, "--out", "a.h5")
    if damage == "missing":
        (here / "a.h5").unlink()
    elif damage == "truncated":
        os.truncate("a.h5", 5000)
    else:
        with h5py.File("a.h5", "r+") as file:
            file.attrs["format_version"] = 99
    status, _, error = command(capsys, "show", "a.h5")
    assert status == 2
    assert {"missing": "no such file", "truncated": "truncated", "newer": "upgrade"}[
        damage
    ] in error

"""Against a real SLURM: the one that slurm/local-cluster.sh starts, and never any other."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from interrupting import assert_same_results
from support import ROOT, command, environment

import mpiqueue
from mpiqueue import Sweep, Tandem
from mpiqueue.store.hdf5 import read_all

CONFIGURATION = Path(os.environ.get("SLURM_CONF", "/nowhere"))
pytestmark = pytest.mark.skipif(
    not CONFIGURATION.is_file() or "ClusterName=mpiqueue-test" not in CONFIGURATION.read_text(),
    reason='needs SLURM; as root: eval "$(slurm/local-cluster.sh start /tmp/slurm)"',
)

JOB = """\
model = "tandem"
arrivals = "exp:1"
service = "exp:0.5"
customers = 1e4
replications = 3
[sweep]
"service.mean" = [0.5, 0.7]
"""
SWEEP = Sweep(
    Tandem(arrivals="exp:1", service="exp:0.5", customers=1e4, replications=3),
    grid={"service.mean": [0.5, 0.7]},
)


def call(*words):
    return subprocess.check_output(list(map(str, words)), text=True, timeout=30).strip()


def wait_until(condition):
    end = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < end, call("squeue")
        time.sleep(0.1)


def idle():
    return not call("squeue", "--noheader")


@pytest.fixture
def job(tmp_path, monkeypatch, capsys):
    """Runs a command on a job in a folder with an awkward name."""
    folder = tmp_path / "a b'c\"%a$HOME #d"
    folder.mkdir()
    monkeypatch.chdir(folder)
    for name, value in environment(
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    ).items():
        monkeypatch.setenv(name, value)
    Path("my $job.toml").write_text(JOB)
    yield lambda name, *flags: command(capsys, name, "my $job.toml", *flags)
    call("scancel", "--partition=local")


def check_result(ranks):
    wait_until(idle)
    logs = [path.read_text() for path in Path().rglob("*") if path.suffix in (".log", ".out")]
    assert Path("results/my $job.h5").exists(), logs
    results = read_all(Path("results/my $job.h5"))
    assert_same_results(results, mpiqueue.run(SWEEP))
    assert results.attributes["ranks"] == ranks


def test_an_array_of_mpi_tasks_beyond_max_array_size(job, monkeypatch):
    # A login profile may set these, and sbatch would prefer them to the script.
    monkeypatch.setenv("SBATCH_PARTITION", "nowhere")
    monkeypatch.setenv("SBATCH_ARRAY_INX", "0")
    flags = ("--tasks", 2, "--units-per-task", 1, "--throttle", 2, "--partition", "local")
    status, out, _ = job("submit", *flags)
    assert (status, "6 replications in 3 tasks" in out) == (0, True)
    Path("my $job.toml").write_text(JOB.replace("1e4", "5"))
    check_result(2)
    Path("my $job.toml").write_text(JOB)
    assert "Finished" in job("status")[1]


def test_a_cancelled_task_is_sent_again_alone(job):
    stall = "((SLURM_ARRAY_TASK_ID == 0)) || sleep 100"
    array = job("submit", "--units-per-task", 4, "--setup", stall)[1].split()[2].rstrip(":")
    wait_until(lambda: "done 4 running 2" in " ".join(job("status")[1].split()))
    assert "Nothing to submit" in job("submit")[1]
    call("scancel", f"{array}_1")
    wait_until(idle)
    assert f"Task {array}_1 (case 2, replications 2-3): cancelled" in job("status")[1]
    assert "2 replications in 1 task" in job("submit", "--launcher", "srun --mpi=pmi2")[1]
    check_result(1)


def test_a_task_requeues_itself_at_its_time_limit(job):
    # The shortest real limit is a minute, so in the first attempt squeue says that none is left.
    hurry = Path("hurry/squeue")
    hurry.parent.mkdir()
    hurry.write_text("#!/bin/sh\necho 0:00\n")
    hurry.chmod(0o755)
    job("submit", "--tasks", 2, "--setup", "((SLURM_RESTART_COUNT)) || PATH=$PWD/hurry:$PATH")
    check_result(2)
    log = Path("results/my $job.h5.parts/logs/1-0.log").read_text()
    assert log.index("stopped before the time limit") < log.index("Finished")


def test_a_rejected_sbatch_is_an_error(job):
    status, _, error = job("submit", "--partition", "nowhere")
    assert (status, error.count("\n"), idle()) == (1, 1, True)
    assert "invalid partition specified: nowhere" in error


@pytest.mark.parametrize(
    "words",
    [("--array=1-2", "array.sbatch"), ("--nodes=1", "--ntasks-per-node=2", "multi-node.sbatch")],
    ids=lambda words: words[-1],
)
def test_the_scripts_to_copy(job, monkeypatch, words):
    # SLURM would take the % in the folder's name for a pattern in its default log's path.
    monkeypatch.chdir("..")
    Path("my $job.toml").write_text(JOB)
    call("sbatch", *words[:-1], ROOT / "slurm" / words[-1], "my $job.toml")
    check_result(2)

"""Against a real SLURM: the one that slurm/local-cluster.sh starts, and never any other."""

import os
import pty
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from interrupting import assert_same_results
from support import ROOT, assert_same_result, command, environment

import mpiqueue
from mpiqueue import Network, Sweep, Tandem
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
    for partition in ("local", "short"):
        call("scancel", f"--partition={partition}")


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


@pytest.mark.parametrize(
    "allocation", [("salloc", "--mem=1G"), ("srun", "--mpi=pmi2", "--mem=1G")], ids=lambda x: x[0]
)
def test_submitting_from_inside_an_allocation(job, allocation):
    flags = ("--tasks", 2, "--launcher", "srun --mpi=pmi2", "--sbatch=--mem-per-cpu=500M")
    call(*allocation, sys.executable, "-m", "mpiqueue", "submit", "my $job.toml", *flags)
    check_result(2)


SMALL_RUN = f"{shlex.quote(sys.executable)} -m mpiqueue.tandem --queues 2 --customers 9 --force"


def test_one_process_needs_no_mpi(job):
    assert "on 1 rank" in call("srun", "--mpi=pmix", "-n1", "bash", "-c", SMALL_RUN)
    twice = call("srun", "--mpi=pmi2", "-n1", "bash", "-c", f"{SMALL_RUN} && {SMALL_RUN}")
    assert twice.count("on 1 rank") == 2


def test_commands_typed_at_the_shell_of_srun(job):
    # Only the first task has the terminal. The others' shells find no input, and end.
    launchers = ["", "srun --overlap --mpi=pmi2 -n 2", "SLURM_OVERLAP=1 mpirun -n 3"]
    typed = "; ".join(f"{x} {SMALL_RUN} >{i}.txt 2>&1 </dev/null" for i, x in enumerate(launchers))
    keyboard, terminal = pty.openpty()
    words = ["srun", "--mpi=pmi2", "-n", "4", "--pty", "bash", "--norc"]
    with subprocess.Popen(words, stdin=terminal, stdout=terminal, stderr=terminal) as shell:
        try:
            os.read(keyboard, 1)  # the prompt
            os.write(keyboard, f"{typed}; exit\n".encode())
            shell.wait(60)
        finally:
            shell.terminate()
            os.close(keyboard)
            os.close(terminal)
    for index in range(3):
        assert f" {index + 1} rank" in Path(f"{index}.txt").read_text()


def test_the_time_limit_fits_the_partition_however_it_is_chosen(job, monkeypatch):
    assert "--time=5\n" not in job("submit", "--dry-run")[1]
    assert "--time=5\n" in job("submit", "--dry-run", "--sbatch=--partition=short")[1]
    monkeypatch.setenv("SBATCH_PARTITION", "short")
    job("submit")
    check_result(1)


def test_a_job_that_can_never_start_is_explained_and_the_cure_works(job):
    job("submit", "--partition", "short", "--time", 60)
    wait_until(lambda: "cannot start (PartitionTimeLimit)" in job("status")[1])
    call(*job("submit")[1].partition("first run ")[2].partition(";")[0].split())
    assert "6 replications in 1 task" in job("submit", "--partition", "short")[1]
    check_result(1)


def test_a_signal_requeues_a_task_whose_launcher_is_a_script(job):
    # As Intel's mpirun is. The first attempt signals its own batch shell, as SLURM would.
    script = Path("launcher")
    script.write_text(
        '#!/bin/sh\n[ "$SLURM_RESTART_COUNT" ] || kill -USR1 "$SLURM_TASK_PID" $$\n'
        'mpirun -n 2 "$@" <&0\nexit $?\n'
    )
    script.chmod(0o755)
    assert "--signal=B:USR1@" in job("submit", "--dry-run")[1]
    job("submit", "--tasks", 2, "--launcher", "./launcher")
    check_result(2)
    log = Path("results/my $job.h5.parts/logs/1-0.log").read_text()
    assert log.index("stopped by SIGUSR1") < log.index("Finished")


def test_a_merge_submits_what_a_precision_still_needs(job):
    # These days are too long for a trial, so the job starts with 30 of them.
    keys = {"service": "exp:0.5", "servers": 9, "until": 71_000, "precision": "0.105%"}
    lines = [f"{key} = {value!r}\n" for key, value in {"model": "network", **keys}.items()]
    Path("my $job.toml").write_text("".join(lines))
    assert "30 replications" in job("submit", "--units-per-task", 7)[1]
    wait_until(idle)
    assert (
        "Submitted 8 replications" in Path("results/my $job.h5.parts/logs/1-merge.log").read_text()
    )
    assert_same_result(read_all(Path("results/my $job.h5"))[0], mpiqueue.run(Network(**keys)))

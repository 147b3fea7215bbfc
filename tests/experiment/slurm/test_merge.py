"""Shards, merging, and what `submit` sends, with a stand-in for SLURM."""

import json
import os
import shutil
import subprocess
from types import SimpleNamespace
from unittest import mock

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interrupting import assert_same_results, strides
from support import command, environment

import mpiqueue
from mpiqueue import Error, Network, Sweep, Tandem
from mpiqueue.cli import task
from mpiqueue.experiment.prepared import prepare_sweep
from mpiqueue.experiment.slurm import commands, packing
from mpiqueue.experiment.slurm.submission import Submission
from mpiqueue.parallel.group import Group
from mpiqueue.store.hdf5 import read_all

JOB = """\
model = "tandem"
arrivals = "exp:1"
service = "exp:0.5"
customers = 1000
replications = 4
stats = "percentiles"
out = "a.h5"
[sweep]
"service.mean" = [0.5, 0.6, 0.7]
"""
MODEL = Tandem(
    arrivals="exp:1", service="exp:0.5", customers=1000, replications=4, stats="percentiles"
)
GRID = {"service.mean": [0.5, 0.6, 0.7]}


@pytest.fixture
def job(here, capsys):
    (here / "j.toml").write_text(JOB)
    return lambda name, *flags: command(capsys, name, "j.toml", *flags)


@pytest.fixture
def cluster(here, monkeypatch):
    """Records the scripts, says what `states` holds, and runs a task when asked."""
    fake = SimpleNamespace(scripts=[], states={}, cancelled=[])

    def submit(script, *options):
        fake.scripts.append(" ".join([*options, script]))
        return str(len(fake.scripts))

    monkeypatch.setattr(commands, "submit", submit)
    monkeypatch.setattr(commands, "cancel", fake.cancelled.append)
    monkeypatch.setattr(commands, "states", lambda jobs: fake.states)
    monkeypatch.setattr(commands, "check_present", lambda: None)
    monkeypatch.setattr(commands, "ask", lambda *_: "")
    monkeypatch.setattr("mpiqueue.parallel.launch.world", Group)
    fake.path = lambda number: here / f"a.h5.parts/submission-{number}.json"
    fake.run = lambda number, *tasks: [task.main(fake.path(number), str(x)) for x in tasks]
    return fake


def test_merged_parts_equal_a_local_run(here, job):
    for part in (3, 5, 1, 2, 4, 3):
        assert job("run", "--part", f"{part}/5")[0] == 0
    assert len(list(here.glob("a.h5.parts/*"))) == 5
    assert job("merge")[0] == 0
    assert_same_results(read_all(here / "a.h5"), mpiqueue.run(Sweep(MODEL, grid=GRID)))
    assert "Already in" in job("merge")[1]
    assert "Already in" in job("run")[1]


@pytest.mark.parametrize("fault", ["another job", "repeats", "truncated", "damaged"])
def test_merge_refuses_a_bad_shard_by_name(here, job, fault):
    for part in ("1/2", "2/2"):
        job("run", "--part", part)
    bad = next(here.glob("a.h5.parts/shard-2of2*"))
    if fault == "another job":
        job("run", "--part", "1/1", "--seed", 2, "--out", "b.h5")
        shutil.copy(next(here.glob("b.h5.parts/*")), bad)
    elif fault == "repeats":
        bad = shutil.copy(bad, bad.with_name("copy.h5"))
    elif fault == "truncated":
        os.truncate(bad, bad.stat().st_size - 100)
    else:
        with h5py.File(bad, "r+") as file:
            file["tallies/bytes"][2000] ^= 1
    status, _, error = job("merge", "--partial")
    assert (status, bad.name in error, fault in error, error.count("\n")) == (2, True, True, 1)
    assert not (here / "a.h5").exists()


def test_a_partial_merge_is_marked_and_can_be_completed(here, job, capsys):
    for part in (1, 3, 4, 9, 10, 11, 12):
        job("run", "--part", f"{part}/12")
    status, _, error = job("merge")
    assert (status, "5 of 12 replications have not finished" in error) == (1, True)
    assert "Partial: 2 of 3 cases, with 5 replications still to run" in job("merge", "--partial")[1]
    partial, whole = read_all(here / "a.h5"), mpiqueue.run(Sweep(MODEL, grid=GRID))
    assert (partial.partial, partial.numbers) == (True, [1, 3])
    assert partial[0]["replication"].tolist() == [1, 3, 4]
    assert (partial[0]["departure"] == whole[0]["departure"][[0, 2, 3]]).all()
    shutil.rmtree(here / "a.h5.parts")
    with strides() as taken:
        job("run")
    assert (sum(taken), read_all(here / "a.h5").partial) == (5000, False)
    assert_same_results(read_all(here / "a.h5"), whole)


@given(
    replications=st.lists(st.integers(1, 30), min_size=1, max_size=5),
    room=st.integers(1, 50),
    most=st.integers(1, 9),
)
def test_tasks_and_parts_hold_each_replication_once(replications, room, most):
    cases = [{"replications": r, "customers": 7 * n + 1} for n, r in enumerate(replications)]
    prepared = prepare_sweep(Sweep(Tandem(), cases=cases))
    everything = [(x.case_id, r) for x in prepared.members for r in x.replications]
    wanted = [(member, member.replications) for member in prepared.members]
    tasks = packing.pack(wanted, lambda member: member.case.customers, room, most)
    assert len(tasks) <= most
    assert [(x.case_id, r) for task in tasks for x in task for r in x.replications] == everything
    parts = [packing.part_of(prepared, index + 1, most) for index in range(most)]
    assert [(x, r) for part in parts for x, (own,) in part.items() for r in own] == everything


def test_a_dry_run_prints_the_script_and_leaves_nothing(here, job, cluster):
    table = '[slurm]\npartition = "p"\naccount = "a b"\ntime = 02:00:00\nnodes = 2\ntasks = 8\n'
    table += 'launcher = "srun --mpi=pmix"\nsetup = ["module load x"]\nsbatch = "--mem=1G"\n'
    (here / "j.toml").write_text(JOB + table)
    flags = ("--dry-run", "--throttle", 2, "--units-per-task", 5, "--partition", "q")
    status, script, _ = job("submit", *flags)
    directives = {line[8:] for line in script.splitlines() if line.startswith("#SBATCH")}
    assert directives >= {"--array=0-2%2", "--partition=q", '--account="a b"', "--time=02:00:00"}
    assert directives >= {"--nodes=2", "--ntasks=8", "--mem=1G"}
    assert script.index("module load x") < script.index("\nsrun --mpi=pmix ")
    assert (status, cluster.scripts, os.listdir(here)) == (0, [], ["j.toml"])  # noqa: PTH208


def test_a_case_named_by_a_date_can_be_submitted(here, job, cluster):
    (here / "j.toml").write_text(JOB + "[[case]]\nname = 2024-01-31\n")
    assert (job("submit")[0], cluster.run(1, 0, "merge")) == (0, [0, 0])
    assert read_all(here / "a.h5")[0].swept["name"] == "2024-01-31"
    assert "Finished" in job("status")[1]


def test_small_units_share_a_task_and_a_precision_is_never_split(job, cluster):
    assert "--array=0-0\n" in job("submit", "--dry-run")[1]
    flags = ("--precision", "50%", "--customers", 1e6, "--units-per-task", 1)
    assert "--array=0-2\n" in job("submit", "--dry-run", *flags)[1]


def test_the_script_keeps_an_awkward_path_as_text(here, job, cluster):
    out = here / "a \\ 'b' \"$(touch c)\" %a\n#d" / "a.h5"
    job("submit", "--out", out)
    variables = environment(SLURM_ARRAY_TASK_ID="0")
    subprocess.run(["bash", "-c", cluster.scripts[0]], env=variables, check=True, timeout=60)
    assert "Finished" in (out.parent / "a.h5.parts/logs/1-0.log").read_text()
    assert job("merge", "--out", out)[0] == 0
    assert {path.name for path in here.iterdir()} == {"j.toml", out.parent.name}


def test_a_rejected_sbatch_is_an_error(here, job, cluster, monkeypatch):
    def reject(*_):
        raise Error("sbatch failed: invalid partition")

    monkeypatch.setattr(commands, "submit", reject)
    assert job("submit") == (1, "", "error: sbatch failed: invalid partition\n")
    assert "missing        12" in job("status")[1]


def test_status_and_submitting_again(here, job, cluster):
    job("submit", "--units-per-task", 2, "--replications", 5)
    cluster.run(1, 0)
    with strides(at=3):
        assert cluster.run(1, 5) == [75]
    states = {"1_1": "RUNNING", "1_2": "PENDING", "1_3": "TIMEOUT", "1_4": "FAILED", "2": "PENDING"}
    cluster.states |= {name: commands.State(state) for name, state in states.items()}
    (here / "a.h5.parts/logs/1-4.log").write_text("error: out of memory\nsrun: exit 1\n")
    text = " ".join(job("status")[1].split())
    assert "done 2 running 2 in 1 task of array 1 queued 2 in 1 task of array 1 failed 9" in text
    assert "Task 1_3 (case 2, replications 2-3): out of time" in text
    assert "Task 1_4 (case 2, replications 4-5): out of memory; see" in text
    assert "SLURM is still working" in job("run", "--replications", 5)[2]
    assert "another version of this job" in job("submit", "--seed", 2)[2]

    assert "9 replications in 1 task" in job("submit", "--replications", 5)[1]
    assert cluster.scripts[-1].startswith("--dependency=afterany:1:3 ")
    assert cluster.cancelled == ["2"]
    with strides() as taken:
        assert cluster.run(1, 1, 2) + cluster.run(2, 0, "merge") == [0] * 4
    assert 12_000 < sum(taken) < 13_000
    expected = mpiqueue.run(Sweep(MODEL.replace(replications=5), grid=GRID))
    assert_same_results(read_all(here / "a.h5"), expected)


def test_more_replications_after_a_merge_and_a_forced_run(here, job, cluster):
    job("submit")
    cluster.run(1, 0, "merge")
    assert "Nothing to submit" in job("submit")[1]
    assert "6 replications in 1 task" in job("submit", "--replications", 6)[1]
    assert cluster.run(2, 0, "merge") == [0, 0]
    expected = mpiqueue.run(Sweep(MODEL.replace(replications=6), grid=GRID))
    assert_same_results(read_all(here / "a.h5"), expected)
    assert "12 replications in 1 task" in job("submit", "--force")[1]
    os.utime(here / "a.h5", (0, 0))
    assert "failed         12" in job("status")[1]
    assert cluster.run(3, 0, "merge") == [0, 0]
    assert read_all(here / "a.h5")[0].attributes["replications"] == 4


def test_queued_tasks_ignore_the_job_file_but_notice_a_changed_trace(here, job, cluster, capsys):
    (here / "t.csv").write_text("a\n1\n2\n")
    (here / "j.toml").write_text('model = "tandem"\nservice = "trace:t.csv,column=a"\nout = "a.h5"')
    job("submit")
    (here / "j.toml").write_text("nonsense")
    (here / "t.csv").write_text("a\n1\n30\n")
    assert cluster.run(1, 0) == [2]
    assert "t.csv has changed since the job was submitted" in capsys.readouterr().err
    (here / "t.csv").write_text("a\n1\n2\n")
    assert cluster.run(1, 0, "merge") == [0, 0]
    assert read_all(here / "a.h5")[0].estimate("makespan").estimate == 3
    assert Submission.read(cluster.path(1)).array == "1"


DAYS = """\
model = "network"
service = "exp:0.5"
until = 30
precision = "9%"
out = "a.h5"
[sweep]
"service.mean" = [0.1, 0.5]
"""


@pytest.fixture
def days(here, monkeypatch):
    """A job that is planned at 30 replications a case, and the result of its local run."""
    monkeypatch.setattr("mpiqueue.network.general.replications._SERVICES", 1)
    (here / "j.toml").write_text(DAYS)
    model = Network(service="exp:0.5", until=30, precision="9%")
    local = mpiqueue.run(Sweep(model, grid={"service.mean": [0.1, 0.5]}))
    first, second = (case.attributes["replications"] for case in local)
    assert first == 30 and second > 48
    return local


def run_last(cluster, number):
    """Run the array and the merge of a submission, and give the merge's exit status."""
    cluster.run(number, *range(len(Submission.read(cluster.path(number)).tasks)))
    return cluster.run(number, "merge")[0]


def test_a_merge_job_runs_small_steps_towards_a_precision(here, job, cluster, days):
    job("submit")
    assert (run_last(cluster, 1), len(cluster.scripts)) == (0, 2)
    assert_same_results(read_all(here / "a.h5"), days)


def test_a_merge_job_that_runs_out_of_time_submits_the_rest(here, job, cluster, days):
    job("submit")
    cluster.run(1, 0)
    with (
        mock.patch.object(commands, "watch_time_limit") as watch,
        strides(10**7, at=1, act=lambda: setattr(watch.call_args.args[0], "deadline", 0)),
    ):
        assert cluster.run(1, "merge") == [0]
    assert Submission.read(cluster.path(2)).checkpoints[0]
    assert run_last(cluster, 2) == 0
    assert_same_results(read_all(here / "a.h5"), days)


def test_a_submission_of_the_first_release_is_still_merged(here, job, cluster):
    job("submit")
    fields = json.loads(cluster.path(1).read_text())
    later = ("job_file", "cluster", "command")
    cluster.path(1).write_text(json.dumps({x: fields[x] for x in fields if x not in later}))
    assert run_last(cluster, 1) == 0
    assert "Finished" in job("status")[1]


def test_a_merge_job_submits_large_steps(here, job, cluster, days):
    job("submit", "--units-per-task", 9, "--partition", "it's mine")
    cluster.run(1, *range(7))
    cluster.states["2"] = commands.State("RUNNING")
    assert "job 2 will add the missing" in job("status")[1]
    assert "needs at least 8 replications beyond these 60" in job("merge")[2]
    # It runs the step of 8 itself, and submits that of 10.
    assert cluster.run(1, "merge") == [0]
    assert (cluster.cancelled, (here / "a.h5").exists()) == ([], False)
    assert '--partition="it\'s mine"' in cluster.scripts[2] and "=0-1\n" in cluster.scripts[2]
    assert cluster.scripts[3].startswith("--dependency=afterany:3 ")
    cluster.states |= dict.fromkeys("34", commands.State("PENDING"))
    assert "done 68 running 0 queued 10" in " ".join(job("status")[1].split())
    assert "Nothing to submit" in job("submit")[1]
    assert "partial" in job("merge", "--partial")[1]
    cluster.states.clear()

    # Neither a merge that is started again, nor one whose array has failed, submits anything.
    assert cluster.run(1, "merge") + cluster.run(2, "merge") == [1, 1]
    assert (len(cluster.scripts), "failed         10" in job("status")[1]) == (4, True)
    number = 2
    while cluster.path(number).exists():
        assert run_last(cluster, number) == 0
        number += 1
    assert_same_results(read_all(here / "a.h5"), days)
    assert "Finished" in job("status")[1]


def test_a_merge_job_that_may_not_submit_says_what_to_type(here, job, cluster, days, capsys):
    job("submit", "--units-per-task", 7)
    with mock.patch.object(commands, "submit", side_effect=Error("Access/permission denied")):
        assert run_last(cluster, 1) == 1
    typed = f"cd {here} && mpiqueue submit j.toml --units-per-task 7\n"
    error = capsys.readouterr().err
    assert "permission denied" in error and error.endswith(typed)
    assert job("status")[1].endswith(typed)
    assert "8 replications in 2 tasks" in job("submit", "--units-per-task", 7)[1]
    assert cluster.run(2, 0) == [0]
    assert "Resumed" in job("run")[1]
    assert_same_results(read_all(here / "a.h5"), days)

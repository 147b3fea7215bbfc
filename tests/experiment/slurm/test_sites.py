"""What one node cannot show: accounts and other clusters. Scripts stand in for SLURM's commands,
and answer in the forms of SLURM 22.05."""

import os
import time
from pathlib import Path

import pytest
from support import command

from mpiqueue.experiment.settings import Cluster
from mpiqueue.experiment.slurm import advice, commands, limits
from mpiqueue.experiment.stop import StopRequest

JOB = 'model = "tandem"\nqueues = 1\ncustomers = 9\nreplications = 800\n'
COMMANDS = {
    "sbatch": 'cat >/dev/null; env >env.txt; echo "$(grep -c ^sbatch calls.txt);west"',
    "scontrol": """case "$*" in
        *config*) printf 'ClusterName = here\\nMaxArraySize = 1001\\n';;
        *short*) echo 'PartitionName=short AllowQos=ALL QoS=part MaxTime=00:05:00';;
        *) echo 'PartitionName=main AllowQos=ALL QoS=N/A';; esac""",
    "sinfo": "printf 'main* infinite\\nshort 5:00\\n'",
    "sacctmgr": """case "$*" in
        *account=lab*) printf '||20|90|00:08:00|normal|normal\\nme||20||00:08:00|normal|normal\\n';;
        *account=big*) printf '|||50|||\\nme|||||normal|normal\\n';;
        *' user '*) echo lab;;
        *' qos '*) printf 'normal|||||\\npart|7||||\\ndebug|5|||00:04:00|\\n'
            printf 'wide|60||||OverPartQOS\\n';; esac""",
    "squeue": """case "$*" in
        *--account=*) printf '1_0\\n1_1\\n2\\n';;
        *--clusters=west*--jobs*) printf 'CLUSTER: west\\n1_0|PENDING|%s\\n2|PENDING|%s\\n' \
            "${ARRAY:-Priority}" "${MERGE:-Dependency}";;
        *--jobs*) echo 'Invalid job id specified' >&2; exit 1;; esac""",
    "sacct": "",
    "scancel": "",
}


def stand_in(name, body):
    Path("bin", name).write_text(f'#!/bin/sh\necho "{name} $*" >>calls.txt\n{body}\n')
    Path("bin", name).chmod(0o755)


@pytest.fixture(autouse=True)
def job(here, monkeypatch, capsys):
    Path("bin").mkdir()
    for name, body in COMMANDS.items():
        stand_in(name, body)
    monkeypatch.setenv("PATH", f"{here}/bin:{os.environ['PATH']}")
    monkeypatch.setattr(limits, "_user", lambda: "me")
    Path("j.toml").write_text(JOB)
    return lambda name, *flags: command(capsys, name, "j.toml", *flags)


@pytest.mark.parametrize(
    ("request_", "tasks", "minutes"),
    [
        ({}, 20 - 3 - 1, 8),  # less the jobs in the queue, and the merge
        ({"sbatch": "--qos=debug"}, 5 - 1, 4),
        ({"partition": "short"}, 7 - 1, 5),
        ({"partition": "main", "sbatch": "--part=short"}, 7 - 1, 5),
        ({"partition": "short", "sbatch": "--qos=wide"}, 60 - 1, 5),
        ({"account": "big"}, 50 - 3 - 1, None),
    ],
)
def test_the_limits_of_the_accounts(request_, tasks, minutes):
    assert limits.limits_for(Cluster(**request_)) == (tasks, minutes and 60 * minutes)


def test_an_array_keeps_within_them(job, monkeypatch):
    monkeypatch.setenv("SBATCH_QOS", "debug")
    script = job("submit", "--dry-run", "--units-per-task", 1)[1]
    assert "--array=0-3\n" in script and "--time=4\n" in script


def test_a_limit_that_cannot_be_read_gets_its_cure(job):
    stand_in("sacctmgr", "exit 1")
    stand_in("sbatch", "echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1")
    status, _, error = job("submit", "--units-per-task", 1)
    assert status == 1
    assert "800 tasks counts as a job" in error and "--units-per-task" in error


def test_jobs_on_another_cluster_are_followed_there(job, monkeypatch):
    assert "array 1 on west" in job("submit", "--sbatch=--clusters=east,west")[1]
    calls = Path("calls.txt").read_text()
    assert "sbatch --parsable --dependency=afterany:1 --clusters=west\n" in calls
    assert "queued 800 in 1 task of array 1 on west" in " ".join(job("status")[1].split())
    assert "Nothing to submit" in job("submit")[1]
    assert "scancel --clusters=west 1" in job("run")[2]

    monkeypatch.setenv("MERGE", "QOSMinGRES")
    assert "Job 2 on west cannot start (QOSMinGRES)" in job("status")[1]
    job("submit", "--replications", 900)
    assert Path("calls.txt").read_text().endswith("scancel --clusters=west 2\n")


@pytest.mark.parametrize("inside", [True, False])
def test_only_settings_pass_from_an_allocation_to_the_job(job, monkeypatch, inside):
    settings = {"SLURM_CONF", "PMIX_MCA_gds", "I_MPI_PMI_LIBRARY", "SBATCH_QOS"}
    others = {"SLURM_MEM_PER_NODE", "SLURM_CPU_BIND", "PMI_FD", "PMIX_SERVER_URI2"}
    for name in settings | others | ({"SLURM_JOB_ID"} if inside else set()):
        monkeypatch.setenv(name, "1")
    job("submit")
    passed = {line.partition("=")[0] for line in Path("env.txt").read_text().splitlines()}
    assert passed & (settings | others) == (settings if inside else settings | others)


@pytest.mark.parametrize(
    ("squeue", "stops"), [("exit 1", True), ("echo 1:00:00", False), ("echo UNLIMITED", False)]
)
def test_the_end_time_serves_when_squeue_fails(monkeypatch, squeue, stops):
    stand_in("squeue", squeue)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time())))
    commands.watch_time_limit(request := StopRequest())
    assert request.raised() == stops


def test_times_in_each_of_slurm_s_forms():
    texts = ["5", "5:07", "2:05:07", "1-2", "1-2:05", "1-02:05:07", "infinite", ""]
    assert list(map(commands.seconds, texts)) == [300, 307, 7507, 93600, 93900, 93907, None, None]


def test_only_reasons_that_waiting_cannot_cure_are_explained():
    never = "QOSMaxWallDurationPerJobLimit AssocMaxCpuPerJobLimit QOSMaxGRESPerJob PartitionConfig"
    assert all(map(advice.why_blocked, [*never.split(), "launch failed requeued held"]))
    passing = "None Priority Resources Dependency BeginTime JobArrayTaskLimit AssocGrpCpuLimit "
    passing += "QOSMaxJobsPerUserLimit QOSMaxCpuPerUserLimit AssocGrpCPURunMinutesLimit"
    assert not any(map(advice.why_blocked, passing.split()))

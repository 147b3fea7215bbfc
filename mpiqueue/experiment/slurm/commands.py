"""All that calls SLURM's commands."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from mpiqueue.core.errors import Error, InputError
from mpiqueue.experiment.stop import StopRequest

#: The states of a job that has left the queue.
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}
#: The options of sbatch whose variable SBATCH_... is not named after them.
_VARIABLES = {"array": "ARRAY_INX", "mem": "MEM_PER_NODE", "time": "TIMELIMIT"}
#: SLURM's own default for MaxArraySize.
_USUAL_ARRAY_SIZE = 1001


class State(NamedTuple):
    name: str  #: as SLURM spells it
    reason: str = ""

    @property
    def queued(self) -> bool:
        """Whether it is running or still may."""
        return self.name not in _ENDED


def _environment(script: str) -> dict[str, str]:
    """Without a user's defaults that would hide jobs from squeue, or override the script's own
    directives, as sbatch lets them."""
    options = re.findall(r"^#SBATCH --([\w-]+)", script, re.MULTILINE)
    own = {f"SBATCH_{_VARIABLES.get(x, x.upper().replace('-', '_'))}" for x in options}
    return {k: v for k, v in os.environ.items() if k not in own and not k.startswith("SQUEUE_")}


def _call(*words: str, script: str = "", timeout: float = 120) -> str:
    try:
        done = subprocess.run(
            words,
            input=os.fsencode(script),
            capture_output=True,
            timeout=timeout,
            env=_environment(script),
            check=False,
        )
    except FileNotFoundError:
        raise Error(f"{words[0]} was not found; run this on a SLURM cluster") from None
    except subprocess.TimeoutExpired:
        raise Error(f"{words[0]} gave no answer in {timeout:.0f} s") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").replace(f"{words[0]}: error: ", "").split("\n")
        cause = "; ".join(filter(None, lines)) or f"exit status {done.returncode}"
        raise Error(f"{words[0]} failed: {cause}")
    return done.stdout.decode(errors="replace")


def _ask(*words: str) -> str:
    """An answer that one can do without."""
    try:
        return _call(*words, timeout=20)
    except Error:
        return ""


def check_present() -> None:
    if shutil.which("sbatch") is None:
        raise Error("sbatch was not found; submit from a SLURM cluster, or use mpiqueue run here")


def submit(script: str, *options: str) -> str:
    """The new job's id."""
    answer = _call("sbatch", "--parsable", *options, script=script)
    if not (found := re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)):
        raise Error(f"sbatch gave no job id: {answer.strip()}")
    return found[1]


def cancel(job: str) -> None:
    _ask("scancel", job)


def states(jobs: list[str]) -> dict[str, State]:
    """What the controller knows of some jobs, by id, or by JOB_INDEX for an array's tasks."""
    if not jobs:
        return {}
    try:
        options = ("--noheader", "--array", "--states=all", "--format=%i|%T|%r")
        lines = _call("squeue", *options, f"--jobs={','.join(jobs)}").splitlines()
    except Error as error:
        if "Invalid job id" not in str(error) and "was not found" not in str(error):
            raise
        return {}  # it ended long ago, or these files were copied from the cluster
    rows = (line.strip().split("|") for line in lines)
    return {row[0]: State(*row[1:]) for row in rows if len(row) == 3}


def history(jobs: list[str]) -> dict[str, State]:
    """The states of some past jobs, from the accounts if the cluster keeps them."""
    options = ("--noheader", "--parsable2", "--allocations", "--format=JobID,State")
    lines = _ask("sacct", *options, f"--jobs={','.join(jobs)}").splitlines() if jobs else []
    rows = (re.match(r"([\d_]+)\|(\w+)", line) for line in lines)
    return {row[1]: State(row[2]) for row in rows if row}


def largest_array() -> int:
    text = _ask("scontrol", "show", "config")
    sizes = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", text)
    return min(map(int, sizes), default=_USUAL_ARRAY_SIZE)


def longest_time(partition: str | None) -> float | None:
    """The time limit, in seconds, of a partition or of the default one."""
    rows = [line.split() for line in _ask("sinfo", "--noheader", "--format=%P %l").splitlines()]
    limits = [
        _seconds(row[-1])
        for row in rows
        if row and (row[0].rstrip("*") in partition.split(",") if partition else "*" in row[0])
    ]
    return min(filter(None, limits), default=None)


def _seconds(text: str) -> float | None:
    """From [DAYS-][HOURS:]MINUTES:SECONDS."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text.strip())):
        return None
    return sum(int(x or 0) * y for x, y in zip(found.groups(), (86400, 3600, 60, 1), strict=True))


def watch_time_limit(stop_request: StopRequest) -> None:
    """Ask for a stop before the end of the SLURM job that this process is in, if any."""
    if job := os.environ.get("SLURM_JOB_ID"):
        # The id of an array's last task is also that of the whole array.
        array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
        name = f"{array}_{task}" if array and task else job
        left = _seconds(_ask("squeue", "--noheader", "--format=%L", f"--jobs={name}"))
        if left is not None:
            stop_request.expect_end(left)


def refuse_while_queued(arrays: list[str], out: Path) -> None:
    """Raise InputError if the tasks of some arrays may still write parts of a file."""
    queued = {name.partition("_")[0] for name, state in states(arrays).items() if state.queued}
    if queued:
        cure = f"wait for it, or end it with scancel {' '.join(sorted(queued))}"
        raise InputError(f"SLURM is still working towards {out}; {cure}")

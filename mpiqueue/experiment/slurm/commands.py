"""All that calls SLURM's commands."""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from mpiqueue.core.errors import Error, InputError
from mpiqueue.experiment.slurm import ids
from mpiqueue.experiment.stop import StopRequest

#: The states of a job that has left the queue.
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}
#: The options of sbatch whose variable SBATCH_... is not named after them.
_VARIABLES = {"array": "ARRAY_INX", "mem": "MEM_PER_NODE", "time": "TIMELIMIT"}
#: What a job or a launcher leaves in the environment of what it starts,
_INHERITED = re.compile(r"SLURMD?_|SRUN_DEBUG|PMIX?_|OMPI_COMM_WORLD_|MV2_COMM_WORLD_|MPI_LOCAL")
#: and the settings among those names, which are the site's or the user's.
_SETTINGS = re.compile(r"SLURM_(CONF|CLUSTERS$|JWT$)|PMIX_(MCA_|INSTALL_PREFIX$)")


class State(NamedTuple):
    name: str  #: as SLURM spells it
    reason: str = ""

    @property
    def queued(self) -> bool:
        """Whether it is running or still may."""
        return self.name not in _ENDED


def _environment(script: str) -> dict[str, str]:
    """The environment for one of SLURM's commands, which sbatch passes on to the job.

    It lacks a user's defaults that would hide jobs or partitions, or that sbatch would prefer to
    the script's own directives. Inside an allocation it also lacks all that describes that
    allocation, which srun and MPI would take for the new job's.
    """
    options = re.findall(r"^#SBATCH --([\w-]+)", script, re.MULTILINE)
    dropped = {f"SBATCH_{_VARIABLES.get(x, x.upper().replace('-', '_'))}" for x in options}
    dropped |= {x for x in os.environ if x.startswith(("SQUEUE_", "SINFO_"))}
    if any(x in os.environ for x in ("SLURM_JOB_ID", "SLURM_JOBID", "PMI_RANK", "PMIX_RANK")):
        dropped |= {x for x in os.environ if _INHERITED.match(x) and not _SETTINGS.match(x)}
        if "SLURM_STEP_ID" not in os.environ:  # only srun sets this; otherwise it is a setting
            dropped.discard("SLURM_MPI_TYPE")
    return {name: value for name, value in os.environ.items() if name not in dropped}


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


def ask(*words: str) -> str:
    """An answer that one can do without."""
    try:
        return _call(*words, timeout=20)
    except Error:
        return ""


def check_present() -> None:
    if shutil.which("sbatch") is None:
        raise Error("sbatch was not found; submit from a SLURM cluster, or use mpiqueue run here")


def submit(script: str, *options: str) -> str:
    """The new job's id, with its cluster's name if sbatch gives one."""
    answer = _call("sbatch", "--parsable", *options, script=script)
    if not (found := re.search(r"^\d+(;\S+)?$", answer, re.MULTILINE)):
        raise Error(f"sbatch gave no job id: {answer.strip()}")
    return found[0]


def cancel(job: str) -> None:
    number, cluster = ids.split(job)
    ask("scancel", *ids.flags(cluster), number)


def states(jobs: list[str]) -> dict[str, State]:
    """What the controllers know of some jobs, by their ids or those of an array's tasks."""
    options = ("--noheader", "--array", "--states=all", "--format=%i|%T|%r")
    found: dict[str, State] = {}
    for cluster, numbers in ids.by_cluster(jobs).items():
        try:
            text = _call("squeue", *ids.flags(cluster), *options, f"--jobs={','.join(numbers)}")
        except Error as error:
            if "Invalid job id" not in str(error) and "was not found" not in str(error):
                raise
            continue  # they ended long ago, or these files were copied from the cluster
        rows = (line.strip().split("|") for line in text.splitlines())
        found |= {ids.on(cluster, row[0]): State(*row[1:]) for row in rows if len(row) == 3}
    return found


def history(jobs: list[str]) -> dict[str, State]:
    """The states of some past jobs, from the accounts if the cluster keeps them."""
    options = ("--noheader", "--parsable2", "--allocations", "--format=JobID,State")
    found: dict[str, State] = {}
    for cluster, numbers in ids.by_cluster(jobs).items():
        text = ask("sacct", *ids.flags(cluster), *options, f"--jobs={','.join(numbers)}")
        rows = re.findall(r"^([\d_]+)\|(\w+)", text, re.MULTILINE)
        found |= {ids.on(cluster, number): State(state) for number, state in rows}
    return found


def seconds(text: str) -> float | None:
    """A time in any of SLURM's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. None if unlimited."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text.strip())):
        return None
    parts = list(map(int, found[2].split(":")))
    units = (3600, 60, 1) if found[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(found[1] or 0) + sum(x * y for x, y in zip(parts, units, strict=False))


def watch_time_limit(stop_request: StopRequest) -> None:
    """Ask for a stop before the end of the SLURM job that this process is in, if any.

    squeue knows of a limit that was changed after the start. SLURM_JOB_END_TIME, which older
    versions of SLURM lack, serves when the controller does not answer.
    """
    if job := os.environ.get("SLURM_JOB_ID"):
        # The id of an array's last task is also that of the whole array.
        array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
        name = f"{array}_{task}" if array and task else job
        answer = ask("squeue", "--noheader", "--format=%L", f"--jobs={name}").split()[-1:]
        left, end = seconds("".join(answer)), os.environ.get("SLURM_JOB_END_TIME", "")
        if not answer and end.isdigit():
            left = max(int(end) - time.time(), 0)
        if left is not None:
            stop_request.expect_end(left)


def refuse_while_queued(arrays: list[str], out: Path) -> None:
    """Raise InputError if the tasks of some arrays may still write parts of a file."""
    queued = {ids.array_of(name) for name, state in states(arrays).items() if state.queued}
    if queued:
        cure = f"wait for it, or end it with {ids.cancelling(queued)}"
        raise InputError(f"SLURM is still working towards {out}; {cure}")

"""The batch scripts of an array and of its merge."""

import math
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

from mpiqueue.experiment.settings import Cluster
from mpiqueue.experiment.slurm import commands
from mpiqueue.experiment.slurm.submission import Submission
from mpiqueue.experiment.stop import REQUEUE

# A signal reaches the task through a file, because a launcher may not pass it on: Intel's mpirun is
# a shell script, which would die of it. For the same reason the launcher starts with the signals
# ignored. It runs in the background, as the shell runs no trap during a foreground command.
_BEFORE_SETUP = """\
stop={stop}
rm -f "$stop"
trap 'echo USR1 >"$stop"; signalled=1' USR1
"""
_TASK = """\
trap 'echo TERM >"$stop"; signalled=1' TERM
(
trap '' USR1 TERM
{command}
) &
run=$!
signalled=1
while ((signalled)); do signalled=0; wait $run; status=$?; done
rm -f "$stop"

# The run has saved its work before the time limit: queue this task again.
if ((status == {requeue})); then
    scontrol requeue "${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID"
fi
exit $status
"""


def array_script(submission: Submission, cluster: Cluster, name: str, seconds: float) -> str:
    throttle = f"%{cluster.throttle}" if cluster.throttle else ""
    limit = cluster.time or math.ceil(seconds / 60)
    options = {
        "job-name": name,
        "array": f"0-{len(submission.tasks) - 1}{throttle}",
        "nodes": cluster.nodes or 1,
        "ntasks": cluster.ranks,
        "time": limit,
        "signal": f"B:USR1@{_warning(commands.seconds(str(limit)) or math.inf)}",
    }
    stop = submission.stop_file("%a")
    name = stop.name.replace("%a", "$SLURM_ARRAY_TASK_ID")
    first = _BEFORE_SETUP.format(stop=f'{shlex.quote(str(stop.parent))}/"{name}"')
    words = [_launcher(cluster), _task(submission), '"$SLURM_ARRAY_TASK_ID"']
    body = _TASK.format(command=" ".join(filter(None, words)), requeue=REQUEUE)
    return _script(submission, cluster, options, "%a", body, first)


def _warning(limit: float) -> int:
    """Seconds before the time limit for SLURM's own signal, in case the task cannot find the limit
    out. SLURM may send it up to a minute sooner, so it must be late enough for a short task."""
    return int(min(max(limit / 20, 10), 120))


def merge_script(submission: Submission, cluster: Cluster, name: str, seconds: float) -> str:
    options = {"job-name": f"{name}-merge", "ntasks": 1, "time": math.ceil(seconds / 60)}
    return _script(submission, cluster, options, "merge", f"exec {_task(submission)} merge\n")


def _task(submission: Submission) -> str:
    return shlex.join([sys.executable, "-m", "mpiqueue.cli.task", str(submission.path)])


def _launcher(cluster: Cluster) -> str:
    if cluster.launcher is not None or cluster.ranks == 1:
        return cluster.launcher or ""
    # The mpich extra's is beside Python. Any other may need the set-up lines to be found.
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return shlex.join([mpirun, "-n", str(cluster.ranks)])


def _script(
    submission: Submission,
    cluster: Cluster,
    own: dict[str, object],
    log: str,
    body: str,
    first: str = "",
) -> str:
    folder, name = str(submission.log(log).parent), submission.log(log).name
    # SLURM fills in no %a if the path has a backslash, and a directive has only one line.
    plain = "\\" not in folder and folder.isprintable()
    options = own | {
        "partition": cluster.partition,
        "account": cluster.account,
        "output": f"{folder.replace('%', '%%')}/{name}" if plain else os.devnull,
        "open-mode": "append",
    }
    pairs = [(f"--{key}", "=", str(value)) for key, value in options.items() if value is not None]
    pairs += [option.partition("=") for option in ("--requeue", *cluster.sbatch)]
    lines = ["#!/usr/bin/env bash"]
    lines += [f"#SBATCH {key}{equals}{_quoted(value)}" for key, equals, value in pairs]
    lines.append("")
    if not plain:
        name = name.replace("%a", "$SLURM_ARRAY_TASK_ID")
        lines.append(f'exec >>{shlex.quote(folder)}/"{name}" 2>&1')
    lines += [first] * bool(first)
    if cluster.setup:
        lines += ["set -e", *cluster.setup, "set +e", ""]
    return "\n".join([*lines, body])


def _quoted(value: str) -> str:
    """A value in a directive, which sbatch reads by rules of its own."""
    if re.fullmatch(r"[\w%./:,+@-]*", value):
        return value
    return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'

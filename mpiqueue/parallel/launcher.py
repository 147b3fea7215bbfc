"""What the launcher says of this process, and ending its job. It imports neither MPI nor NumPy."""

import contextlib
import functools
import os
import re
import signal
import sys
import time
from importlib import import_module
from pathlib import Path
from types import TracebackType

from mpiqueue.core.errors import Error

#: Each launcher's variables for the size of the job and this process's rank. An inner launcher
#: comes before one that it may run within, and whose variables it then inherits. SLURM_NTASKS is
#: not here: a batch script has that too, and may well run a single process.
_LAUNCHERS = {
    "Open MPI's mpirun": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    "MVAPICH's mpirun_rsh": ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    "PMI": ("PMI_SIZE", "PMI_RANK"),
    "srun": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
}
#: Only Hydra, the mpirun of MPICH and Intel MPI, sets this beside PMI's variables.
_HYDRA = "MPI_LOCALNRANKS"
#: Signs of a launcher that may not give the size, such as Cray's and IBM's; and PMI's and PMIx's.
_OTHERS = re.compile(r"(PALS|ALPS|JSM|MPIRUN|MPT|MPI|MP|FLUX)_\w*(RANK|APP_PE|CHILD|ENVIRONMENT)")
_PROTOCOLS = ("PMI_RANK", "PMI_FD", "PMI_PORT", "PMIX_RANK", "PMIX_NAMESPACE")
_SHELLS = {"sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish"}
#: Seconds for a launcher to pass a message on, before an abort ends the job.
FORWARDING = 0.3
#: Seconds that a failed rank waits for the others to start MPI, so that it can abort them.
_LONGEST_START = 30

_has_run = False


def _found() -> str | None:
    """The launcher that started this process, if it is one of those known."""
    for name, (size, _) in _LAUNCHERS.items():
        if os.environ.get(size, "").isdigit():
            from_srun = name == "srun" or (name == "PMI" and _HYDRA not in os.environ)
            return None if from_srun and _in_srun_shell() else name
    return None


def launched() -> tuple[int, int]:
    """This process's rank and the job's size, in the launcher's words."""
    if (found := _found()) is None:
        return 0, 1
    size, rank = (os.environ.get(variable, "") for variable in _LAUNCHERS[found])
    return int(rank) if rank.isdigit() else 0, int(size)


def name() -> str | None:
    """The launcher, for people."""
    found = _found()
    if found == "PMI" and _HYDRA in os.environ:
        return "Hydra (the mpirun of MPICH and Intel MPI)"
    if found in ("PMI", "srun") and "SLURM_STEP_NUM_TASKS" in os.environ:
        protocol = "pmi2" if found == "PMI" else "pmix" if "PMIX_RANK" in os.environ else None
        return f"srun, through {protocol}" if protocol else "srun"
    return found


def alone() -> bool:
    """Whether this process is the whole job, and so has no need of MPI."""
    found = _found()
    if found not in (None, "srun"):
        return launched()[1] == 1
    if launched()[1] > 1 or any(map(_OTHERS.match, os.environ)):
        return False
    # Without a size, only MPI can tell, unless the signs are those of srun's own step.
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        return os.environ.get("PMIX_NAMESPACE", "slurm").startswith("slurm")
    return not any(variable in os.environ for variable in _PROTOCOLS)


def _in_srun_shell() -> bool:
    """Whether this command was typed at the shell of `srun --pty`. That shell has the variables of
    a step with many tasks, but what is typed there runs once.

    A further srun from that shell passes SLURM_PTY_PORT on, so look for an interactive shell
    between this process and the one that SLURM started.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    task, process = os.environ.get("SLURM_TASK_PID"), str(os.getpid())
    if task is None:
        return True
    with contextlib.suppress(OSError):
        while process != task:
            process = Path("/proc", process, "stat").read_text().rpartition(")")[2].split()[1]
            command = os.fsdecode(Path("/proc", process, "cmdline").read_bytes())
            program, *words = command.rstrip("\0").split("\0")
            scripted = any(not x.startswith("-") for x in words) and "-i" not in words
            if Path(program).name.lstrip("-") in _SHELLS and not scripted:
                return True
    return False


def note_run() -> None:
    """Record that this process has finished a run, which no other rank is waiting for now."""
    global _has_run
    _has_run = True


@functools.cache
def end_job_on_failure() -> None:
    """Make a script that dies on one rank end the job, as when its model is invalid there.

    Otherwise that rank would wait in MPI_Finalize, and the others in `run`, for ever. After a run,
    only mpiqueue's own errors do so: rank 0 may be busy with the result, and should finish.
    """
    if alone():
        return
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        awaited = not error.shared if isinstance(error, Error) else not _has_run
        if awaited and not hasattr(sys, "ps1") and not sys.flags.inspect:
            _end_job(start_mpi=isinstance(error, Error))

    sys.excepthook = hook


def _end_job(*, start_mpi: bool) -> None:
    """Abort through MPI. If it has not started here, the other ranks may be waiting for that."""
    sys.stdout.flush()
    sys.stderr.flush()
    if start_mpi and "mpi4py.MPI" not in sys.modules:
        # If they never start it, the alarm ends this process.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_LONGEST_START)
        with contextlib.suppress(ImportError, RuntimeError):
            import_module("mpi4py.MPI")
        signal.alarm(0)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        time.sleep(FORWARDING)
        mpi.COMM_WORLD.Abort(1)

"""What the launcher says of this process, and ending its job. It imports neither MPI nor NumPy."""

import contextlib
import functools
import os
import signal
import sys
import time
from importlib import import_module
from types import TracebackType

from mpiqueue.core.errors import Error

# Not SLURM_NTASKS: a batch script has that too, and may well run a single process.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
#: Seconds for a launcher to pass a message on, before an abort ends the job.
FORWARDING = 0.3
#: Seconds that a failed rank waits for the others to start MPI, so that it can abort them.
_LONGEST_START = 30

_has_run = False


def launched() -> tuple[int, int]:
    """This process's rank and the job's size, in the launcher's words."""
    for size, rank in zip(_SIZES, _RANKS, strict=True):
        if os.environ.get(size, "").isdigit():
            text = os.environ.get(rank, "")
            return int(text) if text.isdigit() else 0, int(os.environ[size])
    return 0, 1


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
    if launched()[1] == 1 and "PMIX_NAMESPACE" not in os.environ:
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

"""Starting MPI, and noticing a launcher that does not belong to the MPI library."""

import os
import sys
import time
from typing import Any

from mpiqueue.core.errors import Error, InputError, unknown
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.launcher import alone, launched

_THREAD_LEVELS = ("single", "funneled", "serialized", "multiple")


def is_first_rank() -> bool:
    """Whether this process is the one to print what every rank knows, before MPI has started."""
    return launched()[0] == 0


def _lacks_pmix(library: str) -> bool:
    """Whether the launcher speaks only PMIx, and the library is an MPICH built without it, which
    would abort as it starts."""
    only_pmix = "PMIX_NAMESPACE" in os.environ and "PMI_RANK" not in os.environ
    return only_pmix and "MPICH configure:" in library and "pmix" not in library.lower()


def _library() -> Any:
    """mpi4py.MPI, loaded but not started, so that it can be checked in between."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise Error(
            f"no MPI library loads ({str(error).splitlines()[0]}); load your cluster's MPI module, "
            "set MPI4PY_LIBMPI to its libmpi.so, or install the mpich extra"
        ) from None
    return MPI


def _thread_level() -> str:
    """The level that mpi4py has been told to ask for, or else the least that will do.

    Only the main thread calls MPI, though Arrow and BLAS have others. Asking for more can cost the
    fast network: Open MPI drops a UCX that was built without threads.
    """
    import mpi4py

    told = vars(mpi4py.rc)
    threads = os.environ.get("MPI4PY_RC_THREADS", told.get("threads", True))
    if str(threads).lower() in ("0", "false", "no", "off", "n"):
        return "single"
    level = os.environ.get("MPI4PY_RC_THREAD_LEVEL") or told.get("thread_level", "funneled")
    if level not in _THREAD_LEVELS:
        raise InputError(f"MPI4PY_RC_THREAD_LEVEL: {unknown('level', level, _THREAD_LEVELS)}")
    return level


def world() -> Group:
    """All the processes of this job. A single process never starts MPI."""
    loaded = sys.modules.get("mpi4py.MPI")
    if alone() and not (loaded and loaded.Is_initialized()):
        return Group()
    try:
        mpi = _library()
    except Error as error:
        if (size := launched()[1]) == 1:
            return Group()
        raise Error(f"{size} processes were launched, but {error}") from None
    if not mpi.Is_initialized():
        if _lacks_pmix(mpi.Get_library_version()):
            raise Error(f"the processes were launched through PMIx, so {_mismatch()}")
        mpi.Init_thread(getattr(mpi, f"THREAD_{_thread_level().upper()}"))
    return joined(mpi.COMM_WORLD)


def describe_library() -> str:
    """The MPI library that is in use, or would be. Raises Error if none loads."""
    mpi = _library()
    vendor, version = mpi.get_vendor()
    text = f"{vendor} {'.'.join(map(str, version))}"
    if not mpi.Is_initialized():
        return f"{text}, not started"
    levels = {getattr(mpi, f"THREAD_{x.upper()}"): x for x in _THREAD_LEVELS}
    return f"{text}, thread level {levels[mpi.Query_thread()]}"


def joined(comm: object) -> Group:
    """The ranks of a communicator, unless the launcher has failed to join its processes."""
    from mpi4py import MPI

    from mpiqueue.parallel.mpi import group_of

    group, size = group_of(comm), launched()[1]
    if MPI.COMM_WORLD.size == 1 and size > 1:
        raise Error(
            f"{size} processes were launched, but each is alone in its world: {_mismatch()}"
        )
    return group


def _mismatch() -> str:
    from mpi4py import MPI

    return (
        f"the launcher does not match the MPI library ({MPI.get_vendor()[0]}). Use that library's "
        "mpirun, or srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI"
    )


def wait_for_first_rank() -> None:
    """Give the first rank time to print before this one's failure ends the job.

    Where MPI has joined the processes, its own shutdown does the waiting.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        time.sleep(2)

"""Starting MPI, and noticing a launcher that does not belong to the MPI library."""

import os
import sys
import time

from mpiqueue.core.errors import Error
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.launcher import launched


def is_first_rank() -> bool:
    """Whether this process is the one to print what every rank knows, before MPI has started."""
    return launched()[0] == 0


def _lacks_pmix(library: str) -> bool:
    """Whether the launcher speaks only PMIx, and the library is an MPICH built without it, which
    would abort as it starts."""
    only_pmix = "PMIX_NAMESPACE" in os.environ and "PMI_RANK" not in os.environ
    return only_pmix and "MPICH configure:" in library and "pmix" not in library.lower()


def world() -> Group:
    """All the processes of this job. A single process needs no MPI library."""
    size = launched()[1]
    try:
        import mpi4py

        # Load the library first and start it second, so that it can be checked in between.
        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if size == 1:
            return Group()
        raise Error(
            f"{size} processes were launched, but no MPI library loads "
            f"({str(error).splitlines()[0]}); load your cluster's MPI module, "
            "set MPI4PY_LIBMPI to its libmpi.so, or install the mpich extra"
        ) from None
    if not MPI.Is_initialized():
        if _lacks_pmix(MPI.Get_library_version()):
            raise Error(f"the processes were launched through PMIx, so {_mismatch()}")
        MPI.Init_thread()
    return joined(MPI.COMM_WORLD)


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

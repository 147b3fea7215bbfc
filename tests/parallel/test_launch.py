"""When MPI starts, and how."""

import os
from unittest import mock

import pytest
from support import python

from mpiqueue.parallel import launcher

STEP = "SLURM_STEP_NUM_TASKS"


@pytest.mark.parametrize(
    ("variables", "alone"),
    [
        ("", True),
        ("SLURM_NTASKS=4", True),
        (f"{STEP}=1 PMI_SIZE=1 PMI_RANK=0 PMI_FD=9", True),
        (f"{STEP}=1 PMIX_RANK=0 PMIX_NAMESPACE=slurm.pmix.2.0", True),
        (f"{STEP}=4 SLURM_PTY_PORT=1 PMI_SIZE=4 PMI_RANK=0", True),
        (f"{STEP}=4", False),
        (f"{STEP}=4 SLURM_PTY_PORT=1 PMI_SIZE=2 MPI_LOCALNRANKS=2", False),
        (f"{STEP}=1 PMI_SIZE=1 OMPI_COMM_WORLD_SIZE=2", False),
        (f"{STEP}=1 PMIX_NAMESPACE=prterun-a-1@1", False),
        (f"{STEP}=1 PMI_PORT=a:1 MPI_LOCALRANKID=0", False),
        ("PALS_RANKID=0", False),
        ("PMIX_RANK=0", False),
    ],
)
def test_mpi_is_skipped_only_for_a_process_that_is_surely_alone(variables, alone):
    with mock.patch.dict(os.environ, (x.split("=") for x in variables.split()), clear=True):
        assert launcher.alone() == alone


@pytest.mark.parametrize(
    ("setting", "variables", "level"),
    [
        ("", {}, "FUNNELED"),
        ("mpi4py.rc.thread_level = 'serialized'", {}, "SERIALIZED"),
        ("", {"MPI4PY_RC_THREAD_LEVEL": "multiple"}, "MULTIPLE"),
        ("", {"MPI4PY_RC_THREADS": "0"}, "SINGLE"),
    ],
)
def test_the_thread_level(setting, variables, level):
    script = f"import mpi4py\n{setting}\nfrom mpiqueue.parallel import launch; launch.world()\n"
    script += f"from mpi4py import MPI; assert MPI.Query_thread() == MPI.THREAD_{level}"
    job = python("-c", script, ranks=2, **variables)
    assert job.returncode == 0, job.stderr

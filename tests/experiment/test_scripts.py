"""Scripts under a launcher: mistakes end the job or get a warning, and never hang it."""

import pytest
from support import python

START = "import os, mpiqueue; rank = int(os.getenv('PMI_RANK') or os.environ['PMIX_RANK'])\n"
MPI = "from mpi4py import MPI\n"
INVALID = "model = mpiqueue.Tandem(service=f'exp:{1 - 2 * rank}', customers=9)\n"
RUN = "mpiqueue.run(model, comm=MPI.COMM_WORLD)\n"


@pytest.mark.parametrize(
    "script", [MPI + INVALID + RUN, INVALID + MPI + RUN], ids=["after", "before"]
)
def test_a_model_that_is_invalid_on_one_rank_ends_the_job(script):
    job = python("-c", START + script, ranks=2)
    assert job.returncode != 0
    assert "the mean must be positive" in job.stderr


def test_mistakes_in_calling_run(here):
    script = """
model = mpiqueue.Tandem(queues=2, customers=9)
try:
    mpiqueue.run("exp:1" if rank else model, comm=MPI.COMM_WORLD)
except mpiqueue.InputError as error:
    print(error, flush=True)
for seed in (1, 1 + rank):
    mpiqueue.run(model.replace(seed=seed), comm=MPI.COMM_WORLD)
    mpiqueue.run(mpiqueue.Sweep(model, grid={"seed": [5, seed]}), comm=MPI.COMM_WORLD)
mpiqueue.run(model, comm=MPI.COMM_SELF, out=f"own{rank}.h5")
mpiqueue.run(model, out=f"{rank}.h5")
"""
    job = python("-c", START + MPI + script, ranks=2)
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("expected a model") == 2
    assert job.stderr.count("warning: rank 1 passed a different model") == 2
    assert job.stderr.count("warning: 2 processes were launched, but run() has no comm") == 1


def test_a_slip_after_the_run_lets_rank_0_finish():
    script = """
result = mpiqueue.run(mpiqueue.Tandem(queues=2, customers=9), comm=MPI.COMM_WORLD)
result.estimate("makespan")
import time; time.sleep(0.6); print("kept", flush=True)
"""
    job = python("-c", START + MPI + script, ranks=2)
    assert "kept" in job.stdout and "AttributeError" in job.stderr


def test_a_script_gets_the_launcher_check():
    script = "import mpiqueue; model = mpiqueue.Tandem(customers=9)\n" + MPI + RUN
    job = python("-c", script, SLURM_STEP_NUM_TASKS="2", SLURM_PROCID="0")
    assert job.returncode == 1
    assert "each is alone in its world" in job.stderr

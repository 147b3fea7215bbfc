#!/usr/bin/env bash
# One run over several nodes, which requeues itself until it is done.
#
#   sbatch slurm/multi-node.sbatch jobs/long-run.toml [flags of mpiqueue run]
#
# Edit the lines below, or override them: sbatch --nodes=8 --partition=long slurm/...

#SBATCH --job-name=mpiqueue
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
##SBATCH --partition=NAME
##SBATCH --account=NAME

# Load MPI and the environment that has mpiqueue, unless sbatch inherits them from your shell.
# module load openmpi
# . venv/bin/activate

# mpirun finds the allocation itself. With srun, add --mpi=pmix for Open MPI or --mpi=pmi2 for
# MPICH. The output folder must be one that the first node can write.
mpirun -n "$SLURM_NTASKS" python -m mpiqueue run "${1:?name a job file}" "${@:2}"
status=$?

# Shortly before the time limit, the run saves a checkpoint and exits with 75. The same command
# goes on from there, on however many ranks it then gets.
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status

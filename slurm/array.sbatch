#!/usr/bin/env bash
# A sweep as an array, for when you want the script in your own hands. `mpiqueue submit` does the
# same without one, and also sizes the array and explains failures.
#
#   sbatch slurm/array.sbatch jobs/sweep.toml [flags of the model, or --out]
#
# The tasks read the job file when they start, so leave it alone until they have ended. If some
# fail, the same command computes only what is missing.

#SBATCH --job-name=mpiqueue
# The parts are numbered from 1 to N. Add %4 to run at most four at a time.
#SBATCH --array=1-8
# MPI ranks for each task.
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
##SBATCH --partition=NAME
##SBATCH --account=NAME

# Load MPI and the environment that has mpiqueue, unless sbatch inherits them from your shell.
# module load openmpi
# . venv/bin/activate

: "${1:?name a job file}"

# The first task queues the merge, to follow the whole array however that ends.
if ((SLURM_ARRAY_TASK_ID == 1 && ${SLURM_RESTART_COUNT:-0} == 0)); then
    sbatch --job-name=mpiqueue-merge --ntasks=1 --time=30 \
        --partition="$SLURM_JOB_PARTITION" ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} \
        --dependency="afterany:$SLURM_ARRAY_JOB_ID" /dev/stdin "$@" <<'END'
#!/usr/bin/env bash
python -m mpiqueue merge "$@"
END
fi

mpirun -n "$SLURM_NTASKS" python -m mpiqueue run "$@" \
    --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_MAX"
status=$?

# Shortly before the time limit, the run saves a checkpoint and exits with 75.
if ((status == 75)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit $status

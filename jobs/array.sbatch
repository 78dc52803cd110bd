#!/bin/bash
# One run for each value of a key, in runs/KEY-VALUE. The array's indices pick the values.
#
#     sbatch --array=0-2 jobs/array.sbatch run.toml refinement.rule none standard nova
#     sbatch --array=0-9 jobs/array.sbatch run.toml initial_conditions.seed $(seq 10)
#
# If SLURM requeues the job, `nova-mpi run` sees SLURM_RESTART_COUNT and resumes from a checkpoint.
#
#SBATCH --job-name=nova
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nova-%A_%a.log
set -euo pipefail

# Load your site's modules and activate your Python environment here, or before sbatch.
# If srun needs it: export SLURM_MPI_TYPE=pmix (Open MPI) or pmi2 (MPICH, Intel MPI).

file=${1:?give a parameter file}
key=${2:?give a key and its values}
values=("${@:3}")
value=${values[${SLURM_ARRAY_TASK_ID:?submit with --array}]:?more indices than values}

exec srun --kill-on-bad-exit nova-mpi run "$file" \
    --set "$key=$value" --set output.directory="$PWD/runs/${key#*.}-$value"

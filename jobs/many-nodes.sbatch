#!/bin/bash
# A run on many nodes. It writes a checkpoint and stops if the time limit comes first.
#
#     sbatch jobs/many-nodes.sbatch run run.toml [--set section.key=value ...]
#     sbatch jobs/many-nodes.sbatch resume output
#
# If SLURM requeues the job, `nova-mpi run` sees SLURM_RESTART_COUNT and resumes from a checkpoint.
#
#SBATCH --job-name=nova
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=128
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nova-%j.log
set -euo pipefail

# Load your site's modules and activate your Python environment here, or before sbatch.
# If srun needs it: export SLURM_MPI_TYPE=pmix (Open MPI) or pmi2 (MPICH, Intel MPI).
# If the nodes cannot write to your home: export NOVA_MPI_CACHE=<a shared directory>.

end=$(date +%s --date "$(SLURM_TIME_FORMAT=standard squeue -h -j "$SLURM_JOB_ID" -o %e)")
exec srun --kill-on-bad-exit nova-mpi "$@" \
    --set checkpoint.wall_time_minutes="$(awk "BEGIN { print ($end - $(date +%s)) / 60 }")"

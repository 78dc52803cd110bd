#!/bin/bash
# A run that fits one node and one job.
#
#     sbatch jobs/one-node.sbatch run.toml [--set section.key=value ...]
#
# If SLURM requeues the job, `nova-mpi run` sees SLURM_RESTART_COUNT and resumes from a checkpoint.
#
#SBATCH --job-name=nova
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nova-%j.log
set -euo pipefail

# Load your site's modules and activate your Python environment here, or before sbatch.

# `scancel --signal` reaches job steps, but not mpirun. This step passes the signal on.
export SLURM_OVERLAP=1  # so that it takes no core from a step that mpirun may start
relay='trap "kill -USR1 $0" USR1; while [ -e "/proc/$0" ]; do sleep 1 & wait; done'
srun --ntasks=1 --mpi=none --quiet sh -c "$relay" $$ 2>/dev/null &

# On one node, the mpirun of the MPICH wheel serves as well as the site's.
exec mpirun -n "$SLURM_NTASKS" nova-mpi run "$@"

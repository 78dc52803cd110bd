#!/bin/bash
# Strong and weak scaling, from a late snapshot of one of your runs. Submit it from the checkout.
#
#     sbatch jobs/scaling.sbatch output/snapshot_001.hdf5 [FEWEST_RANKS]
#
# Strong scaling doubles the ranks, up to the job's size. Weak scaling tiles the box 2 x 2 x 2 for
# each factor of 8 in ranks. The tables and plots go to scaling-JOBID/.
#
#SBATCH --job-name=nova-scaling
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=128
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --no-requeue
#SBATCH --open-mode=append
#SBATCH --output=nova-%j.log
set -euo pipefail

# Load your site's modules and activate your Python environment here, or before sbatch.
# If srun needs it: export SLURM_MPI_TYPE=pmix (Open MPI) or pmi2 (MPICH, Intel MPI).

snapshot=${1:?give a snapshot}
fewest=${2:-16}

study() {
    local kind=$1 factor=$2 ranks=()
    for ((n = fewest; n <= SLURM_NTASKS; n *= factor)); do ranks+=("$n"); done
    python -m benchmarks.parallel.scaling "$kind" "$snapshot" --ranks "${ranks[@]}" \
        --launcher "srun --kill-on-bad-exit --distribution=block,Pack" \
        --output "scaling-$SLURM_JOB_ID"
}
study strong 2
study weak 8

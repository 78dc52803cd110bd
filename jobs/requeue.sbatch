#!/bin/bash
# A run that goes back into the queue at each time limit, until it is finished.
#
#     sbatch jobs/requeue.sbatch run.toml OUTPUT_DIRECTORY [--set section.key=value ...]
#
# `touch OUTPUT_DIRECTORY/STOP` ends the chain at a checkpoint. The same command takes it up again.
#
#SBATCH --job-name=nova
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=128
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nova-%j.log
set -euo pipefail

# Load your site's modules and activate your Python environment here, or before sbatch.
# If srun needs it: export SLURM_MPI_TYPE=pmix (Open MPI) or pmi2 (MPICH, Intel MPI).

file=${1:?give a parameter file}
directory=$(realpath -m "${2:?give an output directory}")
shift 2

if [[ -e $directory/parameters.toml ]]; then
    command=(resume "$directory")
    if ((${SLURM_RESTART_COUNT:-0})); then set --; fi  # the first job saved its settings
else
    command=(run "$file" --set output.directory="$directory")
fi

end=$(date +%s --date "$(SLURM_TIME_FORMAT=standard squeue -h -j "$SLURM_JOB_ID" -o %e)")
srun --kill-on-bad-exit nova-mpi "${command[@]}" "$@" \
    --set checkpoint.wall_time_minutes="$(awk "BEGIN { print ($end - $(date +%s)) / 60 }")" &
# For `scancel --batch` or `--full`. A signal interrupts `wait`, but srun is not done by then.
trap 'kill -USR1 $!' USR1
while jobs -pr | grep -q .; do wait $! || true; done
wait $!

# An error has ended the script by now, so a broken run cannot requeue for ever.
if [[ $(<"$directory/status") == out-of-time ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi

#!/bin/bash
# Untested on a cluster.
#   sbatch containers/slurm.sh case.toml results/case
# Submitting it again goes on from the checkpoint.
#SBATCH --job-name=fracopt
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
# SIGUSR1 five minutes before the limit makes fracopt write a checkpoint and stop.
#SBATCH --signal=USR1@300
set -euo pipefail

case_file="$1"
output_directory="$2"
restart=()
if [ -f "$output_directory/checkpoint.h5" ]; then
    restart=(--restart "$output_directory")
fi

# The image's MPICH joins the job through PMI-2; `srun --mpi=list` shows whether Slurm has it.
srun --mpi=pmi2 apptainer run "${IMAGE:-fracopt.sif}" solve "$case_file" -o "$output_directory" "${restart[@]}"

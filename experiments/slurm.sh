#!/usr/bin/env bash
# sbatch experiments/slurm.sh FILE DIR
# Submit it again to go on after the time limit: Slurm's SIGTERM makes the run save and exit.
#SBATCH --job-name=torchmpo
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=12:00:00
#SBATCH --signal=TERM@300
set -euo pipefail

file=$1 out=$2
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}

# mpi4py must be built for the cluster's MPI. For GPUs, ask for one task for each.
if [[ -e $out/run.json ]]; then
    srun python -m torchmpo resume "$out"
else
    srun python -m torchmpo run "$file" --out "$out" --set evolve.estimator=monte-carlo
fi

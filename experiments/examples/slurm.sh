#!/usr/bin/env bash
# sbatch experiments/examples/slurm.sh FILE DIR [--set KEY=VALUE] [--over KEY=V1,V2]
# Submit it again to go on after the time limit: Slurm's SIGTERM makes the run save and exit.
#SBATCH --job-name=torchmpo
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=12:00:00
#SBATCH --signal=TERM@300
set -euo pipefail

file=$1 out=$2
cores=${SLURM_CPUS_PER_TASK:-1}
export OMP_NUM_THREADS=$cores

# Some versions of srun do not inherit --cpus-per-task. For GPUs, ask for one task for each.
start=(srun --cpus-per-task="$cores" --kill-on-bad-exit python -m torchmpo)
if [[ -e $out/run.json || -e $out/sweep.json ]]; then
    "${start[@]}" resume "$out"
elif [[ " ${*:3}" == *" --over"* ]]; then
    "${start[@]}" sweep "$file" --out "$out" "${@:3}"
else
    "${start[@]}" run "$file" --out "$out" "${@:3}"
fi

#!/usr/bin/env bash
#SBATCH --job-name=vigf-run
#SBATCH --time=00:05:00
#SBATCH --mem=100M
# Makes the run in one row of runs.csv. It needs neither Python nor vigf.
set -euo pipefail
folder=$1
IFS=, read -r id speed angle < <(sed -n "$((SLURM_ARRAY_TASK_ID + 1))p" "$folder/runs.csv")

# Your simulator goes here.
distance=$(LC_ALL=C awk -v speed="$speed" -v angle="$angle" -f throw.awk) || distance=failed

printf 'id,distance\n%s,%s\n' "$id" "$distance" >"$folder/result-$id.csv"

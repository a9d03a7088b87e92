#!/usr/bin/env bash
# A campaign as Slurm job arrays: ask for runs, make each in a task of its own, and tell the results.
# Usage: rounds.sh [ROUNDS [RUNS_IN_EACH]].   Run it again to add more rounds.
set -euo pipefail
cd "$(dirname "$0")"
rounds=${1:-3} size=${2:-8}

for _ in $(seq "$rounds"); do
  folder=$(mktemp -d "round-$(date +%Y%m%d-%H%M%S)-XXX")
  # The runs that an interrupted round left go first.
  vigf runs study.toml --status pending | cut -d, -f1,3,4 >"$folder/runs.csv"
  if (($(wc -l <"$folder/runs.csv") == 1)); then
    vigf ask study.toml -n "$size" >"$folder/runs.csv"
  fi
  count=$(($(wc -l <"$folder/runs.csv") - 1))

  # One task that fails makes sbatch fail, and the others' results are still wanted.
  sbatch --wait --array="1-$count" --output="$folder/%a.log" task.sh "$folder" || true
  # Only this script opens the campaign's file. A task that Slurm killed leaves no row, and stays pending.
  cat "$folder"/result-*.csv | vigf tell study.toml -
done
vigf status study.toml

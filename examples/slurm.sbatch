#!/bin/bash
#SBATCH --job-name=himce
#SBATCH --cpus-per-task=8
#SBATCH --mem=6G
#SBATCH --time=02:00:00
#SBATCH --requeue
# Usage: sbatch examples/slurm.sbatch himce-bids.sif FIRST_LEVEL_DIR OUT_DIR "age + group"
# A job that is requeued or submitted again resumes from its finished blocks.
set -euo pipefail
mkdir -p "$3"
for level in participant group; do
    apptainer run --cleanenv --containall --bind "$2:/data:ro" --bind "$3:/out" "$1" \
        /data /out "$level" --model "$4" --nprocs "$SLURM_CPUS_PER_TASK" --mem-mb 4000
done

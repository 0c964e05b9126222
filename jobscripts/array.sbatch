#!/bin/bash
# One job for each card. Options after the cards go to all of them. From the project's root:
#   sbatch --array=0-1 --ntasks=16 jobscripts/array.sbatch A.yaml B.yaml [options]
#
##SBATCH --account=my-project
##SBATCH --partition=my-partition
#SBATCH --job-name=hpcsim
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=jobscripts/job.sh
source "${HPCSIM_ROOT:-$SLURM_SUBMIT_DIR}/jobscripts/job.sh" || exit 2

LAUNCHER=${HPCSIM_LAUNCHER:-mpirun -n $SLURM_NTASKS}

cards=()
while (($#)) && [[ $1 != -* ]]; do
    cards+=("$1")
    shift
done
if [[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || ((SLURM_ARRAY_TASK_ID >= ${#cards[@]})); then
    say "There are ${#cards[@]} cards. Submit with --array=0-$((${#cards[@]} - 1))."
    exit 2
fi
run_until_done "${cards[SLURM_ARRAY_TASK_ID]}" "$@"

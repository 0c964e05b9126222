#!/bin/bash
# From the project's root:  sbatch [sbatch options] jobscripts/generic.sbatch CARD.yaml [options]
# `hpcsim check CARD.yaml` suggests --ntasks and --time. Ask for cores on the command line, since an
# --ntasks below would win over --nodes and --ntasks-per-node there.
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

# Or "srun --mpi=pmix" for Open MPI, "srun --mpi=pmi2" for MPICH.
LAUNCHER=${HPCSIM_LAUNCHER:-mpirun -n $SLURM_NTASKS}
run_until_done "$@"

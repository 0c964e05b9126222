#!/bin/bash
# C3SE's Vera. Once:  jobscripts/setup-venv.sh foss/2024a SciPy-bundle/2024.05-gfbf-2024a HDF5/1.14.5-gompi-2024a
# Then put your project below, and from the project's root:  sbatch -n 32 jobscripts/vera.sbatch CARD.yaml
# Keep the output out of $TMPDIR, which is deleted when a job ends.
# `hpcsim check CARD.yaml` suggests --ntasks and --time. Ask for cores on the command line, since an
# --ntasks below would win over --nodes and --ntasks-per-node there.
#
#SBATCH --account=C3SE2024-1-2
#SBATCH --partition=vera
#SBATCH --job-name=hpcsim
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=jobscripts/job.sh
source "${HPCSIM_ROOT:-$SLURM_SUBMIT_DIR}/jobscripts/job.sh" || exit 2

# The site's mpirun takes its ranks from the allocation.
LAUNCHER=${HPCSIM_LAUNCHER:-mpirun}
run_until_done "$@"

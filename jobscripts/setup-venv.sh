#!/bin/bash
# Builds the environment on the site's MPI and, if there is one, its parallel HDF5.
#
#   jobscripts/setup-venv.sh [MODULE ...]
#
# The modules must give Python 3.11 or later and mpicc. The batch scripts load the same ones.
# HPCSIM_VENV names the folder (default .venv), PYTHON the interpreter, HDF5_DIR the HDF5.
set -eo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=${HPCSIM_VENV:-$root/.venv}

step() { echo "[$(date +%T)] $*"; }
# shellcheck source=jobscripts/site-mpi.sh
source "$root/jobscripts/site-mpi.sh"

if (($#)); then
    # shellcheck source=jobscripts/modules.sh
    source "$root/jobscripts/modules.sh"
    load_modules "$@" || exit 2
fi
# Modules put their packages on PYTHONPATH, where they would win over the environment's own, and
# pip would count them as installed.
unset PYTHONPATH
python=$(command -v "${PYTHON:-python3}") || python=${PYTHON:-python3}
# If the environment is active, the mpicc and mpirun in it would pass for the site's.
IFS=: read -ra folders <<<"$PATH"
PATH=$(for folder in "${folders[@]}"; do [[ $folder -ef $venv/bin ]] || printf %s: "$folder"; done)
PATH=${PATH%:}
if ! command -v mpicc >/dev/null; then
    echo "No mpicc. Name the site's MPI module: $0 MODULE ..." >&2
    exit 2
fi
if ! libmpi=$(library_of_mpicc); then
    echo "Found no shared MPI library for $(command -v mpicc). Name its file in MPI4PY_LIBMPI." >&2
    exit 2
fi

step "Creating $venv."
"$python" -m venv "$venv"
echo "$*" | sed '/^$/d' >"$venv/modules"
pip=("$venv/bin/python" -m pip)
# mpi4py would prefer this wheel's library to the site's.
"${pip[@]}" uninstall --quiet --yes mpich 2>/dev/null
"${pip[@]}" install --quiet --upgrade setuptools wheel cython pkgconfig
step "Installing hpcsim and its dependencies, which takes a minute or two."
"${pip[@]}" install --progress-bar off --editable "$root" | sed -un 's/^Collecting /    /p'
bind_to_mpi "$venv" "$libmpi"

has_parallel_h5py() { "$venv/bin/python" -c 'import h5py; exit(not h5py.get_config().mpi)'; }
if needs_another_mpi "$libmpi" "$venv"/lib/python*/site-packages/h5py/defs.*.so; then
    step "Replacing h5py, which was compiled for another MPI."
    "${pip[@]}" install --quiet --force-reinstall --no-deps --only-binary h5py h5py
fi
if ! has_parallel_h5py && find_parallel_hdf5 "$libmpi"; then
    step "Compiling h5py for parallel HDF5, which takes two to five minutes."
    CC=mpicc HDF5_MPI=ON "${pip[@]}" install --quiet --force-reinstall --no-deps \
        --no-cache-dir --no-build-isolation --no-binary h5py h5py
fi

step "Trying two ranks."
if ! vendor=$(try_two_ranks "$venv" "$libmpi"); then
    echo "Two ranks did not run together on $libmpi, so $venv is not ready." \
        "If this site starts ranks in another way, name it and run the set-up again, as in" \
        "HPCSIM_LAUNCHER='srun --mpi=pmix -A PROJECT'." >&2
    exit 1
fi

step "Done."
echo "MPI library: $vendor, from $libmpi."
if has_parallel_h5py; then
    echo "HDF5: parallel. Ranks write their own rows."
else
    echo "HDF5: serial, as no parallel HDF5 for this MPI was found. Rank 0 gathers and writes."
fi

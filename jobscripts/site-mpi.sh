# shellcheck shell=bash
# Ties an environment to the MPI of the mpicc on PATH. Left to itself, mpi4py takes the first library
# that the loader finds, and a module may tell the loader nothing.

# Prints the shared library that mpicc links to. This needs no compiler.
library_of_mpicc() {
    local word folders=() names=() prefix folder name file
    if [[ -f ${MPI4PY_LIBMPI:-} ]]; then
        realpath --no-symlinks "$MPI4PY_LIBMPI"
        return
    fi
    for word in $(mpicc -show 2>/dev/null | tr -d \"\'); do
        case $word in
        -L*) folders+=("${word#-L}") ;;
        -lmpifort | -lmpi*cxx) ;;
        -lmpi*) names+=("${word#-l}") ;;
        esac
    done
    prefix=$(dirname "$(realpath "$(command -v mpicc)")")/..
    for folder in "${folders[@]}" "$prefix"/lib{,64}; do
        for name in "${names[@]}" mpi; do
            # The name with the major version outlasts updates, and compute nodes may lack the bare one.
            for file in "$folder/lib$name".so{.[0-9],.[0-9][0-9],}; do
                [[ -f $file ]] || continue
                file=$(realpath "$file")
                [[ $file =~ ^(.*\.so\.[0-9]+)\. && ${BASH_REMATCH[1]} -ef $file ]] && file=${BASH_REMATCH[1]}
                echo "$file"
                return
            done
        done
    done
    return 1
}

# Makes environment $1 load library $2, and gives it the mpirun that belongs to that library.
bind_to_mpi() {
    local mpirun
    # Python runs this line at every start, whatever the shell has loaded.
    "$1/bin/python" - "$2" <<'END'
import pathlib, sys, sysconfig
line = f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {sys.argv[1]!a})\n"
pathlib.Path(sysconfig.get_path("purelib"), "hpcsim-site-mpi.pth").write_text(line)
END
    rm -f "$1/bin/mpirun"
    mpirun=$(dirname "$(command -v mpicc)")/mpirun
    if [[ -x $mpirun ]]; then
        printf '#!/bin/bash\nexec %q "$@"\n' "$(realpath --no-symlinks "$mpirun")" >"$1/bin/mpirun"
        chmod +x "$1/bin/mpirun"
    fi
}

# Whether the shared library $2 loads an MPI library other than $1.
needs_another_mpi() {
    local file
    file=$(ldd "$2" 2>/dev/null | awk '$1 ~ /^libmpi(ch)?\.so/ && $3 ~ /^\// { print $3; exit }')
    [[ -n $file && ! $file -ef $1 ]]
}

# Whether there is a parallel HDF5 for MPI library $1. Sets HDF5_DIR where h5py would miss it.
find_parallel_hdf5() {
    local h5pcc prefix=${HDF5_DIR:-} file
    if [[ -z $prefix ]]; then
        h5pcc=$(command -v h5pcc) || return 1
        prefix=$(dirname "$(dirname "$(realpath "$h5pcc")")")
    fi
    for file in "$prefix"/lib{,64}/libhdf5.so; do
        if [[ -f $file ]]; then
            export HDF5_DIR=$prefix
            ! needs_another_mpi "$1" "$file"
            return
        fi
    done
    # Without HDF5_DIR, h5py asks pkg-config.
    for file in $(pkg-config --libs-only-L hdf5 2>/dev/null); do
        needs_another_mpi "$1" "${file#-L}/libhdf5.so" && return 1
    done
    return 0
}

# Prints the name of the MPI, if two ranks of environment $1 meet, with library $2 and no other.
try_two_ranks() (
    local launcher
    read -ra launcher <<<"${HPCSIM_LAUNCHER:-mpirun}"
    [[ " ${launcher[*]}" =~ \ (-n|-np|--ntasks)[\ =0-9] ]] || launcher+=(-n 2)
    unset MPI4PY_LIBMPI
    # This may be a container's root user, or a session with one core.
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
    PATH=$1/bin:$PATH timeout --kill-after=10 600 "${launcher[@]}" "$1/bin/python" -c '
import os, re, sys
import h5py
from mpi4py import MPI

with open("/proc/self/maps") as maps:
    loaded = set(re.findall(r"/.*/libmpi(?:ch)?\.so.*", maps.read()))
if others := [file for file in loaded if not os.path.samefile(file, sys.argv[1])]:
    sys.exit(f"A rank has loaded {others[0]}.")
if MPI.COMM_WORLD.allreduce(1) < 2:
    sys.exit("A rank is on its own, so the launcher does not match the library.")
if MPI.COMM_WORLD.rank == 0:
    vendor, version = MPI.get_vendor()
    print("Together on", vendor, ".".join(map(str, version)))
' "$2" </dev/null | sed -n 's/.*Together on //p' | grep .
)

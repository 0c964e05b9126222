"""The set-up script ties an environment to the MPI of its modules, and proves it on two ranks."""

from pathlib import Path

import pytest
from cluster.jobs import OPEN_MPIRUN
from launching import HERE, OPEN_MPI, ROOT
from mpi_installs import OPEN_MPI_5, OPEN_MPI_5_PREFIX, installed

pytestmark = pytest.mark.cluster

MODULE_LIBRARY = (OPEN_MPI_5_PREFIX / "lib/libmpi.so.40").resolve()


def call(cluster, *words, **env):
    """Call a function of the set-up on the login node, and return its output and status."""
    script = 'set -o pipefail; source "$0"; "$@" 2>&1; echo "status $?"'
    return cluster.run("bash", "-c", script, ROOT / "jobscripts/site-mpi.sh", *words, env=env)


def test_a_module_that_sets_only_path_wins_over_the_systems_mpi(cluster):
    python = installed(OPEN_MPI_5).python
    path = f"{OPEN_MPI_5_PREFIX}/bin:{cluster.environment['PATH']}"
    assert call(cluster, "library_of_mpicc", PATH=path) == f"{MODULE_LIBRARY}\nstatus 0"
    # The environment keeps to it in a shell that has loaded nothing.
    version = "from mpi4py import MPI; print(MPI.get_vendor()[1][0])"
    assert cluster.run(python, "-c", version) == "5"
    assert cluster.run(installed(OPEN_MPI).python, "-c", version) == "4"


def test_the_trial_passes_only_two_ranks_that_meet_on_the_right_library(cluster):
    venv = installed(OPEN_MPI_5).python.parents[1]
    said = call(cluster, "try_two_ranks", venv, MODULE_LIBRARY)
    assert "Open MPI 5." in said and said.endswith("status 0")

    other = installed(OPEN_MPI).python.parents[1]
    said = call(cluster, "try_two_ranks", other, MODULE_LIBRARY, HPCSIM_LAUNCHER=OPEN_MPIRUN)
    assert "A rank has loaded" in said and not said.endswith("status 0")

    library = Path(call(cluster, "library_of_mpicc").splitlines()[0])
    said = call(cluster, "try_two_ranks", other, library, HPCSIM_LAUNCHER=str(HERE.mpirun[0]))
    assert "A rank is on its own" in said and not said.endswith("status 0")

"""The environments that .ci/run builds for other MPI libraries."""

import os
import platform
from pathlib import Path

import pytest
from launching import ROOT, Install, require

_BIN = ROOT / ".venv-impi/bin"
INTEL_MPI = Install(
    _BIN / "python",
    (_BIN / "mpirun",),
    {
        "PATH": f"{_BIN}:{os.environ['PATH']}",
        "I_MPI_FABRICS": "shm",
        "I_MPI_HYDRA_IFACE": "lo",
    },
)
# Built by the set-up script, on an Open MPI 5 that was on PATH and nowhere else.
OPEN_MPI_5_PREFIX = ROOT / ".venv-ompi5-module"
OPEN_MPI_5 = Install(ROOT / ".venv-ompi5/bin/python", (ROOT / ".venv-ompi5/bin/mpirun",))


def installed(install):
    if install is INTEL_MPI and platform.machine() != "x86_64":
        pytest.skip("Intel MPI is for x86-64 only")
    require(install.python.exists(), f"needs {install.python.parents[1].name}, from .ci/run")
    return install


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False

import os
import shutil

import pytest
from cluster.nodes import Cluster
from launching import require


@pytest.fixture
def slurm_settings():
    """A module may override this, to change slurm.conf."""
    return {}


@pytest.fixture
def cluster(tmp_path_factory, slurm_settings):
    """A new one for each test, since many break theirs."""
    programs = all(map(shutil.which, ("slurmctld", "slurmd", "munged", "ip", "unshare")))
    require(programs and os.geteuid() == 0, "needs SLURM and iproute2, and root to start them")
    with Cluster(tmp_path_factory.mktemp("cluster"), **slurm_settings) as running:
        yield running

"""Each way of asking SLURM for cores ends in one rank on each of them."""

import json

import pytest
from cluster.jobs import LAUNCHERS, log_of, submit
from cluster.nodes import COMPUTE_NODES
from launching import ROOT, SMALL, write_card
from mpi_installs import OPEN_MPI_5

pytestmark = pytest.mark.cluster

# The ranks that each request should give, node by node.
REQUESTS = {
    "": [1],
    "--ntasks=6": [4, 2],
    "--nodes=3": [1, 1, 1],
    "--nodes=3 --ntasks-per-node=4": [4, 4, 4],
    "--exclusive": [4],
    "--nodes=2 --exclusive": [4, 4],
    "--cpus-per-task=3": [3],
    "--ntasks=3 --cpus-per-task=2": [4, 2],
    "--nodes=2 --ntasks-per-node=1 --cpus-per-task=4": [4, 4],
    "--nodes=2 --ntasks-per-node=1 --exclusive": [1, 1],
}

TWO_THREADS = {
    "NodeName": f"{','.join(COMPUTE_NODES)} Sockets=1 CoresPerSocket=2 ThreadsPerCore=2",
    "SelectTypeParameters": "CR_Core",
}

VERA, ARRAY = ["--partition=debug"], ["--array=0"]

# In place of main.py, whose imports would take most of the time.
CENSUS = """
import collections, json, os, pathlib, socket, sys
from mpi4py import MPI
nodes = MPI.COMM_WORLD.gather(socket.gethostname())
if nodes:
    pathlib.Path(sys.argv[1]).write_text(json.dumps(collections.Counter(nodes)))
    pathlib.Path(os.environ["HPCSIM_STATUS_FILE"]).write_text("0")
"""


@pytest.fixture
def slurm_settings():
    return {"NodeName": f"{','.join(COMPUTE_NODES)} CPUs=4"}


@pytest.fixture
def census(cluster, tmp_path):
    """Runs a job, and gives its ranks on each node and the number of CPUs that SLURM gave it."""
    (tmp_path / "jobscripts").symlink_to(ROOT / "jobscripts")
    (tmp_path / "main.py").write_text(CENSUS)

    def count(request, **how):
        answer = tmp_path / "answer"
        how |= {"HPCSIM_ROOT": str(tmp_path), "HPCSIM_RETRIES": "0"}
        job = submit(cluster, answer, cores=request.split(), **how)
        assert cluster.run_to_end(job) == ("COMPLETED", 0), f"{request}\n{log_of(answer)}"
        ranks = sorted(json.loads(answer.read_text()).values(), reverse=True)
        return ranks, int(cluster.job(job)["NumCPUs"])

    return count


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_each_request_gives_a_rank_for_each_cpu(census, launcher):
    found = {request: census(request, **LAUNCHERS[launcher]) for request in REQUESTS}
    assert {request: ranks for request, (ranks, _) in found.items()} == REQUESTS
    idle = [request for request, (ranks, cpus) in found.items() if sum(ranks) != cpus]
    assert idle == ["--nodes=2 --ntasks-per-node=1 --exclusive"]


@pytest.mark.parametrize("slurm_settings", [TWO_THREADS], ids=["two threads to a core"])
@pytest.mark.parametrize("launcher", ["srun", "hydra", "open-mpi-4"])
def test_a_request_without_hardware_threads_gives_a_rank_for_each_core(census, launcher):
    requests = {
        "--nodes=2 --exclusive --hint=nomultithread": [2, 2],
        "--nodes=2 --exclusive --threads-per-core=1": [2, 2],
        "--ntasks=3 --exclusive --hint=nomultithread": [2, 1],
        "--nodes=2 --ntasks-per-node=1 --exclusive --hint=nomultithread": [1, 1],
    }
    assert {each: census(each, **LAUNCHERS[launcher])[0] for each in requests} == requests


@pytest.mark.parametrize("slurm_settings", [TWO_THREADS], ids=["two threads to a core"])
def test_open_mpi_5_uses_the_hardware_threads_that_slurm_counts(cluster, census):
    del cluster.environment["OMPI_MCA_hwloc_base_binding_policy"]
    how = {"install": OPEN_MPI_5, "HWLOC_SYNTHETIC": "package:1 core:2 pu:2"}
    assert census("--ntasks=4", **how) == ([4], 4)
    assert census("--nodes=2 --exclusive", script="vera.sbatch", options=VERA, **how) == ([4, 4], 8)
    assert census("--cpus-per-task=4", script="array.sbatch", options=ARRAY, **how) == ([4], 4)


def test_a_run_says_when_it_leaves_cpus_idle_or_has_only_one(cluster, tmp_path):
    for name, request, idle, one in [
        ("all", ["--cpus-per-task=2"], False, False),
        ("some", ["--ntasks=2", "--exclusive"], True, False),
        ("one", [], False, True),
    ]:
        (folder := tmp_path / name).mkdir()
        job = submit(cluster, card := write_card(folder, SMALL), cores=request)
        assert cluster.run_to_end(job) == ("COMPLETED", 0)
        log = log_of(card)
        assert ("on 1 rank" if one else "on 2 ranks") in log
        assert log.count("This job holds") == log.count("holds 4 CPUs but runs 2 ranks") == idle
        assert log.count("This job has one CPU") == one

"""Submits the shipped job scripts, and holds what they compute against one rank."""

import h5py
import yaml
from launching import (
    HERE,
    LONG,
    OPEN_MPI,
    ROOT,
    numbers_in,
    samples_in,
    simulate_card,
    wait_for,
    write_card,
)
from mpi_installs import OPEN_MPI_5, installed

# It runs until the test has seen what it waits for, on a machine of any speed.
ENDLESS = LONG | {"duration": 1e11, "checkpoint": {"every": 0.3}}
OPEN_MPIRUN = "mpirun.openmpi"
# Arguments of `submit`.
LAUNCHERS = {
    "srun": {"HPCSIM_LAUNCHER": "srun --mpi=pmi2"},
    "hydra": {},
    "open-mpi-4": {"install": OPEN_MPI},
    "open-mpi-5": {"install": OPEN_MPI_5},
}


def submit(
    cluster,
    card,
    *words,
    script="generic.sbatch",
    cores=("--ntasks=2",),
    options=(),
    install=HERE,
    **env,
):
    """Submit from the card's folder. By default the job has two ranks on one node."""
    venv = installed(install).python.parents[1]
    env = {"HPCSIM_ROOT": str(ROOT), "HPCSIM_VENV": str(venv), "HPCSIM_MIN_PROGRESS": "0"} | env
    sbatch = ["sbatch", "--parsable", *cores, "--output=log", *options]
    return cluster.run(
        *sbatch, ROOT / "jobscripts" / script, card, *words, env=env, cwd=card.parent
    )


def on_nodes(count, ranks_each=1):
    return [f"--nodes={count}", f"--ntasks={count * ranks_each}", f"--ntasks-per-node={ranks_each}"]


def log_of(card):
    return (card.parent / "log").read_text()


def wait_for_work(card):
    output = card.with_suffix(".h5")
    wait_for(lambda: output.exists() and samples_in(output).any(), 120, every=0.05)


def finish_and_compare(cluster, job, card, restarts=1):
    """Let an endless job that has been requeued run a little further, to the bits of one rank."""
    cluster.wait_for_requeue(job)
    with h5py.File(output := card.with_suffix(".h5"), locking=False) as file:
        interval = file["cases/dt"][0] * file["cases/steps_per_sample"][0]
    keys = yaml.safe_load(card.read_text())
    keys["duration"] = float(1.05 * samples_in(output).max() * interval)
    write_card(card.parent, keys)
    assert cluster.run_to_end(job) == ("COMPLETED", restarts), log_of(card)
    assert "Resuming" in log_of(card) and log_of(card).count("Finished.") == 1
    del keys["output"], keys["checkpoint"]
    simulate_card(straight := card.with_name("straight.h5"), keys)
    assert numbers_in(output) == numbers_in(straight)
    assert not [*card.parent.glob("*.tmp"), *card.parent.glob(".hpcsim-*")]

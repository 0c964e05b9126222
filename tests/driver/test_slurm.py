"""The shipped job scripts on a real SLURM."""

import os
import shutil
import tempfile
from pathlib import Path

import h5py
import pytest
from launching import (
    HERE,
    LONG,
    OPEN_MPI,
    ROOT,
    SMALL,
    numbers_in,
    require,
    samples_in,
    wait_for,
    write_card,
)
from slurm import running_slurm

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def slurm():
    require(shutil.which("slurmctld") and os.geteuid() == 0, "needs SLURM, and root to start it")
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as folder, running_slurm(Path(folder)) as cluster:
        yield cluster


def submit(slurm, folder, script, *arguments, options=(), install=HERE, **env):
    env = {"HPCSIM_ROOT": str(ROOT), "HPCSIM_VENV": str(install.python.parents[1])} | env
    words = ["sbatch", "--parsable", "--ntasks=2", "--output=log", *options]
    script = ROOT / "jobscripts" / script
    return slurm(*words, script, *arguments, env=install.environment | env, cwd=folder)


def test_job_is_warned_by_slurm_then_checkpoints_requeues_and_finishes(slurm, tmp_path):
    # SLURM looks at time limits every 30 s, and signals a minute early: within 40 s of the start.
    endless = LONG | {"duration": 1e10, "checkpoint": {"every": "1h"}}
    card = write_card(tmp_path, endless)
    options = ["--time=2:00", "--signal=B:USR1@80"]
    job = submit(
        slurm,
        tmp_path,
        "generic.sbatch",
        card,
        "--fresh",
        options=options,
        HPCSIM_MIN_PROGRESS="1e-6",
    )
    wait_for(lambda: slurm.job(job)["Restarts"] == "1", 100, every=0.3)
    # How far it came depends on the machine. Put the end a little beyond that.
    with h5py.File(tmp_path / "card.h5") as file:
        interval = file["cases/dt"][0] * file["cases/steps_per_sample"][0]
    reached = samples_in(tmp_path / "card.h5").max() * interval
    write_card(tmp_path, endless, duration=float(1.02 * reached))
    assert slurm.run_to_end(job)["JobState"] == "COMPLETED"
    log = (tmp_path / "log").read_text()
    assert "Stopped early by SIGUSR1" in log and "Resuming" in log and "Moved" not in log
    HERE.run(card, "--output", tmp_path / "straight.h5", ranks=2)
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "straight.h5")


@pytest.mark.parametrize(
    ("script", "install", "launcher"),
    [
        ("generic.sbatch", HERE, "srun --mpi=pmi2"),
        ("vera.sbatch", OPEN_MPI, "mpirun.openmpi --oversubscribe"),
    ],
    ids=["srun", "open-mpi"],
)
def test_warning_reaches_the_ranks_under_each_launcher(slurm, tmp_path, script, install, launcher):
    require(install.python.exists(), "needs .venv-mpio, which .ci/run builds")
    card = write_card(tmp_path, LONG, duration=3e7, checkpoint={"every": 0.2})
    options = ["--partition=debug"]
    job = submit(
        slurm, tmp_path, script, card, options=options, install=install, HPCSIM_LAUNCHER=launcher
    )
    wait_for((tmp_path / "card.h5").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    state = slurm.run_to_end(job)
    assert (state["JobState"], state["Restarts"]) == ("COMPLETED", "1")
    assert "on 2 rank(s)" in (tmp_path / "log").read_text()
    HERE.run(card, "--output", tmp_path / "straight.h5", ranks=2)
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "straight.h5")


@pytest.mark.parametrize(
    ("changes", "env", "said"),
    [
        ({"peclet": -1}, {}, "Failed with status 2"),
        ({"duration": 1e11, "checkpoint": {"stop_after": 1}}, {}, "Not requeued"),
        ({}, {"HPCSIM_LAUNCHER": "srun --mpi=none"}, "does not match the library"),
    ],
    ids=["bad card", "no progress", "wrong launcher"],
)
def test_job_that_cannot_finish_does_not_loop(slurm, tmp_path, changes, env, said):
    job = submit(slurm, tmp_path, "generic.sbatch", write_card(tmp_path, LONG, **changes), **env)
    state = slurm.run_to_end(job)
    assert (state["JobState"], state["Restarts"]) == ("FAILED", "0")
    assert (tmp_path / "log").read_text().count(said) == 1


def test_cancelled_job_stays_cancelled(slurm, tmp_path):
    card = write_card(tmp_path, LONG, duration=1e9, checkpoint={"every": 0.2})
    job = submit(slurm, tmp_path, "generic.sbatch", card, HPCSIM_MIN_PROGRESS="0")
    wait_for((tmp_path / "card.h5").exists)
    slurm("scancel", job)
    state = slurm.run_to_end(job)
    assert (state["JobState"], state["Restarts"]) == ("CANCELLED", "0")
    assert samples_in(tmp_path / "card.h5").any()


def test_array_runs_each_card(slurm, tmp_path):
    cards = [write_card(tmp_path, SMALL, name, seed=seed) for seed, name in enumerate(("a b", "c"))]
    job = submit(
        slurm, tmp_path, "array.sbatch", *cards, "--set", "realizations=9", options=["--array=0-1"]
    )
    for task, card in enumerate(cards):
        assert slurm.run_to_end(f"{job}_{task}")["JobState"] == "COMPLETED"
        assert samples_in(card.with_suffix(".h5")).shape == (4, 9)

"""The shipped job scripts on a real SLURM."""

import os
import pty
import shlex
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import h5py
import pytest
from launching import (
    HERE,
    LONG,
    MAIN,
    OPEN_MPI,
    ROOT,
    SMALL,
    numbers_in,
    require,
    samples_in,
    wait_for,
    write_card,
)
from mpi_installs import INTEL_MPI, installed, is_alive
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
        ("generic.sbatch", INTEL_MPI, "mpirun -n 2"),
    ],
    ids=["srun", "open-mpi", "intel-mpi"],
)
def test_warning_reaches_the_ranks_under_each_launcher(slurm, tmp_path, script, install, launcher):
    installed(install)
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


def test_ranks_that_outlive_their_launcher_save_and_end_with_the_job(slurm, tmp_path):
    card = write_card(tmp_path, LONG, duration=1e11, checkpoint={"every": 0.2})
    job = submit(slurm, tmp_path, "generic.sbatch", card, install=installed(INTEL_MPI))
    wait_for((tmp_path / "card.h5").exists)
    listed = slurm("scontrol", "listpids", job).splitlines()[1:]
    names = {pid: Path(f"/proc/{pid}/comm") for pid in (int(row.split()[0]) for row in listed)}
    names = {pid: name.read_text().strip() for pid, name in names.items() if name.exists()}
    (launcher,) = (pid for pid, name in names.items() if name == "mpirun")
    ranks = [pid for pid, name in names.items() if name == "python"]
    os.kill(launcher, signal.SIGKILL)
    slurm.run_to_end(job)
    log = (tmp_path / "log").read_text()
    assert "Stopped early by the end of" in log and "Failed" not in log
    assert len(ranks) == 2 and not any(map(is_alive, ranks))
    assert not list(tmp_path.glob(".hpcsim-*"))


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


def test_the_environment_wins_over_the_packages_of_modules(slurm, tmp_path):
    (tmp_path / "modules").mkdir()
    (tmp_path / "modules/numpy.py").write_text("raise ImportError('an old numpy')")
    card = write_card(tmp_path, SMALL)
    job = submit(slurm, tmp_path, "generic.sbatch", card, PYTHONPATH=str(tmp_path / "modules"))
    assert slurm.run_to_end(job)["JobState"] == "COMPLETED"


def test_steps_in_an_interactive_session_are_told_from_its_shell(slurm, tmp_path):
    card = write_card(tmp_path, SMALL)
    command = shlex.join([str(HERE.python), str(MAIN), str(card), "--fresh"])
    inner = shlex.quote(f"{command}; true")
    session = (
        f"{command} 2>alone\n"
        f"srun --overlap -n 2 --mpi=pmi2 {command} 2>together\n"
        f"srun --overlap -n 2 --mpi=none bash -c {inner} 2>mismatched\n"
    )

    def with_terminal(*words, **env):
        screen, terminal = pty.openpty()
        with open(screen), open(terminal):
            words = ["srun", "--pty", "-n", "2", "--mpi=pmi2", "bash", *words]
            streams = {"stdin": terminal, "stdout": terminal}
            subprocess.run(words, env=slurm.environment | env, cwd=tmp_path, timeout=100, **streams)

    # Only an interactive shell runs this, and so only the first task.
    with_terminal("--norc", PROMPT_COMMAND=f"{{ {session} }} >/dev/null; exit")
    with_terminal("-c", f"{command} >/dev/null 2>>scripted; true")
    assert "on 1 rank(s)" in (tmp_path / "alone").read_text()
    assert "on 2 rank(s)" in (tmp_path / "together").read_text()
    assert "on 2 rank(s)" in (tmp_path / "scripted").read_text()
    assert (tmp_path / "mismatched").read_text().count("does not match the library") == 1

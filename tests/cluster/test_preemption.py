"""A preempted job goes on from its last checkpoint, and has used up no retry."""

import os
import signal

import pytest
from cluster.jobs import (
    ENDLESS,
    LAUNCHERS,
    finish_and_compare,
    log_of,
    on_nodes,
    submit,
    wait_for_work,
)
from launching import SMALL, simulate_card, wait_for, write_card

pytestmark = pytest.mark.cluster

# No job of these tests does enough to be requeued at a time limit, and none may be tried again.
STRICT = {"HPCSIM_MIN_PROGRESS": "1", "HPCSIM_RETRIES": "0"}


@pytest.fixture
def slurm_settings():
    return {"KillWait": 30}  # SLURM's default


def wait_for_run(card, number):
    """Until so many jobs have read the card and opened its output."""
    log = card.parent / "log"
    wait_for(lambda: log.exists() and log_of(card).count("Estimated cost") == number, 120, 0.1)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_the_ranks_save_when_preempted_with_or_without_a_grace_time(cluster, tmp_path, launcher):
    card = write_card(tmp_path, ENDLESS)
    options = [*on_nodes(2), "--partition=grace"]
    job = submit(cluster, card, options=options, **STRICT, **LAUNCHERS[launcher])
    wait_for_work(card)
    cluster.preempt(job)
    log = log_of(card)
    assert log.count("Stopped early by") == log.count("Preempted.") == 1, log

    cluster.run("scontrol", "update", f"JobId={job}", "Partition=debug")
    cluster.restart(job)
    wait_for_run(card, 2)
    cluster.preempt(job)
    log = log_of(card)
    assert log.count("Stopped early by") == 2 and log.count("SLURM has requeued") == 1, log
    finish_and_compare(cluster, job, card, restarts=2)


def test_a_job_on_one_node_is_warned_before_its_grace_time_ends(cluster, tmp_path):
    """Its ranks are in no step, so the only signal is the one that also precedes a time limit."""
    card = write_card(tmp_path, ENDLESS)
    options = ["--partition=grace"]
    job = submit(cluster, card, options=options, **STRICT, **LAUNCHERS["open-mpi-5"])
    wait_for_work(card)
    cluster.run("sbatch", "-p", "urgent", "--exclusive", "-w", "n1", "-o/dev/null", "--wrap=true")
    wait_for(lambda: cluster.job(job)["PreemptTime"] != "None", every=0.3)
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    finish_and_compare(cluster, job, card)
    assert "Stopped early by SIGUSR1" in log_of(card) and "Preempted." in log_of(card)


def test_only_crashes_use_up_the_retries_of_a_task_in_an_array(cluster, tmp_path):
    card = write_card(tmp_path, ENDLESS)
    how = STRICT | LAUNCHERS["srun"] | {"HPCSIM_RETRIES": "1"}
    job = submit(cluster, card, script="array.sbatch", options=["--array=0", "--ntasks=1"], **how)
    job += "_0"

    def crash():
        node = cluster.job(job)["BatchHost"]
        os.kill(*cluster.processes(node, "python"), signal.SIGKILL)

    def preempt():
        cluster.preempt(job)
        cluster.run("scontrol", "update", f"JobId={job}", "Partition=grace")

    # The first preemption has no grace time, and the second has one.
    for number, end in enumerate([preempt, crash, preempt], start=1):
        wait_for_run(card, number)
        end()
        cluster.restart(job)
    wait_for_run(card, 4)
    crash()
    assert cluster.run_to_end(job) == ("FAILED", 3)
    log = log_of(card)
    assert log.count("retry 1 of 1") == log.count("no retries are left") == 1, log
    assert not list(tmp_path.glob(".hpcsim-*"))


def test_a_job_preempted_before_its_run_begins_still_starts_afresh(cluster, tmp_path):
    card = write_card(tmp_path, SMALL)
    simulate_card(tmp_path / "card.h5")
    (launcher := tmp_path / "slow-to-start").write_text(
        '#!/bin/sh\n[ -n "$SLURM_RESTART_COUNT" ] || exec srun sleep 900\nexec mpirun "$@"\n'
    )
    launcher.chmod(0o755)
    options = ["--partition=grace"]
    job = submit(cluster, card, "--fresh", options=options, HPCSIM_LAUNCHER=str(launcher), **STRICT)
    wait_for(lambda: len(cluster.processes("n1", "sleep")) >= 2, every=0.1)
    cluster.preempt(job)
    assert cluster.run_to_end(job) == ("COMPLETED", 1)
    assert log_of(card).count("Moved the earlier") == 1

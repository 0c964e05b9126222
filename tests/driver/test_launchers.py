"""Runs under launchers, inside programs that they launched, and with their leftovers."""

import os
import shlex
import signal
import subprocess
from pathlib import Path

import pytest
from launching import HERE, LONG, MAIN, OPEN_MPI, finish, rank_pids, require, wait_for, write_card
from mpi_installs import INTEL_MPI, installed, is_alive

from hpcsim import load

# Only the launch, which is all that differs between these cases, and far quicker than a run.
REPORT = """
import sys
from hpcsim import InputError
from hpcsim.driver.mpi import World
try:
    world = World.from_launcher()
    sys.stdout.write(f"{world.size}{'+MPI' if 'mpi4py.MPI' in sys.modules else ''}\\n")
except InputError as error:
    sys.stdout.write(f"{error}\\n")
"""
ENDLESS = LONG | {"duration": 1e11, "checkpoint": {"every": 0.2}}
EACH_MPI = pytest.mark.parametrize(
    "install",
    [
        pytest.param(HERE, id="mpich"),
        pytest.param(OPEN_MPI, id="open-mpi", marks=pytest.mark.cluster),
        pytest.param(INTEL_MPI, id="intel-mpi", marks=pytest.mark.cluster),
    ],
)


def report(install=HERE, **options):
    return install.run(REPORT, program="-c", cwd=MAIN.parent, **options).stdout.splitlines()


def in_shell(install, ranks, script):
    """`$REPORT` in the script prints the world that a command finds itself in."""
    installed(install)
    script = script.replace("$REPORT", shlex.join([str(install.python), "-c", REPORT]))
    words = [*install.mpirun, "-n", str(ranks), "bash", "-c", script]
    environment = os.environ | install.environment
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 100}
    return subprocess.run(words, env=environment, cwd=MAIN.parent, **options).stdout.splitlines()


@EACH_MPI
def test_one_rank_needs_no_mpi_so_commands_can_follow_each_other(install):
    assert in_shell(install, 1, "$REPORT; $REPORT") == ["1", "1"]


@EACH_MPI
def test_ranks_with_different_commands_are_separate_runs(install):
    script = "$REPORT card$(((PMI_RANK + OMPI_COMM_WORLD_RANK) / 2)); true"
    assert sorted(in_shell(install, 3, script)) == ["1+MPI", "2+MPI", "2+MPI"]


def test_a_second_command_on_several_ranks_is_told_what_to_do():
    lines = sorted(in_shell(HERE, 2, "$REPORT; $REPORT"))
    assert lines[:2] == ["2+MPI"] * 2
    assert ["an mpirun or srun of its own" in line for line in lines[2:]] == [True, True]


@EACH_MPI
@pytest.mark.parametrize("close_fds", [True, False])
def test_a_subprocess_of_a_rank_is_on_its_own(install, close_fds):
    program = (
        "import subprocess, sys\n"
        "from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 1:\n"
        f"    subprocess.run([sys.executable, '-c', {REPORT!r}], close_fds={close_fds})\n"
    )
    run = installed(install).run(program, program="-c", ranks=2, cwd=MAIN.parent)
    assert run.stdout == "1\n"


def test_a_subprocess_of_a_launched_program_without_mpi_is_on_its_own():
    program = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {REPORT!r}])"
    assert HERE.run(program, program="-c", ranks=2, cwd=MAIN.parent).stdout == "1\n1\n"


PTY = {"SLURM_PTY_PORT": "4321", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


@pytest.mark.parametrize("more", [{}, {"PMIX_RANK": "0"}, {"PMI_SIZE": "4", "PMI_RANK": "0"}])
def test_a_command_in_an_interactive_step_runs_once(more):
    assert report(env=PTY | more) == ["1"]


def test_mpirun_works_from_an_interactive_step_or_a_launched_program():
    outer = {"OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0"}
    assert report(env=PTY | outer, ranks=2) == ["2+MPI"] * 2


def test_a_later_task_is_never_taken_for_the_interactive_shell():
    (line,) = report(env=PTY | {"SLURM_PROCID": "1"})
    assert "the launcher, srun, does not match" in line


def test_a_serial_run_needs_no_signal_or_module_that_windows_lacks(tmp_path):
    program = (
        "import signal, sys\n"
        "del signal.SIGUSR1, signal.SIGHUP\n"
        "sys.modules['fcntl'] = sys.modules['resource'] = sys.modules['mpi4py'] = None\n"
        "from hpcsim.cli import main\n"
        "sys.exit(main(sys.argv[1:]))\n"
    )
    card = write_card(tmp_path, LONG, peclet=0.1)
    HERE.run(program, "solve", card, program="-c", cwd=MAIN.parent)
    assert load(tmp_path / "card.h5").complete


@EACH_MPI
def test_the_stop_file_ends_in_a_checkpoint(tmp_path, install):
    stop = tmp_path / "stop"
    card = write_card(tmp_path, ENDLESS)
    job = installed(install).start(card, ranks=2, env={"HPCSIM_STOP_FILE": str(stop)})
    try:
        wait_for((tmp_path / "card.h5").exists, every=0.05)
    finally:
        stop.touch()
    assert f"Stopped early by the file {stop}" in finish(job, 75).stderr
    assert not load(tmp_path / "card.h5").complete


@pytest.mark.cluster
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGKILL])
def test_ranks_save_and_end_when_a_signal_kills_intels_mpirun(tmp_path, number):
    job = installed(INTEL_MPI).start(write_card(tmp_path, ENDLESS), ranks=2)
    wait_for((tmp_path / "card.h5").exists, every=0.05)
    ranks = rank_pids(job)
    try:
        job.send_signal(number)
        assert "Stopped early by the end of mpirun" in finish(job, -number, timeout=60).stderr
        assert len(ranks) == 2
        wait_for(lambda: not any(map(is_alive, ranks)))
    finally:
        for pid in filter(is_alive, ranks):
            os.kill(pid, signal.SIGKILL)


INTERRUPTED = """
import os, signal, sys, threading, time
from mpi4py import MPI
from hpcsim import Particle, load, simulate

def interrupt():
    while not os.path.exists(sys.argv[1]):
        time.sleep(0.05)
    os.kill(os.getpid(), signal.SIGINT)

comm = MPI.COMM_WORLD
if comm.rank == 1:
    threading.Thread(target=interrupt).start()
try:
    simulate(
        Particle(10, 2), 3000, realizations=40, duration=1e11, checkpoint={"every": 0.2},
        output=sys.argv[1], comm=comm,
    )
except KeyboardInterrupt:
    sys.stdout.write("interrupted\\n")
comm.Barrier()
"""


def test_ctrl_c_at_one_rank_of_a_program_interrupts_them_all(tmp_path):
    run = HERE.run(INTERRUPTED, tmp_path / "run.h5", program="-c", ranks=2, cwd=MAIN.parent)
    assert run.stdout == "interrupted\n" * 2
    assert not load(tmp_path / "run.h5").complete


THREADS = """
import os
import numpy
from threadpoolctl import threadpool_info
from hpcsim.driver.launcher import one_blas_thread

def show():
    print(*(library["num_threads"] for library in threadpool_info()), sep=",")

with one_blas_thread(ranks=1):
    show()
with one_blas_thread(ranks=2):
    import scipy.linalg
    show()
show()
print(os.environ["OPENBLAS_NUM_THREADS"], os.environ.get("MKL_NUM_THREADS"))
"""


def test_blas_has_one_thread_a_rank_even_if_loaded_later_and_is_then_restored(monkeypatch):
    # The command line sets it, and other tests have run that in this process.
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    require(len(os.sched_getaffinity(0)) > 1, "needs two cores")
    run = HERE.run(THREADS, program="-c", env={"OPENBLAS_NUM_THREADS": "2"}, cwd=MAIN.parent)
    assert run.stdout.splitlines() == ["2", "1,1", "2,2", "2 None"]


def test_the_set_up_names_the_remedy_in_a_shell_without_modules(tmp_path):
    if any("mod" in path.name for path in Path("/etc/profile.d").glob("*")):
        pytest.skip("this machine has modules")
    environment = {"PATH": "/usr/bin:/bin", "MODULESHOME": tmp_path, "HPCSIM_VENV": tmp_path / "v"}
    script = MAIN.parent / "jobscripts/setup-venv.sh"
    done = subprocess.run([script, "foss"], env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and "Start from a login shell" in done.stderr

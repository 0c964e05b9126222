"""The surroundings of a process: its MPI launcher, its threads, its batch job and its signals.

All of this is known before numpy or any MPI library is loaded.

A launcher's variables are inherited by everything that its ranks start, so they do not prove
that this process is a rank. Linux's /proc settles that; elsewhere they are taken at their word.

The job scripts learn how a job went from small files that are written here. They never go by a
launcher's exit status, since Open MPI's is 0 after the loss of a node.
"""

import contextlib
import logging
import os
import re
import select
import signal
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from hpcsim import errors
from hpcsim.errors import HpcsimError, counted
from hpcsim.machine import integer_variable

if TYPE_CHECKING:
    from hpcsim.driver.mpi import World


log = logging.getLogger(__name__)

# The variables in which each launcher states the number of ranks and the rank, and the program
# that starts its ranks. The usual innermost comes first: mpirun may start its helpers with srun.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "orted"),
    ("the mpirun of MPICH or Intel MPI", "PMI_SIZE", "PMI_RANK", "hydra_"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "mpispawn"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "slurmstepd"),
)
# Other launchers state only the rank.
_RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")
_LAUNCHER_PROGRAM = re.compile(r"mpirun|mpiexec|mpispawn|hydra_|orte|prte|slurmstepd|flux-")


class Launch(NamedTuple):
    """How this process was started: by which launcher, as one of how many ranks, and as which."""

    launcher: str
    size: int | None  # None if only MPI can tell
    rank: int


_ALONE = Launch("", 1, 0)


class Process(NamedTuple):
    """A process, as Linux's /proc describes it."""

    pid: int
    name: str
    parent: int
    has_terminal: bool

    @property
    def is_launcher(self) -> bool:
        return bool(_LAUNCHER_PROGRAM.match(self.name))


def _proc(pid: int, entry: str) -> str:
    """Read one of a process's files in /proc, or return "" if it cannot be read."""
    try:
        return Path(f"/proc/{pid}/{entry}").read_text(errors="replace")
    except OSError:
        return ""


def _process(pid: int) -> Process | None:
    name, _, rest = _proc(pid, "stat").partition("(")[2].rpartition(")")
    if not rest:
        return None
    _, parent, _, _, terminal = rest.split()[:5]
    return Process(pid, name, int(parent), terminal != "0")


def ancestors() -> Iterator[Process]:
    """Yield the parent of this process, its parent, and so on."""
    process = _process(os.getppid())
    while process:
        yield process
        process = _process(process.parent)


def _stated(parent: str) -> Launch:
    """Return the launch that the environment variables state.

    Where launches are nested, `parent`, the nearest launcher's program, tells whose this is.
    """
    found = {
        program: Launch(name, integer_variable(size), integer_variable(rank) or 0)
        for name, size, rank, program in _LAUNCHERS
        if integer_variable(size)
    }
    for program, launch in found.items():
        if parent.startswith(program) and launch.size != 1:
            return launch
    if found:
        return next(iter(found.values()))
    for rank in _RANK_VARIABLES:
        if integer_variable(rank) is not None:
            return Launch(f"which sets {rank}", None, integer_variable(rank) or 0)
    return _ALONE


def _in_interactive_step() -> bool:
    """Say whether this command was typed into the shell of `srun --pty`.

    There it runs once, however many tasks were asked for. Steps started from that shell inherit
    SLURM_PTY_PORT, but their tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or integer_variable("SLURM_PROCID"):
        return False
    task = _process(integer_variable("SLURM_TASK_PID") or 0)
    if task is None:
        return True
    # A shell that was given a script runs it in every task, --pty or not.
    program, *words = _proc(task.pid, "cmdline").rstrip("\0").split("\0")
    scripted = program.endswith("sh") and any(not word.startswith("-") for word in words)
    return task.has_terminal and task.pid != os.getpid() and not scripted


def _wrappers() -> Iterator[Process]:
    """Yield the processes between this one and the launcher."""
    return takewhile(lambda process: not process.is_launcher, ancestors())


def _is_socket(file: int | str) -> bool:
    try:
        return stat.S_ISSOCK(os.stat(file).st_mode)
    except OSError:
        return False


def _link_was_withheld(launch: Launch, parent: str) -> bool:
    """Say whether a parent kept the socket to the launcher, as Python's subprocess does."""
    descriptor = integer_variable("PMI_FD")
    if descriptor is None or integer_variable("PMI_SIZE") != launch.size or _is_socket(descriptor):
        return False
    # Under srun, the variables may instead be left over from an outer step.
    held = (_is_socket(f"/proc/{process.pid}/fd/{descriptor}") for process in _wrappers())
    return parent != "slurmstepd" or any(held)


def _has_mpi(pid: int) -> bool:
    """Say whether a process has loaded an MPI library."""
    return bool(re.search(r"/libmpi(ch|_\w+)?\.so", _proc(pid, "maps")))


def _ancestor_is_the_rank() -> bool:
    """Say whether a program between the launcher and this one is the real rank of the job."""
    variables = [*_RANK_VARIABLES, *(rank for _, _, rank, _ in _LAUNCHERS)]
    marks = {f"{name}={os.environ[name]}" for name in variables if name in os.environ}
    for process in _wrappers():
        if marks <= set(_proc(process.pid, "environ").split("\0")) and _has_mpi(process.pid):
            return not _has_mpi(os.getpid())  # a library preloaded into all says nothing
    return False


def launched() -> Launch:
    """Find out how this process was launched. A process on its own has a size of 1."""
    parent = next((process.name for process in ancestors() if process.is_launcher), "")
    launch = _stated(parent)
    if (
        launch.size == 1
        or (parent in ("", "slurmstepd") and _in_interactive_step())
        or _link_was_withheld(launch, parent)
        or _ancestor_is_the_rank()
    ):
        return _ALONE
    return launch


def is_spent() -> bool:
    """Say whether the launcher has hung up, as it does once a command has finished with MPI."""
    descriptor = integer_variable("PMI_FD")
    if descriptor is None or not _is_socket(descriptor):
        return False
    watch = select.poll()
    watch.register(descriptor, select.POLLHUP)
    return bool(watch.poll(0))


def would_abort(library: str) -> bool:
    """Say whether starting this MPI library would abort the process.

    It would if it must call on a socket that is gone, or if it is the `mpich` wheel under PMIx.
    """
    if (descriptor := integer_variable("PMI_FD")) is not None and library != "Open MPI":
        return not _is_socket(descriptor)
    if library != "MPICH" or "PMIX_RANK" not in os.environ or "PMI_SIZE" in os.environ:
        return False
    from importlib.metadata import distributions

    return "OMPI_COMM_WORLD_SIZE" in os.environ or any(distributions(name="mpich"))


THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> dict[str, Any]:
    """Find the loaded BLAS libraries, by their paths.

    The search takes longer than a small solve. Only an import can change its outcome, so it is
    cached by the number of modules.
    """
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return {library.filepath: library for library in found}


@contextmanager
def one_blas_thread(ranks: int) -> Iterator[None]:
    """Limit BLAS to one thread in a block, unless the user has set a number for a lone process.

    Ranks are the parallelism, and a pool of threads in each would only fight for their cores.
    One thread also gives the solver the same bits on any number of ranks.
    """
    settings = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    # The command line sets them before numpy loads, which spares it the search for the libraries.
    is_limited = errors.on_command_line and settings == dict.fromkeys(THREAD_VARIABLES, "1")
    if is_limited or (settings and ranks == 1):
        yield
        return
    libraries = _libraries(len(sys.modules))
    before = {path: library.num_threads for path, library in libraries.items()}
    for library in libraries.values():
        library.set_num_threads(1)
    # scipy brings a BLAS of its own, which reads these if it is loaded inside the block.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    try:
        yield
    finally:
        for name in THREAD_VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(settings)
        usual = max(before.values(), default=1)
        for path, library in _libraries(len(sys.modules)).items():
            library.set_num_threads(before.get(path, usual))


# Exit statuses, as in sysexits.h. The scripts requeue the job after either.
TRY_AGAIN, STOPPED_EARLY = 69, 75


def job_id() -> str | None:
    """Return the number of the SLURM job, or None outside one."""
    return os.environ.get("SLURM_JOB_ID")


def restarts() -> int:
    """Return how often the job has been requeued."""
    return integer_variable("SLURM_RESTART_COUNT") or 0


def is_requeued() -> bool:
    return restarts() > 0


def warn_of_idle_cpus(ranks: int) -> None:
    """Warn if the job scripts have counted more CPUs than there are ranks."""
    if (cpus := integer_variable("HPCSIM_JOB_CPUS") or 0) > ranks:
        log.warning(
            "This job holds %d CPUs but runs %s. To use them all, ask sbatch for as many tasks "
            "or for nodes alone, and give HPCSIM_LAUNCHER no number of ranks.",
            cpus,
            counted(ranks, "rank"),
        )


def _report(variable: str, text: str) -> None:
    """Write a line to the file that the job scripts have named in a variable, if they have."""
    if (name := os.environ.get(variable)) and launched().rank == 0:
        with contextlib.suppress(OSError):
            Path(name).write_text(f"{text}\n")


def report_status(status: int) -> None:
    """Tell the job scripts the exit status of the command."""
    _report("HPCSIM_STATUS_FILE", str(status))


def report_progress(share: float) -> None:
    """Tell the job scripts the share of the run that a stopped job did.

    That decides whether it is requeued.
    """
    _report("HPCSIM_PROGRESS_FILE", f"{share:.6f}")


def report_begun() -> None:
    """Tell the scripts that --fresh has done its work, so that a requeued job goes without it."""
    if (name := os.environ.get("HPCSIM_FRESH_FILE")) and launched().rank == 0:
        with contextlib.suppress(OSError):
            Path(name).unlink()


# Windows has no SIGUSR1.
_SIGNALS = [
    number for name in ("SIGINT", "SIGTERM", "SIGUSR1") if (number := getattr(signal, name, 0))
]


class StopSignals:
    """Turns the signals of a scheduler or a keyboard into a request to stop.

    While it listens, as it does inside a `with` block, a signal only sets `received`.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._before = {number: signal.getsignal(number) for number in _SIGNALS if in_main_thread}

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or signal.Signals(number)

    def listen(self) -> None:
        """Take over the signals. Only the main thread can, so in any other this does nothing."""
        for number in self._before:
            signal.signal(number, self._note)

    def ignore(self) -> None:
        """Ignore the signals, so that a repeated SIGTERM cannot change the status at exit."""
        for number in self._before:
            signal.signal(number, signal.SIG_IGN)

    def __enter__(self) -> Self:
        self.listen()
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def deferred_signals(world: "World") -> Iterator[StopSignals]:
    """Put off a signal until the block ends, and then let it act on every rank, wherever it came.

    All ranks enter, and leave either normally or by the same `HpcsimError`.
    """
    refusal = None
    with StopSignals() as signals:
        try:
            yield signals
        except HpcsimError as error:
            refusal = error
        first = world.broadcast(next(filter(None, world.gather(signals.received)), None))
    if number := first or signals.received:
        _deliver(number)
    if refusal:
        raise refusal


def _deliver(number: signal.Signals) -> None:
    """Do what the program meant the signal to do."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A launcher in the background hands down an ignored SIGINT. The work has stopped all the same.
    if number == signal.SIGINT and not (in_main_thread and callable(signal.getsignal(number))):
        raise KeyboardInterrupt
    signal.raise_signal(number)

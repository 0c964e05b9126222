"""Whole commands, timed as a user runs them."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]

# main.py, with a stopwatch on the kernel.
_INSTRUMENTED = """
import json, os, resource, sys, time
from hpcsim import cli
try:
    from hpcsim.walkers.kernel.native import Kernel  # as the last release has it
except ImportError:
    from hpcsim.compiled.native import Kernel

call, spent = Kernel.__call__, 0.0
def timed(*arguments):
    global spent
    start = time.perf_counter()
    call(*arguments)
    spent += time.perf_counter() - start
Kernel.__call__ = timed
status = cli.main()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
rank = int(os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or 0)
sys.stdout.write("\\nmeasured " + json.dumps([rank, spent, peak]) + "\\n")
sys.exit(status)
"""


@dataclass(frozen=True, order=True)
class Measured:
    """The time and memory of one command. Instances sort by their wall time in seconds."""

    wall: float
    kernel: float  # seconds, on average over the ranks
    memory: tuple[float, ...]  # peak megabytes, by rank
    file: float  # megabytes


def wall(*words: object, env: dict[str, str] | None = None, root: Path = ROOT) -> tuple[float, str]:
    """Run a command with the code in `root`, and return its seconds and what it printed."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(root)} | (env or {})
    # Python's bytecode cache is part of a warm start.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, words)), cwd=root, env=environment, check=True, capture_output=True, text=True
    )
    return time.perf_counter() - start, done.stdout


def main_py(*words: object) -> tuple[float, str]:
    """Run `python main.py` with these arguments, and return its seconds and what it printed."""
    return wall(sys.executable, ROOT / "main.py", *words)


def launcher(ranks: int) -> list[object]:
    """The start of a command that runs Python on this many ranks."""
    mpirun = Path(sys.executable).with_name("mpirun")
    return [mpirun if mpirun.exists() else "mpirun", "-n", ranks, sys.executable]


def run(
    ranks: int,
    *words: object,
    env: dict[str, str] | None = None,
    root: Path = ROOT,
    output: Path | None = None,
) -> Measured:
    """Run hpcsim afresh under mpirun with the arguments `words`, and measure it."""
    with tempfile.TemporaryDirectory() as folder:
        output = output or Path(folder) / "run.h5"
        output.unlink(missing_ok=True)
        program = ["-c", _INSTRUMENTED, *words, "--output", output]
        seconds, text = wall(*launcher(ranks), *program, env=env, root=root)
        size = output.stat().st_size / 1e6
    lines = (line[9:] for line in text.splitlines() if line.startswith("measured "))
    _, kernel, memory = zip(*sorted(map(json.loads, lines)), strict=True)
    return Measured(seconds, sum(kernel) / ranks, memory, size)

"""Whole commands on inputs/lambda10.yaml: ranks, overheads, growth and start-up."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import header, row

_ROOT = Path(__file__).parents[1]
_CARD = str(_ROOT / "inputs" / "lambda10.yaml")
_ONE_CASE = ("--set", "particle.kappa=2", "peclet=3000")

# main.py, with a stopwatch on the kernel.
_INSTRUMENTED = """
import json, resource, sys, time
from hpcsim import cli
from hpcsim.walkers.kernel.native import Kernel

call, spent = Kernel.__call__, 0.0
def timed(*arguments):
    global spent
    start = time.perf_counter()
    call(*arguments)
    spent += time.perf_counter() - start
Kernel.__call__ = timed
status = cli.main()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
sys.stdout.write("\\nmeasured " + json.dumps([spent, peak]) + "\\n")
sys.exit(status)
"""


def _wall(command: list[str], env: dict[str, str] | None = None) -> tuple[float, str]:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (env or {})
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done.stdout


def _run(ranks: int, *words: str, env: dict[str, str] | None = None) -> tuple[float, float, float]:
    """Wall seconds, mean kernel seconds of a rank, and the peak megabytes of the largest rank."""
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(ranks)]
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, "-c", _INSTRUMENTED, _CARD, "--output", f"{folder}/run.h5"]
        seconds, text = _wall([*launcher, *program, *words], env)
    reports = [json.loads(line[9:]) for line in text.splitlines() if line.startswith("measured ")]
    kernel, memory = zip(*reports, strict=True)
    return seconds, statistics.mean(kernel), max(memory)


def main() -> None:
    # Python's bytecode cache is part of a warm start.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    avx2 = {"NUMBA_CPU_NAME": "haswell"}
    runs = {
        "1 rank": lambda: _run(1),
        "2 ranks": lambda: _run(2),
        "one case, 1 rank": lambda: _run(1, *_ONE_CASE, "duration=2e6"),
        "… 10 × the duration": lambda: _run(1, *_ONE_CASE, "duration=2e7"),
        "… 10 × the realizations": lambda: _run(1, *_ONE_CASE, "duration=2e6", "realizations=2000"),
        "… 100 × the realizations, short": lambda: _run(
            1, *_ONE_CASE, "duration=2e4", "realizations=2e4"
        ),
    }
    if os.uname().machine == "x86_64":
        runs["2 ranks, AVX2"] = lambda: _run(2, env=avx2)
        _run(2, "--set", "duration=100", env=avx2)
    _run(2, "--set", "duration=100")
    rounds = [{name: run() for name, run in runs.items()} for _ in range(3)]
    header("Run", "Wall, s", "Kernel, s", "Outside the kernel", "Largest rank, MB")
    walls = {}
    for name in runs:
        wall, kernel, memory = sorted(results[name] for results in rounds)[1]
        walls[name] = wall
        row(name, f"{wall:.2f}", f"{kernel:.2f}", f"{1 - kernel / wall:.1%}", f"{memory:.0f}")
    print(f"\nTwo ranks are {walls['1 rank'] / walls['2 ranks']:.2f} times as fast as one.\n")

    header("Start-up", "Seconds")
    main_py = [sys.executable, str(_ROOT / "main.py")]
    for words in (["--help"], ["check", _CARD]):
        row(
            f"`{words[0]}`", f"{statistics.median(_wall(main_py + words)[0] for _ in range(5)):.2f}"
        )
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            _run(2, "--set", "duration=100", env={"HPCSIM_CACHE_DIR": cache}) for _ in "12"
        )
    row(f"Cold compile (rank 0 peaks at {cold[2]:.0f} MB)", f"{cold[0] - warm[0]:.1f}")

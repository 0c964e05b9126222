"""Two ranks, of which one runs at a third of its speed, against two even ones.

Each rank has a core, and two busy loops share the slow rank's. The best possible ratio is 1.5.
"""

import os
import tempfile
from pathlib import Path

from benchmarks.commands import ROOT, launcher, wall
from tools.markdown import header, row

_SECONDS = 25  # of the even run
_CARD = ROOT / "inputs" / "lambda10.yaml"
# The scheduler would share a core between sessions first, so the loops are the rank's children.
_PINNED = """
import os, subprocess, sys
from hpcsim import cli

rank = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
os.sched_setaffinity(0, [{cores}[rank]])
loop = f"import os\\nwhile os.getppid() == {{os.getpid()}}: sum(range(10**5))"
for _ in range({loops} * rank):
    subprocess.Popen([sys.executable, "-c", loop])
sys.exit(cli.main())
"""


def _seconds(loops: int, duration: float) -> float:
    """Time the paper's card on two ranks, with this many busy loops on the second rank's core."""
    program = _PINNED.format(cores=sorted(os.sched_getaffinity(0))[:2], loops=loops)
    with tempfile.TemporaryDirectory() as folder:
        words = [_CARD, "--set", f"duration={duration:.3g}", "--output", Path(folder) / "run.h5"]
        return wall(*launcher(2), "-c", program, *words)[0]


def main(seconds: float = _SECONDS) -> None:
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        print("This needs Linux and two cores.")
        return
    _seconds(0, 100)  # compiles the kernels
    start_up = _seconds(0, 100)
    duration = 2e5 * seconds / (_seconds(0, 2e5) - start_up)
    even, uneven = _seconds(0, duration), _seconds(2, duration)
    header("Ranks", "Wall, s", "Ratio")
    row("Even", f"{even:.1f}", "1")
    row("One at a third of its speed", f"{uneven:.1f}", f"{uneven / even:.2f}")

"""Whole commands on inputs/lambda10.yaml: ranks, overheads, growth and start-up."""

import os
import statistics
import tempfile

from benchmarks import released
from benchmarks.commands import ROOT, main_py, run
from tools.markdown import header, row

_CARD = ROOT / "inputs" / "lambda10.yaml"
_ONE_CASE = (_CARD, "--set", "particle.kappa=2", "peclet=3000")
_BRIEF = (_CARD, "--set", "duration=100")


def main() -> None:
    last, avx2 = released.checkout(), {"NUMBA_CPU_NAME": "haswell"}
    runs = {
        "1 rank": lambda: run(1, _CARD),
        "2 ranks": lambda: run(2, _CARD),
        "2 ranks, last release": lambda: run(2, _CARD, root=last),
        "one case, 1 rank": lambda: run(1, *_ONE_CASE, "duration=5e5"),
        "… 10 × the duration": lambda: run(1, *_ONE_CASE, "duration=5e6"),
        "… 10 × the realizations": lambda: run(1, *_ONE_CASE, "duration=5e5", "realizations=2000"),
    }
    if os.uname().machine == "x86_64":
        runs["2 ranks, AVX2"] = lambda: run(2, _CARD, env=avx2)
        run(2, *_BRIEF, env=avx2)
    for root in (ROOT, last):
        run(2, *_BRIEF, root=root)
    rounds = [{name: measure() for name, measure in runs.items()} for _ in range(3)]
    header("Run", "Wall, s", "Kernel, s", "Outside the kernel", "Largest rank, MB")
    walls = {}
    for name in runs:
        median = sorted(results[name] for results in rounds)[1]
        walls[name], outside = median.wall, 1 - median.kernel / median.wall
        row(
            name,
            f"{median.wall:.2f}",
            f"{median.kernel:.2f}",
            f"{outside:.1%}",
            f"{max(median.memory):.0f}",
        )
    print(
        f"\nTwo ranks are {walls['1 rank'] / walls['2 ranks']:.2f} times as fast as one, and take "
        f"{walls['2 ranks'] / walls['2 ranks, last release']:.2f} of the last release's time.\n"
    )

    header("Start-up", "Seconds")
    for words in (["--help"], ["check", _CARD]):
        row(f"`{words[0]}`", f"{statistics.median(main_py(*words)[0] for _ in range(5)):.2f}")
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (run(2, *_BRIEF, env={"HPCSIM_CACHE_DIR": cache}) for _ in range(2))
    row("Cold compile", f"{cold.wall - warm.wall:.1f}")

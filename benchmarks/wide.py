"""Runs of many walkers for a short time, against few walkers for as many steps in all.

The first kind is called wide, and the second narrow. The table also shows rank 0's memory as
ranks are added.
"""

import tempfile
from pathlib import Path

from benchmarks.commands import ROOT, Measured, main_py, run
from tools.markdown import header, row

_PAPER = ROOT / "inputs" / "lambda10.yaml"
START_UP = (
    "particle: {lambda: 10, kappa: 2}\npeclet: 10\nstartup: {until: 100}\nrealizations: 1e6\n"
)


def _row(name: str, found: Measured) -> Measured:
    """Print a measurement as a row, and return it."""
    sizes = found.memory[0], max(found.memory), found.file
    row(name, f"{found.wall:.1f}", f"{found.kernel:.1f}", *(f"{size:.0f}" for size in sizes))
    return found


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        card, output = Path(folder) / "start-up.yaml", Path(folder) / "run.h5"
        card.write_text(START_UP)
        run(2, card, "--set", "realizations=64")
        run(2, _PAPER, "--set", "duration=100")
        header("Run", "Wall, s", "Kernel, s", "Rank 0, MB", "Largest rank, MB", "File, MB")
        narrow = run(2, card, "--set", "realizations=1000", "duration=1e5")
        _row("Start-up, 1000 to t = 10⁵, 2 ranks", narrow)
        # One run's noise is as large as the ratio's distance from 2, so each has three turns.
        turns = [(run(1, card), run(2, card, output=output)) for _ in range(3)]
        alone, wide = (min(each, key=lambda found: found.wall) for each in zip(*turns, strict=True))
        _row("Start-up, 10⁶ to t = 100, 1 rank", alone)
        _row("… 2 ranks", wide)
        shown = min(main_py("show", output, "--json")[0] for _ in range(3))
        for ranks in (4, 16):
            _row(f"… {ranks} ranks", run(ranks, card))
        paper = _row("lambda10.yaml, 200 to t = 5·10⁵, 2 ranks", run(2, _PAPER))
        many = run(2, _PAPER, "--set", "realizations=20000", "duration=5000")
        _row("… 20,000 to t = 5000", many)
    print(
        f"\nThe wide start-up takes {wide.wall / narrow.wall:.2f} times the narrow one's time, and "
        f"two ranks are {alone.wall / wide.wall:.2f} times as fast as one. `show --json` of it "
        f"takes {shown:.2f} s. The wide lambda10 takes {many.wall / paper.wall:.2f} times the "
        "narrow one's time."
    )

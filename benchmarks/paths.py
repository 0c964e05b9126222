"""Many paths through a contraction: whole commands, against the last release and on two ranks.

The release takes over ten minutes for these. `python -m benchmarks.paths 0.1` runs a tenth of the
paths.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import contraction, released
from benchmarks.commands import ROOT, Measured, run
from tools.markdown import header, row

TOLERANCE = 1e-3
_ROWS = 200
_LOG_NORMAL = {"lognormal": {"mean": "400 nm", "std": "140 nm"}}


def _card(
    folder: Path, paths: int, rows: int = _ROWS, length: Any = "400 nm", **protocol: str
) -> Path:
    """Write a table of paths and a card for rods along them, and return the card."""
    contraction.write(folder / "paths.csv", paths, rows)
    card = {
        "particle": {"length": length, "diameter": "20 nm"},
        "viscosity": "5 mPa s",
        "temperature": "295 K",
        "protocol": {"table": "paths.csv", **protocol},
        "solver": {"tolerance": TOLERANCE, "max_time": "1 h"},
    }
    (folder / "card.yaml").write_text(json.dumps(card))
    return folder / "card.yaml"


def _solve(card: Path, ranks: int = 1, root: Path = ROOT) -> Measured:
    """Measure `hpcsim solve`, with a cache of compiled code in the card's folder."""
    return run(ranks, "solve", card, env={"HPCSIM_CACHE_DIR": str(card.parent)}, root=root)


def _against_the_release(folder: Path, share: float) -> None:
    header("Paths", "Lengths", f"{released.COMMIT}, s", "Today, s", "Times as fast", "Aim")
    for paths, length, name, aim in (1000, "400 nm", "400 nm", 20), (20, _LOG_NORMAL, "± 35 %", 50):
        count = max(round(share * paths), 3)
        card = _card(folder, count, length=length)
        then, now = _solve(card, root=released.checkout()).wall, _solve(card).wall
        row(f"{count:,}", name, f"{then:.1f}", f"{now:.1f}", f"{then / now:.1f}", aim)


def _on_two_ranks(folder: Path, share: float) -> None:
    header("Paths", "Rows", "1 rank, s", "2 ranks, s", "Times as fast", "MB a rank", "File, MB")
    count = round(share * 5000)
    for rows, protocol in (_ROWS, {}), (500, {"every": "rows"}):
        card = _card(folder, count, rows, **protocol)
        # The noise of one run is as large as the gain, so each has two turns.
        turns = [(_solve(card), _solve(card, ranks=2)) for _ in range(2)]
        one, two = map(min, zip(*turns, strict=True))
        seconds = f"{one.wall:.1f}", f"{two.wall:.1f}", f"{one.wall / two.wall:.2f}"
        row(f"{count:,}", rows, *seconds, f"{max(one.memory + two.memory):.0f}", f"{two.file:.0f}")


def main(share: float = 1.0) -> None:
    with tempfile.TemporaryDirectory() as name:
        card = _card(folder := Path(name), 2)
        first, second = _solve(card).wall, _solve(card).wall
        print(f"Rods 20 nm thick at 5 mPa s, at a tolerance of {TOLERANCE:g}.")
        print(f"The first command on a machine compiles for {first - second:.1f} s.\n")
        _against_the_release(folder, share)
        print("\nThe aims are 1.8 times as fast, and under 1,000 MB.\n")
        _on_two_ranks(folder, share)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

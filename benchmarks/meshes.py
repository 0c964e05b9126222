"""The nodes of a contraction's mesh: whole commands for one size, on two ranks, and for a sample.

It takes about six minutes. `python -m benchmarks.meshes 0.1` runs a tenth of the nodes.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.commands import Measured, run
from tools import meshes
from tools.markdown import header, row

_LOG_NORMAL = {"lognormal": {"mean": "400 nm", "std": "200 nm"}}


def _solve(folder: Path, cells: int, length: Any = "400 nm", ranks: int = 1) -> Measured:
    """Measure `hpcsim solve` at every node of a mesh with so many cells across."""
    meshes.save(meshes.contraction(cells), folder / "mesh.vtu")
    card = {
        "particle": {"shape": "cylinder", "length": length, "diameter": "20 nm"},
        "viscosity": "5 mPa s",
        "temperature": "295 K",
        "mesh": {"file": "mesh.vtu", "length_unit": "m", "velocity_unit": "m/s"},
    }
    (folder / "card.yaml").write_text(json.dumps(card))
    return run(ranks, "solve", folder / "card.yaml")


def _nodes(cells: int) -> int:
    return (3 * cells + 1) * (cells + 1) ** 2


def main(share: float = 1.0) -> None:
    fine, coarse = (round(cells * share ** (1 / 3)) for cells in (32, 20))
    with tempfile.TemporaryDirectory() as name:
        _solve(folder := Path(name), 2)  # the first command on a machine compiles
        print("Rods of 400 by 20 nm at 5 mPa s. The aims are 1.5 ms, 1.8 times, and 1,000 MB.\n")
        one, two = _solve(folder, fine), _solve(folder, fine, ranks=2)
        header("Points", "1 rank, s", "ms a point", "2 ranks, s", "Times as fast", "MB a rank")
        row(
            f"{_nodes(fine):,}",
            *(f"{one.wall:.1f}", f"{1e3 * one.wall / _nodes(fine):.2f}"),
            *(f"{two.wall:.1f}", f"{one.wall / two.wall:.2f}"),
            f"{max(one.memory + two.memory):.0f}",
        )
        print("\nA log-normal of ± 50 % should take at most 10 times as long as one size.\n")
        single, broad = _solve(folder, coarse).wall, _solve(folder, coarse, _LOG_NORMAL).wall
        header("Points", "One size, s", "± 50 %, s", "Times as long")
        row(f"{_nodes(coarse):,}", f"{single:.1f}", f"{broad:.1f}", f"{broad / single:.1f}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

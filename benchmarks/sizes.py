"""The solver's file and peak memory, against the estimates by which a run is refused.

`python -m benchmarks.sizes 0.25` solves a quarter of the cases.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import contraction
from benchmarks.commands import run
from hpcsim.card import read_card
from hpcsim.driver import forecast, memory
from hpcsim.runs import Run
from tools.markdown import header, row

_LAB = {"viscosity": "5 mPa s", "temperature": "295 K"}
_RODS = {"length": {"lognormal": {"mean": "400 nm", "std": "140 nm"}}, "diameter": "20 nm"}


def _cards(folder: Path, share: float) -> dict[str, dict[str, Any]]:
    def sweep(points: int, unit: str = "") -> dict[str, Any]:
        return {"from": f"1{unit}", "to": f"10{unit}", "points": max(round(share * points), 4)}

    def rod(points: int) -> dict[str, Any]:
        return {"particle": {"lambda": 5}, "peclet": sweep(points)}

    def sample(points: int) -> dict[str, Any]:
        return _LAB | {"particle": _RODS, "shear_rate": sweep(points, " 1/s")}

    contraction.write(folder / "paths.csv", round(share * 2000), 200)
    fine = {"until": 10, "every": 0.001}
    stop = {"steps": [{"duration": 10, "rate": 0}], "every": 0.001}
    return {
        "Steady states": rod(10_000),
        "Start-ups": rod(200) | {"startup": fine},
        "Long start-ups": rod(4) | {"startup": fine | {"until": 100}},
        "Triaxial start-ups": rod(20) | {"particle": {"lambda": 3, "kappa": 2}, "startup": fine},
        "Decays": rod(40) | {"initial": "steady", "protocol": stop},
        "Distributions": rod(80) | {"distribution": True},
        "Samples": sample(1000),
        "Start-ups of samples": sample(20) | {"startup": fine},
        "Distributions of samples": sample(8) | {"distribution": True},
        "Paths": _LAB
        | {"particle": _RODS | {"length": "400 nm"}, "protocol": {"table": "paths.csv"}},
    }


def main(share: float = 1.0) -> None:
    header("Card", "File, MB", "Over its estimate", "Peak memory, MB", "Over its estimate")
    with tempfile.TemporaryDirectory() as folder:
        for name, keys in _cards(Path(folder), share).items():
            card = Path(folder) / "card.yaml"
            card.write_text(json.dumps(keys | {"method": "solver", "solver": {"tolerance": 1e-3}}))
            planned = Run(read_card(card))
            size = forecast.answers_size(planned, list(range(len(planned.study.cases))))
            found = run(1, "solve", card)
            file, peak = 1e6 * found.file, 1e6 * max(found.memory)
            ratios = file / memory.file_bytes(planned, size), peak / memory.solver_bytes(size)
            row(
                name,
                f"{file / 1e6:.0f}",
                f"{ratios[0]:.2f}",
                f"{peak / 1e6:.0f}",
                f"{ratios[1]:.2f}",
            )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

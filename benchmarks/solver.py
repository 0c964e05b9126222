"""The steady solver against the last release, and a cylinder against an ellipsoid."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import released
from benchmarks.commands import ROOT, main_py, wall
from tools.markdown import header, row

Card = dict[str, Any]

WORK: dict[str, Card] = {
    "Rod, λ = 10, 30 values of γ̇/D from 0.1 to 10⁴": {
        "particle": {"lambda": 10},
        "shear_over_diffusion": np.geomspace(0.1, 1e4, 30).tolist(),
    },
    "Rod, λ = 100, Pe = 10⁵": {"particle": {"lambda": 100}, "peclet": 1e5},
    "λ = 8, κ = 2, 30 values of Pe from 0.01 to 10": {
        "particle": {"lambda": 8, "kappa": 2},
        "peclet": np.geomspace(0.01, 10, 30).tolist(),
    },
}
SIZES = {
    "Rod, 180 by 7 nm": {"length": "180 nm", "diameter": "7 nm"},
    "Disk, 300 by 1 nm": {"diameter": "300 nm", "thickness": "1 nm"},
}
_FLOW_CURVE = {
    "shear_rate": [f"{rate:.4g} 1/s" for rate in np.geomspace(1, 1e7, 50)],
    "viscosity": "1 mPa s",
    "temperature": "293 K",
}
_ROUNDS = 3

_SCRIPT = """
import json, sys, time
import hpcsim
keys = json.loads(sys.argv[1])
particle = {"lam" if key == "lambda" else key: value for key, value in keys.pop("particle").items()}
hpcsim.solve(hpcsim.Particle(2), 1)
seconds = []
for _ in range(4):
    began = time.perf_counter()
    result = hpcsim.solve(hpcsim.Particle(**particle), **keys)
    seconds.append(time.perf_counter() - began)
    assert result.array("converged").all()
print(json.dumps([seconds[0], min(seconds[1:]), result.array("eta_total").tolist()]))
"""


def _in_python(card: Card, root: Path = ROOT) -> list[Any]:
    """Time `hpcsim.solve` in a new process.

    Returns the seconds of the first call, those of the best later call, and the viscosities.
    """
    return list(json.loads(wall(sys.executable, "-c", _SCRIPT, json.dumps(card), root=root)[1]))


def _command(card: Card) -> float:
    """The seconds that the whole command `hpcsim solve` takes for a card."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "card.yaml"
        path.write_text(json.dumps(card))
        return main_py("solve", path, "--output", path.with_suffix(".h5"))[0]


def _against_the_release() -> None:
    header(
        *("`hpcsim.solve` of", "First call, s", f"Over {released.COMMIT}'s"),
        *("Later calls, s", f"Over {released.COMMIT}'s", "Largest relative difference"),
    )
    for name, card in WORK.items():
        old_first, old_later, old = _in_python(card, released.checkout())
        first, later, new = _in_python(card)
        row(
            *(name, f"{first:.3g}", f"{first / old_first:.2f}"),
            *(f"{later:.3g}", f"{later / old_later:.2f}"),
            f"{abs(np.divide(new, old) - 1).max():.0e}",
        )


def _between_shapes() -> None:
    header("Flow curve of 50 rates", "Timed", "Ellipsoid, s", "Cylinder, s", "Ratio", "Aim")
    for name, sizes in SIZES.items():
        cards = [
            _FLOW_CURVE | {"particle": sizes | {"shape": shape}}
            for shape in ("ellipsoid", "cylinder")
        ]
        timings = {
            "The whole command": np.min([list(map(_command, cards)) for _ in range(_ROUNDS)], 0),
            "A later call in Python": [_in_python(card)[1] for card in cards],
        }
        for timed, (ellipsoid, cylinder) in timings.items():
            ratio = f"{cylinder / ellipsoid:.2f}"
            row(name, timed, f"{ellipsoid:.3g}", f"{cylinder:.3g}", ratio, "at most 1.2")


def main() -> None:
    _against_the_release()
    print()
    _between_shapes()

"""A whole `fit` command: a log-normal's mean and width from five patterns of 128 by 128 pixels."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import hpcsim
from benchmarks.commands import ROOT, wall
from tools.markdown import header, row

_RATES = (10, 30, 100, 300, 1000)
_CONDITIONS = {"viscosity": "50 mPa s", "temperature": "295 K", "view": "gradient"}
_BACKGROUND = 20  # counts


def _rods(mean: int, std: int) -> dict:
    length = {"lognormal": {"mean": f"{mean} nm", "std": f"{std} nm"}}
    return {"shape": "cylinder", "length": length, "diameter": "8 nm"}


def write_card(folder: Path) -> Path:
    """Write a file of counts for each rate and the card that fits them, and return the card.

    The beam is off the detector's centre, as is usual, so that no two pixels have the same |q|.
    """
    qx, qy = np.meshgrid((np.arange(128) - 61.3) / 128, (np.arange(128) - 65.1) / 128)
    cases = hpcsim.solve(
        hpcsim.Particle(**_rods(180, 54)),
        shear_rate=[f"{rate} 1/s" for rate in _RATES],
        scattering={"q": "0.75 1/nm"},
        **_CONDITIONS,
    )
    random, items = np.random.default_rng(1), []
    for rate, case in zip(_RATES, cases, strict=True):
        expected = 1e27 * case.scattering.at(1e9 * qx, 1e9 * qy)[0] + _BACKGROUND
        columns = qx, qy, random.poisson(expected), np.sqrt(expected)
        rows = np.column_stack([each.ravel() for each in columns])
        names = "Qx (1/nm),Qy (1/nm),I,Error"
        np.savetxt(folder / f"{rate}.csv", rows, "%.7g", ",", header=names, comments="")
        item = {"file": f"{rate}.csv", "shear_rate": f"{rate} 1/s", "range": {"min": 0.02}}
        items.append(item | {"scale": "free", "offset": "free"})
    vary = [f"particle.length.lognormal.{key}" for key in ("mean", "std")]
    card = {"particle": _rods(120, 50), "fit": {"vary": vary, "data": items}} | _CONDITIONS
    (folder / "card.yaml").write_text(json.dumps(card))
    return folder / "card.yaml"


def main(rounds: int = 2) -> None:
    header("Fit, with its figure", "Seconds (aim 30)", "Found, nm (true: 180 and 54)", "Reduced χ²")
    with tempfile.TemporaryDirectory() as name:
        words = "fit", write_card(Path(name)), "--json", "--output", name
        seconds, text = min(wall(sys.executable, ROOT / "main.py", *words) for _ in range(rounds))
    report = json.loads(text)
    found = report["parameters"].values()
    values = ", ".join(f"{1e9 * each['value']:.1f} ± {1e9 * each['error']:.1f}" for each in found)
    row("Five patterns", f"{seconds:.1f}", values, f"{report['reduced_chi_squared']:.3f}")

"""Whole `fit` commands on 30-point curves, beside the last release; and `read` on a long table."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hpcsim
from benchmarks import released
from benchmarks.commands import ROOT, main_py, wall
from tools.markdown import header, row

_LAB = {"viscosity": "50 mPa s", "temperature": "295 K"}
_DECAY = {
    "shear_rate": "100 1/s",
    "initial": "steady",
    "protocol": {"steps": [{"duration": "1.45 s", "rate": 0}], "every": "0.05 s"},
}
_LOG_NORMAL = (
    {"lognormal": {"mean": "480 nm", "std": "240 nm"}},
    {"lognormal": {"mean": "160 nm", "std": "80 nm"}},
    ["particle.length.lognormal.mean", "particle.length.lognormal.std"],
)
# The true length, the start, the keys to vary and any protocol.
FITS = {
    "One length (350 nm)": ("350 nm", "200 nm", ["particle.length"], {}),
    "A log-normal's mean and width (480 ± 240 nm)": (*_LOG_NORMAL, {}),
    "The same, from the decay after a stop": (*_LOG_NORMAL, _DECAY),
}


def _write_card(
    folder: Path, shape: dict, truth: Any, start: Any, vary: list[str], protocol: dict
) -> Path:
    """Write noisy data and the card that fits them into a new folder, and return the card.

    The data are the alignment against the rate or, with a `protocol`, against the time.
    """
    rods = hpcsim.Particle(length=truth, diameter="5.6 nm", **shape)
    if protocol:
        curve = hpcsim.solve(rods, **_LAB, **protocol)[0].transient
        axis, name, aligned = curve["time"], "Time (s)", curve["order_parameter"]
    else:
        axis, name = np.geomspace(0.1, 1000, 30), "Shear rate (1/s)"
        rates = [f"{rate} 1/s" for rate in axis]
        aligned = hpcsim.solve(rods, shear_rate=rates, **_LAB).array("order_parameter")
    rows = np.column_stack([axis, aligned + np.random.default_rng(1).normal(0, 0.003, 30)])
    folder = Path(tempfile.mkdtemp(dir=folder))
    np.savetxt(folder / "curve.csv", rows, delimiter=",", header=f"{name},Order parameter")
    card = {
        "particle": {"length": start, "diameter": "5.6 nm"} | shape,
        "fit": {"vary": vary, "data": [{"file": "curve.csv", "error": 0.003}]},
    }
    (folder / "card.yaml").write_text(json.dumps(card | _LAB | protocol))
    return folder / "card.yaml"


def _fit(card: Path, root: Path) -> tuple[float, str]:
    words = "fit", card, "--json", "--output", card.parent
    return wall(sys.executable, root / "main.py", *words, root=root)


def main(rounds: int = 3) -> None:
    header(
        *("Fit, with its figure", f"{released.COMMIT}, s", "Today, s", "Ratio (aim 2)"),
        *("Cylinders, s", "Over ellipsoids (aim 1.2)", "Cylinders found, nm"),
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, fit in FITS.items():
            ellipsoids = _write_card(folder, {}, *fit)
            cylinders = _write_card(folder, {"shape": "cylinder"}, *fit)
            runs = (ellipsoids, released.checkout()), (ellipsoids, ROOT), (cylinders, ROOT)
            # They take turns, and each counts with its best round.
            turns = [[_fit(*run) for run in runs] for _ in range(rounds)]
            (before, _), (today, _), (seconds, text) = map(min, zip(*turns, strict=True))
            found = json.loads(text)["parameters"].values()
            values = [f"{1e9 * each['value']:.1f} ± {1e9 * each['error']:.1f}" for each in found]
            row(
                *(label, f"{before:.1f}", f"{today:.1f}", f"{today / before:.2f}"),
                *(f"{seconds:.1f}", f"{seconds / today:.2f}", ", ".join(values)),
            )
        table = np.random.default_rng(2).normal(size=(100_000, 10))
        np.savetxt(folder / "long.csv", table, "%.8g", ",", header=",".join("abcdefghij"))
        seconds = main_py("read", folder / "long.csv")[0]
        print(f"\n`read` takes {seconds:.1f} s for 10⁵ rows of 10 columns.")

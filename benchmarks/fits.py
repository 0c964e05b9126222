"""Whole `fit` commands on 30-point curves, and `read` on a long table."""

import json
import tempfile
from pathlib import Path

import numpy as np
import yaml

import hpcsim
from benchmarks.commands import ROOT, main_py
from benchmarks.timing import header, row

_LOG_NORMAL = """
particle:
  length: {lognormal: {mean: 160 nm, std: 80 nm}}
  diameter: 5.6 nm
viscosity: 50 mPa s
temperature: 295 K
fit:
  vary: [particle.length.lognormal.mean, particle.length.lognormal.std]
  data: [{file: curve.csv, error: 0.003}]
"""
_DECAY = """
shear_rate: 100 1/s
initial: steady
protocol: {steps: [{duration: 1.45 s, rate: 0}], every: 0.05 s}
"""


def _log_normal_card(folder: Path, in_time: bool) -> Path:
    """Alignment against the rate, or against the time after a stop."""
    rods = hpcsim.Particle(
        length={"lognormal": {"mean": "480 nm", "std": "240 nm"}}, diameter="5.6 nm"
    )
    lab = {"viscosity": "50 mPa s", "temperature": "295 K"}
    if in_time:
        curve = hpcsim.solve(rods, **lab, **yaml.safe_load(_DECAY))[0].transient
        axis, name, aligned = curve["time"], "Time (s)", curve["order_parameter"]
    else:
        axis, name = np.geomspace(0.1, 1000, 30), "Shear rate (1/s)"
        rates = [f"{rate} 1/s" for rate in axis]
        aligned = hpcsim.solve(rods, shear_rate=rates, **lab).array("order_parameter")
    rows = np.column_stack([axis, aligned + np.random.default_rng(1).normal(0, 0.003, 30)])
    folder.mkdir()
    np.savetxt(folder / "curve.csv", rows, delimiter=",", header=f"{name},S")
    (folder / "card.yaml").write_text(_LOG_NORMAL + _DECAY * in_time)
    return folder / "card.yaml"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cards = {
            "One length (true 350 nm)": (ROOT / "inputs" / "fit.yaml", 3, "5"),
            "A log-normal's mean and width (480 ± 240 nm)": (
                _log_normal_card(folder / "steady", False),
                1,
                "60",
            ),
            "The same, from the decay after a stop": (
                _log_normal_card(folder / "decay", True),
                1,
                "",
            ),
        }
        header("Fit, with its figure", "Wall, s", "Aim, s", "Found, nm")
        for label, (card, rounds, aim) in cards.items():
            runs = [main_py("fit", card, "--json", "--output", folder) for _ in range(rounds)]
            seconds, text = sorted(runs)[rounds // 2]
            found = json.loads(text)["parameters"].values()
            values = [f"{1e9 * each['value']:.1f} ± {1e9 * each['error']:.1f}" for each in found]
            row(label, f"{seconds:.1f}", aim, ", ".join(values))
        table = np.random.default_rng(2).normal(size=(100_000, 10))
        np.savetxt(folder / "long.csv", table, "%.8g", ",", header=",".join("abcdefghij"))
        seconds = main_py("read", folder / "long.csv")[0]
        print(f"\n`read` takes {seconds:.1f} s for 10⁵ rows of 10 columns.")

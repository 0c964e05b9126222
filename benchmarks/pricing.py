"""The cost that `check` names, against the time of the whole command."""

import re
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from benchmarks.commands import ROOT, main_py, run
from hpcsim.card import read_card
from hpcsim.driver import forecast, methods
from hpcsim.runs import Run
from tools.markdown import header, row

# An example card, and what is changed in it.
_RUNS = (
    ("quick", ()),
    ("quick", ("particle.kappa={from: 1, to: 5, points: 200}", "duration=1000")),
    ("quick", ("realizations=3e5", "duration=10")),
    ("lambda10", ("duration=1e5",)),
    ("lambda10", ("realizations=2000", "duration=500")),
    ("distributions", ("realizations=100",)),
    ("startup", ()),
    ("startup", ("realizations=3e4", "duration=10")),
    ("steps", ("method=walkers", "realizations=2e4")),
    ("flow-curve", ("method=solver", "peclet={from: 0.01, to: 10, points: 12, spacing: log}")),
    ("cellulose", ("method=solver",)),
)


def main() -> None:
    header("Card", "Estimated, s", "Took, s", "Ratio")
    amounts, overheads = [], []
    for name, changes in _RUNS:
        words = [card := ROOT / "inputs" / f"{name}.yaml", "--set", "seed=1", *changes]
        amount, unit = re.search(r"about (\S+) (s|min) on", main_py("check", *words)[1]).groups()
        estimated = float(amount) * {"s": 1, "min": 60}[unit]
        with tempfile.TemporaryDirectory() as folder:
            took = min(run(1, *words, output=Path(folder) / "run.h5") for _ in range(2))
        row(
            f"{name} {' '.join(changes)}",
            estimated,
            f"{took.wall:.1f}",
            f"{took.wall / estimated:.2f}",
        )
        if not methods.assign(planned := Run(read_card(card, changes))):
            ensembles = len(planned.ensembles)
            amounts.append([1, ensembles, ensembles * planned.study.realizations, planned.bytes])
            overheads.append(took.wall - took.kernel)
    relative = np.array(amounts) / np.array(overheads)[:, None]
    scales = relative.max(axis=0)
    fitted = nnls(relative / scales, np.ones(len(relative)))[0] / scales
    print("\nFor hpcsim/driver/forecast.py, on this machine:\n")
    print(
        "    VECTOR_PROBE, PYTHON_PROBE =", ", ".join(f"{each:.2g}" for each in forecast.probes())
    )
    print("    START, PER_ENSEMBLE, PER_WALKER, PER_BYTE =", ", ".join(f"{c:.2g}" for c in fitted))

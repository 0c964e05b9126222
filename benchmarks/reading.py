"""Reading a CFD export with unused columns: `hpcsim check` against numpy.loadtxt."""

import io
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import wall
from tools.markdown import header, row

_ROWS = 500
_CARD = """
particle: {shape: ellipsoid, length: 400 nm, diameter: 20 nm}
viscosity: 5 mPa s
temperature: 295 K
protocol: {table: paths.csv, time_unit: s}
"""
_PEAK = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)"


def write(path: Path, paths: int) -> None:
    """Write a CSV export of this many paths, in which half the columns are of no use to hpcsim."""
    time, rng = np.linspace(0, 0.1, _ROWS), np.random.default_rng(0)
    gradient = 100 * np.cos(30 * time[:, None] + rng.uniform(0, 6, 9))
    gradient[:, 8] = -gradient[:, 0] - gradient[:, 4]
    text = io.StringIO()
    np.savetxt(text, np.column_stack([time, gradient, rng.normal(size=(_ROWS, 15))]), "%.5g", ",")
    names = ["path", "t", *(f"d{u}d{x}" for u in "uvw" for x in "xyz"), *"xyz"]
    names += [f"unused {letter}" for letter in "ABCDEFGHIJKL"]
    with path.open("w") as file:
        file.write(",".join(names) + "\n")
        for number in range(paths):
            file.writelines(f"{number},{line}" for line in text.getvalue().splitlines(True))


def main(paths: int = 5000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table, card = Path(folder) / "paths.csv", Path(folder) / "card.yaml"
        write(table, paths)
        card.write_text(_CARD)
        print(f"{paths} paths of {_ROWS} rows, {table.stat().st_size / 1e6:.0f} MB.\n")
        header("Program", "Seconds", "Peak MB")
        for name, program in {
            "numpy.loadtxt": f"import numpy; numpy.loadtxt('{table}', delimiter=',', skiprows=1)",
            "`hpcsim check`": f"from hpcsim import cli; assert not cli.main(['check', '{card}'])",
        }.items():
            seconds, printed = wall(sys.executable, "-c", f"{program}; {_PEAK}")
            row(name, f"{seconds:.1f}", f"{float(printed.split()[-1]):.0f}")

"""For each distribution, draw the 4 × 4 figure and the torus, and list the Lyapunov exponents."""

import csv
import io
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from common import run
from folder import CORES, Folder

from hpcsim import Result
from hpcsim.dynamics import MOST_SLENDER
from hpcsim.dynamics.orbits import standard_sections
from hpcsim.model.shapes import body_of

# Scripts may read the table by position, so a new column goes last.
COLUMNS = (
    *("lambda", "kappa", "phi", "cos_theta", "psi"),
    *("duration", "lyapunov", "threshold", "chaotic", "shape", "eta"),
)


def draw(results: Sequence[Result], folder: Folder) -> None:
    particles = {
        (case["shape"], case["lambda"], case["kappa"])
        for result in results
        for case in result.cases
        if result.flow == "shear" and case.distribution is not None and not case.components
        if case["lambda"] <= MOST_SLENDER
    }
    # The orbits are followed side by side here, and are remembered for the figures.
    bodies = [body_of(*particle) for particle in sorted(particles)]
    with ThreadPoolExecutor(CORES) as pool:
        sections = list(pool.map(standard_sections, bodies))
    folder.add_figures(results, "sections")
    if not particles:
        return
    folder.add_figures(results, "torus")
    rows = [
        {"lambda": lam, "kappa": kappa} | row | {"shape": shape}
        for (shape, lam, kappa), orbits in zip(sorted(particles), sections, strict=True)
        for row in orbits.table()
    ]
    table = io.StringIO()
    writer = csv.DictWriter(table, COLUMNS)
    writer.writeheader()
    writer.writerows(rows)
    folder.add_text("lyapunov.csv", table.getvalue())


if __name__ == "__main__":
    run(draw, __doc__)

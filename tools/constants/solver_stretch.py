"""The degree that spheroids need, for several values of `sphere.NOISE_FACTOR`.

That factor multiplies the noise from which the solver chooses the stretch of its coordinates.
"""

import numpy as np

from hpcsim.model.study import SolverLimits
from hpcsim.spectral import sphere
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import solve_steady
from tools.accuracy.solver_errors import random_cases
from tools.markdown import header, row

FACTORS = 1, 4, 8, 14, 24, 40, 100


def main() -> None:
    cases = [case for name, case in random_cases(160, False) if name in ("shear", "general")]
    header("Noise factor", "Mean L", "L of the worst tenth")
    chosen = sphere.NOISE_FACTOR
    try:
        for sphere.NOISE_FACTOR in FACTORS:
            degrees = [
                solve_steady(case, Budget(SolverLimits())).details["degree"] for case in cases
            ]
            row(sphere.NOISE_FACTOR, f"{np.mean(degrees):.1f}", f"{np.percentile(degrees, 90):.0f}")
    finally:
        sphere.NOISE_FACTOR = chosen

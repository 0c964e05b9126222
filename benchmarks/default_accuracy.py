"""The walkers with their default step and precision against the solver: the error in η."""

import math

import hpcsim
from benchmarks.timing import header, row

SHAPES = [(1.2, 1.1), (2, 1), (2, 1.4), (3, 2), (5, 2), (10, 1), (10, 2), (10, 5), (10, 10)]
SHAPES += [(30, 1), (30, 5), (100, 1), (100, 10), (100, 100)]
PECLETS = (0.1, 1, 10, 100, 1e3, 1e4, 1e5)
_REALIZATIONS = 64
_STEPS = 1.5e9  # for each case


def main() -> None:
    print("In per cent, ± the standard error. A dash: the solver did not converge.\n")
    header("λ, κ", *(f"Pe = {peclet:g}" for peclet in PECLETS))
    for shape in SHAPES:
        particle, cells = hpcsim.Particle(*shape), []
        for peclet in PECLETS:
            (exact,) = hpcsim.solve(
                particle, peclet, solver={"tolerance": 5e-5, "max_time": 15}
            ).cases
            if not exact["converged"]:
                cells.append("–")
                continue
            dt = hpcsim.simulate(particle, peclet, realizations=1, duration=1).cases[0]["dt"]
            # Where noise is strong, fewer steps give a small error already.
            steps = _STEPS * min(1, 0.3 * math.sqrt(max(peclet, 1)))
            keys = {"realizations": _REALIZATIONS, "duration": steps / _REALIZATIONS * dt}
            (case,) = hpcsim.simulate(particle, peclet, **keys).cases
            error, noise = case["eta"] / exact["eta"] - 1, case["eta_err"] / exact["eta"]
            cells.append(f"{100 * error:+.3f} ± {100 * noise:.3f}")
        row(f"{shape[0]:g}, {shape[1]:g}", *cells)

"""The spectral solver."""

import time

import hpcsim
from benchmarks.timing import header, row

FLOW_CURVE = {"from": 0.01, "to": 1e5, "points": 30, "spacing": "log"}


CASES = [(5, 2, 1), (10, 1, 3000), (10, 1, FLOW_CURVE), (100, 1, 1e5)]
CASES += [(5, 2, 2000), (10, 2, 200), (10, 5, 3000)]


def main() -> None:
    hpcsim.solve(hpcsim.Particle(2), 1)
    header("λ, κ", "Pe", "Seconds", "L", "η at the highest Pe", "Converged")
    for lam, kappa, peclet in CASES:
        start = time.perf_counter()
        result = hpcsim.solve(hpcsim.Particle(lam, kappa), peclet)
        last = result.cases[-1]
        row(
            f"{lam}, {kappa}",
            "30 values, 0.01 to 1e5" if peclet is FLOW_CURVE else f"{peclet:g}",
            f"{time.perf_counter() - start:.1f}",
            last["degree"],
            f"{last['eta']:.6f} ± {last['eta_err']:.6f}",
            "yes" if result.array("converged").all() else "no",
        )

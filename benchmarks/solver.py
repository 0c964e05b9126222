"""The spectral solver."""

import time

import hpcsim
from benchmarks.timing import header, row

FLOW_CURVE = {"from": 0.01, "to": 1e5, "points": 30, "spacing": "log"}


def main() -> None:
    hpcsim.solve(hpcsim.Particle(2), 1)
    header("λ, κ", "Pe", "Seconds", "Converged", "Highest degree", "Largest relative `eta_err`")
    for lam, kappa, peclet in ((5, 2, 2000), (10, 2, 200), (10, 1, FLOW_CURVE)):
        start = time.perf_counter()
        result = hpcsim.solve(hpcsim.Particle(lam, kappa), peclet)
        row(
            f"{lam}, {kappa}",
            "30 from 0.01 to 1e5" if peclet is FLOW_CURVE else peclet,
            f"{time.perf_counter() - start:.1f}",
            result.array("converged").all(),
            int(result.array("degree").max()),
            f"{(result.array('eta_err') / result.array('eta')).max():.1e}",
        )

"""The error in η against the step, for both schemes."""

import hpcsim
from tools.markdown import header, row

# Scheme, (λ, κ, Pe), duration and steps.
SERIES = [
    ("rk4-split", (5, 2, 1), 1e6, (1.2, 0.6, 0.3, 0.15)),
    ("rk4-split", (10, 2, 200), 1e7, (2.2, 1.8, 1.5, 1.25)),
    ("rk4-split", (10, 1, 3000), 4e7, (2.2, 1.8, 1.5, 1.25)),
    ("euler-maruyama", (10, 1, 1), 2e5, (0.08, 0.04, 0.02, 0.01)),
    ("euler-maruyama", (10, 1, 200), 1e5, (0.016, 0.008, 0.004, 0.002)),
]


def main() -> None:
    header("Scheme", "λ, κ, Pe", *["δt: error in %"] * 4)
    for scheme, (lam, kappa, peclet), duration, steps in SERIES:
        particle, cells = hpcsim.Particle(lam, kappa), []
        exact = hpcsim.solve(particle, peclet).cases[0]["eta"]
        for seed, dt in enumerate(steps):
            (case,) = hpcsim.simulate(
                particle,
                peclet,
                realizations=128,
                scheme=scheme,
                dt=dt,
                duration=duration,
                seed=seed,
            ).cases
            error = case["eta"] / exact - 1
            noise = case["eta_std"] / case["realizations"] ** 0.5 / exact
            cells.append(f"{dt:g}: {100 * error:+.3f} ± {100 * noise:.3f}")
        row(scheme, f"{lam}, {kappa}, {peclet}", *cells)

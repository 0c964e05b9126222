"""Walkers against the solver on random shapes and Péclet numbers, as z-scores."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import hpcsim
from benchmarks.timing import header, row

SCALARS = ("eta", "eta_brownian", "eta_total", "n1", "n2")
COMPONENTS = {"xx": (0, 0), "xy": (0, 1), "zz": (2, 2)}
COLUMNS = (*SCALARS, *(f"n3n3_{name}" for name in COMPONENTS))


def random_cases(count: int, seed: int, highest_peclet: float) -> Iterator[tuple[float, ...]]:
    rng = np.random.default_rng(seed)
    for _ in range(count):
        lam = 10 ** rng.uniform(0.1, 1.1)
        case = lam, lam ** rng.uniform(), 10 ** rng.uniform(-2, np.log10(highest_peclet))
        yield tuple(float(f"{value:.3g}") for value in case)


def z_scores(lam: float, kappa: float, peclet: float, **keys: Any) -> list[float]:
    """One for each of `COLUMNS`."""
    particle = hpcsim.Particle(lam, kappa)
    solved = hpcsim.solve(particle, peclet, **keys)
    if not solved.cases[0]["converged"]:
        raise RuntimeError(solved.cases[0]["warnings"][0])
    (exact,), (walked,) = solved.table(), hpcsim.simulate(particle, peclet, **keys).table()
    return [
        (walked[name] - exact[name]) / np.hypot(walked[f"{name}_err"], exact[f"{name}_err"])
        for name in COLUMNS
    ]


def main() -> None:
    header("λ", "κ", "Pe", *(f"`{name}`" for name in COLUMNS))
    scores = []
    for case in sorted(random_cases(30, seed=1, highest_peclet=1000), key=lambda case: case[2]):
        scores.append(z_scores(*case))
        row(*(f"{value:g}" for value in case), *(f"{z:+.1f}" for z in scores[-1]))
    z = np.array(scores)
    row("mean", "", "", *(f"{value:+.2f}" for value in z.mean(axis=0)))
    row("rms", "", "", *(f"{value:.2f}" for value in np.sqrt((z**2).mean(axis=0))))
    row("KS p", "", "", *(f"{stats.kstest(column, 'norm').pvalue:.2f}" for column in z.T))
    within = (abs(z) < 1).mean(), (abs(z) < 2).mean()
    print(f"\nWithin 1: {within[0]:.0%}; within 2: {within[1]:.0%}; largest: {abs(z).max():.1f}.")

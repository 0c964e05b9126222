"""Walkers against the solver on random shapes and Péclet numbers, as z-scores.

The error of the time step would shift the mean of the scores, but by too little to see. So each
case also runs with a longer step, whose shift is scaled back. Redraws
docs/images/cross-check.png.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import hpcsim
from hpcsim.model import Array
from tools.accuracy.default_accuracy import IMAGES, Problem
from tools.markdown import header, row

SCALARS = ("eta", "eta_brownian", "eta_total", "n1", "n2")
COMPONENTS = {"xx": (0, 0), "xy": (0, 1), "zz": (2, 2)}
COLUMNS = (*SCALARS, *(f"n3n3_{name}" for name in COMPONENTS))
_CASES = 60


def random_cases(count: int, seed: int, highest_peclet: float) -> Iterator[tuple[float, ...]]:
    """Yield λ, κ and Pe of random ellipsoids, each rounded to three digits."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        lam = 10 ** rng.uniform(0.1, 1.1)
        case = lam, lam ** rng.uniform(), 10 ** rng.uniform(-2, np.log10(highest_peclet))
        yield tuple(float(f"{value:.3g}") for value in case)


def _scores(
    exact: hpcsim.Result, walked: hpcsim.Result, errors_of: hpcsim.Result | None = None
) -> list[float]:
    """The walkers' value less the solver's, over their combined error, for each of `COLUMNS`.

    The walkers' errors are taken from `errors_of` if that is given.
    """
    if not exact.cases[0]["converged"]:
        raise RuntimeError(exact.cases[0]["warnings"][0])
    (known,), (found,) = exact.table(), walked.table()
    (errors,) = (errors_of or walked).table()
    return [
        (found[name] - known[name]) / np.hypot(errors[f"{name}_err"], known[f"{name}_err"])
        for name in COLUMNS
    ]


def z_scores(lam: float, kappa: float, peclet: float, **keys: Any) -> list[float]:
    """Run both methods on an ellipsoid, and return the z-score of each of `COLUMNS`."""
    particle = hpcsim.Particle(lam, kappa)
    return _scores(*(run(particle, peclet, **keys) for run in (hpcsim.solve, hpcsim.simulate)))


def _draw(z: Array) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(COLUMNS))
    for width, shade in ((2, "0.95"), (1, "0.88")):
        axes.axhspan(-width, width, color=shade)
    axes.plot(places + np.linspace(-0.3, 0.3, len(z))[:, None], z, ".", color="C0", markersize=4)
    axes.errorbar(places, z.mean(axis=0), len(z) ** -0.5, fmt="_", color="k", markersize=30)
    axes.set_xticks(places, COLUMNS)
    axes.set(ylabel="(walkers − solver) / standard error", ylim=(-4, 4))
    axes.set_xlabel("Pe rises from left to right within each field; the bar is the mean")
    figure.savefig(IMAGES / "cross-check.png", dpi=110)


def main() -> None:
    scores, shifts = [], []
    for lam, kappa, peclet in sorted(random_cases(_CASES, 3, 300), key=lambda case: case[2]):
        particle = hpcsim.Particle(lam, kappa)
        exact, default = hpcsim.solve(particle, peclet), hpcsim.simulate(particle, peclet)
        scores.append(_scores(exact, default))
        dt, gain = Problem(lam, kappa, peclet).magnified_step()
        longer = hpcsim.simulate(particle, peclet, dt=dt, seed=2)
        # The longer step's own errors count its bias, and so would hide the shift.
        shifts.append(np.array(_scores(exact, longer, errors_of=default)) / gain)
    z, shift = np.array(scores), np.array(shifts)
    header(f"{_CASES} cases", *(f"`{name}`" for name in COLUMNS))
    row("Mean", *(f"{value:+.2f}" for value in z.mean(axis=0)))
    row("Root mean square", *(f"{value:.2f}" for value in np.sqrt((z**2).mean(axis=0))))
    row("KS p", *(f"{stats.kstest(column, 'norm').pvalue:.2f}" for column in z.T))
    errors = shift.std(axis=0) / len(shift) ** 0.5
    row("The step's shift", *map("{:+.2f} ± {:.2f}".format, shift.mean(axis=0), errors))
    within = (abs(z) < 1).mean(), (abs(z) < 2).mean()
    print(f"\nWithin 1: {within[0]:.0%}; within 2: {within[1]:.0%}; largest: {abs(z).max():.1f}.")
    _draw(z)

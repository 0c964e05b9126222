"""Fits of a log-normal length to 100 noisy decays: how often errors cover the truth, and warn."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

import hpcsim
from hpcsim.fitting.outcome import Fit
from tools.markdown import header, row

TRUTH = {"mean": 180e-9, "std": 70e-9}
DIAMETER, VISCOSITY, TEMPERATURE = 7e-9, 0.05, 295.0
LAB: dict[str, Any] = {"viscosity": f"{VISCOSITY} Pa s", "temperature": f"{TEMPERATURE} K"}
NOISE = 0.003  # of the first value
TIMES = np.geomspace(1e-4, 0.3, 40)
STOP = {
    "shear_rate": "0.01 1/s",
    "initial": "steady",
    "protocol": {"steps": [{"duration": "3 s", "rate": 0}]},
}
# Factors on the mean and the width. The fourth pair would be wider than a card allows.
_STARTS = ((3, 3), (1 / 3, 1 / 3), (3, 1 / 3), (1 / 3, 1))


def decay(times: np.ndarray, mean: float = TRUTH["mean"], std: float = TRUTH["std"]) -> np.ndarray:
    """The anisotropy of log-normal spheroids after a slow shear stops, over its first value.

    It owes nothing to hpcsim: a rod starts from Bγ̇/15D and relaxes as exp(−6Dt), with Perrin's D.
    """
    sigma, normal = np.sqrt(np.log1p((std / mean) ** 2)), np.linspace(-5, 8, 261)
    lengths = mean * np.exp(sigma * normal - sigma**2 / 2)
    normal, lengths = normal[lengths > DIAMETER], lengths[lengths > DIAMETER]
    p = lengths / DIAMETER
    volumes = np.pi / 6 * lengths * DIAMETER**2
    integral = np.arccosh(p) / (p * np.sqrt(p**2 - 1))
    friction = 4 * VISCOSITY * volumes * (p**2 - p**-2) / ((2 * p**2 - 1) * integral - 1)
    diffusivity = 1.380649e-23 * TEMPERATURE / friction
    weights = np.exp(-(normal**2) / 2) * volumes * (p**2 - 1) / (p**2 + 1) / diffusivity
    return np.exp(-6 * np.outer(times, diffusivity)) @ weights / weights.sum()


def fit(
    measured: np.ndarray,
    family: str = "lognormal",
    factors: tuple[float, float] = (1.2, 0.8),
    keys: dict[str, Any] | None = None,
    **data: Any,
) -> Fit:
    """Fit the mean and the width of the lengths to a `measured` decay.

    The fit has one start, the truth times `factors`, so that no other start can rescue it.
    `keys` are more keys of the card, and `data` more keys of the data set.
    """
    sizes = {
        name: f"{1e9 * TRUTH[name] * factor} nm"
        for name, factor in zip(TRUTH, factors, strict=True)
    }
    rods = hpcsim.Particle(shape="ellipsoid", length={family: sizes}, diameter=f"{DIAMETER} m")
    data = {"time": TIMES, "anisotropy": measured, "error": NOISE, "scale": "free"} | STOP | data
    vary = [f"particle.length.{family}.{name}" for name in TRUTH]
    return hpcsim.fit(rods, data, vary, starts=1, solver={"tolerance": 1e-4}, **LAB, **(keys or {}))


def study(count: int) -> tuple[np.ndarray, np.ndarray, Counter]:
    """Fit `count` noisy decays, and compare each fit with the truth.

    Returns the misses in standard errors and whether each interval holds the truth, both with
    shape (fit, key), and how many fits gave each kind of warning.
    """
    random = np.random.default_rng(15)
    misses, inside, warned = [], [], Counter[str]()
    for factors in itertools.islice(itertools.cycle(_STARTS), count):
        found = fit(decay(TIMES) + NOISE * random.normal(size=len(TIMES)), factors=factors)
        pairs = list(zip(found.parameters.values(), TRUTH.values(), strict=True))
        misses.append([(each.value - truth) / each.error for each, truth in pairs])
        inside.append([each.interval[0] <= truth <= each.interval[1] for each, truth in pairs])
        warned.update(set(found.warning_kinds))
    return np.array(misses), np.array(inside), warned


def main() -> None:
    misses, inside, warned = study(100)
    header("Key", "Within 1 error", "Within 2", "In the 95 % interval", "Mean miss", "Largest")
    for name, own, held in zip(TRUTH, misses.T, inside.T, strict=True):
        shares = [f"{share.mean():.0%}" for share in (abs(own) < 1, abs(own) < 2, held)]
        row(name, *shares, f"{own.mean():+.2f} errors", f"{abs(own).max():.1f} errors")
    print(f"\nWarnings in {len(misses)} fits: {dict(warned) or 'none'}.")

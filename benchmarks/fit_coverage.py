"""Fits of a log-normal length to 100 noisy curves: how often the errors cover the truth."""

import itertools

import numpy as np

import hpcsim
from benchmarks.timing import header, row

TRUTH = {"mean": 400e-9, "std": 140e-9}
NOISE = 0.003
_RATES = np.geomspace(3, 500, 8)
_LAB = {"viscosity": "50 mPa s", "temperature": "295 K"}
_KEYS = [f"particle.length.lognormal.{name}" for name in TRUTH]
# Factors on the mean and the width. The fourth pair would be wider than a card allows.
_STARTS = ((3, 3), (1 / 3, 1 / 3), (3, 1 / 3), (1 / 3, 1))


def _rods(factors: tuple[float, float] = (1, 1)) -> hpcsim.Particle:
    sizes = {name: f"{TRUTH[name] * factor} m" for name, factor in zip(TRUTH, factors, strict=True)}
    return hpcsim.Particle(length={"lognormal": sizes}, diameter="8 nm")


def study(count: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Misses in standard errors and whether each interval holds the truth, by data set and key;
    and how many fits gave a warning. Each has one start, so that no search rescues it."""
    rates = [f"{rate} 1/s" for rate in _RATES]
    curve = hpcsim.solve(_rods(), shear_rate=rates, **_LAB).array("order_parameter")
    random, misses, inside, warned = np.random.default_rng(15), [], [], 0
    for factors in itertools.islice(itertools.cycle(_STARTS), count):
        measured = curve + NOISE * random.normal(size=len(curve))
        data = {"shear_rate": _RATES, "order_parameter": measured, "error": NOISE}
        found = hpcsim.fit(
            _rods(factors), data, _KEYS, starts=1, solver={"tolerance": 1e-4}, **_LAB
        )
        pairs = list(zip(found.parameters.values(), TRUTH.values(), strict=True))
        misses.append([(each.value - truth) / each.error for each, truth in pairs])
        inside.append([each.interval[0] <= truth <= each.interval[1] for each, truth in pairs])
        warned += bool(found.warnings)
    return np.array(misses), np.array(inside), warned


def main() -> None:
    misses, inside, warned = study(100)
    header("Key", "Within 1 error", "Within 2", "In the 95 % interval", "Mean miss", "Largest")
    for name, own, held in zip(TRUTH, misses.T, inside.T, strict=True):
        shares = [f"{share.mean():.0%}" for share in (abs(own) < 1, abs(own) < 2, held)]
        row(name, *shares, f"{own.mean():+.2f} errors", f"{abs(own).max():.1f} errors")
    print(f"\n{warned} of {len(misses)} fits gave a warning.")

"""Measures correlation times in shear, and fits the rule for the relaxation time to them."""

import numpy as np
from scipy.optimize import least_squares

import hpcsim
from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.timescales import SHEAR_FACTORS, rate_added_by_shear, relaxation_time
from tools.markdown import header, row

SPHEROIDS = [(2, 1), (5, 1), (10, 1), (30, 1), (1000, 1), (5, 5), (30, 30)]
TRIAXIAL = [(3, 2), (10, 2), (10, 5), (30, 5)]  # to try the rule on, not to fit it
RATIOS = (10, 300, 10_000)  # γ̇/D
_LAGS = 10  # in the rule's time


def correlation_time(body: Body, peclet: float) -> float:
    """Measure the time in which a particle in shear forgets its orbit.

    That is the integral of the autocorrelation of z², where z is an axis's component along the
    vorticity. A spheroid uses its axis of symmetry, and a triaxial particle the slower of its
    short and long axes.
    """
    rule = relaxation_time(body, SHEAR, peclet, isotropic=True)
    dt = min(1.0, rule / _LAGS / 4)
    kept = {"count": 64, "until": 110 * rule, "every": rule / _LAGS}
    particle = hpcsim.Particle(body.aspect_ratio, body.aspect_ratios[2])
    (case,) = hpcsim.simulate(
        particle, peclet, realizations=64, duration=110 * rule, dt=dt, trajectories=kept
    ).cases
    assert case.trajectories is not None
    squares = case.trajectories["axes"][:, 10 * _LAGS :, ::2, 2] ** 2
    squares -= squares.mean(axis=(0, 1))
    lags = range(1, 4 * _LAGS)
    overlap = sum((squares[:, lag:] * squares[:, :-lag]).mean(axis=(0, 1)) for lag in lags)
    times = (0.5 + overlap / squares.var(axis=(0, 1))) * case.trajectories["time"][1]
    return float(times.max() if body.symmetry_axis is None else times[body.symmetry_axis // 2])


def _rule(body: Body, peclet: float, factors: Array) -> float:
    """The relaxation time that the rule would give with these `factors`."""
    at_rest = relaxation_time(body, Flow.named("none"), peclet, isotropic=True)
    added = rate_added_by_shear(body.aspect_ratio, body.diffusivity(peclet)[1], 1, tuple(factors))
    return 1 / (1 / at_rest + added)


def main() -> None:
    print("The rule's time over the measured one. It should not be much below 1.\n")
    header("λ, κ", *(f"γ̇/D = {ratio:g}" for ratio in RATIOS))
    points = []
    for lam, kappa in SPHEROIDS + TRIAXIAL:
        body, cells = ellipsoid(lam, kappa), []
        for peclet in np.array(RATIOS) / body.resistance[1]:
            measured = correlation_time(body, peclet)
            cells.append(f"{relaxation_time(body, SHEAR, peclet, isotropic=True) / measured:.2f}")
            if (lam, kappa) in SPHEROIDS:
                points.append((body, peclet, measured))
        row(f"{lam}, {kappa}", *cells)
    fit = least_squares(
        lambda factors: [np.log(_rule(*point[:2], factors) / point[2]) for point in points],
        [1.0, 1.0],
        bounds=(0, np.inf),
    )
    print(f"\nFitted factors: {fit.x[0]:.2f} and {fit.x[1]:.2f}.")
    print(f"In use, to err on the long side: {SHEAR_FACTORS}.")

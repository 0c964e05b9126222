"""Scattering by prolate spheroids in steady shear, by a route that shares nothing with the package.

The density of the axis is found by Galerkin's method, and the form factor is summed over a grid.
"""

from functools import cache

import numpy as np
from scipy.special import lpmv, spherical_jn

DEGREE = 32
# A quarter of the sphere is enough, by the symmetries of the rod and of the flow.
_HEIGHTS, _WEIGHTS = (each[25:, None] for each in np.polynomial.legendre.leggauss(50))
_THETA, _PHI = np.arccos(_HEIGHTS), np.linspace(0, np.pi, 50, endpoint=False)
_AREAS = (_WEIGHTS + 0 * _PHI).ravel()


@cache
def _harmonics():
    """The degrees of the real harmonics, and their values and derivatives in θ and φ."""
    even = range(0, DEGREE + 1, 2)
    ell, m = np.array([(n, m) for n in even for m in range(-n, n + 1, 2)]).T[..., None, None]
    below, polar, above = (lpmv(abs(m), ell, np.cos(_THETA + step)) for step in (-1e-5, 0, 1e-5))
    phase = m * _PHI + np.pi / 4
    fields = (
        polar * np.cos(phase),
        (above - below) / 2e-5 * np.cos(phase),
        -m * polar * np.sin(phase),
    )
    fields = np.reshape(fields, (3, len(ell), -1))
    return ell.ravel(), *(fields / np.sqrt(fields[0] ** 2 @ _AREAS)[:, None])


def _probabilities(ratio, shear_over_diffusion):
    """The probability of each point of the grid, from Jeffery's equations in θ and φ."""
    ell, values, by_theta, by_phi = _harmonics()
    b = (ratio**2 - 1) / (ratio**2 + 1)
    theta_rate = (b / 4 * np.sin(2 * _THETA) * np.sin(2 * _PHI)).ravel()
    phi_rate = ((b * np.cos(2 * _PHI) - 1) / 2 + 0 * _THETA).ravel()
    flow = (theta_rate * by_theta + phi_rate * by_phi) * _AREAS @ values.T
    matrix = shear_over_diffusion * flow - np.diag(ell * (ell + 1.0))
    density = np.append(1, np.linalg.solve(matrix[1:, 1:], -matrix[1:, 0])) @ values * _AREAS
    return density / density.sum()


def pattern(length, diameter, shear_over_diffusion, q, azimuth, across):
    """V⟨F²⟩ at q and an azimuth in degrees, which runs between the lab axes `across`."""
    sine = np.sin(_THETA)
    axes = np.reshape([sine * np.cos(_PHI), sine * np.sin(_PHI), _HEIGHTS + 0 * _PHI], (3, -1))
    axes = np.hstack([axes, axes * [[1], [1], [-1]]])
    angle = np.radians(azimuth)[..., None]
    cosine = np.cos(angle) * axes[across[0]] + np.sin(angle) * axes[across[1]]
    x = np.asarray(q)[..., None] / 2 * np.sqrt(diameter**2 + (length**2 - diameter**2) * cosine**2)
    weights = np.tile(_probabilities(length / diameter, shear_over_diffusion), 2) / 2
    return np.pi / 6 * length * diameter**2 * (3 * spherical_jn(1, x) / x) ** 2 @ weights

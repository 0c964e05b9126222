"""Prolate spheroids in steady shear, from textbook formulas that share nothing with the package.

The density of the axis is a polynomial on the sphere, found by Galerkin's method.
"""

import math
from functools import cache

import numpy as np

DEGREE = 18


@cache
def _matrices():
    """The diffusion, the vorticity's and the strain's part of the equation, and two moments."""
    heights, weights = np.polynomial.legendre.leggauss(DEGREE + 2)
    phi = np.linspace(0, math.tau, 2 * DEGREE + 4, endpoint=False)[:, None]
    radii = np.sqrt(1 - heights**2)
    n = np.array([radii * np.cos(phi), radii * np.sin(phi), heights + 0 * phi]).reshape(3, -1, 1)
    roots = np.sqrt(np.tile(weights, len(phi)))[:, None]
    # Shear is symmetric about the plane z = 0, so only even powers of z occur.
    evens = range(0, DEGREE + 1, 2)
    powers = np.array([(i, DEGREE - k - i, k) for k in evens for i in range(DEGREE - k + 1)]).T

    def derivative(*axes):
        left, factor = powers.copy(), 1
        for axis in axes:
            factor = factor * left[axis]
            left[axis] -= 1
        return factor * (n ** left.clip(0)[:, None]).prod(axis=0)

    value, (x, y, _) = derivative(), n
    diffusion = sum(derivative(i, i) for i in range(3)) - DEGREE * (DEGREE + 1) * value
    vorticity = (y * derivative(0) - x * derivative(1)) / 2
    strain = (y * derivative(0) + x * derivative(1)) / 2 - DEGREE * x * y * value
    basis, triangle = np.linalg.qr(roots * value)
    parts = [
        np.linalg.solve(triangle.T, (roots * each).T @ basis)
        for each in (diffusion, vorticity, strain)
    ]
    return *parts, roots[:, 0] @ basis, (roots * n * n[:, None])[..., 0] @ basis


def second_moment(ratio, shear_over_diffusion):
    """⟨nn⟩ of the long axis."""
    diffusion, vorticity, strain, total, moments = _matrices()
    flow = vorticity + (ratio**2 - 1) / (ratio**2 + 1) * strain
    matrix = diffusion + shear_over_diffusion * flow + np.outer(total, total)
    density = np.linalg.solve(matrix, total)
    return moments @ density / (total @ density)


def across_a_slit(ratio, shear_over_diffusion):
    """The mean of ⟨nn⟩ from wall to wall."""
    places, weights = np.polynomial.legendre.leggauss(40)
    layers = [second_moment(ratio, shear_over_diffusion * place) for place in places]
    return np.average(layers, axis=0, weights=weights)


def diffusivity(length, diameter, viscosity, temperature):
    """Perrin's tumbling diffusivity, in SI units."""
    p = length / diameter
    bracket = (2 * p * p - 1) / (p * math.sqrt(p * p - 1)) * math.acosh(p) - 1
    volume = math.pi / 6 * length * diameter**2
    return 1.380649e-23 * temperature * p * p * bracket / (4 * viscosity * volume * (p**4 - 1))


def saturated_birefringence(ratio, index, solvent, volume_fraction):
    """Δn of perfectly aligned rods, after Peterlin and Stuart."""
    e = math.sqrt(1 - ratio**-2)
    along = (1 - e * e) / e**2 * (math.atanh(e) / e - 1)
    contrast = index**2 - solvent**2
    first, second = (
        contrast / (1 + each * contrast / solvent**2) for each in (along, (1 - along) / 2)
    )
    return volume_fraction * (first - second) / (2 * solvent)

"""A trial of stretched coordinates for triaxial particles, which the solver does not use.

The long axis is n³ ∝ S q³ and the short one n¹ ∝ S⁻¹ q¹, and the density of the frame q is expanded
in Wigner's functions. The equation's coefficients are then no polynomials, so its matrix is dense
and comes from a quadrature.
"""

import time

import numpy as np

from benchmarks.timing import header, row
from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.jeffery import angular_velocity, matrix_from_euler, stresslet
from hpcsim.model.shapes import ellipsoid
from hpcsim.spectral.basis import x_eigenvectors

DEGREES = 10, 12, 14, 16, 18
# λ, κ, Pe, the stretch along x, and η of the plain expansion. The first two rows check the method.
CASES = [(5, 2, 1, 1.5, 3.087184), (10, 1, 3000, 10, 3.470903)]
CASES += [(10, 2, 3000, 7, 3.20095), (10, 5, 3000, 4.5, 2.71972)]
_STEP = 1e-6


def _frame(axes: Array, stretch: Array) -> Array:
    short, long = axes[:, 0] / stretch, axes[:, 2] * stretch
    short, long = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (short, long))
    return np.stack([short, np.cross(long, short), long], axis=1)


def _coordinates(axes: Array, stretch: Array) -> Array:
    """φ, θ and ψ of q, and the logarithm of the volume of orientations per volume of q."""
    short, middle, long = _frame(axes, 1 / stretch).transpose(1, 2, 0)
    sizes = ((long.T * stretch) ** 2).sum(axis=1) * ((short.T / stretch) ** 2).sum(axis=1)
    phi, psi = np.arctan2(long[0], -long[1]), np.arctan2(short[2], middle[2])
    return np.array([phi, np.arccos(long[2]), psi, -np.log(sizes)])


def _basis(phi: Array, theta: float, psi: Array) -> tuple[Array, Array]:
    """The functions that shear and the body allow, with their three slopes; and their degrees."""
    tables, degrees = list[Array](), list[int]()
    for degree in 0, *range(2, DEGREES[-1] + 1):
        vectors, k = x_eigenvectors(degree), np.arange(-degree, degree + 1)
        tilt, slope = (
            (vectors * f * np.exp(-1j * k * theta) @ vectors.T).real for f in (1, -1j * k)
        )
        for m in range(0, degree + 1, 2):
            for n in range(2 * (degree % 2), degree + 1, 2):
                table = np.zeros((4, len(phi)), complex)
                for order, sign in (n, 1), (-n, (-1) ** degree):
                    value, change = (d[degree + m, degree + order] for d in (tilt, slope))
                    factors = [value, 1j * m * value, change, 1j * order * value]
                    table += sign * np.outer(factors, np.exp(1j * (m * phi + order * psi)))
                parts = (
                    (table.real, table.imag) if m else (table.imag if degree % 2 else table.real,)
                )
                tables += parts
                degrees += [degree] * len(parts)
    return np.stack(tables, axis=1), np.array(degrees)


def viscosities(body: Body, peclet: float, stretch: Array) -> list[float]:
    phi, psi = np.reshape(
        np.meshgrid(*(np.pi * (np.arange(n) + 0.5) / n for n in (48, 28))), (2, -1)
    )
    cosines, weights = (x[20:] for x in np.polynomial.legendre.leggauss(40))
    matrix = stress = np.array(0.0)
    for theta, weight in zip(np.arccos(cosines), weights, strict=True):
        table, degrees = _basis(phi, theta, psi)
        axes = _frame(matrix_from_euler(phi, theta, psi), stretch)
        drift = np.zeros_like(table[0])
        rates = angular_velocity(body, SHEAR, axes).T
        for axis, diffusivity in enumerate(body.diffusivity(peclet)):
            step = _STEP * np.cross(axes[:, axis, None], axes)
            change = _coordinates(axes + step, stretch) - _coordinates(axes - step, stretch)
            change /= 2 * _STEP
            slopes = np.einsum("afp,ap->fp", table[1:], change[:3])
            drift += slopes * (rates[axis] + diffusivity * change[3])
            matrix = matrix - weight * diffusivity * (slopes @ slopes.T)
        matrix = matrix + weight * drift @ table[0].T
        stress = stress + weight * table[0] @ stresslet(body, SHEAR, axes)[:, 0, 1]
    found = []
    for size in np.searchsorted(degrees, DEGREES, side="right"):
        state = np.append(1, np.linalg.solve(matrix[1:size, 1:size], -matrix[1:size, 0]))
        found.append(stress[:size] @ state / (2 * len(phi) * weights.sum()))
    return found


def main() -> None:
    header("λ, κ", "Pe", *(f"Error of η at L = {degree}" for degree in DEGREES), "Seconds")
    for lam, kappa, peclet, stretch, expected in CASES:
        began = time.perf_counter()
        found = viscosities(ellipsoid(lam, kappa), peclet, np.array([stretch, 1, 1.4]))
        errors = (f"{value / expected - 1:.0e}" for value in found)
        row(f"{lam}, {kappa}", peclet, *errors, f"{time.perf_counter() - began:.0f}")

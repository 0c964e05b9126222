"""The averages of `physics.rheology`, from the moments of low degree."""

from functools import cache

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.flow import Flow
from hpcsim.physics.orientation import matrix_from_euler
from hpcsim.physics.rheology import observe
from hpcsim.spectral.equations import Equations
from hpcsim.spectral.wigner import Complex, rotate, x_eigenvectors

# The stresslet is of fourth order in the body axes.
STRESS_DEGREE = 4


@cache
def _quadrature() -> tuple[Array, Array, list[Complex]]:
    """Orientations, weights and the Dˡ there, of a rule that is exact to twice `STRESS_DEGREE`."""
    turns = np.linspace(0, 2 * np.pi, 2 * STRESS_DEGREE + 1, endpoint=False)
    cosines, weights = np.polynomial.legendre.leggauss(STRESS_DEGREE + 1)
    angles = np.reshape(np.meshgrid(turns, np.arccos(cosines), turns, indexing="ij"), (3, -1))
    weights = np.tile(np.repeat(weights, len(turns)), len(turns))
    functions = []
    for degree in range(STRESS_DEGREE + 1):
        vectors, identity = x_eigenvectors(degree), np.eye(2 * degree + 1, dtype=complex)
        functions.append(np.array([rotate(vectors, tuple(node), identity) for node in angles.T]))
    return matrix_from_euler(*angles), weights / weights.sum(), functions


def averages(equations: Equations, solution: Array, flow: Flow) -> Array:
    """The 18 averages in the user's frame. The density is Σ (2l + 1) tr(Mˡ† Dˡ)."""
    orientations, weights, functions = _quadrature()
    density = np.zeros(len(weights))
    for degree, function in enumerate(functions):
        if factors := equations.moments(solution, degree):
            moments = factors[0] @ factors[1].conj().T
            density += (2 * degree + 1) * np.tensordot(function, moments.conj()).real
    orientations = equations.body.axes @ orientations @ equations.lab.axes.T
    return (weights * density) @ observe(equations.body.shape, flow, orientations)

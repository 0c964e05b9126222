"""The coefficients of a body with three mirror planes, from its resistance to linear flows.

A single layer of Stokeslets f_a is matched to each flow u_a on the surface, and
R(a, b) = ∫ f_a · u_b dS with μ = 1. Every function here takes R over the volume.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Coefficients(NamedTuple):
    """A body's Stokes coefficients for its three axes, as named in docs/numerics/theory.md."""

    resistance: Array
    """K_i."""
    aspect: Array
    """r_i, where r_i² = (1 + B_i)/(1 − B_i). An ellipsoid has a_j/a_k."""
    shear_stresslet: Array
    """t_i."""
    normal_stresslet: Array
    """c_i."""
    depolarisation: Array
    """L_i, averaged over the volume."""


def turning(response: Array) -> tuple[float, float, float]:
    """Find K_i, r_i and t_i from the 2 × 2 matrix R of the flows u_j = x_k and u_k = x_j.

    Each flow's torque comes from its own layer, so the smaller one keeps its digits.
    """
    first, second = response[0, 0] - response[0, 1], response[1, 1] - response[1, 0]
    resistance = first + second
    determinant = response[0, 0] * response[1, 1] - response[0, 1] * response[1, 0]
    return resistance, np.sqrt(second / first), 2 * determinant / resistance

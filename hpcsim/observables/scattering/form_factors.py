"""The form factor of each shape, and the expansion of its square in spherical harmonics.

F is the Fourier transform of the particle's shape, with F(0) = 1. Its arguments are the phases
x_i = q_i a_i, where a_i are the semi-axes and q_i the components of q along them. The third is
along the polar axis, which for a rod or a disk is the axis of symmetry.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft, special

from hpcsim.model import Array
from hpcsim.observables.scattering.harmonics import Frame, bandwidth, legendre, midpoints

_VALUES_AT_ONCE = 2**16
_TINY = 1e-30
_gauss = lru_cache(special.roots_legendre)


def _sinc(x: Array) -> Array:
    x = abs(x) + _TINY
    return np.sin(x) / x


def _circle(x: Array) -> Array:
    """Return the form factor of a circle, 2 J₁(x)/x."""
    x = x + _TINY
    return 2 * special.j1(x) / x


def ellipsoid(x: Array, y: Array, z: Array, elongation: Array) -> Array:
    """Return 3 j₁(r)/r, where r is the length of (x, y, z)."""
    square = x * x + y * y + z * z
    r = np.sqrt(square) + _TINY
    # Near 0 the difference would lose its digits.
    return np.where(r < 0.02, 1 - square / 10, 3 * (np.sin(r) - r * np.cos(r)) / r**3)


def cylinder(x: Array, y: Array, z: Array, elongation: Array) -> Array:
    """Return sinc z · 2 J₁(r)/r, where r is the length of (x, y)."""
    return _sinc(z) * _circle(np.sqrt(x * x + y * y))


def _circles_in_a_cap(phase: Array) -> Array:
    """Count the Gauss points that resolve a cap, given q times its radius."""
    return np.ceil(bandwidth(phase) / 3) + 3


def spherocylinder(x: Array, y: Array, z: Array, elongation: Array) -> Array:
    """Add the form factors of a cylinder and of its two caps, which are stacks of circles."""
    across, along = np.sqrt(x * x + y * y), z / elongation  # both for the radius
    straight = elongation - 1
    total = straight * _sinc(along * straight) * _circle(across)
    count = int(_circles_in_a_cap(np.hypot(across, along).max()))
    for node, weight in zip(*_gauss(count), strict=True):
        height = (1 + node) / 2
        area = 1 - height**2
        circles = np.cos(along * (straight + height)) * _circle(across * math.sqrt(area))
        total += weight / 2 * area * circles
    return total / (straight + 2 / 3)


def cuboid(x: Array, y: Array, z: Array, elongation: Array) -> Array:
    """Return sinc x · sinc y · sinc z."""
    return _sinc(x) * _sinc(y) * _sinc(z)


# Each takes the three phases, and the polar semi-axis over the first.
FORM_FACTORS: dict[str, Callable[[Array, Array, Array, Array], Array]] = {
    "ellipsoid": ellipsoid,
    "cylinder": cylinder,
    "spherocylinder": spherocylinder,
    "cuboid": cuboid,
}


@lru_cache(maxsize=32)
def _polar_rule(count: int, degree: int, orders: int) -> Array:
    """Return the weights (n/2, θ, l/2) that average an even function times N_l^n over cos θ.

    This is Fejér's rule, on `midpoints`. It is exact below the degree 2 `count`.
    """
    means = 1 / (1 - 4.0 * np.arange(count) ** 2)  # of cos 2pθ
    weights = fft.dct(means, type=3) / count
    return np.stack([each * weights for each in legendre(degree, midpoints(count), orders)], -1)


def _rounded_up(counts: Array) -> Array:
    """Round counts up to one of four values in each octave, so that few rules serve them all."""
    return np.ceil(2 ** (np.ceil(4 * np.log2(counts)) / 4)).astype(int)


def _node_counts(shape: str, phases: Array, frame: Frame, degree: int) -> tuple[Array, Array]:
    """Count the values of θ and of ψ that resolve F² Y_ln, for each row of q times the semi-axes.

    A long rod scatters into a sheet that is 1/qL thick, so the counts must grow with qL.
    """
    x, y, z = phases[:, frame.axes].T
    polar = _rounded_up((bandwidth(2 * np.sqrt(x * x + y * y + z * z)) + degree + 1) / 2)
    if not frame.is_spun:
        return polar, _rounded_up((bandwidth(2 * np.hypot(x, y)) + degree + 1) / 4)
    if shape == "cuboid":
        return polar, _rounded_up((bandwidth(2 * np.hypot(x, y)) + 1) / 4)
    return polar, np.ones_like(polar)


def work(shape: str, phases: Array, frame: Frame, degree: int) -> Array:
    """Count the values of a simple form factor that the `expansion` of each row takes."""
    polar, turn = _node_counts(shape, phases, frame, degree)
    return polar * turn * (_circles_in_a_cap(phases[:, 0]) if shape == "spherocylinder" else 1)


def expansion(shape: str, phases: Array, frame: Frame, degree: int) -> Array:
    """Expand F² in the harmonics Y_ln, and return the coefficients as (row, l/2, n/2).

    Each row of `phases` is |q| times a particle's semi-axes, in ascending order.
    """
    orders = 1 if frame.is_spun else degree // 2 + 1
    found = np.zeros((len(phases), orders, degree // 2 + 1))
    polar_counts, turn_counts = _node_counts(shape, phases, frame, degree)
    for polar, turn in sorted({*zip(polar_counts.tolist(), turn_counts.tolist(), strict=True)}):
        rows = np.flatnonzero((polar_counts == polar) & (turn_counts == turn))
        theta, psi = midpoints(polar), midpoints(turn)[:, None]
        sine, cosine = np.sin(theta), np.cos(theta)
        first, second = sine * np.cos(psi), sine * np.sin(psi)
        around = np.cos(2 * np.arange(orders) * psi).T / turn
        around[1:] *= math.sqrt(2)
        rule = _polar_rule(polar, degree, orders)
        pieces = min(len(rows) * polar * turn // _VALUES_AT_ONCE + 1, len(rows))
        for chunk in np.array_split(rows, pieces):
            x, y, z = phases[chunk][:, frame.axes].T[..., None, None]
            elongation = (z + _TINY) / (x + _TINY)
            squares = FORM_FACTORS[shape](x * first, y * second, z * cosine, elongation) ** 2
            found[chunk] = ((around @ squares).swapaxes(0, 1) @ rule).swapaxes(0, 1)
    return found.swapaxes(1, 2)

"""The numbers that the kernel needs for one walker, as the rows of a table."""

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import LAST, NEXT, Ellipsoid
from hpcsim.physics.flow import Flow
from hpcsim.physics.jeffery import pack
from hpcsim.walkers.kernel.runge_kutta import SLOPE_SCALES

# First row of each entry.
KICK = 0
HALF_KICK = 3
NORMAL_STIFFNESS = 6
SHEAR_STIFFNESS = 9
STRAIN = 12
TURN = 18  # for each stage, six factors that turn the orientation into ω δt/2
GRADIENT = TURN + 6 * len(SLOPE_SCALES)
ROWS = GRADIENT + 8

# A kick is u (1 + CUBIC u²), with u uniform in (−1, 1). This root of a quartic gives it the
# kurtosis of a Gaussian.
CUBIC = 2.9095674098607645
_VARIANCE = 1 / 3 + 2 * CUBIC / 5 + CUBIC**2 / 7


def _kick_amplitudes(diffusivity: Array, dt: float, second_order: bool) -> Array:
    """Scales of v in the rotation (1, v)/√(1 + v²) that stands for diffusion during `dt`.

    To first order ⟨v_i²⟩ = d_i = D_i δt/2. With ⟨v_i²⟩ = d_i + 2d_i² + d_j d_k every axis
    decorrelates at Perrin's rate up to O(δt³), which, with Gaussian fourth moments, makes the
    kick of weak order two.
    """
    d = diffusivity * dt / 2
    variance = d + 2 * d**2 + d[NEXT] * d[LAST] if second_order else d
    return np.sqrt(variance / _VARIANCE)


def kernel_gradient(gradient: Array) -> Array:
    """Gradients (..., 3, 3) as (..., 8): xx, yy, yz, zx and xy of E − E_zz I, and then Ω.

    A multiple of the identity turns nothing, and the zero that it makes saves work.
    """
    transposed = gradient.swapaxes(-1, -2)
    strain = pack(gradient + transposed) / 2
    spin = (gradient - transposed)[..., LAST, NEXT] / 2
    return np.concatenate([strain[..., :2] - strain[..., 2:3], strain[..., 3:], spin], axis=-1)


def coefficients(shape: Ellipsoid, flow: Flow, peclet: float, dt: float, scheme: str) -> Array:
    split = scheme == "rk4-split"
    diffusivity = shape.diffusivity(peclet)
    if flow.name == "shear":
        # ω_i = (a_j² n^k_x n^j_y − a_k² n^j_x n^k_y) / (a_j² + a_k²) has no cancellation where a
        # slender particle lingers. The factors of 2 are those that `shear_turn` leaves out.
        first, second = shape.squares[NEXT], shape.squares[LAST]
        shares = np.stack([first, -second]) / (first + second)
        turn = shares.T.ravel() * [2, 4, 2, 4, 4, 1]
    else:
        turn = np.concatenate([4 * shape.coupling, np.full(3, 2.0)])
    scales = np.array(SLOPE_SCALES) if split else np.ones(len(SLOPE_SCALES))
    return np.concatenate(
        [
            _kick_amplitudes(diffusivity, dt, split),
            _kick_amplitudes(diffusivity, dt / 2, split),
            shape.normal_stiffness,
            shape.shear_stiffness,
            pack(flow.strain),
            np.outer(scales * dt / 2, turn).ravel(),
            kernel_gradient(flow.gradient),
        ]
    )

"""The numbers that the kernel needs: a table for each walker, and legs if the flow changes.

A leg is a stretch of equal steps, over which the gradient is smooth. Its first entries take the
place of the table's.
"""

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import LAST, NEXT, Ellipsoid
from hpcsim.physics.flow import Flow
from hpcsim.physics.jeffery import pack
from hpcsim.walkers.brownian import indirect_stiffness
from hpcsim.walkers.kernel.runge_kutta import SLOPE_SCALES

# Where each entry begins, in both.
KICK = 0
HALF_KICK = 3
STRAIN = 6  # for a sample
GRADIENT = 12  # as from `_turning_part`
# In the table.
NORMAL_STIFFNESS = 20
SHEAR_STIFFNESS = 23
INDIRECT_STIFFNESS = 26
TURN = 29  # for each stage, six factors that turn the orientation into ω δt/2
ROWS = TURN + 6 * len(SLOPE_SCALES)
# In a leg, δt × the gradient is GRADIENT + CHANGE × a polynomial in the steps since its middle.
CHANGE = 20
POLYNOMIAL = 28
DEGREE = 5
STEPS = POLYNOMIAL + DEGREE + 1
LEG_SIZE = STEPS + 1

# A kick is u (1 + CUBIC u²), with u uniform in (−1, 1). This root of a quartic gives it the
# kurtosis of a Gaussian.
CUBIC = 2.9095674098607645
_VARIANCE = 1 / 3 + 2 * CUBIC / 5 + CUBIC**2 / 7


def _kicks(diffusivity: Array, dt: Array | float, scheme: str) -> Array:
    """Scales of v in the rotations (1, v)/√(1 + v²) for diffusion during `dt`, and half of it.

    To first order ⟨v_i²⟩ = d_i = D_i δt/2. With ⟨v_i²⟩ = d_i + 2d_i² + d_j d_k every axis
    decorrelates at Perrin's rate up to O(δt³), which, with Gaussian fourth moments, makes the
    kick of weak order two.
    """
    d = np.multiply.outer(np.multiply.outer(dt, [1, 0.5]), diffusivity) / 2
    variance = d + 2 * d**2 + d[..., NEXT] * d[..., LAST] if scheme == "rk4-split" else d
    return np.sqrt(variance / _VARIANCE).reshape(*np.shape(dt), 6)


def _turning_part(gradient: Array) -> Array:
    """Gradients (..., 3, 3) as (..., 8): xx, yy, yz, zx and xy of E − E_zz I, and then Ω.

    A multiple of the identity turns nothing, and the zero that it makes saves work.
    """
    strain = _strain(gradient)
    spin = (gradient[..., LAST, NEXT] - gradient[..., NEXT, LAST]) / 2
    return np.concatenate([strain[..., :2] - strain[..., 2:3], strain[..., 3:], spin], axis=-1)


def _strain(gradient: Array) -> Array:
    return pack(gradient + gradient.swapaxes(-1, -2)) / 2


def coefficients(shape: Ellipsoid, flow: Flow, diffusivity: Array, dt: float, scheme: str) -> Array:
    """A walker's table. Legs multiply it by their own gradient and step."""
    stiffness = [shape.normal_stiffness, shape.shear_stiffness, indirect_stiffness(shape)]
    if rate := flow.xy_shear_rate:
        # ω_i = (a_j² n^k_x n^j_y − a_k² n^j_x n^k_y) / (a_j² + a_k²) has no cancellation where a
        # slender particle lingers. The factors of 2 are those that `shear_turn` leaves out.
        first, second = shape.squares[NEXT], shape.squares[LAST]
        shares = np.stack([first, -second]) / (first + second)
        turn = shares.T.ravel() * [2, 4, 2, 4, 4, 1] * rate
        stiffness = [rate * part for part in stiffness]
    else:
        turn = np.concatenate([4 * shape.coupling, np.full(3, 2.0)])
    scales = np.array(SLOPE_SCALES) if scheme == "rk4-split" else np.ones(len(SLOPE_SCALES))
    return np.concatenate(
        [
            _kicks(diffusivity, dt, scheme),
            _strain(flow.gradient),
            _turning_part(flow.gradient),
            *stiffness,
            np.outer(scales * dt / 2, turn).ravel(),
        ]
    )


def leg_rows(
    diffusivity: Array,
    scheme: str,
    dt: Array,
    steps: Array,
    expansion: tuple[Array, Array, Array],
    sampled: Array,
) -> Array:
    """[leg, LEG_SIZE]. `sampled` is the gradient for the stress at the end of each leg.

    `expansion` is A, B and c in the gradient A + B Σ c_n tⁿ, with t from the middle of the leg.
    """
    constant, change, polynomial = expansion
    column = dt[:, None]
    return np.column_stack(
        [
            _kicks(diffusivity, dt, scheme),
            _strain(sampled),
            _turning_part(constant) * column,
            _turning_part(change) * column,
            polynomial * np.vander(dt, DEGREE + 1, increasing=True),
            steps,
        ]
    )

"""The orientation of one particle, how a flow turns it, and the stress that it adds.

Along its own axes, a particle free of torque has the angular velocity and the stresslet

    ω_i = Ω_i + B_i E_jk,
    S_jk = t_i E_jk,    S_ii = 3 c_i E_ii − Σ_m c_m E_mm

(Jeffery 1922). The functions here take arrays of orientations, and leave the arithmetic to
`formulas`. An orientation is a matrix with the rows n¹, n², n³, a quaternion (w, x, y, z), or
the paper's Euler angles (φ, θ, ψ).
"""

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.model import Array, formulas
from hpcsim.model.body import Body
from hpcsim.model.flow import Flow

# An array of averages has these three symmetric tensors, six components each, on its last axis.
AVERAGED = tuple(
    f"{tensor}_{component}"
    for tensor in ("stresslet", "n1n1", "n3n3")
    for component in ("xx", "yy", "zz", "yz", "zx", "xy")
)


# Where each of the six components is in a matrix, and which of them each matrix element is.
_ROWS, _COLUMNS = [0, 1, 2, 1, 2, 0], [0, 1, 2, 2, 0, 1]
_POSITIONS = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]


def angular_velocity(body: Body, flow: Flow, orientation: Array) -> Array:
    """Return Jeffery's angular velocity, ω_i = Ω_i + B_i E_jk, in body components (..., 3).

    This is the paper's ωᴴ = Ω + K⁻¹·H:E. `orientation` holds matrices (..., 3, 3).
    """
    rate = formulas.jeffery_rate(
        _axes(orientation), tuple(body.bretherton), tuple(pack(flow.strain)), tuple(flow.spin)
    )
    return np.stack(rate, axis=-1)


def stresslet(body: Body, flow: Flow, orientation: Array) -> Array:
    """Return the hydrodynamic stresslet S in lab components (..., 3, 3).

    This is the paper's S = C:E, and 5E for a sphere. `orientation` holds matrices (..., 3, 3).
    """
    axes = _axes(orientation)
    components = formulas.lab_stresslet(
        axes,
        formulas.project(tuple(pack(flow.strain)), axes),
        tuple(body.normal_stresslet),
        tuple(body.shear_stresslet),
    )
    return unpack(np.stack(components, axis=-1))


def observe(body: Body, flow: Flow, orientation: Array) -> Array:
    """Evaluate the quantities of `AVERAGED`, (..., 18), at orientation matrices (..., 3, 3)."""
    dyads = pack(orientation[..., :, None] * orientation[..., None, :])
    stress = pack(stresslet(body, flow, orientation))
    return np.concatenate([stress, dyads[..., 0, :], dyads[..., 2, :]], axis=-1)


def pack(tensor: Array) -> Array:
    """Pack symmetric tensors (..., 3, 3) as (..., 6), in the order xx, yy, zz, yz, zx, xy."""
    return tensor[..., _ROWS, _COLUMNS]


def unpack(components: Array) -> Array:
    """Turn packed components (..., 6) back into symmetric tensors (..., 3, 3)."""
    return components[..., _POSITIONS]


def _axes(orientation: Array) -> formulas.Components:
    """Split orientation matrices into n¹, n², n³, with the components first for `formulas`."""
    return tuple(np.moveaxis(orientation, (-2, -1), (0, 1)))


def quaternion_from_euler(phi: ArrayLike, theta: ArrayLike, psi: ArrayLike) -> Array:
    """Convert Euler angles, which broadcast, to unit quaternions (..., 4)."""
    half_sum, half_difference = np.add(phi, psi) / 2, np.subtract(phi, psi) / 2
    cos, sin = np.cos(np.divide(theta, 2)), np.sin(np.divide(theta, 2))
    return np.stack(
        [
            cos * np.cos(half_sum),
            sin * np.cos(half_difference),
            sin * np.sin(half_difference),
            cos * np.sin(half_sum),
        ],
        axis=-1,
    )


def matrix_from_quaternion(q: Array) -> Array:
    """Convert quaternions (..., 4) of any length to orientation matrices (..., 3, 3)."""
    axes = np.array(formulas.body_axes(tuple(np.moveaxis(q, -1, 0)))) / (q**2).sum(axis=-1)
    return np.moveaxis(axes, (0, 1), (-2, -1))


def matrix_from_euler(phi: ArrayLike, theta: ArrayLike, psi: ArrayLike) -> Array:
    """Convert Euler angles in the z-x′-z″ convention to the paper's matrices R (..., 3, 3).

    The rows are n¹, n², n³. The long axis is n³ = (sin θ sin φ, −sin θ cos φ, cos θ), so it lies
    along the flow at φ = θ = π/2, and ψ is the roll about it.
    """
    return matrix_from_quaternion(quaternion_from_euler(phi, theta, psi))


def euler_from_quaternion(q: Array) -> tuple[Array, Array, Array]:
    """Convert quaternions (..., 4) to φ, cos θ and ψ, with the two angles in [−2π, 2π]."""
    w, x, y, z = np.moveaxis(q, -1, 0)
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(y, x)
    polar, equatorial = w * w + z * z, x * x + y * y
    cos_theta = (polar - equatorial) / (polar + equatorial)
    return half_sum + half_difference, cos_theta, half_sum - half_difference

"""Conversions among quaternions, orientation matrices and z-x′-z″ Euler angles (φ, θ, ψ).

Angular velocity and stress of one particle, for arrays of orientation matrices (..., 3, 3).

What is averaged over orientations.
"""

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.model import Array, formulas
from hpcsim.model.body import Body
from hpcsim.model.flow import Flow
from hpcsim.model.formulas import body_axes

# MERGED model.orientation


def quaternion_from_euler(phi: ArrayLike, theta: ArrayLike, psi: ArrayLike) -> Array:
    """Unit quaternions (..., 4); the angles broadcast."""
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
    """Orientation matrices (..., 3, 3), whose rows are n¹, n², n³."""
    axes = np.array(body_axes(tuple(np.moveaxis(q, -1, 0)))) / (q**2).sum(axis=-1)
    return np.moveaxis(axes, (0, 1), (-2, -1))


def matrix_from_euler(phi: ArrayLike, theta: ArrayLike, psi: ArrayLike) -> Array:
    return matrix_from_quaternion(quaternion_from_euler(phi, theta, psi))


def euler_from_quaternion(q: Array) -> tuple[Array, Array, Array]:
    """φ, cos θ and ψ, with the two angles in [−2π, 2π]."""
    w, x, y, z = np.moveaxis(q, -1, 0)
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(y, x)
    polar, equatorial = w * w + z * z, x * x + y * y
    cos_theta = (polar - equatorial) / (polar + equatorial)
    return half_sum + half_difference, cos_theta, half_sum - half_difference


# MERGED model.jeffery

_ROWS, _COLUMNS = [0, 1, 2, 1, 2, 0], [0, 1, 2, 2, 0, 1]
_POSITIONS = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]


def pack(tensor: Array) -> Array:
    """Symmetric tensors (..., 3, 3) as (..., 6), in the order xx, yy, zz, yz, zx, xy."""
    return tensor[..., _ROWS, _COLUMNS]


def unpack(components: Array) -> Array:
    return components[..., _POSITIONS]


def _axes(orientation: Array) -> formulas.Components:
    return tuple(np.moveaxis(orientation, (-2, -1), (0, 1)))


def angular_velocity(body: Body, flow: Flow, orientation: Array) -> Array:
    """Jeffery's angular velocity (..., 3) in body components."""
    rate = formulas.jeffery_rate(
        _axes(orientation), tuple(body.bretherton), tuple(pack(flow.strain)), tuple(flow.spin)
    )
    return np.stack(rate, axis=-1)


def stresslet(body: Body, flow: Flow, orientation: Array) -> Array:
    """Hydrodynamic stresslet (..., 3, 3) in the lab frame; 5E for a sphere."""
    axes = _axes(orientation)
    components = formulas.lab_stresslet(
        axes,
        formulas.project(tuple(pack(flow.strain)), axes),
        tuple(body.normal_stresslet),
        tuple(body.shear_stresslet),
    )
    return unpack(np.stack(components, axis=-1))


# MERGED model.rheology

# An array of averages has these three symmetric tensors, six components each, on its last axis.
AVERAGED = tuple(
    f"{tensor}_{component}"
    for tensor in ("stresslet", "n1n1", "n3n3")
    for component in ("xx", "yy", "zz", "yz", "zx", "xy")
)


def observe(body: Body, flow: Flow, orientation: Array) -> Array:
    """The quantities of `AVERAGED`, (..., 18), at orientation matrices (..., 3, 3)."""
    dyads = pack(orientation[..., :, None] * orientation[..., None, :])
    stress = pack(stresslet(body, flow, orientation))
    return np.concatenate([stress, dyads[..., 0, :], dyads[..., 2, :]], axis=-1)

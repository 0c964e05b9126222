"""Order parameter, anisotropy and angle of traceless tensors, and their errors.

Tensors come in arrays (..., tensor, 6), as xx, yy, zz, yz, zx, xy.
"""

import math
from functools import cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.jeffery import unpack

# Angles run from x to y, from x to z and from y to z.
_PLANE_COMPONENTS = {"z": (0, 1, 5), "y": (0, 2, 4), "x": (1, 2, 3)}
_IDENTITY = np.array([1, 1, 1, 0, 0, 0])
_PAIRS = 16
# Near isotropy, noise lifts an eigenvalue or a root in proportion to its size. Adding twice the
# noise makes it √5 times as large, so the rise that this causes is just above the bias there was.
_MORE_NOISE = 2.0
# The standard deviation of a direction that is uniform over half a turn, in degrees.
_ANY_ANGLE = 90 / math.sqrt(3)
_ROUNDING = 1e-13
_TINY = 1e-300


def _in_plane(tensor: Array, view: str) -> Array:
    """The anisotropy seen along a lab axis, as a complex number whose phase is twice the angle."""
    first, second, mixed = _PLANE_COMPONENTS[view]
    return tensor[..., first] - tensor[..., second] + 2j * tensor[..., mixed]


def _cardano(tensor: Array) -> tuple[Array, Array]:
    """The order parameter of tensors of about unit size, and the cosine in Cardano's formula.

    This is far quicker than LAPACK, but loses half its digits as the cosine nears −1, where the
    largest eigenvalue is double.
    """
    xx, yy, zz, yz, zx, xy = np.ascontiguousarray(tensor.T)
    yz2, zx2, xy2, minor = yz * yz, zx * zx, xy * xy, yy * zz
    square = np.abs(xx * xx - minor + yz2 + zx2 + xy2) / 3
    size = np.sqrt(square)
    half_determinant = (xx * (minor - yz2) - yy * zx2 - zz * xy2) / 2 + xy * yz * zx
    cosine = np.minimum(np.maximum(half_determinant / (size * square + _TINY), -1), 1)
    return (3 * size * np.cos(np.arccos(cosine) / 3)).T, cosine.T


def values(tensor: Array, view: str) -> Array:
    """(3, ...): the order parameter, and the anisotropy and its angle in degrees."""
    size, plane = np.ascontiguousarray(abs(tensor.T)).max(axis=0).T, _in_plane(tensor, view)
    # Single-precision walkers leave a trace, which Cardano's formula here does not allow for.
    third = (tensor[..., 0] + tensor[..., 1] + tensor[..., 2]) / 3
    traceless = tensor - third[..., None] * _IDENTITY
    order, cosine = _cardano(traceless / (size[..., None] + _TINY))
    order = order * size + 1.5 * third
    if (is_double := cosine < -0.99).any():
        order[is_double] = 1.5 * np.linalg.eigvalsh(unpack(tensor[is_double]))[..., -1]
    anisotropy, angle = abs(plane), np.angle(plane) * (90 / math.pi)
    # At a right angle, the sign of a rounding error must not choose between 90° and −90°.
    angle[angle < 1e-9 - 90] = 90
    angle[anisotropy <= _ROUNDING * size] = math.nan
    return np.array([order, anisotropy, angle])


@cache
def _draws() -> Array:
    """Zero, and then fixed normal numbers, adjusted to a mean of 0 and a covariance of 1."""
    half = (
        math.sqrt(_PAIRS) * np.linalg.qr(np.random.default_rng(0).standard_normal((_PAIRS, 6)))[0]
    )
    return np.concatenate([np.zeros((1, 6)), half, -half])


def _noise(deviations: Array) -> Array:
    """Random sums (..., draw, 6) of the deviations (count, ..., 6), with their covariance."""
    spanning = deviations.transpose(*range(1, deviations.ndim - 1), 0, -1)
    # Long after a stop the deviations are so small that their squares would underflow.
    unit = abs(spanning).max(axis=(-2, -1), keepdims=True, initial=_TINY)
    # An older numpy rounds a product differently if its rows are not contiguous.
    spanning = np.ascontiguousarray(spanning / unit)
    covariance = spanning.swapaxes(-1, -2) @ spanning
    trace = covariance.trace(0, -2, -1)[..., None, None]
    # The covariance is singular, the tensor being traceless, and Cholesky's method needs a margin.
    scaled = np.where(np.isfinite(trace) & (trace > 0), covariance / trace, 0)
    root = np.linalg.cholesky(scaled + 1e-12 * np.eye(6)) * np.sqrt(trace) * unit
    return _draws() @ root.swapaxes(-1, -2)


def errors(tensor: Array, deviations: Array, view: str) -> Array:
    """The errors of `values`, by resampling with fixed random numbers.

    Far from isotropy they are those of the linearised formulas. Near it they include the bias by
    which noise lifts a magnitude, so that an isotropic ensemble gives zero within its error as
    often as it should. Where the alignment is one to four times the noise, they are somewhat wide.
    """
    resampled = tensor[..., None, :] + _MORE_NOISE * _noise(deviations)
    unit = abs(resampled).max(axis=(-2, -1), initial=_TINY)
    resampled /= unit[..., None, None]
    plane = _in_plane(resampled, view)
    measures = np.array([_cardano(resampled)[0], abs(plane)])
    rises = measures[..., 1:] - measures[..., :1]
    bias = rises.sum(axis=-1) / (2 * _PAIRS)
    variance = (rises * rises).sum(axis=-1) / (2 * _PAIRS) - bias * bias
    order, anisotropy = np.sqrt(variance / _MORE_NOISE**2 + bias * bias)
    # The phase of a ratio needs no unwrapping. The sum takes the noise back to its true size.
    turns = np.angle(plane[..., 1:] / plane[..., :1] + (_MORE_NOISE - 1))
    angle = np.sqrt((turns * turns).sum(axis=-1) / (2 * _PAIRS)) * (90 / math.pi)
    angle[measures[1, ..., 0] < 2 * anisotropy] = _ANY_ANGLE
    return np.array([order * unit, anisotropy * unit, angle])


def biases(tensor: Array, bias: Array, view: str) -> Array:
    """How far `values` can be off, if each component of the tensor is off by at most its `bias`."""
    # No eigenvalue moves by more than the largest sum of a row.
    order = 1.5 * unpack(bias).sum(axis=-1).max(axis=-1)
    first, second, mixed = _PLANE_COMPONENTS[view]
    real, imaginary = bias[..., first] + bias[..., second], 2 * bias[..., mixed]
    plane = _in_plane(tensor, view)
    across = abs(plane.real) * imaginary + abs(plane.imag) * real
    angle = np.minimum(across / (abs(plane) ** 2 + _TINY) * (90 / math.pi), _ANY_ANGLE)
    return np.array([order, np.hypot(real, imaginary), angle])

"""Order parameter, anisotropy and angle of traceless tensors, and their errors by resampling.

Tensors have xx, yy, zz, yz, zx, xy on their last axis.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.jeffery import unpack

_PAIRS = 16
# Noise lifts an eigenvalue or a root that is near isotropy, in proportion to its size. Adding √3
# times the noise doubles it, so the rise that this causes is the bias that was there already.
_MORE_NOISE = math.sqrt(3)
# The standard deviation of a direction that is uniform over half a turn, in degrees.
_ANY_ANGLE = 90 / math.sqrt(3)
_ROUNDING = 1e-13


def _order_parameter(tensor: Array) -> Array:
    """By Cardano's formula: far quicker than LAPACK, but only half the digits near a disk of A."""
    xx, yy, zz, yz, zx, xy = np.moveaxis(tensor, -1, 0)
    size = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (yz * yz + zx * zx + xy * xy)) / 6)
    determinant = xx * (yy * zz - yz * yz) + xy * (2 * yz * zx - xy * zz) - yy * zx * zx
    cosine = determinant / np.maximum(2 * size * size * size, 1e-300)
    return 3 * size * np.cos(np.arccos(np.minimum(np.maximum(cosine, -1), 1)) / 3)


def _anisotropy(tensor: Array) -> Array:
    return np.sqrt((tensor[..., 0] - tensor[..., 1]) ** 2 + 4 * tensor[..., 5] ** 2)


def _angle(tensor: Array) -> Array:
    return 90 / math.pi * np.arctan2(2 * tensor[..., 5], tensor[..., 0] - tensor[..., 1])


def values(tensor: Array) -> tuple[Array, Array, Array]:
    """The order parameter, and the anisotropy and its angle in the xy plane, in degrees."""
    size = abs(tensor).max(axis=-1)
    known = np.isfinite(size)
    largest = np.linalg.eigvalsh(unpack(np.where(known[..., None], tensor, 0)))[..., -1]
    anisotropy = _anisotropy(tensor)
    angle = np.where(anisotropy > _ROUNDING * size, _angle(tensor), math.nan)
    # Along y, the sign of a rounding error must not choose between 90° and −90°.
    angle = np.where(angle < -90 + 1e-9, 90.0, angle)
    return np.where(known, 1.5 * largest, math.nan), anisotropy, angle


@cache
def _draws() -> Array:
    """Fixed normal numbers (draw, 6), adjusted to a mean of 0 and a covariance of exactly 1."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((_PAIRS, 6)))[0]
    return math.sqrt(_PAIRS) * np.concatenate([half, -half])


def _noise(deviations: Array) -> Array:
    """Random sums (..., draw, 6) of the deviations (count, ..., 6), with their covariance."""
    spanning = np.moveaxis(deviations, 0, -2)
    if len(deviations) > 6:
        spanning = np.linalg.qr(spanning, mode="r")
    return _draws()[:, : spanning.shape[-2]] @ spanning


def _spread_and_bias(measure: Callable[[Array], Array], tensor: Array, noise: Array) -> Array:
    rises = measure(tensor + _MORE_NOISE * noise) - measure(tensor)
    bias = rises.mean(axis=-1)
    variance = (rises * rises).mean(axis=-1) - bias * bias
    return np.sqrt(variance / _MORE_NOISE**2 + bias * bias)


def errors(tensor: Array, deviations: Array) -> tuple[Array, Array, Array]:
    """The errors of `values`. Far from isotropy they are those of the linearised formulas."""
    tensor, noise = tensor[..., None, :], _noise(deviations)
    order = _spread_and_bias(_order_parameter, tensor, noise)
    anisotropy = _spread_and_bias(_anisotropy, tensor, noise)
    turns = (_angle(tensor + noise) - _angle(tensor) + 90) % 180 - 90
    is_lost = _anisotropy(tensor)[..., 0] < 2 * anisotropy
    return order, anisotropy, np.where(is_lost, _ANY_ANGLE, np.sqrt((turns * turns).mean(axis=-1)))

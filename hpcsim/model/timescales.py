"""How fast a flow turns a particle, and how long the particle remembers its orientation."""

import math
from functools import cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body
from hpcsim.model.flow import Flow

# The two factors of `rate_added_by_shear`, from benchmarks/fit_relaxation.py. They give 0.8 to 5
# times the measured correlation time, and more than it from γ̇/D = 300 on for λ ≥ 3.
SHEAR_FACTORS = (3.0, 2.0)


def _spreads(strain: Array) -> Array:
    """The largest less the smallest eigenvalue of symmetric tensors (3, 3, count).

    Cardano's formula is far quicker than LAPACK, but loses digits near a double eigenvalue.
    """
    unit = abs(strain).max(axis=(0, 1), initial=1e-300)  # so that no square underflows
    strain = (strain - np.eye(3)[..., None] * (strain.trace() / 3)) / unit
    size = np.sqrt((strain * strain).sum(axis=(0, 1)) / 6)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = strain / np.where(size > 0, size, 1)
    cosine = (xx * (yy * zz - yz * yz) - yy * xz * xz - zz * xy * xy) / 2 + xy * yz * xz
    spreads = math.sqrt(12) * size * np.cos(np.arcsin(cosine.clip(-1, 1)) / 3)
    if (is_double := abs(cosine) > 0.99).any():
        spreads[is_double] = np.ptp(np.linalg.eigvalsh(strain.T[is_double]), axis=-1)
    return unit * spreads


def turning_rates(gradients: Array) -> Array:
    """The highest rate at which any body turns or aligns, in gradients (..., 3, 3)."""
    # numpy is slow along short axes, so the long one goes last.
    gradient = np.ascontiguousarray(gradients.reshape(-1, 3, 3).transpose(1, 2, 0))
    strain = (gradient + gradient.swapaxes(0, 1)) / 2
    spread = _spreads(strain)
    spin = np.linalg.norm((gradient - strain)[LAST, NEXT], axis=0)
    return np.maximum(spread, spin + spread / 2).reshape(gradients.shape[:-2])


@cache
def flow_rate(flow: Flow) -> float:
    """The flow's turning rate: exactly 1 in simple shear, whatever its direction."""
    return float(f"{turning_rates(flow.gradient):.12g}")


@cache
def is_stretching(flow: Flow) -> bool:
    """Whether material lines grow exponentially, as in extension but not in shear or a vortex."""
    growth = np.linalg.eigvals(flow.gradient).real.max()
    return bool(growth > 1e-3 * flow_rate(flow)) and not flow.is_simple_shear


def rate_added_by_shear(
    lam: float, diffusivity: float, shear_rate: float, factors: tuple[float, ...] = SHEAR_FACTORS
) -> float:
    """How much faster a particle forgets in shear than at rest.

    A kick at the aligned orientation moves a slender particle far across the orbits, down to the
    time that it takes to diffuse out of alignment.
    """
    across_orbits = 1 / (factors[0] * (lam - 1) * diffusivity)
    return float(1 / (across_orbits + factors[1] * (diffusivity * shear_rate**2) ** (-1 / 3)))


def relaxation_time(body: Body, flow: Flow, peclet: float, isotropic: bool) -> float:
    """An estimate, on the long side, of the slowest relaxation of stress and alignment.

    Without flow this is Perrin's slowest mode of the second moments, which also serves for flows
    not treated below. An `isotropic` start does not excite what a symmetry leaves free.
    """
    if math.isinf(peclet):
        return math.inf
    d = body.diffusivity(peclet)
    perrin = 6 * (d * d[NEXT]).sum() / (d.sum() + math.sqrt(((d - d[NEXT]) ** 2).sum() / 2))
    rate = perrin
    if flow.is_simple_shear and body.aspect_ratio > 1:
        rate += rate_added_by_shear(body.aspect_ratio, d[1], flow_rate(flow))
        if not (isotropic and body.symmetry_axis is not None):
            rate = min(rate, max(perrin, 4 * d[2]) * (1.4 if isotropic else 1))
    elif isotropic and flow.strain.any() and not flow.spin.any() and body.is_aligned_by_flow:
        # Pure strain aligns each axis exponentially; a tenth of that rate allows for the time
        # spent near unstable orientations.
        gaps = np.diff(np.linalg.eigvalsh(flow.strain))
        gap = gaps[gaps > 1e-12 * gaps.max()].min()
        rates = np.maximum(perrin, 4 * d) + abs(body.bretherton) * gap / 10
        rate = rates[body.bretherton != 0].min()
    return float(1 / rate)

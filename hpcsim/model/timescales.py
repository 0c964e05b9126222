"""The time scales of a particle in a flow: how fast it diffuses, turns and relaxes.

Diffusion is set by the Péclet number, Pe = μVγ̇/kT, which follows from an experiment's SI units.
The rate of turning and the relaxation time are in units of γ̇ and 1/γ̇. They are estimates, for
choosing steps, run lengths and the times at which a start-up is reported.
"""

import math
from functools import cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body
from hpcsim.model.flow import Flow
from hpcsim.model.shapes import volume
from hpcsim.model.study import Lab

_BOLTZMANN = 1.380649e-23  # J/K
_RELAXATION_TIMES = 12  # how many of them a start-up lasts, if the card leaves it open


def peclet_number(lab: Lab, rate: float) -> float:
    """Return Pe = μVγ̇/kT at a rate γ̇ in 1/s, or NaN if μ, V or T is not known."""
    if not (lab.semi_axes and lab.viscosity and lab.temperature):
        return math.nan
    return lab.viscosity * volume(lab.shape, lab.semi_axes) / (_BOLTZMANN * lab.temperature) * rate


def tumbling_diffusivity(lab: Lab, body: Body) -> float:
    """Return the diffusivity about the middle axis, kT/(μV K₂), in 1/s, or NaN if not known."""
    return float(1 / (peclet_number(lab, 1.0) * body.resistance[1]))


def _spreads(strain: Array) -> Array:
    """Return the largest less the smallest eigenvalue of symmetric tensors (3, 3, count).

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
    """Return the highest rate at which any body turns or aligns in each gradient (..., 3, 3)."""
    # numpy is slow along short axes, so the long one goes last.
    gradient = np.ascontiguousarray(gradients.reshape(-1, 3, 3).transpose(1, 2, 0))
    strain = (gradient + gradient.swapaxes(0, 1)) / 2
    spread = _spreads(strain)
    spin = np.linalg.norm((gradient - strain)[LAST, NEXT], axis=0)
    return np.maximum(spread, spin + spread / 2).reshape(gradients.shape[:-2])


@cache
def flow_rate(flow: Flow) -> float:
    """Return the flow's turning rate, rounded so that shear in any direction has exactly 1."""
    return float(f"{turning_rates(flow.gradient):.12g}")


@cache
def is_stretching(flow: Flow) -> bool:
    """Whether material lines grow exponentially, as in extension but not in shear or a vortex."""
    growth = np.linalg.eigvals(flow.gradient).real.max()
    return bool(growth > 1e-3 * flow_rate(flow)) and not flow.is_simple_shear


# The two factors of `rate_added_by_shear`, from tools/constants/fit_relaxation.py. They give 0.8 to
# 5 times the measured correlation time, and more than it from γ̇/D = 300 on for λ ≥ 3.
SHEAR_FACTORS = (3.0, 2.0)


def rate_added_by_shear(
    lam: float, diffusivity: float, shear_rate: float, factors: tuple[float, ...] = SHEAR_FACTORS
) -> float:
    """Estimate how much shear adds to the rate at which a particle forgets its orientation.

    A kick at the aligned orientation moves a slender particle far across the orbits. So it
    forgets sooner than at rest, though not before it has had the time to diffuse out of
    alignment.
    """
    across_orbits = 1 / (factors[0] * (lam - 1) * diffusivity)
    return float(1 / (across_orbits + factors[1] * (diffusivity * shear_rate**2) ** (-1 / 3)))


def relaxation_time(body: Body, flow: Flow, peclet: float, isotropic: bool) -> float:
    """Estimate, on the long side, the time of the slowest relaxation of stress and alignment.

    Without flow this is Perrin's slowest mode of the second moments, which also serves for flows
    other than shear and pure strain. An `isotropic` start does not excite what a symmetry leaves
    free.
    """
    if math.isinf(peclet):
        return math.inf
    d = body.diffusivity(peclet)
    perrin = 6 * (d * d[NEXT]).sum() / (d.sum() + math.sqrt(((d - d[NEXT]) ** 2).sum() / 2))
    rate = perrin
    if flow.is_simple_shear and body.aspect_ratio > 1:
        rate += rate_added_by_shear(body.aspect_ratio, d[1], flow_rate(flow))
        if not (isotropic and body.symmetry_axis is not None):
            # Shear hardly hastens the relaxation of the roll about the long axis.
            rolling = max(perrin, 4 * d[2])
            rate = min(rate, 1.4 * rolling if isotropic else rolling)
    elif isotropic and flow.strain.any() and not flow.spin.any() and body.is_aligned_by_flow:
        # Pure strain aligns each axis exponentially; a tenth of that rate allows for the time
        # spent near unstable orientations.
        gaps = np.diff(np.linalg.eigvalsh(flow.strain))
        gap = gaps[gaps > 1e-12 * gaps.max()].min()
        rates = np.maximum(perrin, 4 * d) + abs(body.bretherton) * gap / 10
        rate = rates[body.bretherton != 0].min()
    return float(1 / rate)


def round_down(time: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(time) + 1e-9)
    return max(t for digit in (1, 2, 5) if (t := float(f"{digit}e{power}")) <= time * (1 + 1e-8))


def automatic_until(
    relaxation_time: float, every: float | None, duration: float | None, longest: float = math.inf
) -> float:
    """Choose how long a start-up is followed: until it has settled, or `longest` at most.

    The time is never less than `every`, and never more than the run's `duration`.
    """
    span = min(_RELAXATION_TIMES * relaxation_time, longest)
    return min(max(float(f"{span:.2g}"), every or 0), duration or math.inf)


def automatic_every(until: float, flow: Flow) -> float:
    """Choose a round interval between the reported times of a start-up.

    It aims at 200 times, or at up to 2000 where that many are needed to show each half radian of
    turning.
    """
    half_radian = 0.5 / (flow_rate(flow) or 1e-300)
    return round_down(min(until / 200, max(half_radian, until / 2000)))

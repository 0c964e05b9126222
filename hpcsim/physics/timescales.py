"""How fast a flow turns a particle, and how long the particle remembers its orientation."""

import math
from functools import cache

import numpy as np

from hpcsim.physics.ellipsoid import NEXT, Ellipsoid
from hpcsim.physics.flow import Flow


@cache
def flow_rate(flow: Flow) -> float:
    """The highest rate at which any ellipsoid turns or aligns: 1 in simple shear."""
    spread = np.ptp(np.linalg.eigvalsh(flow.strain))
    return float(f"{max(spread, np.linalg.norm(flow.spin) + spread / 2):.12g}")


@cache
def is_stretching(flow: Flow) -> bool:
    """Whether material lines grow exponentially, as in extension but not in shear or a vortex."""
    growth = np.linalg.eigvals(flow.gradient).real.max()
    return bool(growth > 1e-3 * flow_rate(flow)) and not flow.is_simple_shear


def relaxation_time(shape: Ellipsoid, flow: Flow, peclet: float, isotropic: bool) -> float:
    """An estimate, on the long side, of the slowest relaxation of stress and alignment.

    Without flow this is Perrin's slowest mode of the second moments, which also serves for flows
    not treated below. An `isotropic` start does not excite what a symmetry leaves free.
    """
    if math.isinf(peclet):
        return math.inf
    d = shape.diffusivity(peclet)
    perrin = 6 * (d * d[NEXT]).sum() / (d.sum() + math.sqrt(((d - d[NEXT]) ** 2).sum() / 2))
    rate = perrin
    if flow.is_simple_shear and shape.lam > 1:
        # A kick at the aligned orientation moves a slender particle far across the orbits, down to
        # the time that it takes to diffuse out of alignment. Fitted to autocorrelation times.
        across_orbits = 1 / (3 * (shape.lam - 1) * d[1])
        rate += 1 / (across_orbits + 2 * (d[1] * flow_rate(flow) ** 2) ** (-1 / 3))
        if not (isotropic and shape.kappa in (1, shape.lam)):
            rate = min(rate, max(perrin, 4 * d[2]) * (1.4 if isotropic else 1))
    elif isotropic and flow.strain.any() and not flow.spin.any() and shape.lam > 1:
        # Pure strain aligns each axis exponentially; a tenth of that rate allows for the time
        # spent near unstable orientations.
        gaps = np.diff(np.linalg.eigvalsh(flow.strain))
        gap = gaps[gaps > 1e-12 * gaps.max()].min()
        rates = np.maximum(perrin, 4 * d) + abs(shape.coupling) * gap / 10
        rate = rates[shape.coupling != 0].min()
    return float(1 / rate)

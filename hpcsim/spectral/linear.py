"""The response that is linear in the flow: at rest, and in an oscillation of small strain.

To first order each ⟨nⁱnⁱ⟩ − I/3 is a multiple α_i of the strain E, and

    dα_i/dt = b_i/5 − 2 D_k (α_i − α_j) − 2 D_j (α_i − α_k).

The α_i add up to zero, which leaves Perrin's two rates. A spheroid's stress has only one of them.
"""

import math

import numpy as np

from hpcsim.moments import BROWNIAN, HYDRODYNAMIC, MOMENT_COUNT, Answer, Curve, Moments
from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import NEXT, Ellipsoid
from hpcsim.physics.grid import Grid
from hpcsim.physics.jeffery import pack
from hpcsim.physics.protocol import Oscillation
from hpcsim.study import Case

_DEGREE = 2  # the highest in the density


def brownian_viscosity(shape: Ellipsoid, peclet: float) -> complex:
    """The Brownian part of η′ − iη″ at Pe = μVω/kT."""
    if math.isinf(peclet):
        return 0j
    d, squares, z = 1 / shape.resistance, shape.brownian_weights**2, 1j * peclet
    modes = z * z + 4 * z * d.sum() + 12 * d @ d[NEXT]
    return complex((z * squares.sum() + 6 * d @ squares) / (10 * modes))


def _moments(shape: Ellipsoid, gradient: Array, brownian: Array) -> Moments:
    """Those of randomly oriented particles, with this Brownian stress added."""
    mean = np.zeros((*gradient.shape[:-2], MOMENT_COUNT))
    mean[..., HYDRODYNAMIC] = shape.isotropic_viscosity * pack(gradient + gradient.swapaxes(-1, -2))
    mean[..., BROWNIAN] = brownian
    return Moments.exact(mean)


def solve_linear(case: Case, grid: Grid | None) -> Answer:
    shape, protocol = case.shape, case.protocol
    viscosity = brownian_viscosity(shape, case.peclet)
    details = {"degree": _DEGREE, "converged": True}
    if isinstance(protocol, Oscillation):
        time = protocol.output_times(case.times.every)
        wave = (viscosity * np.exp(1j * time)).real
        brownian = np.outer(wave, pack(2 * protocol.flow.strain))
        curve = Curve(time, _moments(shape, protocol.gradient(time), brownian))
        return Answer("solver", None, {"transient": curve}, details)
    steady = _moments(shape, case.flow.gradient, viscosity.real * pack(2 * case.flow.strain))
    if grid is None:
        return Answer("solver", steady, details=details)
    density = np.ones(grid.shape)
    density /= (density * grid.weights).sum()
    return Answer("solver", steady, {}, details | {"distribution_converged": True}, density=density)

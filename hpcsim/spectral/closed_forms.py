"""Answers that need no expansion: the linear response, and the decay after a flow stops.

At rest the equations for the alignments a_i = ⟨nⁱnⁱ⟩ − I/3 close, and the stress needs no more:

    da_i/dt = −2 D_k (a_i − a_j) − 2 D_j (a_i − a_k).

To first order in the flow, as at vanishing shear or in an oscillation of small strain, each a_i
is a multiple α_i of the strain E. With b_i the body's `brownian_weights`,

    dα_i/dt = b_i/5 − 2 D_k (α_i − α_j) − 2 D_j (α_i − α_k).

The three alignments add up to zero, which leaves Perrin's two rates. A spheroid's stress has
only one of them.
"""

import math
from dataclasses import replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import NEXT, Body
from hpcsim.model.jeffery import pack
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC, MOMENT_COUNT, Answer, Curve, Moments
from hpcsim.model.protocol import Oscillation
from hpcsim.model.study import Case, Study
from hpcsim.spectral.frames import BodyFrame

_LINEAR_DEGREE = 2  # the highest in the density
# After so many relaxation times, the squares of what is left would lose their digits.
_GONE = 250


def brownian_viscosity(body: Body, peclet: Array | float) -> Array:
    """Return the Brownian part of η′ − iη″ at Pe = μVω/kT. It is 0 without noise."""
    is_noisy = np.isfinite(peclet)
    d, squares = 1 / body.resistance, body.brownian_weights**2
    z = 1j * np.where(is_noisy, peclet, 0)
    modes = z * z + 4 * z * d.sum() + 12 * d @ d[NEXT]
    viscosity = (z * squares.sum() + 6 * d @ squares) / (10 * modes)
    return np.where(is_noisy, viscosity, 0)


def linear_answer(case: Case, hydrodynamic: float, brownian: complex) -> Answer:
    """Build the linear response of a particle or a sample from the two parts of its viscosity."""
    protocol, details = case.protocol, {"degree": _LINEAR_DEGREE, "converged": True}

    def moments(gradient: Array, strain: Array, wave: Array | complex) -> Moments:
        mean = np.zeros((*gradient.shape[:-2], MOMENT_COUNT))
        mean[..., HYDRODYNAMIC] = hydrodynamic * pack(gradient + gradient.swapaxes(-1, -2))
        mean[..., BROWNIAN] = np.multiply.outer(np.real(brownian * wave), pack(2 * strain))
        return Moments.exact(mean)

    if not isinstance(protocol, Oscillation):
        return Answer("solver", moments(case.flow.gradient, case.flow.strain, 1), details=details)
    time = protocol.output_times(case.times.every)
    cycle = moments(protocol.gradient(time), protocol.flow.strain, np.exp(1j * time))
    return Answer("solver", None, {"transient": Curve(time, cycle)}, details)


def solve_linear(study: Study, case: Case) -> Answer:
    """Find one particle's linear response. Its orientations are isotropic."""
    brownian = complex(brownian_viscosity(case.body, case.peclet))
    found = linear_answer(case, case.body.isotropic_viscosity, brownian)
    if not study.keeps_orientations:
        return found
    from hpcsim.spectral.harmonics import Series

    grid = study.grid(case)
    return replace(
        found,
        details={**found.details, "distribution_converged": True},
        density=None if grid is None else grid.normalised(np.ones(grid.shape)),
        orientations=Series.isotropic(BodyFrame(case.body).polar_axis),
    )


def is_decay(study: Study, case: Case) -> bool:
    """Tell whether the case starts from a steady state and has no flow after that.

    The closed form gives only the moments, and so does not serve if the orientations are wanted.
    """
    history = case.history
    if study.initial != "steady" or history is None or study.keeps_orientations:
        return False
    last_at_start = np.count_nonzero(history.times == 0) - 1
    return not history.gradients[last_at_start:].any()


def _propagators(case: Case, times: Array) -> Array:
    """Return the matrices that take the moments before the stop to those at each later time.

    They act on the four tensors of the moments, and have the shape (time, 4, 4).
    """
    d1, d2, d3 = d = case.body.diffusivity(case.peclet)
    generator = 2 * np.array([[-2 * d3 - d2, d2 - d3], [d2 - d1, -2 * d1 - d2]])
    # Perrin's two rates, in forms that keep their digits for a rod, whose spin is far quicker.
    gap = 2 * math.sqrt(2 * ((d - d[NEXT]) ** 2).sum())
    slow = 12 * d @ d[NEXT] / (2 * d.sum() + gap / 2)
    lag = -np.expm1(-gap * times) / (gap or 1)
    axes = np.eye(2) + lag[:, None, None] * (generator + slow * np.eye(2))
    b1, b2, b3 = case.body.brownian_weights / case.peclet
    # The two stresses and the two alignments, from a_1 and a_3.
    readings = np.array([[0, 0], [b1 - b2, b3 - b2], [1, 0], [0, 1]])
    propagators = np.zeros((len(times), 4, 4))
    propagators[:, :, 2:] = readings @ axes * np.exp(-slow * times)[:, None, None]
    propagators[slow * times > _GONE] = 0
    propagators[times == 0] = np.eye(4)
    return propagators


def after_stop(found: Answer, case: Case, times: Array) -> Answer:
    """Turn the steady answer in the case's flow into the curve of its decay at rest."""
    assert found.steady is not None
    before = np.concatenate([found.steady.mean[None], found.steady.deviations])
    after = _propagators(case, times) @ before.reshape(-1, 1, 4, 6)
    after = after.reshape(len(before), len(times), -1)
    curve = Curve(times, Moments(after[0], after[1:]))
    return replace(found, steady=None, curves={"transient": curve})

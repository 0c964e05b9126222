"""The response that is linear in the flow: at rest, and in an oscillation of small strain.

To first order each ⟨nⁱnⁱ⟩ − I/3 is a multiple α_i of the strain E, and

    dα_i/dt = b_i/5 − 2 D_k (α_i − α_j) − 2 D_j (α_i − α_k).

The α_i add up to zero, which leaves Perrin's two rates. A spheroid's stress has only one of them.

The decay of a steady alignment once the flow has stopped, in closed form.

At rest the equations for a_i = ⟨nⁱnⁱ⟩ − I/3 close, and they are all that the stress needs:

    da_i/dt = −2 D_k (a_i − a_j) − 2 D_j (a_i − a_k).
"""

import math
from dataclasses import replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import NEXT, Body
from hpcsim.model.grid import Grid
from hpcsim.model.jeffery import pack
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC, MOMENT_COUNT, Answer, Curve, Moments
from hpcsim.model.protocol import History, Oscillation
from hpcsim.model.study import Case, Study

# MERGED spectral.linear

_DEGREE = 2  # the highest in the density


def brownian_viscosity(body: Body, peclet: Array | float) -> Array:
    """The Brownian part of η′ − iη″ at Pe = μVω/kT. It is 0 without noise."""
    is_noisy = np.isfinite(peclet)
    d, squares = 1 / body.resistance, body.brownian_weights**2
    z = 1j * np.where(is_noisy, peclet, 0)
    modes = z * z + 4 * z * d.sum() + 12 * d @ d[NEXT]
    return is_noisy * (z * squares.sum() + 6 * d @ squares) / (10 * modes)


def linear_answer(case: Case, hydrodynamic: float, brownian: complex) -> Answer:
    """The answer from the two parts of the viscosity, of one particle or of many."""
    protocol, details = case.protocol, {"degree": _DEGREE, "converged": True}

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


def solve_linear(case: Case, grid: Grid | None) -> Answer:
    brownian = complex(brownian_viscosity(case.body, case.peclet))
    found = linear_answer(case, case.body.isotropic_viscosity, brownian)
    if grid is None:
        return found
    density = np.ones(grid.shape)
    density /= (density * grid.weights).sum()
    details = {**found.details, "distribution_converged": True}
    return replace(found, details=details, density=density)


# MERGED spectral.decay

# After so many relaxation times, the squares of what is left would lose their digits.
_GONE = 250


def is_decay(study: Study, case: Case) -> bool:
    """Whether nothing flows after the steady state."""
    if study.initial != "steady" or not isinstance(history := case.protocol, History):
        return False
    return not history.gradients[np.count_nonzero(history.times == 0) - 1 :].any()


def _propagators(case: Case, times: Array) -> Array:
    """(time, 4, 4), from the four tensors of the moments before the stop to those after."""
    d1, d2, d3 = d = case.body.diffusivity(case.peclet)
    generator = 2 * np.array([[-2 * d3 - d2, d2 - d3], [d2 - d1, -2 * d1 - d2]])
    # Perrin's two rates, in forms that keep their digits for a rod, whose spin is far quicker.
    gap = 2 * math.sqrt(2 * ((d - d[NEXT]) ** 2).sum())
    slow = 12 * d @ d[NEXT] / (2 * d.sum() + gap / 2)
    lag = -np.expm1(-gap * times) / (gap or 1)
    axes = np.eye(2) + lag[:, None, None] * (generator + slow * np.eye(2))
    b1, b2, b3 = case.body.brownian_weights / case.peclet
    readings = np.array([[0, 0], [b1 - b2, b3 - b2], [1, 0], [0, 1]])
    propagators = np.zeros((len(times), 4, 4))
    propagators[:, :, 2:] = readings @ axes * np.exp(-slow * times)[:, None, None]
    propagators[slow * times > _GONE] = 0
    propagators[times == 0] = np.eye(4)
    return propagators


def after_stop(found: Answer, case: Case, times: Array) -> Answer:
    """The curve, from the answer for the steady state of the case's flow."""
    assert found.steady is not None
    before = np.concatenate([found.steady.mean[None], found.steady.deviations])
    after = _propagators(case, times) @ before.reshape(-1, 1, 4, 6)
    after = after.reshape(len(before), len(times), -1)
    curve = Curve(times, Moments(after[0], after[1:]))
    return replace(found, steady=None, curves={"transient": curve})

"""Adaptive integration of Jeffery's equation in shear, together with a tangent vector.

The state is a complex quaternion q + iε δq. The right-hand side is a polynomial, so for tiny ε the
imaginary part obeys the linearised equation to rounding. The scheme is scipy's eighth-order DOP853,
compiled because one figure takes some 10⁷ stages.

Time is the independent variable: φ̇ falls to 1/λ² by cancellation, and dividing by it would make
the error estimate noisy for long particles.

Jeffery's orbit constant drifts by about 10⁻¹¹ in 2000 half turns at λ = 10, and by 10⁻⁹ at 1000.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.integrate import DOP853

import hpcsim.jit  # noqa: F401
from hpcsim.model import Array
from hpcsim.model.flow import SHEAR
from hpcsim.model.formulas import Components, add_turn, body_axes, jeffery_rate
from hpcsim.model.jeffery import pack

State = NDArray[np.complex128]

TANGENT_SIZE = 1e-50
# Stands for θ = 0 or π: far below rounding in cos θ, yet φ and ψ are defined.
POLE_TILT = 1e-20

_TOLERANCE = 1e-14
_ANGLE_TOLERANCE = 2e-15
_STAGES = DOP853.n_stages
_WEIGHTS = np.vstack([DOP853.A, DOP853.B])
_ERROR_WEIGHTS = np.array([DOP853.E5, DOP853.E3])
_STRAIN, _SPIN = tuple(pack(SHEAR.strain)), tuple(SHEAR.spin)

# These flags let the compiler drop products with the zeros of the flow; nothing is reordered.
_compiled = njit(nogil=True, error_model="numpy", fastmath={"nnan", "ninf", "nsz"})


@_compiled
def _rate(state: State, bretherton: Components) -> Components:
    q = state[0], state[1], state[2], state[3]
    a, b, c = jeffery_rate(body_axes(q), bretherton, _STRAIN, _SPIN)
    return add_turn((0j, 0j, 0j, 0j), q, (0.5 * a, 0.5 * b, 0.5 * c))


@_compiled
def _try_step(state: State, bretherton: Components, step: float, rates: State, end: State) -> float:
    """Fill `end` and the stages' `rates`, and return the error in units of the tolerance."""
    for stage in range(_STAGES + 1):
        for i in range(4):
            slope = 0j
            for earlier in range(stage):
                slope += _WEIGHTS[stage, earlier] * rates[earlier, i]
            end[i] = state[i] + step * slope
        rates[stage, 0], rates[stage, 1], rates[stage, 2], rates[stage, 3] = _rate(end, bretherton)

    fifth = third = 0.0
    for i in range(4):
        # (w, z) and (x, y) each shrink to nothing at one pole, where φ needs their direction.
        size = math.sqrt(state[i].real ** 2 + state[3 - i].real ** 2) + 1e-100
        high = low = 0j
        for stage in range(_STAGES + 1):
            high += _ERROR_WEIGHTS[0, stage] * rates[stage, i]
            low += _ERROR_WEIGHTS[1, stage] * rates[stage, i]
        fifth += (high.real / size) ** 2 + (high.imag / TANGENT_SIZE) ** 2
        third += (low.real / size) ** 2 + (low.imag / TANGENT_SIZE) ** 2
    return step * fifth / math.sqrt(8 * (fifth + 0.01 * third) + 1e-300) / _TOLERANCE


@_compiled
def _controlled_step(
    state: State, bretherton: Components, step: float, rates: State, end: State
) -> tuple[float, float]:
    """Take at most `step`; return the step taken and the one to try next."""
    for _ in range(100):
        error = _try_step(state, bretherton, step, rates, end)
        proposal = step * min(2.0, max(0.2, 0.8 * (error + 1e-30) ** -0.125))
        if error <= 1:
            return step, proposal
        step = proposal
    raise FloatingPointError("no step meets the tolerance")


@_compiled
def _accept(state: State, end: State) -> float:
    """Move to `end`, restore the lengths of q and δq, and return the log of δq's stretch."""
    length = tangent = 0.0
    for i in range(4):
        length += end[i].real ** 2
        tangent += (end[i].imag / TANGENT_SIZE) ** 2
    length, tangent = math.sqrt(length), math.sqrt(tangent)
    # A change of |q| would act as a change of shape, so δq must stay at right angles to q.
    radial = 0.0
    for i in range(4):
        radial += end[i].real * end[i].imag
    for i in range(4):
        state[i] = complex(end[i].real / length, (end[i].imag - radial * end[i].real) / tangent)
    return math.log(tangent)


@_compiled
def advance(state: State, bretherton: Components, duration: float) -> float:
    """Advance `state` in place; return the log of the tangent's stretch."""
    rates, end = np.empty((_STAGES + 1, 4), np.complex128), np.empty(4, np.complex128)
    step, growth = 0.1, 0.0
    while duration > 0:
        taken, step = _controlled_step(state, bretherton, min(step, duration), rates, end)
        growth += _accept(state, end)
        duration -= taken
    return growth


@_compiled
def _angle_left(state: State, target: float) -> float:
    """φ − target in [−π/2, 3π/2): φ only falls, and a negative value is an overshoot."""
    x, y, _ = body_axes((state[0].real, state[1].real, state[2].real, state[3].real))[2]
    cos, sin = math.cos(target), math.sin(target)
    angle = math.atan2(x * cos + y * sin, x * sin - y * cos)
    return angle + 2 * math.pi if angle < -math.pi / 2 else angle


@_compiled
def _phi_rate(state: State, rate: State) -> float:
    total = 0.0
    for i in range(2):
        a, b = state[i].real, state[3 - i].real
        total += (a * rate[3 - i].real - b * rate[i].real) / (a * a + b * b)
    return total


@_compiled
def _land(
    state: State, bretherton: Components, step: float, rates: State, end: State, target: float
) -> float:
    """Shorten a step that overshot until it ends at φ = target, by Newton's method in a bracket."""
    short, long = 0.0, step
    for _ in range(60):
        left = _angle_left(end, target)
        if abs(left) < _ANGLE_TOLERANCE:
            break
        short, long = (step, long) if left > 0 else (short, step)
        step -= left / _phi_rate(end, rates[_STAGES])
        if not short <= step <= long:
            step = (short + long) / 2
        _try_step(state, bretherton, step, rates, end)
    return step


@_compiled
def cross(
    state: State, bretherton: Components, targets: Array, on_pole: bool, crossings: Array
) -> float:
    """Pass φ = targets[0], targets[1], … cyclically; return the log of the tangent's stretch.

    Each target lies at most π below the last. A row of `crossings` receives q and the time.
    """
    rates, end = np.empty((_STAGES + 1, 4), np.complex128), np.empty(4, np.complex128)
    step, time, growth = 0.1, 0.0, 0.0
    for count in range(len(crossings)):
        target = targets[count % len(targets)]
        arrived = False
        while not arrived:
            taken, step = _controlled_step(state, bretherton, step, rates, end)
            arrived = _angle_left(end, target) <= 0
            if arrived:
                taken = _land(state, bretherton, taken, rates, end, target)
            growth += _accept(state, end)
            time += taken
        for i in range(4):
            crossings[count, i] = state[i].real
        crossings[count, 4] = time
        if on_pole:
            _hold_on_pole(state)
    return growth


@_compiled
def _hold_on_pole(state: State) -> None:
    for i in range(2):
        size = math.hypot(state[i].real, state[3 - i].real)
        if size < 0.5:
            for j in (i, 3 - i):
                state[j] = complex(state[j].real * POLE_TILT / size, state[j].imag)


def perturbed(q: Array, turn: Array) -> State:
    """The state at q whose tangent is a rotation about the unit vector `turn` of the body frame."""
    tangent = add_turn((0, 0, 0, 0), tuple(q), tuple(turn))
    return q + 1j * TANGENT_SIZE * np.array(tangent)

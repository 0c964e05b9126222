"""Estimates the errors of the step and of rounding, and makes the choices that keep them small.

In shear, with times in units of 1/γ̇, a step δt of `rk4-split` can go wrong in five ways:

- A kick is no longer a small rotation. The error is (D δt)², and limits δt to about 0.03/D.
- Splitting shifts N1 and N2 by 0.04 δt²/Pe, which sets the step at moderate noise.
- The integrator drifts across Jeffery orbits, by up to 6·10⁻⁸ Pe δt⁴ in η.
- A slender particle's quick tumble is not resolved, by up to 2.5·10⁻⁴ δt⁶ in η.
- The phase along an orbit is off by δt⁴, which matters only for what is recorded against time.

Other flows scale these by their `flow_rate`. `bias` bounds what is left in every moment.

A rod's diffusion about its own axis is too fast to step through, and need not be. That spin
commutes with all other motion, and changes no mean stress. So the walkers spin only as fast as
they tumble. The rest of the spin is deferred, and the functions at the end of this file add it
exactly where it shows: in ⟨n¹n¹⟩, in the distribution of ψ, and in trajectories.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hpcsim.model import Array
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.formulas import add_turn
from hpcsim.model.moments import LONG_AXIS, SHORT_AXIS, Moments
from hpcsim.model.protocol import Protocol
from hpcsim.model.study import Case, Study
from hpcsim.model.timescales import flow_rate, is_stretching, turning_rates

STEP_ERROR_LIMIT = 5e-4
# The weights of `error_terms`, in simple shear and in other flows. They bound the errors that
# tools/constants/fit_step_rule.py measures, up to a step of 1.8, and for slender particles those of
# tools/accuracy/orbit_drift.py. At a step of 2.2 the error can be twice the estimate.
_WEIGHTS = {
    "rk4-split": {
        "drift": (6e-8, 2.4e-7),
        "truncation": (2.5e-5, 2.5e-3),
        "slender tumble": (2.3e-4, 2.3e-4),
        "splitting": (0.3, 1.2),
        "kick": (0.06, 0.06),
    },
    "euler-maruyama": {
        "drift": (0.02, 0.08),
        "lingering": (0.05, 0.05),
        "truncation": (0.1, 0.1),
        "kick": (0.2, 0.2),
    },
}
_STEP_ERROR_AIM = 4.8e-4
# Kicks farther apart than this begin to resonate with the tumbling.
_LONGEST_TURN = 1.25
_FINE_TURN = 0.05
# Samples this few steps apart can resolve each tumble, which takes nearly all the noise out of N1,
# N2 and the angle. A longer step than `QUIET_TURN` would then show in them, as `bias` explains.
_FEW_STEPS_PER_SAMPLE = 4
QUIET_TURN = 0.3
# γ̇/D over Pe of the rod with λ = 10, for which the limit on the error in N1 was found.
_ROD_RESISTANCE = 81
# A flow with vorticity that is not simple shear, and so has the largest errors.
_MIXED = Flow.from_gradient(((0, 1, 0), (0.25, 0, 0), (0, 0, 0)))
# A step may as well carry all the spin if D₃ δt is this small.
_HARMLESS_SPIN = 2e-4
# Without noise, a body that does not tumble would linger for ever. No shape comes near this.
_LONGEST_LINGERING = 1e9


@lru_cache(maxsize=16)
def _hardest_flow(protocol: Protocol) -> Flow:
    """Return a steady flow that needs as short a step as any moment of the protocol."""
    gradients = protocol.extremes
    kind = SHEAR if np.count_nonzero(gradients) == np.count_nonzero(gradients[:, 0, 1]) else _MIXED
    return Flow.from_gradient(kind.gradient * (turning_rates(gradients).max() / flow_rate(kind)))


def hardest_flow(case: Case) -> Flow:
    """Return the case's steady flow, or one that needs as short a step as its protocol does.

    A body with |B| > 1 turns faster than the fluid, and so counts as being in a faster flow.
    """
    flow = _hardest_flow(case.protocol) if case.protocol else case.flow
    factor = case.body.turning_factor
    return flow if factor == 1 else Flow.from_gradient(factor * flow.gradient)


def _drifting_time(case: Case) -> float:
    """Return how long the drift across orbits adds up, until diffusion or the run ends it."""
    if case.history:
        return min(case.peclet, case.history.end)
    if math.isfinite(case.peclet):
        return case.peclet
    return case.times.duration or (case.protocol.end if case.protocol else 1e4)


def weakness(case: Case) -> float:
    """Return the strain over which errors add up along orbits, which is 0 without vorticity."""
    flow = hardest_flow(case)
    return flow_rate(flow) * _drifting_time(case) if flow.spin.any() else 0.0


def _diffusivity(study: Study, case: Case, dt: float) -> Array:
    """Return the diffusivities that steps of `dt` would carry."""
    return carried_diffusivity(case, should_defer(study, case, dt))


def error_terms(study: Study, case: Case, dt: float) -> dict[str, float]:
    """Return the size of each cause of error in η, before its weight from `error_weights`."""
    flow, body, d = hardest_flow(case), case.body, _diffusivity(study, case, dt)
    rate = flow_rate(flow)
    turn = rate * dt
    # How long a particle stays aligned, and how far it is beyond the rod of λ = 10.
    lingering = min(body.aspect_ratio, (rate / d[1]) ** (1 / 3)) if d.any() else body.aspect_ratio
    lingering = min(lingering, _LONGEST_LINGERING)
    slenderness = max(0, 1 - 10 / body.aspect_ratio)
    if study.scheme == "euler-maruyama":
        return {
            "drift": abs(body.bretherton).max() ** 4 * weakness(case) * turn,
            "lingering": lingering * turn,
            "truncation": turn,
            "kick": d.sum() * dt,
        }
    return {
        "drift": min(1, math.sqrt(7 / body.aspect_ratio)) * weakness(case) * turn**4,
        "truncation": turn**6,
        "slender tumble": slenderness * turn**6,
        "splitting": max(1, slenderness * lingering / 1.5) * turn * d[1] * dt,
        "kick": d.sum() * d[1] * dt**2,
    }


def error_weights(scheme: str, is_simple_shear: bool) -> dict[str, float]:
    column = 0 if is_simple_shear else 1
    return {name: pair[column] for name, pair in _WEIGHTS[scheme].items()}


def step_error(study: Study, case: Case, dt: float) -> float:
    """Return an upper estimate of the relative error that the step `dt` causes in η."""
    weights = error_weights(study.scheme, hardest_flow(case).is_simple_shear)
    terms = error_terms(study, case, dt)
    return float(sum(weights[name] * term for name, term in terms.items()))


def _longest_step(study: Study, case: Case, error: float) -> float:
    """Find by bisection the longest step whose `step_error` is below `error`."""
    low, high = 1e-30, 1e30
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if step_error(study, case, middle) < error else (low, middle)
    return low


def _tidy(step: float) -> float:
    """Round a step down to three digits, of which the last is 0 or 5."""
    power = math.floor(math.log10(step)) - 2
    return float(f"{5 * math.floor(step / 10**power / 5 * (1 + 1e-12))}e{power}")


def automatic_step(study: Study, case: Case, error: float = _STEP_ERROR_AIM) -> float:
    """Return the longest step that suits η, and the Brownian and normal stresses too.

    With a protocol, it is the step where the flow is fastest.
    """
    flow, d = hardest_flow(case), _diffusivity(study, case, math.inf)
    rate, steps = flow_rate(flow), []
    if d.any():
        # The Brownian stress is more sensitive to the size of a kick than η is.
        steps += [0.085 / math.sqrt(3 * d.sum() * d[1]), 0.3 / d.sum()]
    if rate:
        # Splitting shifts N1 and N2 by about 0.04 δt²/Pe. Keep that well inside their error bars,
        # which grow with the resistance of a slender particle.
        peclet = case.peclet * max(1, case.body.resistance[1] / _ROD_RESISTANCE)
        turn = min(max(0.1, 0.028 * math.sqrt(peclet * rate)), _LONGEST_TURN)
        if (study.steps_per_sample or math.inf) <= _FEW_STEPS_PER_SAMPLE:
            turn = min(turn, QUIET_TURN)
        # Here the phase along an orbit matters too, or an aligned particle's error bar is tiny.
        stays_aligned = is_stretching(flow) or not case.body.tumbles
        if study.is_recorded(case) or math.isinf(case.peclet) or stays_aligned:
            turn = _FINE_TURN
        steps.append(turn / rate)
    shortest = min(steps, default=math.inf)
    # The search is slow, and along a protocol another limit is nearly always the shorter.
    if math.isinf(shortest) or step_error(study, case, 1.002 * shortest) >= error:
        shortest = min(shortest, _longest_step(study, case, error))
    return _tidy(shortest)


def step_in(study: Study, case: Case, flow: Flow) -> float:
    """Return the automatic step of the case's particle in another, steady flow.

    It is the step of a run that records nothing.
    """
    steady = replace(case, flow=flow, protocol=None)
    plain = replace(study, startup=False, trajectories=0, steps_per_sample=None)
    return automatic_step(plain, steady)


def automatic_precision(study: Study, case: Case, dt: float) -> str:
    """Choose between "single" and "double" precision.

    Single is used only where it has been compared with the solver, and found to add no bias.
    """
    rate = flow_rate(case.flow)
    # Near a sphere the statistical error is so small that any rounding would show beside it.
    # Rounded coefficients shift a rod's η by about 4·10⁻⁹ Pe.
    safe = 1.2 <= case.body.aspect_ratio <= 30 and 1e-3 <= case.peclet * rate <= 5e3
    plain = study.scheme == "rk4-split" and not study.is_recorded(case)
    plain &= case.flow.is_simple_shear
    if not (safe and plain):
        return "double"
    is_short = case.times.dt is not None and dt < 0.1 * automatic_step(study, case)
    return "double" if is_short else "single"


def allows_newton_norm(study: Study, case: Case, dt: float) -> bool:
    """Whether one Newton step normalises q well enough to bias η by less than about 10⁻⁵."""
    turn = flow_rate(case.flow) * case.body.turning_factor * dt
    kick = _diffusivity(study, case, dt).sum() * dt / 2
    longest = _LONGEST_TURN if study.scheme == "rk4-split" else _FINE_TURN
    return bool(kick < 1e-3 and turn <= longest)


def should_defer(study: Study, case: Case, dt: float) -> bool:
    """Decide whether the steps leave out a rod's fast spin, so that it is added afterwards.

    A square rod's stress depends on its spin, which stays uniform unless angles are given.
    """
    body, (_, across, along) = case.body, case.body.diffusivity(case.peclet)
    is_rod = body.symmetry_axis == 2 and body.is_aligned_by_flow and along >= across
    keeps_stress = body.is_of_revolution or not isinstance(study.initial, tuple)
    return bool(is_rod and keeps_stress and along > _HARMLESS_SPIN / dt)


def carried_diffusivity(case: Case, defers: bool) -> Array:
    """Return the diffusivities about the three axes that the kernel's kicks carry."""
    d = case.body.diffusivity(case.peclet)
    return d[[0, 1, 1]] if defers else d


def _deferred_diffusivity(case: Case) -> float:
    """Return the part of the diffusivity about the long axis that the kicks leave out."""
    _, across, along = case.body.diffusivity(case.peclet)
    return max(float(along - across), 0.0)


def _fading(
    case: Case, harmonic: NDArray[np.int64] | int, begin: Array | float, end: Array | float
) -> Array:
    """Return the factor by which the deferred spin damps exp(i n ψ), for n = `harmonic`.

    It is the mean over the times from `begin` to `end`.
    """
    rate = _deferred_diffusivity(case) * np.square(harmonic)
    span = np.maximum(rate * np.subtract(end, begin), 1e-300)
    return np.exp(-rate * begin) * -np.expm1(-span) / span


def spun_moments(case: Case, moments: Moments, begin: Array | float, end: Array | float) -> Moments:
    """Add the spin to means from `begin` to `end`, which may be arrays for a curve."""
    kept = _fading(case, 2, begin, end)[..., None]

    def spun(values: Array) -> Array:
        values, even = values.copy(), -values[..., LONG_AXIS] / 2
        values[..., SHORT_AXIS] = even + kept * (values[..., SHORT_AXIS] - even)
        return values

    return Moments(spun(moments.mean), spun(moments.deviations))


def spun_counts(case: Case, counts: Array, begin: float, end: float) -> Array:
    """Add the spin to a histogram over (φ, cos θ, ψ), whose ψ spans half a turn."""
    spectrum = np.fft.rfft(counts)
    spectrum *= _fading(case, 2 * np.arange(spectrum.shape[-1]), begin, end)
    return np.maximum(np.fft.irfft(spectrum, counts.shape[-1]), 0)


def deferred_turns(case: Case, generators: NDArray[np.uint64], times: Array) -> Array:
    """Draw the deferred spin of each walker up to each time, as quaternions [walker, time, 4].

    The random numbers are seeded by the walkers' first `generators`.
    """
    spread = np.sqrt(2 * _deferred_diffusivity(case) * np.diff(times, prepend=0))
    turns = np.zeros((len(generators), len(times), 4))
    for turn, words in zip(turns, generators, strict=True):
        kicks = np.random.Generator(np.random.PCG64(words.tolist())).standard_normal(len(times))
        half_angle = np.cumsum(spread * kicks) / 2
        turn[:, 0], turn[:, 3] = np.cos(half_angle), np.sin(half_angle)
    return turns


def spun_orientations(quaternions: Array, turns: Array) -> Array:
    """Add the spin to orientations (..., 4), as `turns` about their body axes."""
    q, (scalar, *vector) = np.moveaxis(quaternions, -1, 0), np.moveaxis(turns, -1, 0)
    return np.stack(add_turn(tuple(scalar * q), tuple(q), tuple(vector)), axis=-1)

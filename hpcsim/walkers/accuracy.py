"""Step and rounding errors, and the choices that keep them small.

The constants bound errors measured against the spectral solver; see docs/method.md.
"""

import math

from hpcsim.physics.timescales import flow_rate, is_stretching
from hpcsim.study import Case, Study

STEP_ERROR_LIMIT = 5e-4
_STEP_ERROR_AIM = 4.8e-4
# Kicks farther apart than this begin to resonate with the tumbling.
_LONGEST_TURN = 1.25


def step_error(study: Study, case: Case, dt: float) -> float:
    """An upper estimate of the relative error that the step `dt` causes in η."""
    flow, shape = case.flow, case.shape
    rate, d = flow_rate(flow), shape.diffusivity(case.peclet)
    turn, shear = rate * dt, flow.is_simple_shear
    # A drift across orbits competes with diffusion alone. Without noise, it just accumulates.
    weakness = rate * (case.peclet if math.isfinite(case.peclet) else case.times.duration or 1e4)
    if not flow.spin.any():
        weakness = 0.0
    elif not shear:
        weakness *= 4
    if study.scheme == "euler-maruyama":
        drift = 0.02 * shape.coupling[1] ** 4 * weakness
        lingering = min(shape.lam, (rate / d[1]) ** (1 / 3)) if d.any() else shape.lam
        return float((drift + 0.05 * lingering + 0.1) * turn + 0.2 * d.sum() * dt)
    drift = 6e-8 * min(1, math.sqrt(7 / shape.lam)) * weakness * turn**4
    truncation = 2.5e-5 * turn**6 * (1 if shear else 100)
    splitting = (0.3 if shear else 1.2) * turn * d[1] * dt
    kick = 0.06 * d.sum() * d[1] * dt**2
    return float(drift + truncation + splitting + kick)


def _longest_step(study: Study, case: Case, error: float) -> float:
    low, high = 1e-30, 1e30
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if step_error(study, case, middle) < error else (low, middle)
    return low


def _tidy(step: float) -> float:
    """Rounded down to three digits, the last 0 or 5."""
    power = math.floor(math.log10(step)) - 2
    return float(f"{5 * math.floor(step / 10**power / 5 * (1 + 1e-12))}e{power}")


def automatic_step(study: Study, case: Case, error: float = _STEP_ERROR_AIM) -> float:
    """The longest step that suits η, and the Brownian and normal stresses too."""
    rate, d = flow_rate(case.flow), case.shape.diffusivity(case.peclet)
    steps = [_longest_step(study, case, error)]
    if d.any():
        # The Brownian stress is more sensitive to the size of a kick than η is.
        steps += [0.085 / math.sqrt(3 * d.sum() * d[1]), 0.3 / d.sum()]
    if rate:
        # Splitting shifts N1 and N2 by about 0.04 δt²/Pe. Keep that well inside their error bars.
        turn = min(max(0.1, 0.028 * math.sqrt(case.peclet * rate)), _LONGEST_TURN)
        # Here the phase along an orbit matters too, or an aligned particle's error bar is tiny.
        if study.is_recorded(case) or math.isinf(case.peclet) or is_stretching(case.flow):
            turn = 0.05
        steps.append(turn / rate)
    return _tidy(min(steps))


def automatic_precision(study: Study, case: Case, dt: float) -> str:
    """Single only where it has been compared with the solver, and found to add no bias."""
    rate = flow_rate(case.flow)
    # Near a sphere the statistical error is so small that any rounding would show beside it.
    safe = 1.2 <= case.lam <= 30 and 1e-3 <= case.peclet * rate <= 5e3
    plain = study.scheme == "rk4-split" and not study.is_recorded(case)
    plain &= case.flow.is_simple_shear
    return "single" if safe and plain and dt >= 0.1 * automatic_step(study, case) else "double"


def is_gentle(study: Study, case: Case, dt: float) -> bool:
    """Whether one Newton step normalises q well enough to bias η by less than about 10⁻⁵."""
    turn = flow_rate(case.flow) * dt
    kick = case.shape.diffusivity(case.peclet).sum() * dt / 2
    return bool(kick < 1e-3 and turn <= (_LONGEST_TURN if study.scheme == "rk4-split" else 0.05))

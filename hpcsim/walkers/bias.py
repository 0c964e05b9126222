"""A bound on the error that the step causes in each of the walkers' moments.

`accuracy` chooses the step for η. Other moments can be far quieter than η. In steady shear at weak
noise, time reversal makes N1, N2 and the angle vanish as 1/Pe, and samples that resolve each tumble
leave them almost no noise. But the step is not quite reversible, and its errors do not vanish:

- viscosity: whatever biases η, by `accuracy.step_error`, changes every moment in proportion.
- splitting: kicks and flow take turns, which shifts the moments by D γ̇ δt².
- aliasing: the step beats with a high harmonic of the tumbling. This falls steeply with δt.
- resonance: where half a period is nearly a whole number of steps, the tumbling locks to the steps,
  and more so the weaker the noise that frees it.
- phase: against time, a particle also runs ahead or behind along its orbit.

The paper's scheme has a first-order error in η, which covers the other causes.
The bound needs only the plan and the means, so it serves for stored runs too.
"""

import math
from dataclasses import replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.flow import REST
from hpcsim.model.moments import Moments
from hpcsim.model.study import Case, Study
from hpcsim.model.timescales import flow_rate, turning_rates
from hpcsim.walkers import accuracy
from hpcsim.walkers.brownian import indirect_stresslet
from hpcsim.walkers.plan import Pace, Plan, ProtocolRun, run_kind, step_counts

# For the hydrodynamic stress, the Brownian stress and the axes, from
# tools/constants/fit_step_bias.py.
WEIGHTS: dict[str, dict[str, tuple[float, float, float]]] = {
    "rk4-split": {
        "viscosity": (1, 0.7, 0.7),
        "splitting": (0.22, 0.12, 0.08),
        "aliasing": (2e-6, 0, 0),
        "resonance": (6e-9, 1e-9, 1e-9),
        "phase": (8e-4, 8e-4, 8e-4),
    },
    "euler-maruyama": {"viscosity": (1, 1.5, 2.4)},
}
# The components, by tensor, that time reversal keeps in shear along x. The others change sign.
_EVEN = np.array([[0, 0, 0, 0, 0, 1], *[[1, 1, 1, 0, 0, 0]] * 3], bool)


def _causes(study: Study, case: Case, plan: Plan, dt: float, longest: float) -> dict[str, float]:
    """Return the size of each cause of bias but the phase.

    The step is `dt` in the fastest flow, and `longest` at most.
    """
    flow = accuracy.hardest_flow(case)
    turn, diffusivity = flow_rate(flow) * dt, accuracy.carried_diffusivity(case, plan.defers_spin)
    at_rest = replace(case, flow=REST, protocol=None)
    errors = accuracy.step_error(study, case, dt), accuracy.step_error(study, at_rest, longest)
    return {
        "viscosity": max(errors),
        "splitting": turn * diffusivity[1] * longest,
        "aliasing": turn**10,
        "resonance": accuracy.weakness(case) * turn**10,
    }


def _protocol_causes(
    study: Study, case: Case, plan: Plan, pace: Pace
) -> tuple[dict[str, float], float]:
    """Return the size of each cause of bias in a protocol, and the step where it is fastest.

    A cause takes its size in a steady lead-in, if that is larger.
    """
    edges, steps = step_counts(case, replace(pace, steady_time=0.0))
    longest = float((np.diff(edges) / steps).max())
    dt = min(plan.dt, longest)
    causes = _causes(study, case, plan, dt, longest)
    if pace.steady_time:
        steady = replace(case, protocol=None)
        before = _causes(study, steady, plan, plan.lead_in_dt, plan.lead_in_dt)
        causes = {name: max(size, before[name]) for name, size in causes.items()}
    return causes, dt


def _scales(case: Case, plan: Plan, tensors: Array, rates: Array | float) -> tuple[Array, Array]:
    """Return the size of each of the four tensors, and how far the flow could move it.

    Both have the shape (..., 4). Only the part of the stress that depends on the orientation
    counts, so a sphere has no bias.
    """
    body = case.body
    sizes = np.fmax.reduce(abs(tensors).reshape(-1, 4, 6), axis=(0, 2), initial=0)
    varying = np.ptp(np.append(body.shear_stresslet, 3 * body.normal_stresslet)) / 2
    sizes = sizes + np.zeros((*np.shape(rates), 4))
    sizes[..., 0] = np.minimum(sizes[..., 0], varying * rates)
    if plan.indirect:
        sizes[..., 1] += abs(indirect_stresslet(body)).max() * rates / 2
    aligning = abs(body.bretherton).max()
    reaches = np.full_like(sizes, aligning)
    reaches[..., 0] = sizes[..., 0]
    reaches[..., 1] = aligning * abs(body.brownian_weights).max() / case.peclet
    return sizes, reaches


def terms(
    study: Study, case: Case, plan: Plan, mean: Array, times: Array | None = None
) -> dict[str, Array]:
    """Return what each cause adds to the bound, before its weight.

    `mean` is a time average, or a curve at `times`. Each term has the shape
    (..., tensor, component).
    """
    tensors, rate = mean.reshape(*mean.shape[:-1], 4, 6), flow_rate(accuracy.hardest_flow(case))
    causes, dt, rates = _causes(study, case, plan, plan.dt, plan.dt), plan.dt, np.array(rate)
    kind, elapsed = run_kind(case), 0.0 if times is None else times
    if isinstance(kind, ProtocolRun) and times is not None:
        assert case.protocol is not None
        pace = kind.pace(plan)
        causes, dt = _protocol_causes(study, case, plan, pace)
        rates = turning_rates(case.protocol.gradient(times))
        elapsed = times + pace.settling_time
    is_steady = times is None and math.isfinite(case.peclet)
    # Diffusion wipes out an error of phase along with the phase itself.
    strain = 1 + rate * np.minimum(elapsed, plan.relaxation_time or math.inf)
    phase = np.zeros(()) if is_steady else (rate * dt) ** 4 * strain

    sizes, reaches = (each[..., None] for each in _scales(case, plan, tensors, rates))
    found = {name: size * reaches for name, size in causes.items()}
    found["viscosity"] = causes["viscosity"] * sizes
    found["phase"] = np.asarray(phase)[..., None, None] * sizes
    if is_steady and case.flow.xy_shear_rate and study.scheme == "rk4-split":
        # Only the error of the viscosity reaches the components that time reversal keeps.
        found = {name: term * ~_EVEN for name, term in found.items()}
        found["viscosity"] = causes["viscosity"] * np.where(_EVEN, sizes, abs(tensors))
    # The start has no bias. Adding 0 × tensors gives each term their shape, and their NaNs.
    has_stepped = np.asarray(True if times is None else plan.lead_in + times > 0)[..., None, None]
    return {name: found[name] * has_stepped + 0 * tensors for name in WEIGHTS[study.scheme]}


def with_bias(
    study: Study, case: Case, plan: Plan, moments: Moments, times: Array | None = None
) -> Moments:
    """Add the bound on their bias to the moments of a time average, or of a curve at `times`."""
    bound = np.zeros(moments.mean.shape)
    for name, term in terms(study, case, plan, moments.mean, times).items():
        hydrodynamic, brownian, axes = WEIGHTS[study.scheme][name]
        bound += np.repeat([hydrodynamic, brownian, axes, axes], 6) * term.reshape(bound.shape)
    return replace(moments, bias=bound)

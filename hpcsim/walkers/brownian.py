"""The Brownian stress, from whichever of its two forms is quieter.

Directly it is Σ_i b_i ⟨nⁱnⁱ⟩/Pe, a small anisotropy over a small number, whose noise grows as
1/Pe. But the equation for ⟨T⟩, with T = Σ_i c_i nⁱnⁱ, gives it indirectly as

    ⟨Σ_i δ_i B_i E_jk (nʲnᵏ + nᵏnʲ)⟩ + W⟨T⟩ − ⟨T⟩W − d⟨T⟩/dt,

where δ_i = c_j − c_k = K_i (B_i − μ)/2, μ = Σ K_i B_i / Σ K_i, and W is the vorticity tensor.
That serves in a steady state, and in a settled cycle, whose harmonics give the derivative.
"""

import numpy as np

from hpcsim.moments import BROWNIAN, HYDRODYNAMIC, ISOTROPIC, LONG_AXIS, SHORT_AXIS, Moments
from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import REST
from hpcsim.physics.jeffery import pack, unpack
from hpcsim.physics.timescales import flow_rate, relaxation_time
from hpcsim.study import ENOUGH_REALIZATIONS, Case

# In A:B of packed tensors, the last three components count twice.
_METRIC = np.array([1, 1, 1, 2, 2, 2])


def _differences(shape: Ellipsoid) -> Array:
    resistance, coupling = shape.resistance, shape.coupling
    return resistance * (coupling - resistance @ coupling / resistance.sum()) / 2


def indirect_stiffness(shape: Ellipsoid) -> Array:
    """δ_i B_i, which stands for t_i in the first term."""
    return _differences(shape) * shape.coupling


def _direct(case: Case, short: Array, long: Array) -> Array:
    b1, b2, b3 = case.shape.brownian_weights / case.peclet
    return (b1 - b2) * short + (b3 - b2) * long


def _tensor(case: Case, moments: Array) -> Array:
    """⟨T⟩, packed."""
    d1, _, d3 = _differences(case.shape)
    return d3 * moments[..., SHORT_AXIS] - d1 * moments[..., LONG_AXIS]


def _indirect(tensor: Array, gradient: Array, first_term: Array) -> Array:
    """Without the derivative."""
    whole, vorticity = unpack(tensor), (gradient - gradient.swapaxes(-1, -2)) / 2
    return first_term + pack(vorticity @ whole - whole @ vorticity)


def _quietest_share(total: Array, change: Array) -> float:
    """The x in [0, 1] that minimises |total + x change|²."""
    size = (change * change) @ _METRIC
    overlap = (total * change) @ _METRIC
    return float(np.clip(-overlap.sum() / size.sum(), 0, 1)) if size.sum() > 0 else 1.0


def to_moments(case: Case, mean: Array, deviations: Array, steady: bool) -> Moments:
    """From the kernel's quantities: the stresslet, n¹n¹, n³n³, and maybe the first term above.

    With that term a `steady` average blends the two forms. The viscosity has a blend of its own,
    and the rest of the stress another.
    """
    both = np.concatenate([mean[None], deviations])
    stresslet, short, long = (both[..., 6 * n : 6 * n + 6] for n in range(3))
    short[0] -= ISOTROPIC
    long[0] -= ISOTROPIC
    moments = np.concatenate([stresslet, _direct(case, short, long), short, long], axis=-1)
    if steady and both.shape[-1] > 18:
        indirect = _indirect(_tensor(case, moments), case.flow.gradient, both[..., 18:])
        strain = pack(case.flow.strain)
        dual = _METRIC * strain / ((strain * strain) @ _METRIC)
        total = moments[..., HYDRODYNAMIC] + indirect
        change = moments[..., BROWNIAN] - indirect
        total_along, change_along = ((part @ dual)[..., None] * strain for part in (total, change))
        moments[..., BROWNIAN] = indirect
        if len(deviations) >= ENOUGH_REALIZATIONS:
            for whole, step in (
                (total_along, change_along),
                (total - total_along, change - change_along),
            ):
                # A curve of running averages takes the blend of its last.
                last = (slice(1, None),) + (-1,) * (both.ndim - 2)
                moments[..., BROWNIAN] += _quietest_share(whole[last], step[last]) * step
    return Moments(moments[0], moments[1:])


def cycle_moments(case: Case, times: Array, mean: Array, deviations: Array) -> Moments:
    """The same for a settled cycle, at evenly spaced `times` without its start.

    Harmonic n of the direct form's noise is about that of ⟨T⟩ times its rate of decay, r, and that
    of the derivative i n times it. A share r/(r + i n) of the indirect form cancels the two. It is
    less where the flow is fast, since that form's other terms then bring more noise.
    """
    direct = to_moments(case, mean, deviations, steady=False)
    if mean.shape[-1] == 18:
        return direct
    assert case.protocol is not None
    moments = np.concatenate([direct.mean[None], direct.deviations])
    first_term = np.concatenate([mean[None], deviations])[..., 18:]
    tensor = _tensor(case, moments)
    change = _indirect(tensor, case.protocol.gradient(times), first_term) - moments[..., BROWNIAN]
    harmonic = np.fft.rfftfreq(len(times), 1 / len(times))[:, None]
    decay = 1 / relaxation_time(case.shape, REST, case.peclet, isotropic=True)
    share = decay * (decay - 1j * harmonic)
    share /= decay**2 + harmonic**2 + flow_rate(case.flow_at(0)) ** 2
    spectrum = np.fft.rfft(change, axis=1) - 1j * harmonic * np.fft.rfft(tensor, axis=1)
    moments[..., BROWNIAN] += np.fft.irfft(share * spectrum, len(times), axis=1)
    return Moments(moments[0], moments[1:])

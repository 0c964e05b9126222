"""The Brownian stress, from whichever of its two forms is quieter.

Directly it is Σ_i b_i ⟨nⁱnⁱ⟩/Pe, a small anisotropy over a small number, whose noise grows as
1/Pe. But the equation for ⟨T⟩, with T = Σ_i c_i nⁱnⁱ, gives it indirectly as

    ⟨Σ_i δ_i B_i E_jk (nʲnᵏ + nᵏnʲ)⟩ + W⟨T⟩ − ⟨T⟩W − d⟨T⟩/dt,

where δ_i = c_j − c_k = K_i (B_i − μ)/2, μ = Σ K_i B_i / Σ K_i, and W is the vorticity tensor.
That serves in a steady state, and in a settled cycle, whose harmonics give the derivative.
"""

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import REST, Flow
from hpcsim.model.jeffery import AVERAGED, pack, unpack
from hpcsim.model.moments import BROWNIAN, ISOTROPIC, LONG_AXIS, SHORT_AXIS, Moments
from hpcsim.model.study import ENOUGH_REALIZATIONS, Case
from hpcsim.model.timescales import flow_rate, relaxation_time

# N1, N2 and the three shear stresses of a packed tensor, and its trace.
_MEASURES = np.vstack([(np.eye(6) - np.eye(6, k=1))[:2], np.eye(6)[3:], 3 * ISOTROPIC])


def _differences(body: Body) -> Array:
    """Return the δ_i of the indirect form."""
    resistance, bretherton = body.resistance, body.bretherton
    return resistance * (bretherton - resistance @ bretherton / resistance.sum()) / 2


def indirect_stresslet(body: Body) -> Array:
    """Return δ_i B_i, the coefficients of the indirect form's first term.

    That term is a stresslet with these in place of `Body.shear_stresslet`, and no normal part.
    """
    return _differences(body) * body.bretherton


def _direct(case: Case, short: Array, long: Array) -> Array:
    """Return the direct Brownian stress, from the anisotropic parts of ⟨n¹n¹⟩ and ⟨n³n³⟩."""
    b1, b2, b3 = case.body.brownian_weights / case.peclet
    return (b1 - b2) * short + (b3 - b2) * long


def _tensor(case: Case, moments: Array) -> Array:
    """Return the tensor ⟨T⟩ of the indirect form, as its six components."""
    d1, _, d3 = _differences(case.body)
    return d3 * moments[..., SHORT_AXIS] - d1 * moments[..., LONG_AXIS]


def _indirect(tensor: Array, gradient: Array, first_term: Array) -> Array:
    """Return the indirect Brownian stress, without its time derivative."""
    whole, vorticity = unpack(tensor), (gradient - gradient.swapaxes(-1, -2)) / 2
    return first_term + pack(vorticity @ whole - whole @ vorticity)


def _measures(flow: Flow) -> Array:
    """Return the six combinations of a stress's components that are blended one by one.

    They are `_MEASURES`, with the flow's viscosity in place of the one that it is most like.
    """
    viscosity, measures = flow.viscosity(unpack(np.eye(6))), _MEASURES.copy()
    measures[abs(np.linalg.solve(_MEASURES.T, viscosity)).argmax()] = viscosity
    return measures


def _quietest_shares(base: Array, change: Array) -> Array:
    """Find, for each column, the x in [0, 1] that minimises |base + x change|²."""
    size = np.maximum((change * change).sum(axis=0), 1e-300)
    return np.clip(-(base * change).sum(axis=0) / size, 0, 1)


def _blend(flow: Flow, hydrodynamic: Array, direct: Array, indirect: Array) -> Array:
    """Mix the direct and the indirect Brownian stress in the shares that have the least noise.

    The arrays hold the mean and then the deviations. Each measure has a share of its own. The
    indirect form is mixed in only as far as it quietens both the Brownian and the total stress.
    """
    if len(direct) <= ENOUGH_REALIZATIONS:
        return indirect
    measures = _measures(flow)
    change = (direct - indirect) @ measures.T
    # A curve of running averages takes the blend of its last.
    last = np.s_[1:, -1] if direct.ndim > 2 else np.s_[1:]
    alone, total = (
        _quietest_shares(base[last] @ measures.T, change[last])
        for base in (indirect, indirect + hydrodynamic)
    )
    return indirect + (np.maximum(alone, total) * change) @ np.linalg.inv(measures).T


def to_moments(case: Case, mean: Array, deviations: Array, steady: bool) -> Moments:
    """Turn means of the kernel's samples into `Moments`, which include the Brownian stress.

    A sample has the stresslet, n¹n¹, n³n³, and maybe the indirect form's first term. With that
    term a `steady` average blends the two forms.
    """
    both = np.concatenate([mean[None], deviations])
    stresslet, short, long = (both[..., 6 * n : 6 * n + 6] for n in range(3))
    short[0] -= ISOTROPIC
    long[0] -= ISOTROPIC
    direct = _direct(case, short, long)
    moments = np.concatenate([stresslet, direct, short, long], axis=-1)
    if steady and both.shape[-1] > len(AVERAGED):
        indirect = _indirect(_tensor(case, moments), case.flow.gradient, both[..., len(AVERAGED) :])
        moments[..., BROWNIAN] = _blend(case.flow, stresslet, direct, indirect)
    return Moments(moments[0], moments[1:])


def cycle_moments(case: Case, times: Array, mean: Array, deviations: Array) -> Moments:
    """Turn the means round a settled cycle into `Moments`, blending the two forms by harmonic.

    `times` are evenly spaced, and leave out the cycle's start. Harmonic n of the direct form's
    noise is about that of ⟨T⟩ times its rate of decay, r, and that of the derivative i n times
    it. A share r/(r + i n) of the indirect form cancels the two. It is less where the flow is
    fast, since that form's other terms then bring more noise.
    """
    direct = to_moments(case, mean, deviations, steady=False)
    if mean.shape[-1] == len(AVERAGED):
        return direct
    assert case.protocol is not None
    moments = np.concatenate([direct.mean[None], direct.deviations])
    first_term = np.concatenate([mean[None], deviations])[..., len(AVERAGED) :]
    tensor = _tensor(case, moments)
    change = _indirect(tensor, case.protocol.gradient(times), first_term) - moments[..., BROWNIAN]
    harmonic = np.fft.rfftfreq(len(times), 1 / len(times))[:, None]
    decay = 1 / relaxation_time(case.body, REST, case.peclet, isotropic=True)
    share = decay * (decay - 1j * harmonic)
    share /= decay**2 + harmonic**2 + flow_rate(case.flow_at(0)) ** 2
    spectrum = np.fft.rfft(change, axis=1) - 1j * harmonic * np.fft.rfft(tensor, axis=1)
    moments[..., BROWNIAN] += np.fft.irfft(share * spectrum, len(times), axis=1)
    return Moments(moments[0], moments[1:])
